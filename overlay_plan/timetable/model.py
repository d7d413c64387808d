"""Where each train is at each time, and how far apart two places are along the track."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
MAIN = 0  # the main line's number; branches count from 1


@dataclass(frozen=True, slots=True, eq=False)
class Places:
    """Arrays of one shape, indexed together. `km` is NaN for a train that is not running.

    On a branch, `km` is where the way to it leaves the main line, and `out_km` counts from the
    branch's start. On the main line, `branch` and `out_km` are 0.
    """

    km: Floats
    branch: Ints
    out_km: Floats

    @classmethod
    def on_main(cls, km: ArrayLike) -> Places:
        values = np.asarray(km, dtype=float)
        return cls(values, np.zeros(values.shape, np.int64), np.zeros(values.shape))

    def __getitem__(self, index: object) -> Places:
        return Places(self.km[index], self.branch[index], self.out_km[index])  # type: ignore[call-overload]

    @property
    def running(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.km)

    @property
    def along_km(self) -> Floats:
        """Along the main line or the branch that each is on."""
        return np.where(self.branch == MAIN, self.km, self.out_km)


@dataclass(frozen=True, slots=True)
class Station:
    name: str
    km: float
    branch: int = MAIN
    out_km: float = 0.0


class Spot(NamedTuple):
    """A point of the main line or of a branch, in km from the start of that."""

    branch: int
    along_km: float


@dataclass(frozen=True, slots=True)
class Branch:
    """Track off the main line. It starts at `start`, and if it joins again it does so at `end`."""

    name: str
    length_km: float
    start: Spot
    end: Spot | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Trip:
    """One run of a train, at a steady speed from each knot to the next.

    `times_s` count from the service day's midnight and never fall. At a junction two knots have
    the same time. `direction` is 1 if the trip sets out toward higher km, and -1 otherwise.
    """

    name: str
    direction: int
    times_s: Floats
    knots: Places

    @property
    def start_s(self) -> float:
        return float(self.times_s[0])

    @property
    def end_s(self) -> float:
        return float(self.times_s[-1])

    def places(self, times_s: ArrayLike) -> Places:
        """It runs from `start_s` to `end_s`, both included."""
        times = np.asarray(times_s, dtype=float)
        knot = np.maximum(np.searchsorted(self.times_s, times, side="right") - 1, 0)
        running = (times >= self.times_s[0]) & (times <= self.times_s[-1])
        return Places(
            np.where(running, np.interp(times, self.times_s, self.knots.km), np.nan),
            np.where(running, self.knots.branch[knot], MAIN),
            np.where(running, np.interp(times, self.times_s, self.knots.out_km), 0.0),
        )


@dataclass(frozen=True, eq=False)
class Timetable:
    """The trips of one service day, by time of start. `branches[0]` is branch 1.

    `length_km` is the main line's. If it is a `ring`, its end is km 0 again. Only a line with no
    branch and no ring may have a `first_km` other than 0.
    """

    source: str
    length_km: float
    trips: Sequence[Trip]
    stations: Sequence[Station] = ()
    notes: Sequence[str] = ()
    branches: Sequence[Branch] = ()
    ring: bool = False
    first_km: float = 0.0

    @property
    def last_km(self) -> float:
        """The km at which the main line ends."""
        return round(self.first_km + self.length_km, 9)

    @property
    def start_s(self) -> float:
        """When the first trip starts."""
        return min(trip.start_s for trip in self.trips)

    @property
    def end_s(self) -> float:
        """When the last trip ends."""
        return max(trip.end_s for trip in self.trips)

    @property
    def is_plain(self) -> bool:
        """Is every distance a difference of km?"""
        return not self.branches and not self.ring

    def places(self, times_s: ArrayLike) -> Places:
        """A row for each trip and a column for each time."""
        rows = [trip.places(times_s) for trip in self.trips]
        return Places(
            np.array([row.km for row in rows]),
            np.array([row.branch for row in rows]),
            np.array([row.out_km for row in rows]),
        )

    def distance_km(self, one: Places, other: Places) -> Floats:
        """The shortest way along the track. Shapes broadcast; NaN where one is not running."""
        if self.is_plain:
            return np.abs(one.km - other.km)
        direct_km = np.abs(one.along_km - other.along_km)
        best_km = np.where(one.branch == other.branch, direct_km, np.inf)
        between_km = self._junctions[1]
        far_ends = self._junctions_beside(other)
        for near, near_km in self._junctions_beside(one):
            for far, far_km in far_ends:
                best_km = np.minimum(best_km, near_km + between_km[near, far] + far_km)
        return np.where(one.running & other.running, best_km, np.nan)

    def _junctions_beside(self, places: Places) -> list[tuple[Ints, Floats]]:
        """The junction before each place and the one after it, with the way to each."""
        spots = self._junctions[0]
        branch, along_km = np.array(spots).T
        stride_km = 4 * along_km.max() + 1
        own_km = np.nan_to_num(places.along_km)
        keys = places.branch * stride_km + np.clip(own_km, 0, along_km.max())
        after = np.searchsorted(branch * stride_km + along_km, keys)
        sides = (np.clip(side, 0, len(spots) - 1) for side in (after - 1, after))
        return [
            (side, np.where(branch[side] == places.branch, abs(along_km[side] - own_km), np.inf))
            for side in sides
        ]

    @cached_property
    def _junctions(self) -> tuple[list[Spot], Floats]:
        """Every junction and end, in order, and the shortest way between each two."""
        ends = (Spot(MAIN, 0.0), Spot(MAIN, self.length_km))
        joins = [ends] if self.ring else []
        found = set(ends)
        for number, branch in enumerate(self.branches, 1):
            joins.append((Spot(number, 0.0), branch.start))
            found.add(tip := Spot(number, branch.length_km))
            if branch.end:
                joins.append((tip, branch.end))
        spots = sorted(found.union(*joins))
        numbers, along_km = np.array(spots).T
        between_km = np.where(
            numbers[:, None] == numbers, np.abs(along_km[:, None] - along_km), np.inf
        )
        for one, other in joins:
            i, j = spots.index(one), spots.index(other)
            between_km[i, j] = between_km[j, i] = 0
        for via in range(len(spots)):
            between_km = np.minimum(between_km, between_km[:, via, None] + between_km[via])
        return spots, between_km


def clock(time_s: float) -> str:
    """As timetables write it: ten past one in the night after the service day is 25:10:00."""
    minutes, seconds = divmod(round(time_s), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
