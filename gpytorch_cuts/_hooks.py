"""The guard on the private parts of other libraries that the package overrides or calls."""

import re
from importlib import metadata
from types import ModuleType

_REQUIRED_AS = {"distributed": "dask"}


def require_hooks(owner: object, *names: str) -> None:
    """Refuse a library whose class, module or object `owner` lacks one of `names`.

    An override of a method that has been renamed is never called, which would silently lose speed or exactness.
    """
    missing = [name for name in names if not hasattr(owner, name)]
    if not missing:
        return
    kind = owner if isinstance(owner, type) else type(owner)
    place = owner.__name__ if isinstance(owner, ModuleType) else f"{kind.__module__}.{kind.__qualname__}"
    library = place.partition(".")[0]
    raise ImportError(
        f"gpytorch_cuts relies on {', '.join(missing)} of {place}, which {_installed(library)} does not have. "
        f"Install a release that it was tested with: pip install '{_requirement(library)}'."
    )


def _installed(library: str) -> str:
    try:
        return f"{library} {metadata.version(library)}"
    except metadata.PackageNotFoundError:
        return f"this {library}"


def _requirement(library: str) -> str:
    """The package's own requirement on `library`, so that the tested range is written down once."""
    try:
        requirements = metadata.requires("gpytorch_cuts") or []
    except metadata.PackageNotFoundError:  # run from a checkout
        requirements = []
    for requirement in requirements:
        if re.split(r"[^\w-]", requirement)[0].replace("-", "_") == _REQUIRED_AS.get(library, library):
            return requirement.partition(";")[0].strip()
    return library
