"""The ready-made exact GP."""

import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, cast

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.models import GP
from torch import Tensor, nn

from .._arrays import as_points
from .._data.data import IncompleteGridData
from .._data.frames import labelled_points
from .._factors.factor import SolverInfo
from .._gpytorch.likelihood import StructuredNormal
from .._gpytorch.model import CutsExactGP
from .._gpytorch.snapshot import Snapshot
from .._grid.grid import IncompleteGrid
from .._memory import require_memory
from .._posterior.posterior import Posterior
from . import left_out, model_file, prediction, recipes
from .explanation import terms
from .explanation.increments import increments
from .explanation.quadrature import quadrature
from .explanation.sensitivity import SobolIndices, sobol_indices
from .fitting.borrowing import Lender
from .fitting.held_out import Residuals
from .gradient_kernel import GradientKernel
from .gradient_regression import GradientRegression
from .gradient_rows import SlopeNoise, checked_slope_noise
from .many_outputs import Output, fit_outputs
from .model_file import MODEL_FILE
from .optimiser.result import FitOptions, FitResult
from .outputs import for_each_output, joined_results
from .procedure import fit_regression
from .regression import Regression
from .table import Table

#: What a fit without noise needs. One with noise checks for its own, larger need.
_BYTES_PER_POINT = 120
#: Variances are in the units of y squared, and a fit with gradients squares them again.
_LARGEST_SPREAD = 1e145
_LARGEST_SPREAD_WITH_GRADIENTS = 1e65


class CutsGP(CutsExactGP):
    """An exact GP for data on an incomplete grid. It takes and returns the data's own units, in float64.

    Args:
        data: the observations.
        recipe: "default" is the most accurate; "paper" is the model of Højlund et al., arXiv:2605.08036.
        noise: a known noise variance in the units of y squared: one number, or one per value in the grid's order.
            Defaults to the data's own; without that it is learned, or fixed by the paper's recipe.
        gradient_noise: likewise for the data's gradients: one variance, or one per input. Without it that noise is
            learned, unless `noise` is 0. With several outputs, it holds for each that has gradients.
        max_order: the highest order of interaction. Defaults to the grid's cut level.
        solver: "auto", "direct" or "iterative", as in `CutsAdditiveKernel`. Only "auto" takes data as noise-free.

    With k outputs it holds k independent models in `outputs`, and what it returns has a last axis of k.
    """

    def __init__(
        self,
        data: IncompleteGridData,
        recipe: str = "default",
        *,
        noise: Any = None,
        gradient_noise: Any = None,
        max_order: int | None = None,
        solver: str = "auto",
    ) -> None:
        if not isinstance(data, IncompleteGridData):
            raise TypeError(
                f"data must be an IncompleteGridData; got a {type(data).__name__}. For rows of coordinates, use "
                "CutsGP(IncompleteGridData.from_points(x, y))."
            )
        if recipe not in recipes.RECIPES:
            raise ValueError(f"recipe must be one of {recipes.RECIPES}; got {recipe!r}.")
        if solver == "gpytorch":
            raise ValueError('CutsGP uses the structured solver. For solver="gpytorch", use the kernel in an ExactGP.')
        require_memory(_BYTES_PER_POINT * len(data.grid), f"A model on {data.grid}", "Use fewer cuts or nodes.")
        if data.num_extra == len(data):
            raise ValueError(
                f"All {len(data):,} rows are off the grid; expected values on it too. If they were told to a design, "
                "let it choose some points first: design.run(f, budget). For scattered rows alone, use a stock GP."
            )
        if data.has_gradients and recipe == "paper":
            raise ValueError("The paper's recipe takes no gradients. Use the default recipe, or data without them.")
        slope_noise = None if gradient_noise is None else checked_slope_noise(gradient_noise, data)
        data = data if noise is None else data.with_noise(noise)
        super().__init__(None, None, GaussianLikelihood())
        self._data = data
        # A design may have found a skewed mode simpler on another scale, and the modules see only that.
        self._coordinates = data.coordinates
        self._mapped_data = data.mapped()
        self.recipe = recipe
        self._max_order = max_order
        #: The outcome of the latest `fit`, or None.
        self.fit_result: FitResult | None = None
        self._posterior_cache: tuple[Snapshot, Posterior] | None = None
        self._regression_cache: Regression | None = None
        #: With several outputs, the model of each; else None.
        self.outputs: nn.ModuleList | None = None
        self._output_name: str | None = None
        if data.num_outputs > 1:
            parts = (data.output(number) for number in range(data.num_outputs))
            self.outputs = nn.ModuleList(
                CutsGP(
                    part,
                    recipe,
                    gradient_noise=slope_noise if part.has_gradients else None,
                    max_order=max_order,
                    solver=solver,
                )
                for part in parts
            )
            for number, part in enumerate(self._parts):
                part._output_name = data.labels.of_output(number)
            delattr(self, "likelihood")
            return

        data = self._mapped_data
        y = data.train_y
        is_constant = y.min() == y.max()
        deviation = 1.0 if is_constant else _checked_deviation(y, data.has_gradients)
        self.likelihood = recipes.build_likelihood(recipe, data.train_noise, deviation)
        self.covar_module: Any
        if data.has_gradients:
            self.covar_module = GradientKernel(data, deviation, max_order, solver=solver)
        else:
            self.covar_module = recipes.build_kernel(recipe, Table(data), deviation, max_order=max_order, solver=solver)
        self.mean_module = ConstantMean().double().requires_grad_(False)
        self.mean_module.constant = y[0] if is_constant else y.mean()
        if data.has_gradients:
            unit = (deviation / self.covar_module.input_scale).square()
            self.likelihood.slopes = SlopeNoise(self.data, unit, slope_noise)
        if recipe == "paper" and (count := int(terms.off_the_cuts(data.grid, data.extra_x).sum())):
            warnings.warn(
                f"{count:,} rows lie off the grid's cuts, where the paper's recipe has no term. It will explain them "
                "as noise or by distorting the cuts. Use the default recipe, or leave them out.",
                RuntimeWarning,
                stacklevel=2,
            )

    @property
    def data(self) -> IncompleteGridData:
        """The observations that the model was made with."""
        return self._data

    @property
    def gradient_noise(self) -> Tensor | None:
        """The variance of the errors in the derivatives along each input, or None for data without gradients.

        With several outputs, read it from the models in `outputs`.
        """
        return self.likelihood.slopes.variances.clone() if self.outputs is None and self.data.has_gradients else None

    @property
    def _parts(self) -> list["CutsGP"]:
        """The models of one output each."""
        return [self] if self.outputs is None else cast(list[CutsGP], list(self.outputs))

    def fit(
        self,
        optimizer: str = "lbfgs",
        *,
        max_steps: int = 300,
        tolerance: float = 1e-3,
        learning_rate: float = 0.1,
        calibrate: bool = True,
        progress: bool = True,
        family: str = "auto",
    ) -> FitResult:
        """Fit the kernel and the noise, which is none if the data has none.

        The default recipe fits a few candidates, and keeps the one that best predicts rows that it is not given. The
        paper's maximises the marginal likelihood. If interrupted, the model keeps the best hyperparameters so far.

        Args:
            optimizer: "lbfgs", or "adam" as in the paper.
            max_steps: the most optimiser steps for one candidate. A fit that uses them up warns.
            tolerance: on the norm of the gradient of the objective per observation.
            learning_rate: Adam's.
            calibrate: whether the default recipe then scales its error bars by cross-validation.
            progress: whether to show a progress line.
            family: the form of the default recipe's kernel: "additive", "product", "radial", or "auto" to choose.
        """
        recipes.check_family(family, [part.covar_module for part in self._parts])
        options = FitOptions(optimizer, max_steps, tolerance, learning_rate, calibrate, progress, family)
        return self._fit(options)

    def _fit(self, options: FitOptions, lenders: Sequence[Lender] = ()) -> FitResult:
        # The posterior would otherwise keep its factorisation alive beside the fit's.
        self._posterior_cache = None
        self.train()
        try:
            if self.outputs is None:
                self.fit_result = fit_regression(
                    self._regression(), self.fit_result, options, self._output_name, lenders
                )
            else:
                outputs = [Output(one._regression(), one.fit_result is not None, one._fit) for one in self._parts]
                self.fit_result = joined_results(fit_outputs(outputs, self.data.train_y, options))
        finally:
            self.eval()
        return self.fit_result

    @for_each_output
    def predict(self, x: Any, return_variance: bool = False) -> Any:
        """The posterior mean, or the mean and variance, of the noise-free function.

        Args:
            x: m x D points, or an `IncompleteGrid` for all its points in its order. Results are differentiable with
                respect to points that require gradients. For data with names, a frame's columns are taken by name.
            return_variance: whether to return (mean, variance).
        """
        return prediction.predict(
            self._posterior(), self._grid, self._mapped(x), return_variance, self.mean_module.constant.item()
        )

    @for_each_output
    def predict_term(self, cut: Iterable[int] | str, x: Any, return_variance: bool = False) -> Any:
        """As `predict`, for the kernel's term of one cut, or for "remainder": all interactions that are no cuts.

        The means of all terms, () and the remainder included, sum to the whole. In the additive family the remainder's
        is zero unless there are points off the cuts. In the other families a cut's term is its n-mode increment. `x`
        has D columns, or one per mode of the cut in the cut's order. A cut may list its inputs by their names.
        """
        labels = self.data.labels
        cut = cut if isinstance(cut, str) else tuple(map(labels.mode_of, cut))
        posterior = terms.one_term(self._posterior(), self._grid, cut)
        if not isinstance(cut, str):
            is_frame = labels.inputs and hasattr(x, "keys")
            x = labelled_points(x, labels, self._grid, cut) if is_frame else terms.full_points(self.data.grid, cut, x)
        return prediction.predict(
            posterior, self._grid, self._mapped(x), return_variance, self.mean_module.constant.item() * (not cut)
        )

    @for_each_output
    def increments(self, nodes: Any = None) -> dict[tuple[int, ...], Tensor]:
        """The n-mode terms of the posterior mean: {cut: tensor with one axis per mode}; () is the reference's value.

        There is one for each cut of the grid. The remainder is zero on those cuts, so it is in none of them.

        Args:
            nodes: one sequence of coordinates per mode, with or without the reference, at which the terms vanish.
                Defaults to the training nodes. Or {cut: one sequence per axis}, for only those cuts, each on its own.
        """
        with torch.no_grad():
            tables = increments(self._posterior(), self._grid, nodes, self._coordinates)
            tables[()] = tables[()] + self.mean_module.constant
        return tables

    @for_each_output
    def sobol_indices(self, measure: Sequence[Any] | None = None) -> SobolIndices:
        """{cut: share of the posterior mean's variance}, with `.first_order` and `.total` per mode.

        Their error bars are `.errors`, `.first_order_error` and `.total_error`. The interactions that are no cuts have
        the share `.remainder`. Several outputs give a list.

        Args:
            measure: one entry per mode: a distribution or a list of levels, as in `AdaptiveDesign`; a pair (points,
                weights), such as a quadrature rule; or None. The default is the design's measure, and for other data
                uniform between the outermost nodes, or over a category's levels.
        """
        with torch.no_grad():
            posterior = self._posterior()
            on_grid = self._regression().on_the_grid(posterior)
            return sobol_indices(posterior, on_grid, *quadrature(self.data, measure), self.data.labels)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each row's value less its prediction from all other rows, and the standard deviation of that difference.

        Rows are in the order of `data.train_y`, and the hyperparameters stay as they are. With several outputs, a value
        that is missing gives NaN.
        """
        if self.data.has_gradients:
            raise NotImplementedError(
                "leave_one_out takes no data with gradients. To check the model, hold back a few rows and predict them."
            )
        if self.outputs is None:
            return left_out.leave_one_out(self._regression(), self._posterior())
        y = self.data.train_y
        results = torch.full((2, *y.shape), torch.nan, dtype=torch.float64)
        for number, output in enumerate(self._parts):
            results[:, ~y[:, number].isnan(), number] = torch.stack(output.leave_one_out())
        return results[0], results[1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write grid, data, recipe and hyperparameters to one file, atomically."""
        kernel = self._parts[0].covar_module
        header = {
            "recipe": self.recipe,
            "max_order": None if self._max_order is None else int(self._max_order),
            "solver": kernel.solver,
            "frozen": [name for name, parameter in self.named_parameters() if not parameter.requires_grad],
            "fit_result": model_file.pack_result(self.fit_result),
            "labels": model_file.pack_labels(self.data.labels),
        }
        MODEL_FILE.write(path, header, model_file.pack(self.data, self.state_dict()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "CutsGP":
        """Read a file written by `save`. No code in it is executed."""
        with MODEL_FILE.unpacking(path) as (header, stored):
            data, state = model_file.unpack(stored)
            data = data.with_labels(model_file.unpack_labels(header.get("labels")))
            model = cls(data, header["recipe"], max_order=header["max_order"], solver=header["solver"])
            model.load_state_dict(state)
            for name, parameter in model.named_parameters():
                parameter.requires_grad_(name not in header["frozen"])
            if header["fit_result"]:
                model.fit_result = model_file.unpack_result(header["fit_result"])
                for output, result in zip(model._parts, model.fit_result.outputs, strict=False):
                    output.fit_result = result
        return model.eval()

    def forward(self, x: Tensor) -> MultivariateNormal:
        x = self._coordinates.of_points(x)
        return StructuredNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if self.outputs is not None:
            parts = [output(*args, **kwargs) for output in self._parts]
            return MultitaskMultivariateNormal.from_independent_mvns(parts)
        is_attached = settings.detach_test_caches.off() and torch.is_grad_enabled()
        if self.data.has_gradients and (is_attached or self.training) and settings.prior_mode.off():
            raise NotImplementedError(
                "GPyTorch's own training and attached predictions would ignore this model's gradients. Use fit() and "
                "predict(), or call eval(). For your own training loop, use CutsProductKernelGrad in an ExactGP."
            )
        if self.training or settings.prior_mode.on():
            return super().__call__(*args, **kwargs)
        if not is_attached:
            return prediction.joint(
                self._posterior(), self._grid, self.mean_module.constant.item(), self._coordinates.of_points(*args)
            )
        if self._regression().is_noise_free:
            raise NotImplementedError(
                "A noise-free model's predictions have gradients for the points only. For the hyperparameters', give "
                "it a noise: CutsGP(data, noise=...)."
            )
        return super().__call__(*args, **kwargs)

    def solver_info(self) -> SolverInfo:
        """What `gpytorch_cuts.solver_info` reports: of several outputs, the least exact."""
        infos = [model._posterior().info() for model in self._parts]
        return next((info for info in infos if info.name != "direct"), infos[0])

    @property
    def _grid(self) -> IncompleteGrid:
        """As the modules see it."""
        return self._mapped_data.grid

    def _mapped(self, x: Any) -> Any:
        if isinstance(x, IncompleteGrid):
            return self._coordinates.of_grid(x)
        if self.data.names:
            return labelled_points(x, self.data.labels, self.data.grid)
        return self._coordinates.of_points(as_points(x, self.data.grid.num_modes)) if self._coordinates else x

    def _regression(self) -> Regression:
        """It is kept for the sake of its factorisations, which are keyed on the parameters' values."""
        modules, kept = (self.covar_module, self.likelihood, self.mean_module), self._regression_cache
        if kept is None or (kept.kernel, kept.likelihood, kept.mean) != modules:
            kind = GradientRegression if self.data.has_gradients else Regression
            self._regression_cache = kept = kind(self._mapped_data, *modules, len(self.data))
        return kept

    def _posterior(self) -> Posterior:
        """The posterior at the current hyperparameters, however they were set."""
        cached = self._posterior_cache
        if cached is None or cached[0].differs_from([self]):
            self._posterior_cache = cached = None
            self._posterior_cache = cached = Snapshot([self]), self._regression().posterior()
        return cached[1]

    # ExactGP's own machinery wants the N x D inputs. They are made only if it is used.

    @property
    def train_inputs(self) -> tuple[Tensor]:
        if self.__dict__.get("_train_inputs") is None:
            self._train_inputs = (self.data.train_x,)
        return self._train_inputs

    @train_inputs.setter
    def train_inputs(self, value: Any) -> None:
        if value is not None:
            self.set_train_data()

    @property
    def train_targets(self) -> Tensor:
        return self.data.train_y

    @train_targets.setter
    def train_targets(self, value: Any) -> None:
        if value is not None:
            self.set_train_data()

    def set_train_data(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError(
            "A CutsGP keeps the data that it was made with. Make a new one from IncompleteGridData.from_points, or use "
            "CutsAdditiveKernel in an ExactGP or gpytorch_cuts.botorch.CutsSingleTaskGP, which take new observations."
        )

    get_fantasy_model = set_train_data

    def _apply(self, fn: Any) -> "CutsGP":
        if fn(torch.zeros((), dtype=torch.float64)).dtype != torch.float64:
            raise ValueError("A CutsGP works in float64. It takes float32 points as they are, so no cast is needed.")
        return GP._apply(self, fn)

    def __getstate__(self) -> dict[str, Any]:
        caches = "_posterior_cache", "_regression_cache", "_train_inputs", "prediction_strategy"
        return {**self.__dict__, **dict.fromkeys(caches)}


def _checked_deviation(y: Tensor, has_gradients: bool) -> float:
    spread, most = float(y.max() - y.min()), _LARGEST_SPREAD_WITH_GRADIENTS if has_gradients else _LARGEST_SPREAD
    if not 1 / most <= spread <= most:
        raise ValueError(
            f"The values of y span {spread:.3g}; expected from {1 / most:.0e} to {most:.0e}, since float64 must hold "
            f"powers of their variances. Change their units{', and those of the gradients,' * has_gradients} so that "
            "they are nearer 1."
        )
    return float(y.std(correction=0))


def extra_residuals(model: CutsGP) -> Residuals:
    """Each off-grid row of a model of one output, predicted from all the other rows."""
    return left_out.off_the_grid(model._regression())
