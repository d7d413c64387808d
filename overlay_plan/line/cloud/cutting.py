"""Slices a cloud, keeps the slices at which something changes, and joins them into sections."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.signal import savgol_filter

from overlay_plan.errors import PlanError
from overlay_plan.line import polygons
from overlay_plan.line.cloud.axis import GAP_MAX_M, find_axis, grouped, thinned, too_little
from overlay_plan.line.cloud.profiles import Profile, fit_shape, profile, simplified
from overlay_plan.line.keys import RADIUS_MIN_M, SPAN_MAX_M, SPAN_MIN_M
from overlay_plan.line.model import Floats, Section
from overlay_plan.progress import Progress

Reason = Literal["start", "type", "area", "direction"]

TURN_DEG = 2.0
AREA_PERCENT = 10.0
_SLICE_MIN_M = 2.0
_SLICE_POINTS = 150
_SLICE_POINTS_MIN = 40
_SLICE_POINTS_MAX = 600
_SHAPE_POINTS_MAX = 10_000
_STEADY_SLICES = 5  # a change that lasts under half of these, such as a refuge, is passed over
_HEADING_SLICES = 11
# What counts as another type: rectangle against arch, and single track against dual.
_SHOULDER_CHANGE = 0.12
_WIDTH_CHANGE = 0.25
_MISFIT_MAX_M = 0.2
_WALL_MIN_M = 2.0
_ASTRAY_SHARE_MAX = 0.1
_SHIFT_NOTED_M = 1.0
_SHIFT_MAX_M = 8.0


@dataclass(frozen=True, slots=True)
class Cut:
    """`kept` gives the position of each slice that was kept, and the rule that kept it.

    `position_m`, `area_m2` and `centres` describe every slice. `samples` holds some points of each
    section's cross-section, and `misfit_m` their mean distance from it. Open air has NaN for both
    figures. `centres` is in the cloud's coordinates.
    """

    sections: tuple[Section, ...]
    kept: tuple[tuple[float, Reason], ...]
    position_m: Floats
    area_m2: Floats
    centres: Floats
    samples: tuple[Floats, ...]
    misfit_m: tuple[float, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class _Slices:
    edges_m: Floats  # one more than there are slices
    position_m: Floats
    centres: Floats
    profiles: list[Profile]
    points: list[Floats]  # from the middle of each one's floor


def cut_cloud(
    points: Floats,
    *,
    source: str = "the cloud",
    reverse: bool = False,
    turn_deg: float = TURN_DEG,
    area_percent: float = AREA_PERCENT,
    progress: Progress | None = None,
) -> Cut:
    """Cut the point cloud of a tunnel into the sections of a line.

    `points` are rows of (x, y, z) in metres, z upward, in any order.

    A slice is kept where the type of cross-section changes, or where the direction or the area
    differs from that of the last one kept by more than `turn_deg` or `area_percent`.
    """
    notes: list[str] = []
    try:
        slices = _slice(points, reverse, notes, progress)
        return _cut(slices, turn_deg, area_percent / 100, notes)
    except PlanError as error:
        raise PlanError(f"{source}: {error}") from None


def _not_one_line(where: str = "") -> PlanError:
    return PlanError(
        f"it does not follow one line{where}: it forks, closes in a ring, or is far too wide. "
        "Crop it to one tunnel with two ends, and check the unit."
    )


def _slice(cloud: Floats, reverse: bool, notes: list[str], progress: Progress | None) -> _Slices:
    axis, points = find_axis(cloud, reverse=reverse)
    if strays := len(cloud) - len(points):
        notes.append(f"{strays:,} of {len(cloud):,} points lie away from the tunnel: left out.")
    most = int(_SLICE_POINTS_MAX / _SLICE_MIN_M * axis.along_m[-1])
    straight = axis.straighten(thinned(points, most))
    if np.mean(np.abs(straight[:, 1]) > SPAN_MAX_M) > _ASTRAY_SHARE_MAX:
        raise _not_one_line()
    # The ends are where the points become as dense as a slice needs, not at the last stray.
    along_m = np.sort(straight[:, 0])
    dense = np.flatnonzero(
        along_m[_SLICE_POINTS_MIN:] - along_m[:-_SLICE_POINTS_MIN] < _SLICE_MIN_M
    )
    if not len(dense):
        raise too_little()
    few = _SLICE_POINTS_MIN // 4
    start_m, end_m = along_m[dense[0] + few], along_m[dense[-1] + _SLICE_POINTS_MIN - few]
    length_m = end_m - start_m
    count = int(min(length_m / _SLICE_MIN_M, len(straight) / _SLICE_POINTS))
    if count < 3 or length_m / count > 2 * GAP_MAX_M:
        raise too_little()
    straight = straight[(straight[:, 0] >= start_m - 0.1) & (straight[:, 0] <= end_m + 0.1)]
    labels = np.clip((straight[:, 0] - start_m) / length_m * count, 0, count - 1).astype(np.intp)
    groups = [straight[group] for group in grouped(labels) if len(group) >= _SLICE_POINTS_MIN]
    profiles, middles = [], []
    for group in groups:
        profiles.append(profile(group[:, 1:]))
        middles.append([group[:, 0].mean(), *profiles[-1].origin])
        if progress:
            progress(len(profiles) / len(groups))
    position_m = np.array(middles)[:, 0] - start_m
    return _Slices(
        np.concatenate([[0], (position_m[1:] + position_m[:-1]) / 2, [length_m]]).round(1),
        position_m,
        axis.bend(np.array(middles)),
        profiles,
        [group[:, 1:] - found.origin for group, found in zip(groups, profiles, strict=True)],
    )


def _cut(slices: _Slices, turn_deg: float, area_share: float, notes: list[str]) -> Cut:
    measures = np.array([(p.area_m2, p.width_m, p.shoulder) for p in slices.profiles])
    steady = median_filter(measures, size=(_STEADY_SLICES, 1), mode="mirror")
    changes = dict(_changes(steady, area_share))
    kept, sections, samples, misfits_m = dict(changes), [], [], []
    for first, past in pairwise([*changes, len(steady)]):
        # A slice at either end of the run may hold some of the next cross-section.
        inner = range(first + 1, past - 1) or range(first, past)
        where = f"from {slices.edges_m[first]:g} to {slices.edges_m[past]:g} m"
        shape, sample, misfit_m = _shape(slices, inner, is_open=not steady[inner[0], 0])
        _check(shape, sample, misfit_m, where, notes)
        heading_deg = _heading_deg(slices, inner)
        turns = [inner[index] for index in _turns(heading_deg, turn_deg)]
        kept |= dict.fromkeys(turns, "direction")
        for start, end, radius_m in _curves(slices, inner, heading_deg, turn_deg, shape):
            start, end = (
                (first if start == inner[0] else start),
                (past if end == inner[-1] else end),
            )
            length_m = round(float(slices.edges_m[end] - slices.edges_m[start]), 1)
            sections.append(replace(shape, length_m=length_m, radius_m=radius_m))
            samples.append(sample)
            misfits_m.append(misfit_m)
    notes += _shifts(slices, list(changes)[1:], steady[:, 0] > 0)
    return Cut(
        tuple(sections),
        tuple((float(slices.edges_m[index]), kept[index]) for index in sorted(kept)),
        slices.position_m,
        np.where(measures[:, 0] > 0, measures[:, 0], np.nan),
        slices.centres,
        tuple(samples),
        tuple(misfits_m),
        tuple(notes),
    )


def _changes(measures: Floats, area_share: float) -> Iterator[tuple[int, Reason]]:
    """The slices at which the cross-section differs from the last one kept."""
    yield 0, "start"
    kept = 0
    for index in range(2, len(measures) - 1):
        if index < kept + 2:
            continue
        if index == kept + 2:
            # The kept slice may straddle the change, so the two after it have a say.
            kept_m2, kept_width_m, kept_shoulder = np.median(measures[kept : kept + 3], axis=0)
        area_m2, width_m, shoulder = measures[index]
        if (
            abs(shoulder - kept_shoulder) > _SHOULDER_CHANGE
            or abs(width_m - kept_width_m) > _WIDTH_CHANGE * kept_width_m
        ):
            yield (kept := index), "type"
        elif abs(area_m2 - kept_m2) > area_share * kept_m2:
            yield (kept := index), "area"


def _shape(slices: _Slices, run: range, *, is_open: bool) -> tuple[Section, Floats, float]:
    pooled = thinned(np.vstack([slices.points[index] for index in run]), _SHAPE_POINTS_MAX)
    shape, points = (Section(0, "open"), pooled) if is_open else fit_shape(pooled)
    sample = thinned(points, _SLICE_POINTS_MAX)
    if shape.shape == "open":
        return shape, sample, math.nan
    return shape, sample, float(polygons.distance_m(shape.polygon(), sample).mean())


def _check(shape: Section, sample: Floats, misfit_m: float, where: str, notes: list[str]) -> None:
    spans_m = (shape.width_m, shape.height_m)
    if shape.shape != "open" and not SPAN_MIN_M <= min(spans_m) <= max(spans_m) <= SPAN_MAX_M:
        raise PlanError(
            f"{where} it is {shape.width_m:g} m wide and {shape.height_m:g} m high, outside the "
            f"limits of {SPAN_MIN_M} to {SPAN_MAX_M} m. Check the unit, or crop the cloud."
        )
    if shape.shape == "open" and np.mean(sample[:, 1] > _WALL_MIN_M) > _ASTRAY_SHARE_MAX:
        notes.append(
            f"There are walls {where} but no roof over the middle, so it is taken as open air. "
            "Check it: a cutting would do that, but so would two bores side by side."
        )
    if misfit_m > _MISFIT_MAX_M:
        notes.append(
            f"The points {where} lie {misfit_m:.2f} m from the cross-section in the mean. "
            "Check it: a second bore, a platform or a parked train would do that."
        )


def _heading_deg(slices: _Slices, run: range) -> Floats:
    """Clockwise. Within one cross-section, so that a widening to one side is no bend."""
    if len(run) < _STEADY_SLICES:
        return np.zeros(len(run))
    plan = np.column_stack([slices.position_m[run], slices.centres[run, :2]])
    slopes = savgol_filter(plan - plan[0], min(_HEADING_SLICES, len(run)), 2, deriv=1, axis=0)
    return np.degrees(np.unwrap(np.arctan2(slopes[:, 1], slopes[:, 2])))


def _turns(heading_deg: Floats, turn_deg: float) -> Iterator[int]:
    kept = 0
    for index, heading in enumerate(heading_deg):
        if abs(heading - heading_deg[kept]) > turn_deg:
            yield (kept := index)


def _curves(
    slices: _Slices, run: range, heading_deg: Floats, turn_deg: float, shape: Section
) -> Iterator[tuple[int, int, float | None]]:
    """From one slice to another, and the radius. The kept slices of one curve make one section."""
    position_m = slices.position_m[run]
    # The edge of a scan in the open is ragged, so only its bend as a whole means anything.
    knots = [0, len(run) - 1]
    if shape.shape != "open" and next(_turns(heading_deg, turn_deg), None):
        # Stretched, so that the distance from a chord is the error in heading.
        knots = simplified(np.column_stack([position_m * 1000, heading_deg]), turn_deg / 2)
    pieces: list[tuple[int, int, float | None]] = []
    for first, last in pairwise(knots):
        radius_m = None
        if last > first:
            part = slice(first, last + 1)
            per_m = float(np.polyfit(position_m[part], heading_deg[part], 1)[0])
            if abs(per_m) * np.ptp(position_m[part]) > turn_deg:
                least_m = math.ceil(max(RADIUS_MIN_M, 2 * shape.width_m))
                radius_m = math.copysign(max(round(abs(math.degrees(1 / per_m))), least_m), per_m)
        start = pieces.pop()[0] if pieces and pieces[-1][2] == radius_m else run[first]
        pieces.append((start, run[last], radius_m))
    yield from pieces


def _shifts(slices: _Slices, joints: list[int], roofed: NDArray[np.bool_]) -> Iterator[str]:
    """A line's sections share one centre line. Say where the tunnel's do not."""
    for joint in joints:
        if 4 <= joint < len(roofed) - 3 and roofed[joint - 4 : joint + 4].all():
            a, b, c, d = slices.centres[[joint - 4, joint - 2, joint + 1, joint + 3], :2]
            ahead = b - a + d - c
            shift_m = abs(polygons.cross(ahead, c - b)) / np.linalg.norm(ahead)
            if shift_m > _SHIFT_MAX_M:
                raise _not_one_line(f" near x = {b[0]:.0f}, y = {b[1]:.0f}")
            if shift_m > _SHIFT_NOTED_M:
                yield (
                    f"At {slices.edges_m[joint]:g} m the middle of the tunnel moves {shift_m:.1f} "
                    "m to one side. The sections leave that out: each is centred on the line."
                )
