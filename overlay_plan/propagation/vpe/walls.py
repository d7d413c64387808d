"""Where a tunnel's walls cut the grid, and the impedance condition there.

Leontovich's condition is du/dn = -jkZ u, with one Z for the field normal to the wall and another
for the field along it. So each vanishes at a complex depth of 1 / jkZ behind the wall.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from overlay_plan.line.model import Floats, Section
from overlay_plan.propagation.vpe.grid import Complexes, Grid
from overlay_plan.propagation.waveguide import grazing_constants

# A side whose outward normal points further down than this is floor.
_FLOOR_NORMAL = -0.9
# The compact difference has a pole where the field vanishes an eighth of a cell from a node, which
# takes a wall of metal.
_GAP_CELLS_MIN = 0.15


@dataclass(frozen=True, slots=True)
class Ends:
    """The walls at one end of some grid lines, and their terms in the second difference."""

    normal: Floats
    normal_term: Complexes
    along_term: Complexes


def inside(section: Section, offset_m: Floats, height_m: Floats) -> NDArray[np.bool_]:
    """For every pair of an offset and a height, whether it lies in the tunnel."""
    corners = section.polygon()
    within = np.zeros((len(offset_m), len(height_m)), bool)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        rows = (y0 <= height_m) != (y1 <= height_m)
        if rows.any():
            within[:, rows] ^= offset_m[:, None] < x0 + (height_m[rows] - y0) * (x1 - x0) / (
                y1 - y0
            )
    return within


def end_term(grid: Grid, constant: Complexes, gap_m: Floats, cosine: Floats) -> Complexes:
    """What the last node before a wall adds to its -2 / cell^2.

    The field falls in a straight line to zero at the wall's true place plus its depth, so a
    slanted wall is no staircase, and the matrix stays symmetric and can only lose power.
    """
    depth_m = 1 / (1j * grid.wavenumber * constant * cosine)
    gap_m = np.clip(gap_m, _GAP_CELLS_MIN * grid.cell_m - np.abs(depth_m), grid.cell_m)
    return np.asarray((1 / grid.cell_m - 1 / (gap_m + depth_m)) / grid.cell_m)


def find_ends(grid: Grid, section: Section, nodes_m: Floats, axis: int, sign: int) -> Ends:
    """The wall that each of these nodes meets within a cell, going one way along an axis."""
    corners = section.polygon()
    sides = np.roll(corners, -1, axis=0) - corners
    facing = sign * (sides[:, 1], -sides[:, 0])[axis] > 0
    corners, sides = corners[facing], sides[facing]
    normals = np.column_stack([sides[:, 1], -sides[:, 0]]) / np.hypot(*sides.T)[:, None]

    other = 1 - axis
    share = (nodes_m[:, other, None] - corners[:, other]) / sides[:, other]
    on_side = np.clip(share, 0, 1)
    gaps_m = sign * (corners[:, axis] + on_side * sides[:, axis] - nodes_m[:, axis, None])
    # The nearest side, not an exact hit, which rounding denies to a node on a wall or a corner.
    beside_m = np.abs((share - on_side) * sides[:, other])
    beyond_m = np.abs(gaps_m - np.clip(gaps_m, 0, grid.cell_m))
    met = np.argmin(beside_m + beyond_m, axis=1)

    normal, gap_m = normals[met], gaps_m[np.arange(len(met)), met]
    constants = np.where(
        normal[:, 1, None] < _FLOOR_NORMAL,
        grazing_constants(section.floor, grid.frequency_mhz),
        grazing_constants(section.walls, grid.frequency_mhz),
    )
    cosine = np.abs(normal[:, axis])
    return Ends(normal, *(end_term(grid, each, gap_m, cosine) for each in constants.T))
