"""A line as a chain of convex cells with flat walls.

x is to the right and z straight ahead at the start of the line, and y is up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from overlay_plan.line.model import AccessPoint, Floats, Line, Receiver, Section
from overlay_plan.propagation.rays.fields import Complexes

FACETS = 7
_BEND_MAX_DEG = 2.0
_CLEARANCE_M = 0.02
_OPEN_AIR_M = 1e4
UP = np.array([0.0, 1.0, 0.0])


@dataclass(frozen=True, slots=True)
class Cell:
    """The points p with normals @ p <= limits_m: the walls, then the end down and the end up.

    The first walls reflect, one for each `permittivity`. Any others are the open sky.
    """

    start_m: float
    end_m: float
    origin_m: Floats
    ahead: Floats
    right: Floats
    normals: Floats
    limits_m: Floats
    permittivity: Complexes

    def track(self, offset_m: float, height_m: float) -> tuple[Floats, Floats]:
        """Where an antenna enters the cell, and how it moves for each metre of position."""
        point_m = self.origin_m + offset_m * self.right + height_m * UP
        ends = self.normals[-2:]
        enter_m, leave_m = (self.limits_m[-2:] - ends @ point_m) / (ends @ self.ahead)
        stretch = (leave_m - enter_m) / (self.end_m - self.start_m)
        return point_m + enter_m * self.ahead, stretch * self.ahead


def joined(sections: Sequence[Section]) -> tuple[Section, ...]:
    """Neighbours that differ only in length are one section."""
    result: list[Section] = []
    for section in sections:
        if result and replace(result[-1], length_m=section.length_m) == section:
            section = replace(section, length_m=result.pop().length_m + section.length_m)
        result.append(section)
    return tuple(result)


def area_m2(corners: Floats) -> float:
    x, y = corners.T
    return abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2


def hull(section: Section, roof_segments: int = 64) -> Floats:
    corners = section.polygon(roof_segments)
    if section.shape == "rectangle":
        return corners
    # Slow to import, and a plain tunnel does without it.
    from scipy.spatial import ConvexHull

    return np.asarray(corners[ConvexHull(corners).vertices])


def holds(section: Section, antenna: AccessPoint | Receiver) -> bool:
    if section.shape == "open":
        return antenna.height_m > 0
    normals, limits_m = _sides(hull(section))
    return bool(np.all(normals @ (antenna.offset_m, antenna.height_m) < limits_m))


def cross_section(
    section: Section, antennas: Sequence[AccessPoint | Receiver]
) -> tuple[Floats, Floats]:
    """The outward normals and the limits of at most seven facets."""
    if section.shape == "open":
        normals = np.array([(0.0, -1.0), (1.0, 0.0), (0.0, 1.0), (-1.0, 0.0)])
        return normals, np.array([0.0, _OPEN_AIR_M, _OPEN_AIR_M, _OPEN_AIR_M])
    corners = hull(section, FACETS - 3 if section.wall_height_m else FACETS - 1)
    while len(corners) > FACETS:
        before = corners - np.roll(corners, 1, axis=0)
        after = np.roll(before, -1, axis=0)
        lost = np.abs(before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0])
        corners = np.delete(corners, lost.argmin(), axis=0)
    normals, limits_m = _sides(corners)
    # A facet is a chord, and would cut off an antenna that is mounted close under the arch.
    for antenna in antennas:
        reach_m = normals @ (antenna.offset_m, antenna.height_m)
        if np.any(reach_m >= limits_m) and holds(section, antenna):
            limits_m = np.where(reach_m >= limits_m, reach_m + _CLEARANCE_M, limits_m)
    return normals, limits_m


def cells_of(line: Line, access_point: AccessPoint) -> list[Cell]:
    cells: list[Cell] = []
    origin_m, heading, start_m = np.zeros(3), 0.0, 0.0
    for section in line.sections:
        sides, limits_m = cross_section(section, (access_point, *line.receivers))
        permittivity = np.where(
            sides[:, 1] < -math.sqrt(0.5),
            section.floor.complex_permittivity(line.frequency_mhz),
            section.walls.complex_permittivity(line.frequency_mhz),
        )[: 1 if section.shape == "open" else None]
        bend_before = 0.0
        for length_m, bend in _pieces(section):
            ahead, right = _ahead(heading), _ahead(heading + math.pi / 2)
            end_m = origin_m + length_m * ahead
            walls = sides @ np.array([right, UP])
            # The ends are mitred, so that the walls of one cell meet those of the next.
            down, up = -_ahead(heading - bend_before / 2), _ahead(heading + bend / 2)
            normals = np.vstack([walls, down, up])
            limits = np.append(limits_m + walls @ origin_m, [down @ origin_m, up @ end_m])
            span_m = (start_m, start_m + length_m)
            cells.append(Cell(*span_m, origin_m, ahead, right, normals, limits, permittivity))
            origin_m, heading, start_m, bend_before = end_m, heading + bend, span_m[1], bend
    return cells


def _pieces(section: Section) -> list[tuple[float, float]]:
    """Straight lengths, each with the bend after it in radians. Both ends lie on the tangent."""
    angle = section.length_m / (section.radius_m or math.inf)
    bends = math.ceil(abs(math.degrees(angle)) / _BEND_MAX_DEG)
    if not bends:
        return [(section.length_m, 0.0)]
    length_m, bend = section.length_m / bends, angle / bends
    return [(length_m / 2, bend), *[(length_m, bend)] * (bends - 1), (length_m / 2, 0.0)]


def _ahead(heading: float) -> Floats:
    return np.array([math.sin(heading), 0.0, math.cos(heading)])


def _sides(corners: Floats) -> tuple[Floats, Floats]:
    edges = np.roll(corners, -1, axis=0) - corners
    normals = np.column_stack([edges[:, 1], -edges[:, 0]]) / np.hypot(*edges.T)[:, None]
    return normals, (normals * corners).sum(axis=1)
