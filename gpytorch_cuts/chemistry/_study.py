"""All that is known of a molecule, without any calculator: what a surface saves, and what it is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from ase import Atoms

from .. import AdaptiveDesign
from ._calculation import Calculation
from ._coordinates import Coordinates
from ._dipoles import DipoleFrame, ToldDipoles
from ._frames import distances
from ._ledger import Entry, Rows
from ._one_well import describe_other_wells
from ._potential import Potential
from ._symmetry import point_group
from ._well import Well

#: In Å. An xyz file's eight decimals move a geometry by less, which changes no energy that matters.
_EXACT = 1e-7


@dataclass
class Checks:
    """What a job keeps in order to check its calculator.

    Attributes:
        calls: the calculations that checks have taken.
        first_positions, first_energy: of the set-up's first calculation, to repeat while the design has none.
        dipole_frame: once it has been measured.
    """

    calls: int = 0
    first_positions: list[list[float]] | None = None
    first_energy: float = 0.0
    dipole_frame: DipoleFrame | None = None


@dataclass
class Study:
    """The design is made from the entries whenever they change, and gives them whatever a run adds to it.

    Attributes:
        with_forces: None until a calculator or the first results tell.
        denies_forces: whether the user has said that there are none, so that the set-up must not ask either.
        wants_dipoles, with_dipoles: whether the user does, and whether the design has room for them.
        lower: the baseline, if that is another surface.
        has_own_well: whether the set-up has relaxed the molecule with the method itself.
        masses: of the isotopologue that is reported, if it is not the one that is sampled.
        told_calls, run_calls: the design's calculations by `tell`, and by runs before the present design was made.
    """

    atoms: Atoms
    with_forces: bool | None
    denies_forces: bool
    wants_dipoles: bool
    with_dipoles: bool
    is_symmetric: bool
    lower: Potential | None
    coordinates: Coordinates | None = None
    has_own_well: bool = False
    masses: np.ndarray | None = None
    told_calls: int = 0
    run_calls: int = 0
    calls_for_well: int = 0
    checks: Checks = field(default_factory=Checks)
    entries: list[Entry] = field(default_factory=list)

    def __post_init__(self) -> None:
        #: What is taken off every calculation: `lower` or a cheap calculator. The job that holds the study sets it.
        self.baseline: Calculation | None = None
        #: The design of a cheap calculator's own surface.
        self.cheap_design: AdaptiveDesign | None = None
        self._design: AdaptiveDesign | None = None

    @property
    def calls(self) -> int:
        return self.told_calls + self.run_calls + (0 if self._design is None else self._design.calls)

    @property
    def setup_calls(self) -> int:
        return self.calls_for_well + self.checks.calls

    @property
    def has_cheap_baseline(self) -> bool:
        return self.baseline is not None and self.lower is None

    @property
    def rows(self) -> Rows:
        assert self.coordinates is not None
        return Rows(self.coordinates, self.baseline)

    @property
    def design(self) -> AdaptiveDesign:
        if self._design is None:
            self._design = self._design_of(self.entries, as_asked=False)
        return self._design

    def coordinates_in(self, well: Well) -> Coordinates:
        group = point_group(self.atoms, well.positions)[: None if self.is_symmetric else 1]
        return Coordinates.of(self.atoms.numbers, well, group)

    def begin(self, coordinates: Coordinates, has_own_well: bool) -> list[str]:
        """End the set-up. Returns what is to be warned of."""
        self.coordinates, self.has_own_well = coordinates, has_own_well
        unneeded = [entry._replace(is_withdrawn=True) if entry.is_pending else entry for entry in self.entries]
        self.entries = [self.rows.located(entry) for entry in unneeded]
        return describe_other_wells(self.atoms, coordinates) + describe_unused(self.entries)

    def all_entries(self) -> list[Entry]:
        """With the calculations of any run."""
        if self._design is not None and self._design.calls and len(self._design):
            self.entries = self.rows.with_those_of(self._design.data, self.entries)
        return self.entries

    def change(self, entries: list[Entry]) -> None:
        """Take these in place of `all_entries`. If the design refuses them, nothing changes."""
        design = None if self.coordinates is None else self._design_of(entries, as_asked=False)
        self.entries, self.run_calls, self._design = entries, self.calls - self.told_calls, design

    def copy(self) -> "Study":
        entries = list(self.all_entries())
        other = replace(self, entries=entries, checks=replace(self.checks), run_calls=self.calls - self.told_calls)
        other.baseline, other.cheap_design = self.baseline, self.cheap_design
        return other

    def settle_rounding(self) -> None:
        """A program may have rounded its input or only its output. The reading that leaves less error is taken."""
        pairs = [(one.told.positions, one.asked) for one in self.entries if one.told and one.point is not None]
        is_rounded = (distances(told, asked[None])[0] > _EXACT for told, asked in pairs if asked is not None)
        if not self.design.calls and any(is_rounded):
            designs = [self._design_of(self.entries, as_asked) for as_asked in (False, True)]
            self._design = min(designs, key=lambda design: design.error)

    def dipole_frame(self) -> DipoleFrame:
        """As a run has measured it, or else as the calculations show it."""
        return self._frame_of(ToldDipoles(self.rows, self.all_entries()))

    def _frame_of(self, dipoles: ToldDipoles) -> DipoleFrame:
        return self.checks.dipole_frame or dipoles.likeliest_frame(self.atoms)

    def _design_of(self, entries: Sequence[Entry], as_asked: bool) -> AdaptiveDesign:
        rows = self.rows
        design = design_in(rows.coordinates, bool(self.with_forces))
        known = [entry for entry in entries if entry.point is not None and not entry.is_pending]
        if not known:
            return design
        points = np.array([entry.point for entry in known])
        values, slopes = np.full((len(known), 1 + 3 * self.with_dipoles), np.nan), np.full(points.shape, np.nan)
        for row, entry in enumerate(known):
            if entry.told is not None:
                values[row, 0], slopes[row] = rows.energy_and_slopes(entry, as_asked)
        if self.with_dipoles:
            dipoles = ToldDipoles(rows, known)
            values[dipoles.places, 1:] = dipoles.about_the_well(self._frame_of(dipoles))
        design.tell(points, values, slopes if self.with_forces else None)
        return design


def design_in(coordinates: Coordinates, gradients: bool) -> AdaptiveDesign:
    return AdaptiveDesign(coordinates.measure(), 0.0, gradients=gradients, steer=0, symmetries=coordinates.orders)


def is_unused(entry: Entry) -> bool:
    """Once the set-up is over."""
    return entry.told is not None and entry.point is None and not entry.is_set_up


def describe_unused(entries: Sequence[Entry]) -> list[str]:
    if not (count := sum(map(is_unused, entries))):
        return []
    return [
        f"{count:,} of the calculations lie far outside the ground state of this well, or have like atoms in another "
        "order. They are kept in surface.calculations, but the surface is not fitted to them."
    ]
