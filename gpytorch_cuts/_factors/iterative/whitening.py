"""What the iterative factor needs of a preconditioner."""

from abc import ABC, abstractmethod

from torch import Tensor

from ..cholesky import Cholesky
from ..observed import Observed


class Whitening(ABC):
    """A map W of the operator's n rows under which B = W C W' is close to the identity.

    Then C^-1 = W' B^-1 W, and log |C| = `logdet` + log |B|. Whitened vectors may have any length of their own.
    """

    observed: Observed
    logdet: float
    #: For `SolverInfo`: the rows, and how they are preconditioned.
    description: str
    #: As in `Factor`, if it has one.
    extra_factor: Cholesky | None = None

    @abstractmethod
    def whiten(self, values: Tensor) -> Tensor:
        """W values."""

    @abstractmethod
    def point_weights(self, vectors: Tensor) -> Tensor:
        """W' vectors, which are zero in the missing rows."""

    @abstractmethod
    def multiply(self, vectors: Tensor) -> Tensor:
        """B vectors."""

    @abstractmethod
    def probes(self, count: int) -> Tensor:
        """Seeded whitened vectors, whose mean outer product tends to the identity and has its trace exactly."""

    def mismatch(self) -> float:
        """An estimate of the mean of (eigenvalue - 1)^2 over B, for one product."""
        probe = self.probes(1)
        return float((self.multiply(probe) - probe).square().sum()) / self.observed.count

    def covariance_times(self, weights: Tensor) -> Tensor:
        """C weights."""
        return self.observed.multiply(weights)
