"""The data that the benchmarks share: the sampled molecules, synthetic surfaces and test functions."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import units
from torch import Tensor

from gpytorch_cuts import IncompleteGrid, IncompleteGridData

from .normal_coordinates import NODES, energy_function, normal_modes, optimised

DATA = Path(__file__).parents[1] / "examples" / "data"
#: Where the surfaces that have to be computed are kept.
COMPUTED = Path(__file__).parents[1] / "output" / "surfaces"
#: As many as the sample molecules have. The last of them are kept for testing.
OFF_CUT_POINTS = 2_000
OFF_CUT_TESTS = 1_500
FINE = np.linspace(-1, 1, 11)
COARSE = [0, 2, 4, 5, 6, 8, 10]
COARSEST = [0, 2, 5, 8, 10]
#: In 1/cm.
ELECTRONVOLT = units.eV / units.invcm
HARTREE = units.Hartree / units.invcm


class Surface(NamedTuple):
    data: IncompleteGridData
    test_x: Tensor
    test_y: Tensor
    off_cut: tuple[Tensor, Tensor] | None = None
    #: A molecule's unit of energy, in 1/cm.
    wavenumbers: float | None = None

    def errors(self, mean: Tensor) -> list[float]:
        """MAX, MAE and RMSE on the test points, over the range of the training values."""
        error = (mean - self.test_y).abs() / (self.data.train_y.max() - self.data.train_y.min())
        return [float(error.max()), float(error.mean()), float(error.square().mean().sqrt())]


def molecule(name: str) -> Surface:
    file = {key: torch.from_numpy(value) for key, value in np.load(DATA / f"{name}.npz").items()}
    data = IncompleteGridData(IncompleteGrid(file["points"][:, COARSE]), file["train_energy"])
    test_x = file["points"][torch.arange(data.grid.num_modes), file["test_index"].long()]
    return Surface(data, test_x, file["test_energy"], (file["offcut_x"], file["offcut_energy"]), HARTREE)


def with_five_nodes(surface: Surface) -> Surface:
    """A surface on seven ascending nodes, without the two beside the reference."""
    x, grid = surface.data.train_x, surface.data.grid
    coarser = IncompleteGrid([nodes[[0, 1, 3, 5, 6]] for nodes in grid.nodes])
    is_kept = torch.stack([torch.isin(*pair) for pair in zip(x.T.contiguous(), coarser.nodes, strict=True)]).all(0)
    return surface._replace(data=IncompleteGridData.from_points(x[is_kept], surface.data.y[is_kept], grid=coarser))


def fine_grid(name: str) -> IncompleteGrid:
    return IncompleteGrid(np.load(DATA / f"{name}.npz")["points"])


def thinned(path: Path, inner: tuple[int, int]) -> Surface:
    """A file of x and energy on 11 nodes: train on the ends, the middle and two mirrored pairs, test on the rest."""
    file = np.load(path)
    x, y = torch.from_numpy(file["x"]), torch.from_numpy(file["energy"])
    places = torch.stack([column.unique(return_inverse=True)[1] for column in x.T], 1)
    train = torch.isin(places, torch.tensor([0, 5, 10, *inner, *(10 - place for place in inner)])).all(1)
    return Surface(IncompleteGridData.from_points(x[train], y[train]), x[~train], y[~train], wavenumbers=HARTREE)


def sampled(
    function: Callable[[Tensor], Tensor],
    num_modes: int,
    level: int = 3,
    noise: float = 0.0,
    skew: float = 0.0,
    columns: list[int] = COARSE,
) -> Surface:
    """A function of [-1, 1]^D on the paper's grid. `noise` is a share of its spread; `skew` breaks the symmetry."""
    generator, nodes = np.random.default_rng(0), FINE + skew * FINE**2
    grid, fine = (IncompleteGrid([values] * num_modes, cut_level=level) for values in (nodes[columns], nodes))
    y = IncompleteGridData.from_function(grid, function, chunk_size=4096, progress=False).y
    y += noise * y.std() * torch.from_numpy(generator.normal(size=len(y)))
    test_x = fine.points_at(generator.choice(len(fine), min(len(fine), 4000), replace=False))
    test_x = test_x[~torch.isin(test_x, grid.nodes[0]).all(1)]
    return Surface(IncompleteGridData(grid, y), test_x, function(test_x))


def computed(formula: str) -> Surface:
    """A molecule of ASE's collection. It is sampled with GFN2-xTB, which takes minutes the first time."""
    path = COMPUTED / f"{formula}.npz"
    if not path.exists():
        COMPUTED.mkdir(parents=True, exist_ok=True)
        np.savez(path, **_sample_molecule(formula))
    file = {key: torch.from_numpy(value) for key, value in np.load(path).items()}
    data = IncompleteGridData(IncompleteGrid([FINE[COARSE]] * file["test_x"].shape[1]), file["y"])
    return Surface(data, file["test_x"], file["test_y"], (file["off_x"], file["off_y"]), ELECTRONVOLT)


def _sample_molecule(formula: str) -> dict[str, Any]:
    atoms = optimised(formula)
    quanta, displacements = normal_modes(atoms)
    energy = energy_function(atoms, displacements)
    surface = sampled(lambda x: x.new_tensor(energy(x * NODES.max())), len(quanta))
    ground_state = torch.from_numpy(np.random.default_rng(0).normal(0, 0.5**0.5, (OFF_CUT_POINTS, len(quanta))))
    on_cuts = {"y": surface.data.y, "test_x": surface.test_x, "test_y": surface.test_y}
    return {**on_cuts, "off_x": ground_state / NODES.max(), "off_y": energy(ground_state)}


def oscillators(num_modes: int) -> Callable[[Tensor], Tensor]:
    """Morse wells along random directions, which couple all modes at every order."""
    directions = torch.from_numpy(np.random.default_rng(0).normal(size=(num_modes, 32))) / 3
    return lambda x: (1 - torch.exp(-x @ directions)).square().mean(1)


def ishigami(x: Tensor) -> Tensor:
    x = torch.pi * x
    return torch.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * torch.sin(x[:, 1]) ** 2


def sobol_g(x: Tensor) -> Tensor:
    weights = torch.tensor([0, 1, 4.5, 9])
    return ((2 * x.abs() + weights) / (1 + weights)).prod(1)


def rosenbrock(x: Tensor) -> Tensor:
    x = 2 * x
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


def periodic(x: Tensor) -> Tensor:
    a, b, c, d = torch.pi * x.T
    return torch.sin(a + 0.5) * torch.cos(b) + torch.sin(b + c - d) + 0.5 * torch.exp(torch.sin(d))


def sines(x: Tensor) -> Tensor:
    """All cuts but one coupling are empty, so a mode's kernel is learned from a handful of values."""
    return x.sin().sum(1) + 0.3 * x[:, 0] * x[:, -1]


FUNCTIONS = {
    "Ishigami": (ishigami, 3),
    "Sobol g": (sobol_g, 4),
    "Rosenbrock": (rosenbrock, 4),
    "periodic": (periodic, 4),
    "sines": (sines, 8),
}
