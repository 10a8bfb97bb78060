"""The ready-made exact GP."""

import copy
import dataclasses
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import ConstantMean
from gpytorch.models import GP, ExactGP
from torch import Tensor

from .._arrays import as_points
from .._contractions.autograd import in_pieces, slices
from .._data.data import IncompleteGridData
from .._gpytorch.likelihood import StructuredNormal, log_likelihood
from .._gpytorch.model import UncopiedTrainingInputs
from .._gpytorch.operators.noisy import NoisyCutsOperator
from .._grid.grid import IncompleteGrid
from .._grid.packing import pack_grid, unpack_grid
from .._memory import require_memory
from .._posterior.grid import GridPosterior
from .._solvers.problem import Rows
from .._solvers.system import SolverInfo
from . import calibration, fitting, recipes, storage, terms
from .fitting import FitResult
from .sensitivity import SobolIndices, sobol_indices
from .warm_start import warm_start

_CHUNK_ENTRIES = 1 << 23


class CutsGP(UncopiedTrainingInputs, ExactGP):
    """An exact additive GP for data on an incomplete grid. It takes and returns the data's own units, in float64.

    Args:
        data: the observations.
        recipe: "default" is the most accurate; "paper" is the model of Højlund et al., arXiv:2605.08036.
        noise: a known noise variance in the units of y squared: one number, or one per value in the grid's order.
            Defaults to the data's own; without that it is learned, or fixed by the paper's recipe.
        max_order: the highest order of interaction. Defaults to the grid's cut level.
        solver: "auto", "direct" or "iterative", as in `CutsAdditiveKernel`.
    """

    def __init__(
        self,
        data: IncompleteGridData,
        recipe: str = "default",
        *,
        noise: Any = None,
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
        data = data if noise is None else data.with_noise(noise)
        y = data.train_y
        is_constant = y.min() == y.max()
        spread = 1.0 if is_constant else float(y.std(correction=0))
        super().__init__(None, None, recipes.build_likelihood(recipe, data.train_noise, spread))
        self.data, self.recipe, self.train_targets = data, recipe, y
        self.covar_module = recipes.build_kernel(recipe, data.grid, spread, max_order=max_order, solver=solver)
        self.mean_module = ConstantMean().double().requires_grad_(False)
        self.mean_module.constant = y[0] if is_constant else y.mean()
        #: The outcome of the latest `fit`, or None.
        self.fit_result: FitResult | None = None
        self._rows = Rows(data.grid.layout, data.grid.mirror, data.positions)
        self._posterior_cache: tuple[Tensor, GridPosterior] | None = None

    def fit(
        self,
        optimizer: str = "lbfgs",
        *,
        max_steps: int = 300,
        tolerance: float = 1e-3,
        learning_rate: float = 0.1,
        calibrate: bool = True,
        progress: bool = True,
    ) -> FitResult:
        """Maximise the marginal likelihood. If interrupted, the model keeps the best hyperparameters so far.

        Args:
            optimizer: "lbfgs", or "adam" as in the paper.
            max_steps: the most optimiser steps. A fit that uses them up warns.
            tolerance: on the norm of the gradient of the objective per observation.
            learning_rate: Adam's.
            calibrate: whether the default recipe then scales its error bars between the nodes by cross-validation.
            progress: whether to show a progress line.
        """
        self.train()
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        try:
            self.fit_result = fitting.fit(
                self._objective,
                parameters,
                lambda: warm_start(self, parameters, move=self.fit_result is None),
                optimizer,
                max_steps,
                tolerance,
                learning_rate,
                progress,
            )
        finally:
            self.eval()
        if isinstance(self.covar_module, recipes.AdaptiveKernel):
            self._calibrate(calibrate)
        return self.fit_result

    def predict(self, x: Any, return_variance: bool = False) -> Any:
        """The posterior mean, or the mean and variance, of the noise-free function.

        Args:
            x: m x D points, or an `IncompleteGrid` for all its points in its order. Results are differentiable with
                respect to points that require gradients.
            return_variance: whether to return (mean, variance).
        """
        return self._predict(self._posterior(), x, return_variance, self.mean_module.constant.detach())

    def predict_term(self, cut: Iterable[int], x: Any, return_variance: bool = False) -> Any:
        """As `predict`, for the kernel's term of one cut. The means of all terms, () included, sum to the whole.

        `x` has D columns, or one per mode of the cut in the cut's order.
        """
        cut = tuple(cut)
        posterior = terms.one_term(self._posterior(), cut)
        offset = self.mean_module.constant.detach() * (not cut)
        return self._predict(posterior, terms.full_points(self.data.grid, cut, x), return_variance, offset)

    def increments(self, nodes: Any = None) -> dict[tuple[int, ...], Tensor]:
        """The n-mode terms of the posterior mean: {cut: tensor with one axis per mode}; () is the reference's value.

        Args:
            nodes: one sequence of coordinates per mode, with or without the reference, at which the terms vanish.
                Defaults to the training nodes.
        """
        with torch.no_grad():
            increments = terms.increments(self._posterior().mean, nodes)
            increments[()] = increments[()] + self.mean_module.constant
        return increments

    def sobol_indices(self, measure: Sequence[Any] | None = None) -> SobolIndices:
        """{cut: share of the posterior mean's variance}, with `.first_order` and `.total` per mode.

        Args:
            measure: the modes are independent and by default uniform between their outermost nodes. To change that,
                give each mode None or (points, weights), a discrete measure such as a quadrature rule.
        """
        with torch.no_grad():
            return sobol_indices(self._posterior().mean, measure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write grid, data, recipe and hyperparameters to one file, atomically."""
        data, kernel = self.data, self.covar_module
        header = {
            "recipe": self.recipe,
            "max_order": kernel.max_order,
            "solver": kernel.solver,
            "frozen": [name for name, parameter in self.named_parameters() if not parameter.requires_grad],
            "fit_result": self.fit_result and dataclasses.asdict(self.fit_result),
        }
        arrays = dict(zip(("slots", "sizes", "cuts"), pack_grid(data.grid), strict=True))
        arrays |= {"nodes": torch.cat(data.grid.nodes), "y": data.train_y, "extra_x": data.extra_x}
        arrays |= {"positions": torch.from_numpy(data.positions)}
        arrays |= {} if data.train_noise is None else {"noise": data.train_noise}
        arrays |= {f"state/{name}": value for name, value in self.state_dict().items()}
        storage.write(path, header, {name: value.detach().cpu().numpy() for name, value in arrays.items()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "CutsGP":
        """Read a file written by `save`. No code in it is executed."""
        header, stored = storage.read(path)
        try:
            arrays = {name: torch.from_numpy(value) for name, value in stored.items()}
            grid = unpack_grid(arrays["slots"], arrays["sizes"], arrays["cuts"])
            grid._nodes = arrays["nodes"].split((arrays["sizes"] + 1).tolist())
            rows = (arrays["positions"], arrays["y"], arrays["extra_x"], arrays.get("noise"))
            data = IncompleteGridData.from_rows(grid, *rows)
            model = cls(data, header["recipe"], max_order=header["max_order"], solver=header["solver"])
            model.load_state_dict({name[6:]: value for name, value in arrays.items() if name.startswith("state/")})
            for name, parameter in model.named_parameters():
                parameter.requires_grad_(name not in header["frozen"])
            if result := header["fit_result"]:
                model.fit_result = FitResult(**{**result, "history": tuple(result["history"])})
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
            raise storage.unreadable(path, error) from error
        return model.eval()

    def forward(self, x: Tensor) -> MultivariateNormal:
        return StructuredNormal(self.mean_module(x), self.covar_module(x))

    def _training_covariance(self) -> NoisyCutsOperator:
        noise = self.likelihood.noise_covar(shape=self.train_targets.shape)
        return self.covar_module.operator(self._rows, self.data.extra_x) + noise

    @torch.no_grad()
    def _calibrate(self, wanted: bool) -> None:
        kernel, factor = self.covar_module, 1.0
        # Off-grid observations have already shown the likelihood what happens between the nodes.
        if wanted and not self.data.num_extra:
            factor = calibration.calibrate(kernel.function(), self.data.y, float(self.likelihood.noise.mean()))
        kernel.calibration.fill_(factor)

    def _log_priors(self) -> Tensor:
        priors = sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in self.named_priors())
        return priors - self.covar_module.penalty() / len(self.train_targets)

    def _objective(self) -> tuple[Tensor, float, SolverInfo]:
        # The posterior would otherwise keep the previous factorisation alive beside the new one.
        self._posterior_cache = None
        covariance, count = self._training_covariance(), len(self.train_targets)
        likelihood = log_likelihood(covariance, self.train_targets - self.mean_module.constant) / count
        info = covariance.system().info()
        standardised = likelihood + math.log(self.covar_module.output_scale)
        return standardised + self._log_priors(), info.logdet_error / (2 * count), info

    @torch.no_grad()
    def _posterior(self) -> GridPosterior:
        """The posterior at the current hyperparameters, however they were set."""
        state = torch.cat([value.flatten().double() for value in (*self.state_dict().values(), self.likelihood.noise)])
        cached = self._posterior_cache
        if cached is None or not torch.equal(cached[0], state):
            self._posterior_cache = cached = None
            system, residuals = self._training_covariance().system(), self.train_targets - self.mean_module.constant
            # A copy, so that a posterior in use does not change under later edits to the kernel.
            function = copy.deepcopy(self.covar_module).requires_grad_(False).function()
            cached = state, GridPosterior(function, system, residuals, self.data.extra_x)
        self._posterior_cache = cached
        return cached[1]

    def _predict(self, posterior: GridPosterior, x: Any, return_variance: bool, offset: Tensor) -> Any:
        grid, mean = self.data.grid, None
        if isinstance(x, IncompleteGrid):
            if x.num_modes != grid.num_modes:
                raise ValueError(f"Expected a grid of {grid.num_modes} modes, as in training; got {x}.")
            require_memory(32.0 * x.layout.num_points, f"Predicting on {x}", "Use fewer nodes or cuts.")
            count, rows, wants_gradient = len(x), lambda chunk: x.points(chunk.start, chunk.stop), False
        else:
            points = as_points(x, grid.num_modes)
            count, rows, wants_gradient = len(points), points.__getitem__, points.requires_grad
        chunks = slices(count, _CHUNK_ENTRIES // grid.num_modes)
        with torch.set_grad_enabled(wants_gradient and torch.is_grad_enabled()):
            if isinstance(x, IncompleteGrid) and torch.equal(x.reference, grid.reference):
                mean = posterior.mean.on_grid(x)
            else:
                mean = in_pieces(lambda chunk: posterior.mean_at(rows(chunk)), chunks)
            if not return_variance:
                return mean[:, 0] + offset
            return mean[:, 0] + offset, in_pieces(lambda chunk: posterior.variance(rows(chunk)), chunks).clamp_min(0)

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
        return {**self.__dict__, "_posterior_cache": None, "_train_inputs": None, "prediction_strategy": None}
