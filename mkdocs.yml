site_name: gpytorch_cuts
site_description: Exact Gaussian processes on high-dimensional incomplete grids
strict: true
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    primary: blue grey
    accent: deep orange

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false

nav:
  - Home: index.md
  - Tutorials:
      - For a GPyTorch or BoTorch user: tutorials/gpytorch.md
      - For an engineer: tutorials/engineer.md
      - For a table: tutorials/table.md
      - For a chemist: tutorials/chemist.md
  - Getting data:
      - data.md
      - adaptive.md
      - evaluation.md
      - gradients.md
      - molecules.md
  - Models:
      - model.md
      - trust.md
      - gpytorch.md
      - kernels.md
      - recipes.md
      - botorch.md
      - troubleshooting.md
  - Measurements:
      - accuracy.md
      - performance.md
  - How it works:
      - method.md
      - fit.md
      - solvers.md
  - Reference:
      - api.md
      - reference.md
      - limits.md
      - rules.md
      - compatibility.md
      - files.md
      - formats.md
