"""Which part of the track is the main line, where its km 0 is, and what branches off it."""

from collections import Counter
from collections.abc import Collection, Container, Sequence
from itertools import pairwise

import numpy as np

from overlay_plan.timetable.gtfs.stations import Stations
from overlay_plan.timetable.model import MAIN, Branch, Floats, Places, Spot, Station
from overlay_plan.timetable.track import Hop, Pattern, Track


class Chainage:
    """A place for every station of a connected track."""

    def __init__(self, track: Track, stations: Stations, patterns: Collection[Pattern]) -> None:
        self.branches: list[Branch] = []
        self._track, self._stations = track, stations
        self._runs: Counter[tuple[int, ...]] = Counter()  # by two or three stations in a row
        self._spots: dict[int, Spot] = {}
        self._stretches: dict[Hop, tuple[Spot, Spot]] = {}
        self._roots_km = [0.0]  # for each branch, where the way to it leaves the main line
        ways: Counter[tuple[int, ...]] = Counter()
        for pattern in patterns:
            way = tuple(track.way(pattern.stations)[0])
            ways[min(way, way[::-1])] += pattern.runs
            for part in (*pairwise(way), *zip(way, way[1:], way[2:], strict=False)):
                self._runs.update(dict.fromkeys((part, part[::-1]), pattern.runs))
        busiest = max(sorted(ways), key=lambda way: ways[way] * track.lengths_km(way)[-1])
        main = self._main_line(busiest)
        self.ring = main[0] == main[-1]
        self.ends = stations.names[main[0]], stations.names[main[-1]]
        self.length_km = self._mark(MAIN, main)
        while stretch := self._unmarked_stretch():
            self._add_branch(list(stretch))

    def stations(self) -> list[Station]:
        """The main line's by km, then each branch's."""
        in_order = sorted(self._spots, key=self._spots.__getitem__)
        return [Station(self._stations.names[n], *self._place(self._spots[n])) for n in in_order]

    def knots(self, way: Sequence[int]) -> tuple[Floats, Places]:
        """The km run so far and the place, at both ends of each stretch of a way."""
        spots = [spot for hop in pairwise(way) for spot in self._stretches[hop]]
        km, branch, out_km = np.array([self._place(spot) for spot in spots]).T
        run_km = np.repeat(self._track.lengths_km(way), 2)[1:-1]
        return run_km, Places(km, branch.astype(np.int64), out_km)

    def _place(self, spot: Spot) -> tuple[float, int, float]:
        if spot.branch == MAIN:
            return spot.along_km, MAIN, 0.0
        return self._roots_km[spot.branch], spot.branch, spot.along_km

    def _main_line(self, busiest: Sequence[int]) -> list[int]:
        line: list[int] = []
        for station in busiest:
            if station in line:
                break
            line.append(station)
        for _ in range(2):  # extend each end
            while (onward := self._onward(line, line)) is not None:
                line.append(onward)
            line.reverse()
        latitude, longitude = self._stations.degrees[line].T
        east = ((longitude - longitude[0] + 180) % 360 - 180) * np.cos(np.radians(latitude[0]))
        if len(line) > 2 and line[0] in self._track.stretches[line[-1]]:
            top = int(latitude.argmax())
            ring = line[top:] + line[: top + 1]
            area = np.sum(east * np.roll(latitude, -1) - np.roll(east, -1) * latitude)
            return ring if area < 0 else ring[::-1]  # clockwise
        south = latitude[0] - latitude[-1]
        return line if max(south, east[-1], key=abs) > 0 else line[::-1]

    def _onward(self, way: Sequence[int], barred: Container[int]) -> int | None:
        """Where most trains go on to from the way's end; if none runs through, the busiest."""
        return max(
            (other for other in sorted(self._track.stretches[way[-1]]) if other not in barred),
            key=lambda other: (self._runs[*way[-2:], other], self._runs[way[-1], other]),
            default=None,
        )

    def _unmarked_stretch(self) -> Hop | None:
        for station in self._spots:
            for other in sorted(self._track.stretches[station]):
                if (station, other) not in self._stretches:
                    return station, other
        return None

    def _add_branch(self, way: list[int]) -> None:
        while way[-1] not in self._spots:
            if (onward := self._onward(way, way[1:] + way[-2:-1])) is None:
                break
            way.append(onward)
        start, end = self._spots[way[0]], self._spots.get(way[-1])
        first, second, last = (self._stations.names[way[index]] for index in (0, 1, -1))
        if not end:
            name = f"the branch to {last}"
        else:
            name = f"the loop by {second}" if len(way) > 2 else f"the link {first} to {last}"
        self._roots_km.append(self._place(start)[0])
        self.branches.append(Branch(name, self._mark(len(self.branches) + 1, way), start, end))

    def _mark(self, branch: int, way: Sequence[int]) -> float:
        spots = [Spot(branch, km) for km in self._track.lengths_km(way).tolist()]
        for station, spot in zip(way, spots, strict=True):
            self._spots.setdefault(station, spot)
        for (one, other), ends in zip(pairwise(way), pairwise(spots), strict=True):
            self._stretches[one, other], self._stretches[other, one] = ends, ends[::-1]
        return spots[-1].along_km
