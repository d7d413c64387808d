"""The track, its zones and access points, and where each train is. Time goes in steps."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from overlay.polling import Direction
from overlay_lab.studies.timetable.scene import STEPS_PER_S
from overlay_plan.errors import PlanError
from overlay_plan.timetable.model import MAIN, Floats, Ints, Places, Timetable, Trip

type Flags = NDArray[np.bool_]

WAYSIDES = ("wayside", "zone-2", "zone-3")
# A shorter line has no room for two holes and a dead access point with Wi-Fi between them.
LENGTH_M_MIN = 2000
HOLE_M = 400
DEAD_M = 200


@dataclass(frozen=True, eq=False)
class Run:
    """One train's way through the line, in one direction. It keeps to its timetable."""

    name: str
    trip: str
    direction: Direction
    times_s: Floats
    positions_m: Floats

    @property
    def steps(self) -> range:
        first_s, last_s = self.times_s[[0, -1]]
        return range(math.ceil(first_s * STEPS_PER_S), math.ceil(last_s * STEPS_PER_S))

    def position_m(self, time_s: float) -> float:
        return float(np.interp(time_s, self.times_s, self.positions_m))

    def track_m(self, steps: range) -> Floats:
        return np.interp(times_s(steps), self.times_s, self.positions_m)


@dataclass(frozen=True, eq=False)
class Line:
    source: str
    first_m: float
    last_m: float
    runs: list[Run]

    @property
    def steps(self) -> range:
        return range(self.runs[0].steps.start, max(run.steps.stop for run in self.runs))

    @property
    def borders_m(self) -> tuple[float, float]:
        return self._at_m(1 / 3), self._at_m(2 / 3)

    @property
    def holes_m(self) -> list[tuple[float, float]]:
        """One lies in the middle of the first zone, and one across the second border."""
        return [(m - HOLE_M / 2, m + HOLE_M / 2) for m in (self._at_m(1 / 6), self._at_m(2 / 3))]

    @property
    def dead_m(self) -> tuple[float, float]:
        """The track that only the access point which dies covers. It is in the second zone."""
        middle_m = self._at_m(5 / 12)
        return middle_m - DEAD_M / 2, middle_m + DEAD_M / 2

    def zones(self, track_m: Floats) -> Ints:
        return np.searchsorted(self.borders_m, track_m)

    def wayside_at(self, position_m: float) -> str:
        return WAYSIDES[sum(position_m > border_m for border_m in self.borders_m)]

    def in_hole(self, track_m: Floats) -> Flags:
        return np.any([within(track_m, hole_m) for hole_m in self.holes_m], axis=0)

    def running(self, steps: range) -> dict[Run, range]:
        """Each train that runs in these steps, with those in which it does."""
        return {run: own for run in self.runs if (own := overlap(run.steps, steps))}

    def _at_m(self, share: float) -> float:
        return round(self.first_m + share * (self.last_m - self.first_m))


def within(track_m: Floats, stretch_m: tuple[float, float]) -> Flags:
    return (stretch_m[0] < track_m) & (track_m < stretch_m[1])


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def part(of: range, steps: range) -> slice:
    """Where `steps` lie in an array that has a value for each step `of`."""
    return slice(steps.start - of.start, steps.stop - of.start)


def times_s(steps: range) -> Floats:
    return np.arange(steps.start, steps.stop) / STEPS_PER_S


def lay_line(timetable: Timetable, km: tuple[float, float] | None = None) -> Line:
    """The main line, or the part of it between two km."""
    first_km, last_km = sorted(km) if km else (timetable.first_km, timetable.last_km)
    first_m = round(1000 * max(first_km, timetable.first_km))
    last_m = round(1000 * min(last_km, timetable.last_km))
    if last_m - first_m < LENGTH_M_MIN:
        raise PlanError(
            f"{timetable.source}: three zones need {LENGTH_M_MIN / 1000:g} km of track, but "
            f"{max(last_m - first_m, 0) / 1000:g} km are chosen. The main line runs from km "
            f"{timetable.first_km:g} to {timetable.last_km:.2f}. Give more of it with --km FROM TO."
        )
    found = [(trip, knots) for trip in timetable.trips for knots in _legs(trip, first_m, last_m)]
    found.sort(key=lambda pair: pair[1][0])
    runs: list[Run] = []
    for trip, knots in found:
        at_s, at_m = np.array(knots).T
        if at_m[0] != at_m[-1] and at_s[-1] - at_s[0] >= 1:
            way = Direction.UP if at_m[-1] > at_m[0] else Direction.DOWN
            runs.append(Run(f"train-{len(runs) + 1}", trip.name, way, at_s, at_m))
    if not runs:
        raise PlanError(f"{timetable.source}: no train runs on that part. Give another --km.")
    return Line(timetable.source, first_m, last_m, runs)


def _legs(trip: Trip, first_m: float, last_m: float) -> Iterator[list[tuple[float, float]]]:
    """The trip's times and positions on this track. It is cut where it leaves or turns back."""
    leg: list[tuple[float, float]] = []
    knots = zip(trip.times_s, 1000 * trip.knots.km, trip.knots.branch, strict=True)
    for (from_s, from_m, branch), (to_s, to_m, next_branch) in itertools.pairwise(knots):
        ends_m = np.clip([from_m, to_m], first_m, last_m).tolist()
        is_outside = max(from_m, to_m) < first_m or min(from_m, to_m) > last_m
        if is_outside or from_s == to_s or not branch == next_branch == MAIN:
            continue
        ends_s = [from_s, to_s]
        if from_m != to_m:
            ends_s = [from_s + (m - from_m) / (to_m - from_m) * (to_s - from_s) for m in ends_m]
        start, end = zip(ends_s, ends_m, strict=True)
        if leg and (
            not math.isclose(start[0], leg[-1][0])
            or abs(start[1] - leg[-1][1]) > LENGTH_M_MIN / 2  # a ring's end is its start
            or (to_m - from_m) * (leg[-1][1] - leg[0][1]) < 0
        ):
            yield leg
            leg = []
        leg += [start, end]
    if leg:
        yield leg


def generated_timetable() -> Timetable:
    """Four trains each way on 2.4 km, with two stops between the ends."""
    km = np.array([0, 0.8, 0.8, 1.6, 1.6, 2.4])
    after_s = np.array([0.0, 50, 70, 120, 140, 190])
    trips = [
        Trip(
            f"{name} {number + 1}", way, start_s + 90 * number + after_s, Places.on_main(km[::way])
        )
        for number in range(4)
        for name, way, start_s in (("up", 1, 6 * 3600), ("down", -1, 6 * 3600 + 25))
    ]
    note = "No timetable is given, so this is a small generated line. Give a real one with --gtfs."
    return Timetable("a generated line", km[-1], trips, notes=(note,))
