"""The cross-section that a slice of points shows, and the shape that fits it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from overlay_plan.line import polygons
from overlay_plan.line.model import Floats, Section

_SLICE_SECTORS = 48
_SHAPE_SECTORS = 144
_ROOF_MIN_M = 1.5
# A rectangle or an arch that misses by more (root mean square) gives way to an outline.
FIT_TOLERANCE_M = 0.05


@dataclass(frozen=True, slots=True)
class Profile:
    """`corners` are measured from `origin`, the middle of the floor. Open air has none.

    `shoulder` is how far the upper corners stand out: about 1.35 in a rectangle, 1 in an arch.
    """

    origin: Floats
    corners: Floats
    width_m: float = 0.0
    area_m2: float = 0.0
    shoulder: float = 0.0


def profile(points: Floats, sectors: int = _SLICE_SECTORS) -> Profile:
    """The wall in each direction from the middle is a median, which strays and cables leave be."""
    low, high = np.quantile(points, [0.03, 0.97], axis=0)
    middle, half = (low + high) / 2, (high - low) / 2
    in_the_open = Profile(np.array([middle[0], low[1]]), np.empty((0, 2)))
    if 2 * half.min() < _ROOF_MIN_M:
        return in_the_open
    # Scaled to a square, where the corners lie at 45 degrees whatever the width.
    across, up = ((points - middle) / half).T
    degrees, radius = np.degrees(np.arctan2(up, across)) % 360, np.hypot(across, up)
    sector = (degrees * sectors / 360).astype(np.intp)
    counts = np.bincount(sector)
    starts, counts = (np.cumsum(counts) - counts)[counts > 0], counts[counts > 0]

    def medians(values: Floats) -> Floats:
        ordered = values[np.lexsort((values, sector))]
        return (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2

    degrees, radius = medians(degrees), medians(radius)
    overhead = np.concatenate([[55], degrees[(degrees > 55) & (degrees < 125)], [125]])
    if np.diff(overhead).max() > 30:
        return in_the_open
    angles = np.radians(degrees)
    corners = middle + half * radius[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    following = np.roll(corners, -1, axis=0)
    area_m2 = polygons.area_m2(corners)
    centroid_m = (corners + following)[:, 0] @ polygons.cross(corners, following) / (6 * area_m2)
    origin = np.array([centroid_m, np.quantile(corners[:, 1], 0.08)])
    toward = np.interp([45, 135, 0, 90, 180], degrees, radius, period=360)
    shoulder = toward[:2].mean() / toward[2:].mean()
    return Profile(origin, corners - origin, 2 * half[0], area_m2, shoulder)


def fit_shape(points: Floats) -> tuple[Section, Floats]:
    """The simplest shape that fits, with no length yet; and the points, measured as it is."""
    found = profile(points, _SHAPE_SECTORS)
    if not len(found.corners):
        found = profile(points)
    if not len(found.corners):
        return Section(0, "open"), points
    corners, points = found.corners, points - found.origin
    width_m, height_m = np.ptp(corners, axis=0)
    candidates: list[tuple[Callable[..., Section], list[float]]] = [
        (_rectangle, [width_m, height_m]),
        (_arch, [width_m, height_m, height_m / 2]),
    ]
    for shape, guess in candidates:

        def misses_m(values: Floats, shape: Callable[..., Section] = shape) -> Floats:
            return polygons.distance_m(shape(*values[2:]).polygon(32), corners - values[:2])

        fit = least_squares(misses_m, [0, 0, *guess], xtol=1e-4, ftol=1e-4, max_nfev=40)
        if np.sqrt(np.mean(fit.fun**2)) <= FIT_TOLERANCE_M:
            return shape(*fit.x[2:].round(2).tolist()), points - fit.x[:2]
    closed = np.vstack([corners, corners[:1]])
    corners = closed[simplified(closed, FIT_TOLERANCE_M)[:-1]]
    origin = np.array([(corners[:, 0].min() + corners[:, 0].max()) / 2, corners[:, 1].min()])
    corners = (corners - origin).round(2) + 0.0
    corners[corners[:, 1] <= FIT_TOLERANCE_M, 1] = 0  # a level floor, but for noise
    width_m, height_m = np.ptp(corners, axis=0).round(2).tolist()
    outline = tuple(dict.fromkeys((across, up) for across, up in corners.tolist()))
    return Section(0, "outline", width_m, height_m, outline=outline), points - origin


def simplified(path: Floats, tolerance: float) -> list[int]:
    """The indices of a few of a path's points, whose chords stay within `tolerance` of it."""

    def misses(first: int, last: int) -> Floats:
        return polygons.distance_m(path[[first, last]], path[first : last + 1])

    kept, pending = [0], [len(path) - 1]
    while pending:
        missed = misses(kept[-1], pending[-1])
        if missed.max() > tolerance:
            pending.append(kept[-1] + int(missed.argmax()))
            continue
        kept.append(pending.pop())
        # A split in the middle of a side that runs parallel to the chord was not needed.
        if len(kept) > 2 and misses(kept[-3], kept[-1]).max() <= tolerance:
            del kept[-2]
    return kept


def _rectangle(width_m: float, height_m: float) -> Section:
    return Section(0, "rectangle", width_m, height_m)


def _arch(width_m: float, height_m: float, wall_height_m: float) -> Section:
    return Section(
        0, "arch", width_m, height_m, max(0.0, min(wall_height_m, round(height_m - 0.1, 2)))
    )
