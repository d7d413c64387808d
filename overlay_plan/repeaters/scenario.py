"""A line with trains at random places, and what may be asked of it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from overlay_plan.coverage.radio import DISTANCE_KM_MAX, Radio
from overlay_plan.errors import PlanError

LENGTH_KM_MIN = 0.01
TRAINS_MAX = 2_000
GRID_KM_MIN = 0.001
GRID_POINTS_MAX = 20_000
ROUNDS = 5_000
ROUNDS_MAX = 1_000_000
# A few minutes on one core. See `RandomLine.work`.
WORK_MAX = 3e11


@dataclass(frozen=True, slots=True)
class RandomLine:
    """A model line on which trains stand at random, for `study_repeaters`.

    `trains` relays stand anywhere from km 0 to `length_km`; one more train wants a base.

    That train's ranges are `weak_radio` times the usual. The bases at `failed_km` are off. In each
    round, every radio's range is drawn evenly from within the share `range_spread` of its own. With
    `grid_km`, trains stand only at its multiples, from 0 to below the length.
    """

    length_km: float
    trains: int
    radio: Radio
    failed_km: tuple[float, ...] = ()
    weak_radio: float = 1.0
    range_spread: float = 0.0
    grid_km: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "failed_km", tuple(map(float, self.failed_km)))
        _check("length_km", self.length_km, LENGTH_KM_MIN, DISTANCE_KM_MAX)
        _check_whole("trains", self.trains, 0, TRAINS_MAX)
        _check("weak_radio", self.weak_radio, 0, 1)
        _check("range_spread", self.range_spread, 0, 1)
        if self.grid_km is not None:
            finest_km = max(GRID_KM_MIN, self.length_km / GRID_POINTS_MAX)
            _check("grid_km", self.grid_km, finest_km, self.length_km)
        left_km = list(self.radio.bases_km)
        for km in self.failed_km:
            if km not in left_km:
                others = ", ".join(f"{base_km:.10g}" for base_km in left_km) or "none"
                raise PlanError(f"no base is left to fail at km {km:.10g}. Choose from: {others}.")
            left_km.remove(km)

    @property
    def working(self) -> list[int]:
        """Indices into `radio.bases_km`. Of two bases at one km, one failure takes one."""
        bases_km: list[float | None] = list(self.radio.bases_km)
        for km in self.failed_km:
            bases_km[bases_km.index(km)] = None
        return [index for index, km in enumerate(bases_km) if km is not None]

    @property
    def working_km(self) -> list[float]:
        return [self.radio.bases_km[index] for index in self.working]

    @property
    def grid_points(self) -> int:
        assert self.grid_km is not None
        return math.ceil(round(self.length_km / self.grid_km, 9))

    @property
    def span_km(self) -> float:
        """The length that chances are shares of. A point of a grid stands for one whole step."""
        return self.length_km if self.grid_km is None else self.grid_points * self.grid_km

    @property
    def work(self) -> float:
        """Roughly the nanoseconds that one round takes."""
        bases = len(self.radio.bases_km)
        reach_km = self.radio.train_range_km * (1 + self.range_spread) + (self.grid_km or 0)
        neighbours = self.trains * min(1, reach_km / self.length_km)
        return 200 * (self.trains + bases) + self.trains * (2 * bases + 10 * neighbours)


def check_run(lines: Iterable[RandomLine], rounds: int, seed: int) -> None:
    _check_whole("rounds", rounds, 2, ROUNDS_MAX)
    if not isinstance(seed, int) or seed < 0:
        raise PlanError(f"seed is {seed}. Give a whole number, 0 or more.")
    rounds_max = int(WORK_MAX / max(1, sum(line.work for line in lines)))
    if rounds > rounds_max:
        raise PlanError(
            f"{rounds:,} rounds of so many trains, bases and cases would take too long. "
            f"Give at most {rounds_max:,} rounds, or fewer of the others."
        )


def _check(name: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise PlanError(f"{name} is {value}. Give a number from {least:,.10g} to {most:,.10g}.")


def _check_whole(name: str, value: int, least: int, most: int) -> None:
    _check(name, value, least, most)
    if not hasattr(value, "__index__"):
        raise PlanError(f"{name} is {value}. Give a whole number.")
