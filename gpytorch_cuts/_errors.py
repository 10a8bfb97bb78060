"""The package's warnings."""


class ConvergenceWarning(RuntimeWarning):
    """A solve or a fit stopped short of its tolerance."""


class FallbackWarning(RuntimeWarning):
    """A large problem left the structured path, so it is slower, larger or no longer exact."""
