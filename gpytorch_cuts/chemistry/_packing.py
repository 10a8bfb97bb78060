"""A surface as named arrays, in which each model is the bytes of its own file."""

import dataclasses
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io import jsonio

from .. import CutsGP
from .._archive import Archive, Arrays
from ._coordinates import Coordinates
from ._dipoles import DipoleFrame
from ._frames import Told
from ._internals import Internals
from ._ledger import Entry
from ._potential import Outcome, Potential
from ._study import Checks, Study
from ._well import Well

SURFACE_FILE = Archive("surface", 2, "Copy it again. The file of a plain model opens with CutsGP.load.")
SET_UP_FILE = Archive("set-up", 2, "Copy it again, or pass another path as checkpoint.")


def packed(prefix: str, record: Any) -> Arrays:
    """A dataclass whose fields are arrays, atoms, models, lists of models, or further dataclasses."""
    arrays: Arrays = {}
    for field in dataclasses.fields(record):
        name, value = f"{prefix}/{field.name}", getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            arrays |= packed(name, value)
        elif isinstance(value, Atoms):
            arrays[name] = np.array(_as_text(value))
        elif isinstance(value, list):
            arrays[name] = np.array(len(value))
            arrays |= {f"{name}/{number}": _as_bytes(model) for number, model in enumerate(value)}
        elif value is not None:
            arrays[name] = _as_bytes(value) if isinstance(value, CutsGP) else value
    return arrays


def packed_study(study: Study, warns: bool) -> Arrays:
    """Its coordinates and any baseline are packed as in a potential, and all the rest is one text of ASE's JSON.

    Args:
        warns: whether to warn of `info` that is left out, which packing an outcome does too.
    """
    study = study.copy()
    fields = {field.name: getattr(study, field.name) for field in dataclasses.fields(study)}
    arrays = {"study/atoms": np.array(_as_text(fields.pop("atoms"), warns))}
    for name in "coordinates", "lower":
        if (part := fields.pop(name)) is not None:
            arrays |= packed(f"study/{name}", part)
    text = jsonio.encode(fields | {"checks": dataclasses.asdict(study.checks)})
    return arrays | {"study/fields": np.frombuffer(text.encode(), np.uint8)}


def unpack_study(arrays: Arrays) -> Study:
    fields = jsonio.decode(arrays["study/fields"].tobytes().decode(), always_array=False)
    fields["atoms"] = jsonio.decode(str(arrays["study/atoms"]), always_array=False)
    fields["checks"] = checks_of(fields["checks"])
    entries = [Entry(*entry) for entry in fields["entries"]]
    fields["entries"] = [entry._replace(told=entry.told and Told(*entry.told)) for entry in entries]
    for name, unpack in ("coordinates", unpack_coordinates), ("lower", _unpack_potential):
        fields[name] = unpack(f"study/{name}", arrays) if has_part(f"study/{name}", arrays) else None
    return Study(**fields)


def checks_of(fields: dict[str, Any]) -> Checks:
    checks = Checks(**fields)
    return dataclasses.replace(checks, dipole_frame=checks.dipole_frame and DipoleFrame(*checks.dipole_frame))


def has_part(prefix: str, arrays: Arrays) -> bool:
    return any(name.startswith(f"{prefix}/") for name in arrays)


def unpack_outcome(prefix: str, arrays: Arrays, version: int) -> Outcome:
    counts = {name: arrays[f"{prefix}/{name}"].item() for name in ("error", "calls", "setup_calls")}
    potential, well = _unpack_potential(f"{prefix}/potential", arrays), _unpacked(Well, f"{prefix}/well", arrays)
    if version == 1:
        atoms = Atoms(potential.numbers, well.positions, masses=well.masses)
    else:
        atoms = jsonio.decode(str(arrays[f"{prefix}/atoms"]), always_array=False)
    return Outcome(atoms, potential, well, **counts)


def unpack_coordinates(prefix: str, arrays: Arrays) -> Coordinates:
    well, internals = _unpacked(Well, f"{prefix}/well", arrays), _unpacked(Internals, f"{prefix}/internals", arrays)
    return _unpacked(Coordinates, prefix, arrays, well=well, internals=internals)


def _unpack_potential(prefix: str, arrays: Arrays) -> Potential:
    parts: dict[str, Any] = {"coordinates": unpack_coordinates(f"{prefix}/coordinates", arrays), "baseline": None}
    energies, dipole = f"{prefix}/energy_models", f"{prefix}/dipole_model"
    parts["energy_models"] = [_as_model(arrays[f"{energies}/{number}"]) for number in range(arrays[energies])]
    parts["dipole_model"] = _as_model(arrays[dipole]) if dipole in arrays else None
    parts["has_own_axes"] = bool(arrays.get(f"{prefix}/has_own_axes", False))
    parts["recentring"] = arrays.get(f"{prefix}/recentring", np.zeros(len(arrays[f"{prefix}/numbers"])))
    if has_part(f"{prefix}/baseline", arrays):
        parts["baseline"] = _unpack_potential(f"{prefix}/baseline", arrays)
    return _unpacked(Potential, prefix, arrays, **parts)


def _unpacked(kind: Any, prefix: str, arrays: Arrays, **parts: Any) -> Any:
    names = [field.name for field in dataclasses.fields(kind) if field.name not in parts]
    return kind(**{name: arrays[f"{prefix}/{name}"] for name in names}, **parts)


def _as_text(atoms: Atoms, warns: bool = True) -> str:
    """ASE's JSON. Whatever else the user has put into `info` must not cost them the file."""
    atoms = atoms.copy()
    for key, value in list(atoms.info.items()):
        try:
            jsonio.decode(jsonio.encode({key: value}))
        except (TypeError, ValueError, KeyError):
            del atoms.info[key]
            message = f"atoms.info[{key!r}] is a {type(value).__name__}, which JSON cannot hold. It is not saved."
            if warns:
                warnings.warn(message, RuntimeWarning, stacklevel=4)
    return jsonio.encode(atoms)


def _as_bytes(model: CutsGP) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model"))
        return np.fromfile(path, np.uint8)


def _as_model(content: np.ndarray) -> CutsGP:
    with tempfile.TemporaryDirectory() as folder:
        content.tofile(path := Path(folder, "model"))
        return CutsGP.load(path)
