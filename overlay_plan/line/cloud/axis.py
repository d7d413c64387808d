"""Finds the way that a tunnel runs through an unordered cloud, and straightens the cloud."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import savgol_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from overlay_plan.errors import PlanError
from overlay_plan.line.keys import LENGTH_MAX_M
from overlay_plan.line.model import Floats

Indices = NDArray[np.intp]

LENGTH_MIN_M = 20
GAP_MAX_M = 6
_CELL_M = 2
_CELL_POINTS_MIN = 3
_CELLS_MAX = 500_000
_PIECE_SHARE_MAX = 0.05
_STRAIGHT_UP_TO_M = 60
_END_M = 12  # a walk from a corner takes about this far to face along the tunnel
_NODE_M = 2
_SMOOTH_NODES = 21
_POINTS_PER_M = 40
_SLOPE_MAX = 0.3
_UNITS = "Check the unit, and give a projected grid, not degrees of latitude and longitude."


@dataclass(frozen=True, slots=True)
class Axis:
    """A smooth line along the middle of the floor, with nodes at `along_m`, measured in plan."""

    nodes: Floats
    along_m: Floats

    @classmethod
    def through(cls, centres: Floats) -> Axis:
        apart_m = _distances_m(centres)
        even = _at(np.linspace(0, apart_m[-1], int(apart_m[-1] / _NODE_M) + 3), apart_m, centres)
        nodes = savgol_filter(even, min(_SMOOTH_NODES, len(even)), 2, axis=0)
        # Run on at both ends, to pass the last of the points.
        beyond = np.arange(1, 2 * _END_M / _NODE_M)[:, None]
        before = nodes[0] + beyond[::-1] * (nodes[0] - nodes[1])
        nodes = np.vstack([before, nodes, nodes[-1] + beyond * (nodes[-1] - nodes[-2])])
        return cls(nodes, _distances_m(nodes))

    def straighten(self, points: Floats) -> Floats:
        """Rows of: along the axis, to its right, and above it."""
        nearest = KDTree(self.nodes).query(points)[1]
        apart, ahead = points - self.nodes[nearest], self._ahead()[nearest]
        forward_m = apart[:, 0] * ahead[:, 0] + apart[:, 1] * ahead[:, 1]
        right_m = apart[:, 0] * ahead[:, 1] - apart[:, 1] * ahead[:, 0]
        above_m = apart[:, 2] - forward_m * ahead[:, 2]
        return np.column_stack([self.along_m[nearest] + forward_m, right_m, above_m])

    def bend(self, straight: Floats) -> Floats:
        """The reverse of `straighten`."""
        along_m, right_m, above_m = straight.T
        ahead = _at(along_m, self.along_m, self._ahead())
        aside = np.column_stack([right_m * ahead[:, 1], -right_m * ahead[:, 0], above_m])
        return np.asarray(_at(along_m, self.along_m, self.nodes) + aside)

    def _ahead(self) -> Floats:
        return np.asarray(np.gradient(self.nodes, self.along_m, axis=0))


def find_axis(points: Floats, *, reverse: bool) -> tuple[Axis, Floats]:
    """Also returns the points that belong to the tunnel. The axis runs mainly east or north."""
    points, cells, walk_m = _walk(points)
    if walk_m.max() <= _STRAIGHT_UP_TO_M:
        middle = cells.mean(axis=0)
        longest = np.linalg.svd(cells - middle, full_matrices=False)[2][0]
        centres = middle + np.outer([-0.5, 0.5], longest) * np.ptp(cells @ longest)
    else:
        inner = (walk_m > _END_M) & (walk_m < walk_m.max() - _END_M)
        groups = grouped((walk_m[inner] // GAP_MAX_M).astype(np.intp))
        centres = np.array([cells[inner][group].mean(axis=0) for group in groups])
    if np.abs(np.diff(centres[:, 2])).sum() > _SLOPE_MAX * _distances_m(centres)[-1]:
        raise PlanError('the tunnel seems to stand on end. Say which coordinate is "up".')
    chord = centres[-1, :2] - centres[0, :2]
    if (chord[np.argmax(np.abs(chord))] < 0) != reverse:
        centres = centres[::-1]
    axis = Axis.through(centres)
    sample = thinned(points, int(_POINTS_PER_M * walk_m.max()))
    for _ in range(3):
        straight = axis.straighten(sample)
        # The first and the last slab may be cut short, or on a slant.
        slabs = grouped((straight[:, 0] // (2 * _NODE_M)).astype(np.intp))
        middles = [_floor_middle(straight[slab]) for slab in slabs if len(slab) >= 20][1:-1]
        if len(middles) < 3:
            raise too_little()
        axis = Axis.through(axis.bend(np.array(middles)))
    return axis, points


def too_little() -> PlanError:
    return PlanError(
        f"too few points lie together to show a tunnel. It takes at least {LENGTH_MIN_M} m of "
        f"one, with 20 points a metre. {_UNITS}"
    )


def grouped(labels: Indices) -> list[Indices]:
    """The indices that share each label, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def thinned(points: Floats, most: int) -> Floats:
    """At random: a scanner's rows come round in a cycle, and a stride could fall in with it."""
    if len(points) <= most:
        return points
    return points[np.random.default_rng(0).choice(len(points), most, replace=False)]


def _walk(points: Floats) -> tuple[Floats, Floats, Floats]:
    """The tunnel's points, the cubes that they fill, and how far each cube is from one end."""
    middle = np.median(points, axis=0) if len(points) else np.zeros(3)
    points = points[(np.abs(points - middle) < LENGTH_MAX_M).all(axis=1)]
    steps = ((points - middle + LENGTH_MAX_M) // _CELL_M).astype(np.int64)
    _, cell_of, counts = np.unique(steps @ [2**40, 2**20, 1], False, True, True)
    filled = np.flatnonzero(counts >= _CELL_POINTS_MIN)
    if len(filled) < LENGTH_MIN_M or counts[filled].sum() < len(points) / 2:
        raise too_little()
    if len(filled) > _CELLS_MAX:
        raise PlanError(f"it fills over {_CELLS_MAX:,} cubes of {_CELL_M} m. Give a part of it.")
    sums = np.column_stack([np.bincount(cell_of, column) for column in points.T])
    cells = (sums / counts[:, None])[filled]
    first, second = KDTree(cells).query_pairs(GAP_MAX_M, output_type="ndarray").T
    lengths_m = np.linalg.norm(cells[first] - cells[second], axis=1)
    graph = coo_array((lengths_m, (first, second)), shape=(len(cells), len(cells))).tocsr()
    piece_of = connected_components(graph, directed=False)[1]
    sizes = np.bincount(piece_of)
    tunnel = piece_of == sizes.argmax()
    if (pieces := np.count_nonzero(sizes > _PIECE_SHARE_MAX * sizes.max())) > 1:
        raise PlanError(
            f"it falls into {pieces} pieces, more than {GAP_MAX_M} m apart. Give each piece a "
            f"file and a [[section]] of its own. If it is one piece: {_UNITS}"
        )
    # The cube farthest from any other is at an end.
    end = tunnel.argmax()
    for _ in range(2):
        walk_m = np.where(tunnel, dijkstra(graph, directed=False, indices=[end])[0], 0)
        end = walk_m.argmax()
    if walk_m.max() < LENGTH_MIN_M - _CELL_M:
        raise too_little()
    # A cube that only grazes a wall holds few points, and they belong to the tunnel all the same.
    belongs = np.isfinite(
        KDTree(cells[tunnel]).query(sums / counts[:, None], distance_upper_bound=2 * _CELL_M)[0]
    )
    return points[belongs[cell_of]], cells[tunnel], walk_m[tunnel]


def _floor_middle(slab: Floats) -> list[float]:
    low, high = np.quantile(slab, [0.05, 0.95], axis=0)
    return [slab[:, 0].mean(), (low[1] + high[1]) / 2, low[2]]


def _distances_m(nodes: Floats) -> Floats:
    return np.concatenate([[0], np.cumsum(np.hypot(*np.diff(nodes[:, :2], axis=0).T))])


def _at(wanted_m: Floats, along_m: Floats, rows: Floats) -> Floats:
    return np.column_stack([np.interp(wanted_m, along_m, column) for column in rows.T])
