"""A small vibrational configuration interaction, which judges written files as their programs read them."""

import itertools
from collections import defaultdict

import numpy as np
import scipy.linalg
from numpy.polynomial import hermite
from scipy.interpolate import lagrange

from .samples import mop_terms, read_rows

WAVENUMBERS = 219474.6313632
#: The most quanta in one basis function.
QUANTA = 7


def levels_of_tables(folder, frequencies):
    """As in SINDO: tables of up to three modes, interpolated at as many Gauss-Hermite points as they have nodes."""
    terms = {}
    for path in folder.glob("q*.pot"):
        cut, rows = read_rows(path)
        if 0 < len(cut) <= 3:
            nodes = [np.unique(column) * frequencies[mode] ** 0.5 for mode, column in zip(cut, rows.T, strict=False)]
            terms[tuple(cut)] = rows[:, -1].reshape(list(map(len, nodes)), order="F"), list(map(_cardinal, nodes))
    return _levels(terms, frequencies)


def levels_of_operator(path):
    """As in MidasCpp: the polynomial's exact integrals."""
    scales, powers, coefficients = mop_terms(path)
    tables = defaultdict(dict)
    for own, coefficient in zip(powers, coefficients, strict=True):
        tables[tuple(np.flatnonzero(own))][tuple(own[own > 0])] = coefficient
    points, functions = _quadrature(40)
    moments = np.einsum("pk,pi,pj->kij", np.vander(points, powers.max() + 1, True), functions, functions)
    terms = {}
    for cut, entries in tables.items():
        table = np.zeros([len(moments)] * len(cut))
        table[tuple(np.transpose(list(entries)))] = list(entries.values())
        terms[cut] = table, [moments] * len(cut)
    return _levels(terms, scales**2)


def _quadrature(count):
    """The points, and the harmonic oscillator's functions there times the weights' roots."""
    points, weights = hermite.hermgauss(count)
    functions = weights[:, None] ** 0.5 * hermite.hermvander(points, QUANTA)
    return points, functions / np.linalg.norm(functions, axis=0).clip(1e-12)


def _cardinal(nodes):
    """The matrix of each of Lagrange's polynomials."""
    points, functions = _quadrature(len(nodes))
    values = np.array([lagrange(nodes, unit)(points) for unit in np.eye(len(nodes))])
    return np.einsum("kp,pi,pj->kij", values, functions, functions)


def _levels(terms, frequencies):
    """In 1/cm: the lowest level, and each mode's fundamental."""
    count = len(frequencies)
    chosen = itertools.combinations_with_replacement(range(count + 1), QUANTA)
    states = np.array([np.bincount(modes, minlength=count + 1)[:count] for modes in chosen])
    points, functions = _quadrature(40)
    kinetic = np.diag(np.arange(QUANTA + 1) + 0.5) - (functions.T * points**2 / 2) @ functions
    motions = [((mode,), (np.array([frequency]), [kinetic[None]])) for mode, frequency in enumerate(frequencies)]
    hamiltonian = np.zeros((len(states), len(states)))
    for cut, (table, matrices) in [*terms.items(), *motions]:
        for matrix in matrices:
            table = np.tensordot(table, matrix, (0, 0))
        others = np.delete(states, cut, 1) @ (QUANTA + 1) ** np.arange(count - len(cut))
        rows, columns = np.nonzero(others[:, None] == others)
        hamiltonian[rows, columns] += table[tuple(states[side, mode] for mode in cut for side in (rows, columns))]
    energies, vectors = scipy.linalg.eigh(hamiltonian)
    singles = [np.flatnonzero((states == unit).all(1))[0] for unit in np.eye(count)]
    return energies[0] * WAVENUMBERS, (energies[np.abs(vectors[singles]).argmax(1)] - energies[0]) * WAVENUMBERS
