"""From a study's designs to its potential, its well and its error."""

import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from .. import AdaptiveDesign, CutsGP
from ._dipoles import DipoleFrame, declared_charge, dipole_model, known_dipoles
from ._energies import energy_model
from ._ledger import find_points
from ._potential import OWN_AXES, Outcome, Potential
from ._set_up import find_well
from ._study import Study
from ._well import Well

#: The model's own variance in the ground state counts as much as this many random calculations.
_VARIANCE_WEIGHT = 10


def fit(study: Study, frame: DipoleFrame | None, progress: bool, may_be_early: bool = False) -> Outcome:
    """With `may_be_early`, a surface that has no minimum of its own yet keeps the set-up's."""
    coordinates, atoms = study.rows.coordinates, study.atoms
    designs = [design for design in (study.design, study.cheap_design) if design is not None]
    namers = partial(_calculation_at, study), partial(_geometry_at, study)
    models = [energy_model(one.data.output(0), name, progress) for one, name in zip(designs, namers, strict=False)]
    dipoles = None if frame is None else dipole_model(designs[0].data, coordinates, frame)
    has_own_axes = frame is not None and frame.has_own_axes
    potential = Potential(atoms.numbers, coordinates, models, dipoles, study.lower, has_own_axes, np.zeros(len(atoms)))
    well = coordinates.well
    try:
        well = well if study.has_own_well else _well_of(potential, study)
    except (ValueError, RuntimeError) as error:
        if not may_be_early:
            raise
        message = f"The surface has no minimum of its own, so it keeps the set-up's. Tell it more. {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    errors = [_error_of(design, model, study) for design, model in zip(designs, models, strict=True)]
    outcome = Outcome(atoms, potential, well, math.hypot(*errors), study.calls, study.setup_calls)
    return outcome if study.masses is None else isotopologue(outcome, study.masses, frame)


def fit_as_told(study: Study) -> Outcome:
    """With no calculator at hand."""
    study.settle_rounding()
    frame = study.dipole_frame() if len(known_dipoles(study.design.data)[0]) else None
    if frame is not None and frame.has_own_axes:
        warnings.warn(OWN_AXES, RuntimeWarning, stacklevel=4)
    return fit(study, frame, progress=False, may_be_early=True)


def isotopologue(outcome: Outcome, masses: np.ndarray, frame: DipoleFrame | None) -> Outcome:
    """The potential is the same. Its error is scaled as the model's own deviation is, between the ground states."""
    potential, before, after = outcome.potential, outcome.well, outcome.well.with_masses(masses)
    scores = potential.coordinates.typical_scores
    old, new = (potential.variances(well.geometries(scores)).mean() for well in (before, after))
    atoms = outcome.atoms.copy()
    atoms.set_masses(masses)
    charge = declared_charge(atoms) or (0 if frame is None else frame.charge)
    recentring = potential.recentring + charge * (before.masses / before.masses.sum() - masses / masses.sum())
    potential = replace(potential, recentring=recentring)
    error = outcome.error * math.sqrt(new / old) if old else outcome.error
    return replace(outcome, atoms=atoms, potential=potential, well=after, error=error)


def _well_of(potential: Potential, study: Study) -> Well:
    atoms = study.atoms.copy()
    atoms.positions = potential.coordinates.well.positions
    return find_well(atoms, lambda x: (potential.energies(x), potential.gradients(x)), True, study.is_symmetric)


def _error_of(design: AdaptiveDesign, model: CutsGP, study: Study) -> float:
    """A few random points usually miss the tails, where most of the error is and which the model's variance sees."""
    coordinates = study.rows.coordinates
    variances = model.predict(coordinates.at(coordinates.typical_scores), return_variance=True)[1]
    unasked = sum(entry.asked is None and entry.point is not None for entry in study.entries)
    share = _VARIANCE_WEIGHT / (_VARIANCE_WEIGHT + max(model.data.num_extra - unasked, 0))
    deviation = float(variances.mean().sqrt())
    return design.error ** (1 - share) * deviation**share if math.isfinite(design.error) else math.inf


def _calculation_at(study: Study, point: np.ndarray) -> str:
    entries = study.all_entries()
    place = find_points(point[None], entries, study.rows.coordinates)[0]
    if (told := entries[place].told) is None or place < 0:
        return _geometry_at(study, point)
    number = sum(entry.told is not None for entry in entries[:place])
    return f"At the positions {told.positions.round(4).tolist()}, which are surface.calculations[{number}]"


def _geometry_at(study: Study, point: np.ndarray) -> str:
    return f"At the positions {study.rows.coordinates.geometry_at(point).round(4).tolist()}"
