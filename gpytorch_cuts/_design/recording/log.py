"""What has been asked for and what has been told, on the nodes and off them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import ndtri

from ..._data.data import IncompleteGridData, share_fits
from ..._data.measure import Marginal
from ..._grid.grid import IncompleteGrid
from ..._grid.rounding import FLOAT32_EPS
from ..._grid.sparse_layout import layout_of_points
from ..._recognition.recognition import MAX_EXTRA_POINTS
from .axis import Axis
from .entries import FREE, PENDING, QUEUED, SPARE, TOLD, Entries
from .lattice import Lattice
from .nodes import WIDTH, Route
from .outputs import Outputs

#: The random points of the measure that probes are picked from. It reaches about as far into the tails as a user's
#: own test would, and being fixed, it lets a new design recognise an old one's probes.
PROBE_CANDIDATES = 4096
#: This many probes fix an RMSE to about a tenth. Searches may take as many points again.
MOST_PROBES = 400
# How far a told coordinate may be from a known one, in scales of its mode: if its point is pending, if it has few
# enough digits for rounding to explain the distance, and otherwise.
_PENDING_TOLERANCE = 2e-2
_ROUNDED_TOLERANCE = 1e-2
_TOLERANCE = 1e-5
# Designs that agree in this many nodes of each mode have the same measure, for all practical purposes.
_TELLING_NODES = 9
_CHUNK = 1 << 20


class EvaluationLog:
    """The points of a design: the rows of `lattice`, with entries `gridded`, and of `loose_x`, with entries `loose`.

    The first `PROBE_CANDIDATES` loose points are the fixed candidates for probes. A told point that is on the
    nodes but far above the lattice stays loose until the lattice comes near.
    """

    def __init__(self, axes: Sequence[Axis], seed: int, outputs: Outputs, group: np.ndarray) -> None:
        self.axes = list(axes)
        #: The orders of the modes that leave the steering outputs unchanged. The first is the modes' own.
        self.group = group
        self.outputs = outputs
        #: The steering output that the next plan serves.
        self.lead = next(iter(outputs.scales))
        self.seed = seed
        self.nodes = np.stack([_padded(axis.nodes) for axis in axes])
        self.scales = np.array([marginal.scale for marginal in self.measure])
        self._is_discrete = np.array([marginal.is_discrete for marginal in self.measure])
        self._is_skewed = np.array([marginal.logarithm is not None for marginal in self.measure])
        self.fingerprint = self._fingerprint() + outputs.mark
        #: The mode and coordinate of each node that was moved to the end of its order.
        self.postponed: set[tuple[int, float]] = set()
        self.loose = Entries()
        self._clear_lattice()
        self.loose_x = np.zeros((0, len(axes)))
        # The second number keeps the probes apart from test points that a user draws with the same seed.
        self.add_loose(
            self.at_shares(np.random.default_rng([seed, PROBE_CANDIDATES]).random((len(axes), PROBE_CANDIDATES)))
        )
        if self._is_discrete.all():
            self.loose.status[:] = SPARE
            self.loose.status[np.unique(self.loose_x, axis=0, return_index=True)[1]] = FREE
        #: How many rows have been told, repeats included: the clock by which anything derived from them ages.
        self.tellings = 0
        #: The fits to the values as they now are, so that the user's and the estimator's are one.
        self._fits: dict[bytes | None, Any] = {}

    def count(self, status: int) -> int:
        return int(np.count_nonzero(self.gridded.status == status) + np.count_nonzero(self.loose.status == status))

    @property
    def measure(self) -> list[Marginal]:
        """With each mode's present coordinate."""
        return [axis.marginal for axis in self.axes]

    @property
    def width(self) -> int:
        """Of a row of results."""
        return self.loose.results.shape[1]

    def lead_values(self, results: np.ndarray) -> np.ndarray:
        return results[:, min(self.lead, self.width - 1)]

    def lead_gradients(self, results: np.ndarray) -> np.ndarray:
        """With NaN where there is none."""
        gradients = self.outputs.split(results)[1]
        if gradients is None or self.lead >= gradients.shape[1]:
            return np.full((len(results), len(self.axes)), np.nan)
        return np.where(np.isfinite(gradients[:, self.lead]), gradients[:, self.lead], np.nan)

    @property
    def is_complete(self) -> bool:
        """Whether every point that the measure can take has been told."""
        if not self._is_discrete.all():
            return False
        on_levels = len(self.on_nodes(self.told()[0])[0])
        return on_levels >= math.prod(len(marginal.points) for marginal in self.measure)

    def at_shares(self, shares: np.ndarray) -> np.ndarray:
        """The points whose coordinates have these D x count shares of the measure below them."""
        return np.stack([marginal.at_scores(ndtri(row)) for row, marginal in zip(shares, self.measure, strict=True)], 1)

    def points(self, rows: np.ndarray) -> np.ndarray:
        """The coordinates of rows of the lattice."""
        return self.nodes[np.arange(len(self.nodes)), self.lattice.indices(rows)]

    def pending(self) -> np.ndarray:
        gridded = self.points(np.flatnonzero(self.gridded.status == PENDING))
        return np.concatenate([gridded, self.loose_x[self.loose.status == PENDING]])

    def told(self) -> tuple[np.ndarray, np.ndarray]:
        """The points that have been told, and their results."""
        rows, is_told = np.flatnonzero(self.gridded.status == TOLD), self.loose.status == TOLD
        points = np.concatenate([self.points(rows), self.loose_x[is_told]])
        return points, np.concatenate([self.gridded.results[rows], self.loose.results[is_told]])

    def names(self, x: np.ndarray) -> np.ndarray:
        """Each point's row among the lattice's and then the loose ones, or -1. It holds until the log changes."""
        rows, loose_rows = self.locate(x)
        return np.where(loose_rows < 0, rows, len(self.gridded.status) + loose_rows)

    def look_up(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's status and results. A stranger is free."""
        names = self.names(x)
        status = np.concatenate([self.gridded.status, self.loose.status, [FREE]])
        results = np.concatenate([self.gridded.results, self.loose.results, np.full((1, self.width), np.nan)])
        return status[names], results[names]

    def add_gridded(self, indices: np.ndarray) -> np.ndarray:
        rows = self.lattice.add(indices)
        self.gridded.grow_to(len(self.lattice))
        return rows

    def images(self, rows: np.ndarray) -> np.ndarray:
        """For each order of `group`, the row that each of these becomes. One whose image is off the nodes stays."""
        images = np.tile(rows, (len(self.group), 1))
        for own, order in zip(images[1:], self.group[1:], strict=True):
            places, indices = self.on_nodes(self.points(rows)[:, order])
            own[places] = self.add_gridded(indices)
        return images

    def add_loose(self, x: np.ndarray) -> np.ndarray:
        self.loose_x = np.concatenate([self.loose_x, x])
        self.loose.grow_to(len(self.loose_x))
        return np.arange(len(self.loose_x) - len(x), len(self.loose_x))

    def queue(self, x: np.ndarray) -> np.ndarray:
        """Queue distinct points that are free. Those that the lattice has are not, and their rows are returned."""
        rows = self.locate(x)[0]
        x = x[rows < 0]
        loose_rows = self.find_unused(x) if self._is_discrete.all() else np.full(len(x), -1)
        loose_rows[loose_rows < 0] = self.add_loose(x[loose_rows < 0])
        self.loose.status[loose_rows] = QUEUED
        return rows[rows >= 0]

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's row in the lattice, or else among the loose points that are in use. Otherwise it is -1."""
        indices, misses = self._nearest_nodes(x)
        rows, loose_rows = self.lattice.find(indices), np.full(len(x), -1)
        rows[~self._agree(x, misses, (rows >= 0) & (self.gridded.status[rows] == PENDING))] = -1
        doubtful = np.flatnonzero((rows < 0) | misses.any(1))
        if len(doubtful):
            found = self._find_loose(x[doubtful], np.flatnonzero(~np.isin(self.loose.status, (FREE, SPARE))))
            is_nearer = np.abs(x[doubtful] - self.loose_x[found]).sum(1) < misses[doubtful].sum(1)
            loose_rows[doubtful] = np.where((rows[doubtful] < 0) | is_nearer, found, -1)
        return np.where(loose_rows < 0, rows, -1), loose_rows

    def find_unused(self, x: np.ndarray) -> np.ndarray:
        """Each point's row among the loose points that are free, or -1."""
        return self._find_loose(x, np.flatnonzero(self.loose.status == FREE))

    def on_nodes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which points have a node in every mode, and the node numbers of those."""
        indices, misses = self._nearest_nodes(x)
        agree = self._agree(x, misses, np.zeros(len(x), bool))
        return np.flatnonzero(agree), indices[agree]

    def open_routes(self, mode: int) -> list[Route]:
        """The mode's routes that have all the nodes that have been asked for."""
        asked = np.flatnonzero(self.gridded.status != FREE)
        return self.axes[mode].open_routes(
            1 + self.lattice.slots[:, asked][self.lattice.modes[:, asked] == mode].max(initial=0)
        )

    def take_route(self, mode: int, route: Route) -> None:
        if not np.array_equal(route.nodes, self.axes[mode].nodes):
            self.axes[mode] = self.axes[mode].along(route)
            self.nodes[mode] = _padded(route.nodes)

    def follow(self, x: np.ndarray) -> None:
        """Take the routes that another design took, as far as the points of its lines are among `x`."""
        is_displaced = np.abs(x - self.nodes[:, 0]) > _ROUNDED_TOLERANCE * self.scales
        for mode in np.flatnonzero(self._is_skewed).tolist():
            line = x[is_displaced.sum(1) == is_displaced[:, mode]]
            own = Route(self.measure[mode].coordinate, self.axes[mode].nodes)
            routes = [own, *self.open_routes(mode)] if len(line) else [own]
            found = [self._are_among(route.nodes, line, mode).tolist() for route in routes]
            # An early node outweighs all the later ones, which a random point may hit by chance.
            self.take_route(mode, routes[found.index(max(found))])

    def fitted(self, results: np.ndarray) -> np.ndarray:
        """Results as wide as the log's, or as its own will be once they are told. Failures may have any width."""
        if not np.isfinite(results).any():
            return results[:, :1].repeat(self.width, 1)
        if results.shape[1] != self.width and (
            self.gridded.observed.any() or self.loose.observed.any() or self.width > 1
        ):
            raise ValueError(
                "These results have another number of outputs, or of outputs with gradients, than those that the "
                "design has. Every point must have the same, with NaN for any that is missing. Nothing was recorded."
            )
        return results

    def tell(self, x: np.ndarray, y: np.ndarray) -> None:
        y = self.fitted(y)
        rows, loose_rows = self.locate(x)
        if self._is_skewed.any() and ((rows < 0) & (loose_rows < 0)).any():
            self.follow(x)
            rows, loose_rows = self.locate(x)
        strangers = np.flatnonzero((rows < 0) & (loose_rows < 0))
        if len(strangers):
            rows[strangers] = self._admit(x[strangers])
            strangers = strangers[rows[strangers] < 0]
            loose_rows[strangers] = self._take_in(x[strangers])
        self.gridded.widen_to(y.shape[1])
        self.loose.widen_to(y.shape[1])
        self._tell_gridded(rows[rows >= 0], y[rows >= 0])
        self.loose.tell(loose_rows[rows < 0], y[rows < 0])
        self.tellings += len(x)
        self._fits = {}
        self.absorb_twins()

    def release(self, x: np.ndarray) -> None:
        """Free those of the points that are pending."""
        gridded, loose = self.locate(x)
        for entries, rows in (self.gridded, self.images(gridded[gridded >= 0])), (self.loose, loose):
            entries.status[rows[(rows >= 0) & (entries.status[rows] == PENDING)]] = FREE

    def settle(self) -> None:
        """Take note of the lattice's growth, and move into it the loose points that it has come near."""
        self.gridded.grow_to(len(self.lattice))
        told = PROBE_CANDIDATES + np.flatnonzero(self.loose.status[PROBE_CANDIDATES:] == TOLD)
        rows = self._admit(self.loose_x[told])
        moved, rows = told[rows >= 0], rows[rows >= 0]
        is_news = ~self.gridded.observed[rows]
        self._tell_gridded(rows[is_news], self.loose.results[moved[is_news]])
        self._drop_loose(moved)
        self.absorb_twins()

    def absorb_twins(self) -> None:
        """Let the lattice take over the loose points that it has reached, so that none is asked for twice.

        Levels make such points: any probe if all modes have them, and else those of a search.
        """
        if not self._is_discrete.any():
            return
        first = 0 if self._is_discrete.all() else PROBE_CANDIDATES
        loose_rows = first + np.flatnonzero(self.loose.status[first:] != SPARE)
        places, indices = self.on_nodes(self.loose_x[loose_rows])
        rows = self.lattice.find(indices)
        twins, rows = loose_rows[places[rows >= 0]], rows[rows >= 0]
        self.gridded.grow_to(len(self.lattice))
        is_ahead = self.loose.status[twins] > np.maximum(self.gridded.status[rows], QUEUED)
        self.gridded.put(rows[is_ahead], self.loose.status[twins[is_ahead]], self.loose.results[twins[is_ahead]])
        self._drop_loose(twins)

    def postpone(self, mode: int, slot: int) -> None:
        """Make a node that has no value the last of its mode. Its points become loose, and all rows change."""
        rows = np.flatnonzero(self.gridded.status != FREE)
        indices, status, results = self.lattice.indices(rows), self.gridded.status[rows], self.gridded.results[rows]
        stays = indices[:, mode] != slot
        loose_rows = self.add_loose(self.points(rows[~stays]))
        self.loose.put(loose_rows, status[~stays], results[~stays])
        self.postponed.add((mode, self.nodes[mode, slot]))
        self.axes[mode] = self.axes[mode].with_last(slot)
        self.nodes[mode] = _padded(self.axes[mode].nodes)
        indices[:, mode] -= indices[:, mode] > slot
        self._clear_lattice()
        rows = self.add_gridded(indices[stays])
        self.gridded.put(rows, status[stays], results[stays])

    def grid(self) -> tuple[IncompleteGrid, np.ndarray]:
        """The smallest grid that holds the lattice's observed points, and the row of each of its points."""
        rows = self.lattice.closure(np.append(0, np.flatnonzero(self.gridded.observed)))
        orders = np.count_nonzero(self.lattice.slots[:, rows], axis=0)
        groups = [rows[orders == order] for order in range(orders.max() + 1)]
        points = [
            (self.lattice.modes[:order, group].T.copy(), self.lattice.slots[:order, group].T.astype(np.int32, "C"))
            for order, group in enumerate(groups)
        ]
        layout = layout_of_points(len(self.axes), points)
        in_order = np.zeros_like(rows)
        for group, (modes, slots) in zip(groups[1:], points[1:], strict=True):
            in_order[layout.position(modes, slots)] = group
        return IncompleteGrid.from_used_nodes(torch.from_numpy(self.nodes.copy()), layout), in_order

    def data(self) -> IncompleteGridData:
        """All the values. The loose ones keep their order."""
        grid, rows = self.grid()
        extra = self.loose.observed
        # Without the failures, a row's number in a warning is its number in `train_x`.
        observed = np.flatnonzero(self.gridded.observed[rows])
        positions = np.append(observed, np.full(np.count_nonzero(extra), -1))
        results = np.concatenate([self.gridded.results[rows[observed]], self.loose.results[extra]])
        values, gradients = self.outputs.split(results)
        data = IncompleteGridData.from_rows(grid, positions, values, self.loose_x[extra], gradients=gradients)
        share_fits(data, self._fits)
        return data.with_measure(self.measure)

    def _tell_gridded(self, rows: np.ndarray, y: np.ndarray) -> None:
        """And their images. Those keep any outputs that are only carried, which need not be symmetric."""
        for images, order in zip(self.images(rows)[1:], self.group[1:], strict=True):
            results = self.outputs.reordered(y[images != rows], order)
            images = images[images != rows]
            self.gridded.tell(images, np.where(np.isnan(results), self.gridded.results[images], results))
        self.gridded.tell(rows, y)

    def _are_among(self, nodes: np.ndarray, line: np.ndarray, mode: int) -> np.ndarray:
        """Whether each node of the mode is the coordinate of one of the points."""
        distances, misses = np.abs(line[:, mode, None] - nodes), np.zeros_like(line)
        misses[:, mode] = distances.min(1)
        return np.isin(np.arange(len(nodes)), distances.argmin(1)[self._agree(line, misses, np.zeros(len(line), bool))])

    def _drop_loose(self, rows: np.ndarray) -> None:
        """The candidates for probes keep their rows."""
        self.loose.put(rows, SPARE, np.full((len(rows), 1), np.nan))
        rows = rows[rows >= PROBE_CANDIDATES]
        self.loose_x = np.delete(self.loose_x, rows, 0)
        self.loose.delete(rows)

    def _clear_lattice(self) -> None:
        self.lattice = Lattice(len(self.axes), np.array([len(axis.nodes) for axis in self.axes]))
        self.gridded = Entries()
        self.gridded.grow_to(1)
        self.gridded.widen_to(self.width)

    def _fingerprint(self) -> bytes:
        """The first nodes of the route that all releases have, in few enough digits to agree between machines."""
        nodes = np.stack([_padded(axis.routes[-1].nodes) for axis in self.axes])
        shifts = (nodes[:, :_TELLING_NODES] - nodes[:, :1]) / self.scales[:, None]
        units = " ".join(
            f"{centre:.6g} {scale:.4g}" for centre, scale in zip(self.nodes[:, 0], self.scales, strict=True)
        )
        return units.encode() + np.rint(shifts / _ROUNDED_TOLERANCE).astype("<i8").tobytes()

    def _nearest_nodes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of the node nearest to each coordinate, and the distance to it."""
        indices = np.zeros(x.shape, np.int8)
        for part in np.array_split(np.arange(len(x)), x.size * WIDTH // _CHUNK + 1):
            rows, modes = np.nonzero(x[part] != self.nodes[:, 0])
            indices[part[rows], modes] = np.abs(x[part[rows], modes, None] - self.nodes[modes]).argmin(1)
        return indices, np.abs(x - self.nodes[np.arange(len(self.nodes)), indices])

    def _find_loose(self, x: np.ndarray, among: np.ndarray) -> np.ndarray:
        if not len(x) or not len(among):
            return np.full(len(x), -1)
        tree = KDTree(self.loose_x[among] / self.scales, balanced_tree=False)
        # The bound spares the tree an exhaustive search in many dimensions.
        found = tree.query(x / self.scales, p=np.inf, distance_upper_bound=2 * _PENDING_TOLERANCE)[1]
        rows = np.append(among, -1)[found]
        return np.where(self._agree(x, np.abs(x - self.loose_x[rows]), self.loose.status[rows] == PENDING), rows, -1)

    def _agree(self, x: np.ndarray, misses: np.ndarray, is_pending: np.ndarray) -> np.ndarray:
        """Whether each point is the one that it misses by `misses`."""
        scales = self._scales_near(x)
        rows, modes = np.nonzero(misses > _TOLERANCE * scales)
        told, miss, scale = x[rows, modes], misses[rows, modes], scales[rows, modes]
        # Text that is this far off must have ended at this decimal place, or before it.
        digits = told / 10.0 ** np.ceil(np.log10(2 * miss) - 1e-6)
        is_rounded = np.abs(digits - np.rint(digits)) <= 1e-13 * np.abs(digits)
        is_rounded |= miss <= FLOAT32_EPS * np.abs(told)
        limit = np.where(is_pending[rows], _PENDING_TOLERANCE, _ROUNDED_TOLERANCE * is_rounded)
        # A fixed number of decimals is coarse where a measure is crowded, and a job's result must still find its point.
        is_awaited = is_pending[rows] & is_rounded & ~self._is_discrete[modes]
        scale = np.where(is_awaited, self.scales[modes], scale)
        return np.bincount(rows[miss > limit * scale], minlength=len(x)) == 0

    def _scales_near(self, x: np.ndarray) -> np.ndarray:
        uneven = np.flatnonzero(self._is_discrete | self._is_skewed)
        scales = np.tile(self.scales, (len(x), 1)) if len(uneven) else np.broadcast_to(self.scales, x.shape)
        for mode in uneven:
            scales[:, mode] = self.measure[mode].scale_near(x[:, mode])
        return scales

    def _admit(self, x: np.ndarray) -> np.ndarray:
        """Each point's row in the lattice, or -1. A point on the nodes is added if half its predecessors are there."""
        rows = np.full(len(x), -1)
        places, indices = self.on_nodes(x)
        degrees = indices.sum(1)
        for degree in np.unique(degrees):
            level = np.flatnonzero(degrees == degree)
            orders = np.count_nonzero(indices[level], axis=1)
            level = level[(2 * self.lattice.count_predecessors(indices[level]) >= orders) | (degree <= 2)]
            rows[places[level]] = self.add_gridded(indices[level])
            # Their images join the lattice now, as predecessors for the next degree.
            self.images(rows[places[level]])
        return rows

    def _take_in(self, x: np.ndarray) -> np.ndarray:
        """Loose rows for points that are new to the log: a probe's, if an earlier design asked for them."""
        distinct, inverse = np.unique(x, axis=0, return_inverse=True)
        rows = self.find_unused(distinct)
        is_new = np.ones(len(rows), bool)
        is_new[np.unique(rows, return_index=True)[1]] = False
        is_new |= rows < 0
        self._require_room(int(is_new.sum()))
        # In one or two dimensions a point of the user's own may pass for a probe, so it must not be moved.
        self.loose_x[rows[~is_new]] = distinct[~is_new]
        rows[is_new] = self.add_loose(distinct[is_new])
        return rows[inverse]

    def _require_room(self, count: int) -> None:
        room = max(MAX_EXTRA_POINTS - 2 * MOST_PROBES - (len(self.loose_x) - PROBE_CANDIDATES), 0)
        if count > room:
            raise ValueError(
                f"{count:,} of the points are off the design's nodes, and there is room for {room:,} such points, so "
                "nothing was recorded. If the design asked for them, check the measure, the reference, the order of "
                "the columns and the digits that were kept. If they are your own, tell fewer; a whole grid can be "
                "told to a new design in one call."
            )


def _padded(nodes: np.ndarray) -> np.ndarray:
    """`WIDTH` of them. The last is repeated, so a search for the nearest finds the true one first."""
    return np.pad(nodes, (0, WIDTH - len(nodes)), "edge")
