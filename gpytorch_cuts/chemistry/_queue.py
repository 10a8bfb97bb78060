"""Calculations that are done elsewhere: asking for them, taking their results, and withdrawing them."""

import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ase import Atoms

from ._dipoles import moved
from ._frames import IS_SET_UP, NUMBER, Told, checked_frames, distances, frame_at, results_of
from ._given_set_up import STEP, Displacements
from ._ledger import Entry, find_points
from ._potential import checked_geometries
from ._study import Study, describe_unused, is_unused

#: In Å, over all the atoms together. A geometry this near to one that was asked for is that one, rounded.
_ROUNDED = STEP / 2
#: Where dipoles are wanted, these of the design's geometries go out turned and shifted, to show their axes and origin.
_MOVED = 4, 14, 24
#: In eV. Within one well, no method's typical energy is this far from its harmonic one.
_OTHER_METHOD = 1.0


def ask(study: Study, count: int) -> list[Atoms]:
    if not isinstance(count, numbers.Integral) or count < 0:
        raise ValueError(f"count must be a whole number, 0 or more; got {count!r}.")
    _require_no_cheap_baseline(study)
    finish_set_up(study)
    entries = study.all_entries()
    if study.coordinates is None:
        begun = sum(entry.is_set_up and entry.asked is not None for entry in entries)
        geometries = Displacements(study.atoms, study.is_symmetric).geometries(study.with_forces is not False)
        entries += [Entry(geometry, is_set_up=True) for geometry in geometries[begun:]]
        return pending(study)
    first = len(entries)
    while (lacking := first + count - len(entries)) and len(points := study.design.ask(lacking).numpy()):
        # A design that was made anew does not know what an earlier one has asked for.
        for point in points[find_points(points, entries, study.coordinates) < 0]:
            try:
                entries.append(Entry(study.coordinates.geometry_at(point), point))
            except ValueError:
                study.design.tell(point[None], [np.nan])
    return _frames_to_calculate(study, range(first, len(entries)))


def pending(study: Study) -> list[Atoms]:
    return _frames_to_calculate(study, [place for place, entry in enumerate(study.all_entries()) if entry.is_pending])


def calculations(study: Study) -> list[Atoms]:
    entries = study.all_entries()
    return [entry.told.as_frame(study.atoms, {IS_SET_UP: entry.is_set_up}) for entry in entries if entry.told]


def finish_set_up(study: Study) -> None:
    """If enough of its displacements have come back. That waits until it is needed, since more may come."""
    if study.coordinates is None and any(entry.is_set_up for entry in study.entries):
        well = Displacements(study.atoms, study.is_symmetric).well(study.entries, bool(study.with_forces))
        for remark in [] if well is None else study.begin(study.coordinates_in(well), has_own_well=False):
            warnings.warn(remark, RuntimeWarning, stacklevel=4)


def tell(study: Study, frames: Any) -> None:
    _require_no_cheap_baseline(study)
    frames = checked_frames(frames, study.atoms)
    results = [results_of(frame, place, bool(study.with_forces)) for place, frame in enumerate(frames)]
    if not results:
        return
    before = study.all_entries()
    entries, places = list(before), []
    for frame, told in zip(frames, results, strict=True):
        if (place := _place_of(told.positions, entries)) is None:
            place = len(entries)
            entries.append(Entry(None, is_set_up=bool(frame.info.get(IS_SET_UP, False))))
        entry = entries[place]._replace(told=told, is_withdrawn=False)
        entries[place] = entry if study.coordinates is None else study.rows.located(entry)
        places.append(place)
    new, remarks = [entries[place] for place in places], _describe_torques(results, study)
    if study.coordinates is not None:
        _check_molecule(study, new, before)
        remarks += describe_unused(new)
    for remark in remarks:
        warnings.warn(remark, RuntimeWarning, stacklevel=3)

    promised = study.with_forces
    study.with_forces = all(told.forces is not None for told in results) if promised is None else promised
    try:
        study.change(entries)
    except ValueError:
        study.with_forces = promised
        raise
    paid = [entries[place] for place in set(places) if place >= len(before) or before[place].told is None]
    study.calls_for_well += sum(entry.is_set_up for entry in paid)
    study.told_calls += sum(not entry.is_set_up for entry in paid)


def forget(study: Study, frames: Any) -> None:
    entries = list(study.all_entries())
    done = [place for place, entry in enumerate(entries) if entry.told]
    listed: list[Any] = [frames] if isinstance(frames, numbers.Integral | Atoms) else list(frames)
    if all(isinstance(one, numbers.Integral) for one in listed):
        places = [done[number] if -len(done) <= number < len(done) else None for number in listed]
    else:
        candidates = [entries[place] for place in done]
        found = (_nearest_told(own, candidates) for own in checked_geometries(listed, study.atoms.numbers))
        places = [None if number is None else done[number] for number in found]
    if None in places:
        raise ValueError(
            f"Item {places.index(None)} is none of the surface's {len(done):,} calculations, so nothing was withdrawn. "
            "Pass frames of surface.calculations, or their numbers in that list."
        )
    withdrawn = {place for place in places if place is not None}
    points = [point for place in withdrawn if (point := entries[place].point) is not None]
    if points and study.design.calls:
        # A run's checkpoint would bring them back.
        study.design.forget(np.array(points))
    for place in withdrawn:
        entry = entries[place]
        # The set-up cannot do without a geometry, so it asks for it again.
        is_needed = study.coordinates is None and entry.asked is not None
        point = None if entry.asked is None else entry.point
        entries[place] = entry._replace(told=None, point=point, is_withdrawn=not is_needed)
    study.change(entries)


def _frames_to_calculate(study: Study, places: Iterable[int]) -> list[Atoms]:
    ranks, frames = np.cumsum([entry.point is not None for entry in study.entries]), []
    for place in places:
        entry = study.entries[place]
        assert entry.asked is not None
        is_moved = study.with_dipoles and not study.checks.dipole_frame and not entry.is_set_up
        geometry = moved(entry.asked, place) if is_moved and ranks[place] in _MOVED else entry.asked
        frames.append(frame_at(study.atoms, geometry, {NUMBER: place}))
    return frames


def _place_of(positions: np.ndarray, entries: Sequence[Entry]) -> int | None:
    """Of the entry that a result belongs to. One that is told again takes its own place."""
    for place, entry in enumerate(entries):
        if entry.told and np.abs(entry.told.positions - positions).max() < 1e-7:
            return place
    places = [place for place, entry in enumerate(entries) if entry.asked is not None]
    if not places:
        return None
    misses = distances(positions, np.array([entries[place].asked for place in places]))
    # Several points of a linear molecule are one geometry, and each result is to serve another of them.
    is_near = (misses < _ROUNDED) & (misses < 2 * misses.min() + 1e-7)
    near = sorted(np.flatnonzero(is_near), key=lambda one: (not entries[places[one]].is_pending, misses[one]))
    return places[near[0]] if near else None


def _nearest_told(positions: np.ndarray, entries: Sequence[Entry]) -> int | None:
    if not entries:
        return None
    geometries = np.array([entry.told.positions for entry in entries if entry.told])
    # Where several are one geometry, the one that is also placed alike is meant.
    for misses in np.linalg.norm(geometries - positions, axis=(1, 2)), distances(positions, geometries):
        if misses.min() < _ROUNDED:
            return int(misses.argmin())
    return None


def _check_molecule(study: Study, new: Sequence[Entry], before: Sequence[Entry]) -> None:
    """An isomer has the same atoms, and another method or charge even the same geometries."""
    if all(map(is_unused, new)):
        raise ValueError(
            f"No frame is near this surface's minimum, so these are of another isomer or conformer of "
            f"{study.atoms.symbols}, have like atoms in another order, or are not in Å. Nothing was changed."
        )
    coordinates = study.rows.coordinates

    def at_the_minimum(entries: Sequence[Entry]) -> list[float]:
        return [
            entry.told.energy - (0.0 if entry.point is None else coordinates.harmonic_energies(entry.point))
            for entry in entries
            if entry.told and not is_unused(entry)
        ]

    own, earlier = at_the_minimum(new), at_the_minimum(before)
    # The median of fewer could be one bad SCF, which the fit will name.
    if min(len(own), len(earlier)) >= 3 and abs(gap := np.median(own) - np.median(earlier)) > _OTHER_METHOD:
        raise ValueError(
            f"These energies are about {gap:+.3g} eV from those that the surface has, so they are of another method, "
            "basis, charge or spin, or in other units. Nothing was changed."
        )


def _describe_torques(results: Sequence[Told], study: Study) -> list[str]:
    places = [place for place, told in enumerate(results) if told.has_torque]
    if not places or study.with_forces is False:
        return []
    return [
        f"The forces of {len(places):,} frames, the first of which is frame {places[0]}, would spin the molecule, so "
        "they seem to be in other axes than the positions. They are not used. Keep the program from reorienting the "
        "molecule, or read both from the same part of its output."
    ]


def _require_no_cheap_baseline(study: Study) -> None:
    if study.has_cheap_baseline:
        raise ValueError(
            "ask and tell need a baseline that is saved with the surface, which a calculator is not. Fit one first, "
            "and pass baseline=Surface(atoms, cheap).run()."
        )
