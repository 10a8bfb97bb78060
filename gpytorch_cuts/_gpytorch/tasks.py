"""Several outputs on one grid, as one structured solve for each."""

import torch
from linear_operator.operators import ConstantDiagLinearOperator
from torch import Tensor

from .operators.cuts import PlacedOperator
from .operators.noisy import NoisyCutsOperator


class TaskCovariance:
    """The interleaved covariance of N points and T tasks, with a T x T noise covariance at each point.

    With `tasks` it is kron(kernel, tasks) + kron(I, noise), and rotating the tasks to the generalised eigenvectors of
    the two small matrices makes them independent. Without, `kernel` has one member per task and `noise` is diagonal.

    The rotation is held constant for autograd, because eigenvectors have no gradient where eigenvalues meet. The
    rotated matrices then have off-diagonal entries that are zero but have gradients, which `_coupling` passes on.
    """

    def __init__(self, kernel: PlacedOperator, tasks: Tensor | None, noise: Tensor) -> None:
        self.kernel = kernel
        self.is_shared = tasks is not None
        self._dtype = noise.dtype
        noise = noise.double()
        #: The independent outputs are y @ rotation.
        self.rotation = torch.eye(noise.shape[-1], dtype=torch.float64, device=noise.device)
        if tasks is not None:
            whitening = torch.linalg.inv(torch.linalg.cholesky(noise.detach()))
            self.rotation = whitening.mT @ torch.linalg.eigh(whitening @ tasks.detach().double() @ whitening.mT)[1]
            self._tasks = self.rotation.mT @ tasks.double() @ self.rotation
            self._noise = noise = self.rotation.mT @ noise @ self.rotation
            kernel = kernel.unsqueeze(-3).mul(self._tasks.diagonal(dim1=-2, dim2=-1).abs()[..., None, None])
        noises = ConstantDiagLinearOperator(noise.diagonal(dim1=-2, dim2=-1)[..., None], kernel.shape[-1])
        #: ... x T x N x N: the covariances of the independent outputs.
        self.independent = NoisyCutsOperator(kernel, noises)

    def rotated(self, rhs: Tensor) -> Tensor:
        """... x (N T) x k as ... x T x N x k, for the independent outputs."""
        by_task = rhs.double().unflatten(-2, (-1, self.rotation.shape[-1]))
        return torch.einsum("...nsk,...st->...tnk", by_task, self.rotation)

    def solve(self, rhs: Tensor) -> Tensor:
        rotated = self.rotated(rhs)
        solution = self.independent.solve(rotated - self._coupling(rotated))
        return torch.einsum("...tnk,...st->...nsk", solution, self.rotation).flatten(-3, -2).to(rhs.dtype)

    def inv_quad_logdet(self, inv_quad_rhs: Tensor, logdet: bool) -> tuple[Tensor, Tensor]:
        rotated = self.rotated(inv_quad_rhs)
        quadratics, logdets = self.independent.inv_quad_logdet(rotated - self._coupling(rotated) / 2, logdet)
        stretch = 2 * rotated.shape[-2] * torch.linalg.slogdet(self.rotation)[1]
        return quadratics.sum(-1).to(self._dtype), (logdets.sum(-1) - stretch).to(self._dtype)

    def _coupling(self, rotated: Tensor) -> Tensor | float:
        """The off-diagonal blocks times the solution: zero, with their first derivatives."""
        if not (self.is_shared and (self._tasks.requires_grad or self._noise.requires_grad)):
            return 0.0
        with torch.no_grad():
            solution = self.independent.solve(rotated)
            products = self.kernel.unsqueeze(-3)._matmul(solution)
        between = 1 - torch.eye(self.rotation.shape[-1], dtype=torch.float64, device=rotated.device)
        return sum(
            torch.einsum("...st,...tnk->...snk", (matrix - matrix.detach()) * between, vectors)
            for matrix, vectors in ((self._tasks, products), (self._noise, solution))
        )
