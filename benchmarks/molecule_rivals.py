"""Other ways to learn a molecule's energy, from random geometries of its ground state."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .optional import optional

sgdml_train = optional("sgdml.train")
sgdml_predict = optional("sgdml.predict")
# Importing sGDML makes every later logger print all its messages.
logging.setLoggerClass(logging.Logger)

#: In 1/Å, and in sGDML's own units.
LENGTHSCALES = 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8
SIGMAS = 2, 5, 10, 20, 40
_NUGGET = 1e-13


class Calculated(NamedTuple):
    positions: np.ndarray
    energies: np.ndarray
    forces: np.ndarray | None


def dense_gp(train: Calculated, modes: np.ndarray | None, test: np.ndarray) -> Iterator[np.ndarray]:
    """The mean at each length scale. With `modes`, the energy's slopes along them are data too."""
    features, wanted = (_inverse_distances(torch.from_numpy(x)) for x in (train.positions, test))
    numbers = torch.from_numpy(train.energies - train.energies.mean())
    jacobians = features.new_zeros(len(features), 0, features.shape[1])
    if modes is not None:
        directions, x = torch.from_numpy(modes), torch.from_numpy(train.positions)
        jacobians = torch.stack(
            [torch.func.jvp(_inverse_distances, (x,), (one.expand_as(x).clone(),))[1] for one in directions], 1
        )
        numbers = torch.cat(
            [numbers, -torch.einsum("max,dax->md", torch.from_numpy(train.forces), directions).flatten()]
        )
    for scale in LENGTHSCALES:
        matrix = _among_numbers(features / scale, jacobians / scale)
        matrix.diagonal().mul_(1 + _NUGGET)
        weights = torch.linalg.solve(matrix, numbers)
        yield (
            train.energies.mean()
            + (_with_numbers(wanted / scale, features / scale, jacobians / scale) @ weights).numpy()
        )


def _inverse_distances(x: Tensor) -> Tensor:
    first, second = torch.triu_indices(x.shape[1], x.shape[1], 1)
    return 1 / (x[:, first] - x[:, second]).norm(dim=2)


def _rbf_and_slopes(a: Tensor, b: Tensor, jacobians: Tensor) -> tuple[Tensor, Tensor]:
    """The kernel, and the slopes of its logarithm along the modes at `b`."""
    values = (-(torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist") ** 2) / 2).exp()
    return values, torch.einsum("if,jdf->ijd", a, jacobians) - torch.einsum("jf,jdf->jd", b, jacobians)


def _with_numbers(a: Tensor, b: Tensor, jacobians: Tensor) -> Tensor:
    values, slopes = _rbf_and_slopes(a, b, jacobians)
    return torch.cat([values, (values[..., None] * slopes).flatten(1)], 1)


def _among_numbers(features: Tensor, jacobians: Tensor) -> Tensor:
    values, slopes = _rbf_and_slopes(features, features, jacobians)
    seconds = torch.einsum("icf,jdf->icjd", jacobians, jacobians) + slopes.permute(1, 2, 0)[..., None] * slopes[:, None]
    top = _with_numbers(features, features, jacobians)
    bottom = torch.cat([top[:, len(top) :].T, (seconds * values[:, None, :, None]).flatten(2).flatten(0, 1)], 1)
    return torch.cat([top, bottom])


def sgdml(numbers: np.ndarray, train: Calculated, test: np.ndarray) -> Iterator[np.ndarray]:
    """The mean at each length scale, or NaN without sGDML."""
    if sgdml_train is None:
        yield np.full(len(test), np.nan)
        return
    trainer = sgdml_train.GDMLTrain(max_processes=1)
    data = {"name": np.array("molecule"), "theory": np.array("xTB"), "z": numbers}
    data |= {"R": train.positions, "E": train.energies, "F": train.forces}
    task = trainer.create_task(data, len(train.energies), data, 0, SIGMAS[0], lam=1e-14)
    for sigma in SIGMAS:
        model = trainer.train({**task, "sig": sigma})
        yield sgdml_predict.GDMLPredict(model, max_processes=1).predict(test.reshape(len(test), -1))[0]
