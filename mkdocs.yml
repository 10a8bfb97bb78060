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
      - For a chemist: tutorials/chemist.md
      - For a BoTorch user: tutorials/botorch.md
      - For a GP researcher: tutorials/researcher.md
  - Getting data:
      - Grids and data: data.md
      - Evaluating a function: evaluation.md
      - Adaptive designs: adaptive.md
      - Gradients: gradients.md
      - Molecules: molecules.md
      - Files of other programs: files.md
  - Models:
      - CutsGP: model.md
      - Wrong values: outliers.md
      - Explaining: explanation.md
      - Saving: saving.md
      - GPyTorch: gpytorch.md
      - BoTorch: botorch.md
      - Troubleshooting: troubleshooting.md
  - Figures:
      - Accuracy on the cuts: accuracy.md
      - Off the cuts: off_cuts.md
      - Performance: performance.md
      - Limits: limits.md
  - How it works:
      - Method: method.md
      - The default fit: fit.md
      - Solvers: solvers.md
      - Noise on general grids: noise.md
  - API:
      - Overview: api.md
      - Reference: reference.md
