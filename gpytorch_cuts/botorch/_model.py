"""`SingleTaskGP` on an incomplete grid."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from .._arrays import as_float64, as_points
from .._gpytorch.model import CutsExactGP, prepare_to_predict
from .._gpytorch.operators.base import CHOLESKY_SIZE
from .._gpytorch.placement import shared_rows
from .._gpytorch.strategy import CutsPredictionStrategy
from .._gpytorch.structure import points_of
from .._gpytorch.two_families import TwoFamilyKernel
from .._gpytorch.wrapper import CutsKernel
from .._hooks import require_hooks
from .._models.optimiser.result import FitResult
from .._models.table import Table
from .._recognition.recognition import NotAGridError, recognise
from .._recognition.tensor import tensor_grid, thin_grid
from ._batches import batched_parameters
from ._defaults import DefaultLikelihood, default_priors
from ._fitting import ModelFit
from ._posterior import DrawnPosterior

require_hooks(SingleTaskGP, "_validate_tensor_args", "_clear_cache", "_original_train_inputs")

_FAMILIES = ("auto", "additive", "product")


class CutsSingleTaskGP(CutsExactGP, SingleTaskGP):  # type: ignore[misc]  # BoTorch's own bases disagree
    """A `SingleTaskGP` that is solved exactly on an incomplete grid plus a few thousand extra points.

    The default kernel holds two families: the additive kernel with its remainder, and the product kernel that
    `SingleTaskGP` itself uses. `fit_gpytorch_mll` fits both, and keeps for each output the better extrapolator. For a
    table it also tries the Matérn kernels of `CutsGP`.

    The arguments are those of `SingleTaskGP`. Rows with NaN in `train_Y` are left out.

    Args:
        max_order: the highest order of the additive family's terms, short of the remainder. Defaults to the grid's cut
            level.
        family: "additive" or "product" to fit that family alone. Defaults to "auto", or to "additive" if `max_order`
            is given.

    Raises:
        NotAGridError: if no `covar_module` is given and `train_X` holds no grid.
    """

    #: The outcome of the latest `fit_gpytorch_mll`.
    fit_result: FitResult | None = None
    _is_being_fitted = False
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
        family: str | None = None,
    ) -> None:
        if family not in (None, *_FAMILIES):
            raise ValueError(f"family must be one of {_FAMILIES}; got {family!r}.")
        if covar_module is not None and (max_order is not None or family is not None):
            raise ValueError("Got both covar_module and max_order or family, which describe the default kernel.")
        train_X = _floating(train_X, "train_X")
        train_Y = _floating(train_Y, "train_Y")
        train_Yvar = None if train_Yvar is None else _floating(train_Yvar, "train_Yvar")
        self._validate_tensor_args(train_X, train_Y, train_Yvar)
        batch_shape = self.get_batch_dimensions(train_X, train_Y)[1]
        if covar_module is None:
            with torch.no_grad():
                covar_module = _kernel(self.transform_inputs(train_X, input_transform), max_order, family, batch_shape)
        if likelihood is None and train_Yvar is None:
            likelihood = DefaultLikelihood(batch_shape)
        observed = ~train_Y.isnan().movedim(-2, 0).flatten(1).any(1)
        if not observed.all():
            train_X = train_X[..., observed, :]
            train_Y = train_Y[..., observed, :]
            train_Yvar = None if train_Yvar is None else train_Yvar[..., observed, :]
        super().__init__(
            train_X, train_Y, train_Yvar, likelihood, covar_module, mean_module, outcome_transform, input_transform
        )
        self._asked_family = family or ("auto" if max_order is None else "additive")

    @property
    def family(self) -> Any:
        """The default kernel's family in use, as in `FitResult`, in lists for several outputs. Otherwise None."""
        kernel = self.covar_module
        return kernel.family_names if isinstance(kernel, TwoFamilyKernel) else None

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """What `fit_gpytorch_mll` calls. Its options hold for the fit of each family."""
        self.fit_result = None
        self._is_being_fitted = True
        try:
            self.fit_result = ModelFit(mll, self._asked_family, options).run()
        finally:
            self._is_being_fitted = False
        return mll.eval()

    def named_priors(self) -> Iterator[Any]:
        """The modules' priors and, during a fit, those of the family being fitted."""
        yield from super().named_priors()
        if self._is_being_fitted:
            yield from default_priors(self)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        kernel = prefix + "covar_module."
        has_other_kernel = (
            kernel + "raw_lengthscale_constraint.lower_bound" in state_dict
            and kernel + "raw_order_variances" not in state_dict
        )
        if has_other_kernel and isinstance(self.covar_module, TwoFamilyKernel):
            raise ValueError(
                f"Got the state of a model with another kernel, such as SingleTaskGP, whose {kernel}raw_lengthscale "
                "means something else here. Set covar_module.lengthscale and likelihood.noise to its values instead."
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        """As in `SingleTaskGP`. Samples of one output at many points need no matrix of those points."""
        posterior: Any = super().posterior(X, *args, **kwargs)
        is_large = type(posterior) is GPyTorchPosterior and X.shape[-2] > CHOLESKY_SIZE and not posterior._is_mt
        return DrawnPosterior(posterior.distribution) if is_large else posterior

    def subset_output(self, idcs: list[int]) -> "CutsSingleTaskGP":
        """The model of these outputs, with their fitted parameters."""
        if self._is_fantasy:
            raise RuntimeError("A batch of fantasy models cannot be subset. Subset the model, then fantasize.")
        if not len(idcs) or not all(0 <= index < self.num_outputs for index in idcs):
            raise ValueError(f"Expected a list of outputs from 0 to {self.num_outputs - 1}; got {idcs}.")
        if list(idcs) == list(range(self.num_outputs)):
            return copy.deepcopy(self)
        axis = len(self.batch_shape)
        index = (*[slice(None)] * axis, list(idcs) if len(idcs) > 1 else idcs[0])
        # BoTorch's method takes the list of parameters from an attribute, and knows nothing of a kernel's modes.
        source = copy.copy(self)
        source._modules = {**self._modules, "covar_module": None}
        source._subset_batch_dict = dict.fromkeys(batched_parameters(source, self._aug_batch_shape), axis)
        subset: Any = SingleTaskGP.subset_output(source, list(idcs))
        is_batched = self.covar_module.batch_shape == self._aug_batch_shape
        subset.covar_module = copy.deepcopy(self.covar_module[index] if is_batched else self.covar_module)
        if self._original_train_inputs is not None:
            subset._original_train_inputs = self._original_train_inputs[index]
        return subset

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Any:
        """As in `SingleTaskGP`. A batch of observations gives a model that predicts, but cannot be trained."""
        prepare_to_predict(self)
        is_plain = X.shape[:-2] == Y.shape[:-2] == self.batch_shape and not (X.requires_grad or Y.requires_grad)
        if (is_plain and not self._is_fantasy) or not isinstance(self.prediction_strategy, CutsPredictionStrategy):
            return super().condition_on_observations(X, Y, **kwargs, **({} if noise is None else {"noise": noise}))

        # The stock method would copy the training inputs once for every member of the batch.
        targets = self.outcome_transform(Y, X=X)[0] if hasattr(self, "outcome_transform") else Y
        x = self.transform_inputs(X)
        if self.num_outputs > 1:
            x = x.unsqueeze(-3)
        targets = self._by_output(targets)
        prior = self.forward(x)
        if noise is None and not isinstance(self.likelihood, GaussianLikelihood):
            raise ValueError("This model has a known noise per point, so new observations need theirs: pass noise=.")
        noise = self.likelihood.noise if noise is None else self._by_output(noise)
        fantasy = copy.copy(self)
        fantasy._modules = copy.deepcopy(self._modules)
        points = points_of(prior.lazy_covariance_matrix)
        fantasy.prediction_strategy = self.prediction_strategy.conditioned(points, targets - prior.mean, noise)
        fantasy._aug_batch_shape = shape = fantasy.prediction_strategy.posterior.batch_shape
        fantasy._input_batch_shape = shape[:-1] if self.num_outputs > 1 else shape
        fantasy._is_fantasy = True
        return fantasy

    def _by_output(self, values: Tensor) -> Tensor:
        """Values ... x n x outputs in the shape of the training targets."""
        return values.mT if self.num_outputs > 1 else values[..., 0]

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


def _floating(values: Any, name: str) -> Tensor:
    if not isinstance(values, Tensor):
        return as_float64(values, name)
    return values if values.is_floating_point() else values.double()


def _kernel(x: Tensor, max_order: int | None, family: str | None, batch_shape: torch.Size) -> Kernel:
    rows = shared_rows(x)
    if rows is None:
        raise ValueError(
            "Every member of a batch must have the same train_X. For different ones use ModelListGP, and for "
            "leave-one-out cross-validation use botorch.cross_validation.loo_cv."
        )
    points = as_points(rows, name="train_X")
    try:
        grid = recognise(points, max_order)[0]
    except NotAGridError:
        if max_order is not None or family == "additive" or tensor_grid(points.numpy()) is None:
            raise
        # A full grid that is mostly empty has no cuts to speak of, which leaves the stock model's kernel.
        if (thin := thin_grid(points.numpy())) is None:
            return CutsKernel(get_covar_module_with_dim_scaled_prior(points.shape[1], batch_shape))
        grid, family = thin, "product"
    kernel = TwoFamilyKernel(grid, max_order, batch_shape, family)
    # A table can have more nodes than the grid that was recognised in it.
    kernel.matern.spacings = Table.on(grid, points, points[:, 0]).spacings()
    return kernel
