"""Polynomial operator files, for MidasCpp and for SINDO."""

import numbers
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._files import replacing
from .._models.model import CutsGP
from ._holes import describe_holes
from ._increments import Cut, Nodes
from ._plausibility import doubts_of_units
from ._polynomial import QUARTIC, Terms, fit_polynomial, taylor_polynomial
from ._sources import HERMITE_NODES, Source, source_of
from ._text import one_line
from ._units import WAVENUMBERS

_NUM_CHECKS = 2000
# Warn if the polynomial misses the model by this share of the model's range.
_POOR_SHARE = 1e-2
# About the most points of one cut that are searched for holes.
_SEARCHED = 2500

#: A coefficient, and the (mode, power) pairs that it multiplies.
_Term = tuple[float, list[tuple[int, int]]]


@dataclass(frozen=True)
class MopReport:
    """How far a written polynomial is from its model, in the model's units, at points that were not fitted.

    Attributes:
        num_terms: the terms in the file.
        rms_error, max_error: at up to 2,000 training points, and as many random points of the same cuts.
        ground_state_error: the RMS error at 2,000 points of the harmonic ground state, with every mode displaced.
        reference_value: the model's value at the reference, which the file leaves out.
    """

    num_terms: int
    rms_error: float
    max_error: float
    ground_state_error: float
    reference_value: float

    def __str__(self) -> str:
        rms, largest, ground_state = (
            f"{error:.2g} ({error * WAVENUMBERS:,.2f} 1/cm)"
            for error in (self.rms_error, self.max_error, self.ground_state_error)
        )
        return (
            f"{self.num_terms:,} terms. Distance from the model on the cuts: RMS {rms}, at most {largest}; in the "
            f"harmonic ground state: RMS {ground_state}."
        )


def write_mop(
    path: str | os.PathLike[str],
    model: CutsGP | Callable[[np.ndarray], Any],
    frequencies: Any,
    dialect: str = "midas",
    *,
    tolerance: float = 1e-7,
    max_degree: int | None = None,
    max_order: int | None = None,
    output: int | None = None,
    title: str = "gpytorch_cuts",
    progress: bool = True,
) -> MopReport:
    """Write a model as a polynomial in q = sqrt(frequency) x displacement, and report how far that is from the model.

    For MidasCpp each cut is fitted over the range of its nodes; beyond it, the polynomial may do anything. For SINDO it
    is a quartic force field: Taylor's series at the reference. Before the file is written, there is a warning for
    holes, for units that cannot be right, and for a fit that misses by more than a hundredth of the model's range.

    Args:
        path: the file.
        model: in hartree and mass-weighted atomic units. It may be a function of m x D displacements, whose cuts are
            then fitted most closely where the lowest vibrational states lie.
        frequencies: one per mode, in hartree.
        dialect: "midas" or "sindo".
        tolerance: for MidasCpp, each cut gets the lowest total degree whose RMS error is below this, as far as its
            nodes allow.
        max_degree: the highest total degree of a term.
        max_order: leave out the cuts of more modes than this. For a function it is 3 by default.
        output: which output to write, if the model has several.
        title: for SINDO's dialect, which has a place for one.
        progress: whether to show a progress bar while a function is evaluated.
    """
    if frequencies is None:
        raise ValueError("frequencies must hold one for each mode, in hartree; got None.")
    source = source_of(model, frequencies, progress)
    frequencies = source.frequencies
    if dialect not in ("midas", "sindo"):
        raise ValueError(f"dialect must be 'midas' or 'sindo'; got {dialect!r}.")
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be 0 or more, in hartree; got {tolerance!r}.")
    if max_degree is not None and not (isinstance(max_degree, numbers.Integral) and max_degree >= 1):
        raise ValueError(f"max_degree must be a whole number, 1 or more; got {max_degree!r}.")
    output = _checked_output(output, source.num_outputs)
    title = one_line(title)

    remarks = list(doubts_of_units(source))
    if dialect == "midas":
        polynomial = fit_polynomial(source, output, tolerance, max_degree, max_order)
    else:
        polynomial = taylor_polynomial(source, output, min(max_degree or QUARTIC, QUARTIC), max_order)
        if (max_degree or 0) > QUARTIC:
            remarks.append(f"Got max_degree={max_degree}, but SINDO reads no term beyond the fourth degree.")
    report, value_range = _compare(polynomial, source, output, *source.check_points(_NUM_CHECKS))
    is_meant_as_a_copy = dialect == "midas" and source.is_fitted_evenly
    if is_meant_as_a_copy and report.max_error > max(_POOR_SHARE * value_range, 10 * tolerance):
        remarks.append(
            f"The polynomial in {path} is a poor copy of the model, whose range is {value_range:.2g}. {report} Allow a "
            "higher degree or order if you limited them, or use write_sindo, whose tables are exact."
        )
    if source.num_outputs == 1:
        searched = _searched_nodes(polynomial, frequencies)
        remarks += describe_holes("The polynomial's cuts", searched, lambda cut, at: polynomial[cut].on(at), source)
    for remark in remarks:
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    terms = _dimensionless(polynomial, frequencies)
    lines = _midas_lines(terms, frequencies) if dialect == "midas" else _sindo_lines(terms, frequencies, title)
    with replacing(path) as file:
        file.writelines(f"{line}\n".encode() for line in lines)
    return report


def _searched_nodes(cuts: Iterable[Cut], frequencies: np.ndarray) -> Nodes:
    """As far as SINDO's usual tables reach, which is about as far as a vibrational basis does."""
    reaches, nodes = HERMITE_NODES[-1] / np.sqrt(frequencies), {}
    for cut in cuts:
        count = max(int(_SEARCHED ** (1 / max(len(cut), 2))), 2)
        nodes[cut] = [np.linspace(-reaches[mode], reaches[mode], count) for mode in cut]
    return nodes


def _checked_output(output: int | None, count: int) -> int:
    if output is None and count == 1:
        return 0
    if not isinstance(output, numbers.Integral) or not 0 <= output < count:
        raise ValueError(f"A file holds one output, so pass output= a number from 0 to {count - 1}; got {output!r}.")
    return int(output)


def _compare(
    polynomial: dict[Cut, Terms], source: Source, output: int, on_cuts: np.ndarray, ground_state: np.ndarray
) -> tuple[MopReport, float]:
    """The report, and the range of the model's values on the cuts."""
    points = np.concatenate([np.zeros_like(on_cuts[:1]), on_cuts, ground_state])
    values = source.values(points)[:, output]
    errors = values - values[0]
    for cut, terms in polynomial.items():
        own = points[:, cut]
        rows = own.all(1)
        errors[rows] -= terms.at(own[rows])
    cut_errors, ground_errors = np.split(errors[1:], [len(on_cuts)])
    report = MopReport(
        num_terms=sum(len(terms.coefficients) for terms in polynomial.values()),
        rms_error=float(np.sqrt(np.mean(cut_errors**2))),
        max_error=float(np.abs(cut_errors).max()),
        ground_state_error=float(np.sqrt(np.mean(ground_errors**2))),
        reference_value=float(values[0]),
    )
    return report, float(np.ptp(values[: len(on_cuts) + 1]))


def _dimensionless(polynomial: dict[Cut, Terms], frequencies: np.ndarray) -> Iterator[_Term]:
    for cut, terms in polynomial.items():
        coefficients = terms.coefficients / (np.sqrt(frequencies[list(cut)]) ** terms.powers).prod(1)
        for coefficient, powers in zip(coefficients.tolist(), terms.powers.tolist(), strict=True):
            yield coefficient, list(zip(cut, powers, strict=True))


def _midas_lines(terms: Iterator[_Term], frequencies: np.ndarray) -> Iterator[str]:
    yield from ("#0 MidasOperator", "", "#1 ModeNames")
    yield " ".join(f"Q{mode}" for mode in range(len(frequencies)))
    yield from ("", "#1 ScaleFactors")
    yield " ".join(f"{scale:.16e}" for scale in np.sqrt(frequencies))
    yield from ("", "#1 OperatorTerms")
    for coefficient, factors in terms:
        yield f"{coefficient: .16e} " + " ".join(f"Q^{power}(Q{mode})" for mode, power in factors)
    yield from ("", "#0 MidasOperatorEnd")


def _sindo_lines(terms: Iterator[_Term], frequencies: np.ndarray, title: str) -> Iterator[str]:
    yield f"SCALING FREQUENCIES N_FRQS={len(frequencies)}"
    yield from (f"{frequency:.22e}" for frequency in frequencies)
    yield f"DALTON_FOR_MIDAS {title}"
    for coefficient, factors in terms:
        yield f"{coefficient: .22e}" + "".join(f" {mode + 1:4d}" * power for mode, power in factors)
