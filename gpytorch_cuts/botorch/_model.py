"""`SingleTaskGP` on an incomplete grid."""

import copy
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import torch
from botorch.fit import _fit_fallback
from botorch.models import SingleTaskGP
from botorch.utils.types import DEFAULT
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from .._arrays import as_float64, as_points
from .._gpytorch.additive import CutsAdditiveKernel, falling_variances, mean_spacing
from .._gpytorch.diagnosis import solver_info
from .._gpytorch.likelihood import StructuredNormal
from .._gpytorch.model import UncopiedTrainingInputs
from .._gpytorch.placement import shared_rows
from .._gpytorch.strategy import CutsPredictionStrategy
from .._kernels.constraints import LogInterval
from .._models import fitting
from .._recognition.recognition import recognise
from .._solvers.system import SolverInfo


class CutsSingleTaskGP(UncopiedTrainingInputs, SingleTaskGP):  # type: ignore[misc]  # BoTorch's own bases disagree
    """A `SingleTaskGP` with an additive kernel, solved exactly on an incomplete grid plus a few thousand extra points.

    The arguments are those of `SingleTaskGP`. Rows with NaN in `train_Y` are left out.

    Args:
        max_order: the highest order of interaction of the default kernel. Defaults to the grid's cut level.

    Raises:
        NotAGridError: if no `covar_module` is given and `train_X` holds no grid.
    """

    #: Whether this is a batch of fantasies, whose added observations live in its prediction strategy alone.
    _is_fantasy = False

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        likelihood: Any = None,
        covar_module: Any = None,
        mean_module: Any = None,
        outcome_transform: Any = DEFAULT,
        input_transform: Any = None,
        *,
        max_order: int | None = None,
    ) -> None:
        train_X, train_Y = _floating(train_X, "train_X"), _floating(train_Y, "train_Y")
        train_Yvar = None if train_Yvar is None else _floating(train_Yvar, "train_Yvar")
        self._validate_tensor_args(train_X, train_Y, train_Yvar)
        batch_shape = self.get_batch_dimensions(train_X, train_Y)[1]
        if covar_module is None:
            with torch.no_grad():
                covar_module = _kernel(self.transform_inputs(train_X, input_transform), max_order, batch_shape)
        elif max_order is not None:
            raise ValueError("Got both covar_module and max_order; give the order to the kernel.")
        if likelihood is None and train_Yvar is None:
            likelihood = GaussianLikelihood(noise_constraint=LogInterval(1e-6, 1e6), batch_shape=batch_shape)
            likelihood.noise = 1e-2
        observed = ~train_Y.isnan().movedim(-2, 0).flatten(1).any(1)
        if not observed.all():
            train_X, train_Y = train_X[..., observed, :], train_Y[..., observed, :]
            train_Yvar = None if train_Yvar is None else train_Yvar[..., observed, :]
        super().__init__(
            train_X, train_Y, train_Yvar, likelihood, covar_module, mean_module, outcome_transform, input_transform
        )

    def forward(self, x: Tensor) -> StructuredNormal:
        prior = super().forward(x)
        return StructuredNormal(prior.mean, prior.lazy_covariance_matrix)

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """What `fit_gpytorch_mll` calls: an L-BFGS that knows when the log-determinant is an estimate.

        Given any option, or a bound that only BoTorch's optimiser enforces, it hands over to that optimiser.
        """
        if any(value is not None for value in options.values()) or not all(c.enforced for c in mll.constraints()):
            return _fit_fallback(mll=mll, **options)

        def objective() -> tuple[Tensor, float, SolverInfo]:
            inputs = [self.transform_inputs(x) for x in self.train_inputs]
            value, info = mll(self(*self.train_inputs), self.train_targets, *inputs).sum(), solver_info(self)
            return value, info.logdet_error / (2 * self.train_targets.shape[-1]), info

        mll.train()
        parameters = [parameter for parameter in mll.parameters() if parameter.requires_grad]
        prepare = partial(_fit_tied, objective, parameters)
        #: The outcome of the latest default `fit_gpytorch_mll`.
        self.fit_result = fitting.fit(objective, parameters, prepare, progress=False)
        return mll.eval()

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Any:
        if self.training or self.prediction_strategy is None:
            self.posterior(self.train_inputs[0].new_zeros(1, X.shape[-1]) + X.detach().flatten(0, -2)[:1].sum(0))
        is_plain = X.shape[:-2] == Y.shape[:-2] == self.batch_shape and not (X.requires_grad or Y.requires_grad)
        if (is_plain and not self._is_fantasy) or not isinstance(self.prediction_strategy, CutsPredictionStrategy):
            return super().condition_on_observations(X, Y, **kwargs, **({} if noise is None else {"noise": noise}))

        # The stock method would copy the training inputs once for every member of the batch.
        targets = self.outcome_transform(Y, X=X)[0] if hasattr(self, "outcome_transform") else Y
        x = self.transform_inputs(X)
        if self.num_outputs > 1:
            x, targets, noise = x.unsqueeze(-3), targets.mT, None if noise is None else noise.mT
        else:
            targets, noise = targets[..., 0], None if noise is None else noise[..., 0]
        prior = self.forward(x)
        if noise is None and not isinstance(self.likelihood, GaussianLikelihood):
            raise ValueError("This model has a known noise per point, so new observations need theirs: pass noise=.")
        noise = self.likelihood.noise if noise is None else noise
        fantasy = copy.copy(self)
        fantasy._modules = copy.deepcopy(self._modules)
        points = prior.lazy_covariance_matrix.x1
        fantasy.prediction_strategy = self.prediction_strategy.conditioned(points, targets - prior.mean, noise)
        fantasy._aug_batch_shape = shape = fantasy.prediction_strategy.posterior.batch_shape
        fantasy._input_batch_shape, fantasy._is_fantasy = shape[:-1] if self.num_outputs > 1 else shape, True
        return fantasy

    def _clear_cache(self) -> None:
        if self._is_fantasy:
            raise RuntimeError(
                "A batch of fantasy models can predict but not be trained or reloaded. Condition on one unbatched set "
                "of observations, or make a new CutsSingleTaskGP."
            )
        super()._clear_cache()

    def _get_train_prior_distribution(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_fantasy:
            raise RuntimeError("A copy of a batch of fantasy models has lost their observations. Fantasize again.")
        return super()._get_train_prior_distribution(*args, **kwargs)


def _fit_tied(objective: fitting.Objective, parameters: list[Tensor]) -> list[np.ndarray]:
    """Fit with each row of equal parameters, such as fresh length scales, moving as one. Returns unit steps.

    While the variances are too small, the steepest mode can only gain variance by shortening its length scale. Left
    free, that falls below the node spacing, where the likelihood is flat and it never returns.
    """
    rows = [row for parameter in parameters for row in torch.atleast_2d(parameter).flatten(0, -2)]
    blocks = [np.ones((len(row), 1)) if (row == row[0]).all() else np.eye(len(row)) for row in rows]
    tied = scipy.linalg.block_diag(*blocks)
    if tied.shape[1] < len(tied):
        search = fitting.Search(objective, parameters)
        try:
            fitting.lbfgs(search, [tied / np.linalg.norm(tied, axis=0)], max_steps=50, tolerance=0.03)
        finally:
            search.settle()
    return [np.eye(len(tied))]


def _floating(values: Any, name: str) -> Tensor:
    if not isinstance(values, Tensor):
        return as_float64(values, name)
    return values if values.is_floating_point() else values.double()


def _kernel(x: Tensor, max_order: int | None, batch_shape: torch.Size) -> CutsAdditiveKernel:
    rows = shared_rows(x)
    if rows is None:
        raise ValueError("Every member of a batch must have the same train_X. For different ones, use ModelListGP.")
    grid = recognise(as_points(rows, name="train_X"), max_order)[0]
    spacing = mean_spacing(grid)
    kernel = CutsAdditiveKernel(
        grid,
        max_order,
        batch_shape=batch_shape,
        lengthscale_constraint=LogInterval(0.5, 1e3, spacing),
        order_variance_constraint=LogInterval(1e-8, 1e6),
    )
    kernel.order_variances = falling_variances(kernel.max_order)
    kernel.lengthscale = 2 * spacing
    return kernel
