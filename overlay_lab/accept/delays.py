"""One direction's delays in bounded memory: their distribution, and their course over the run."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from overlay_lab.accept.summary import Bin, Percentile, Slice
from overlay_lab.support.report import rank, samples_needed

PERCENTS = (50, 90, 95, 98, 99, 99.9, 99.99)
SLICES_MAX = 600
BATCHES = 10
# A percentile's bounds are rounded outward to these steps, which are 0.23% apart.
_STEPS_PER_DECADE = 1000
_STEPS_PER_BIN = 50
_DELAY_MS_MIN = 0.001


class Distribution:
    def __init__(self, duration_s: float) -> None:
        self._batch_s = duration_s / BATCHES or math.inf
        self.count = 0
        self.max_ms = 0.0
        self._uncertainty_ms = 0.0
        self._lower: defaultdict[int, int] = defaultdict(int)
        self._batches: list[defaultdict[int, int]] = [defaultdict(int) for _ in range(BATCHES)]

    def add(self, sent_s: float, lower_ms: float, upper_ms: float) -> None:
        self.count += 1
        self._uncertainty_ms += upper_ms - lower_ms
        if upper_ms > self.max_ms:
            self.max_ms = upper_ms
        self._lower[math.floor(_step(lower_ms))] += 1
        batch = int(max(0, min(sent_s / self._batch_s, BATCHES - 1)))
        self._batches[batch][math.ceil(_step(upper_ms))] += 1

    @property
    def _upper(self) -> Counter[int]:
        return sum(map(Counter, self._batches), Counter[int]())

    def medians_ms(self) -> list[float]:
        return [round(_percentile(counts, 50), 3) for counts in self._batches if counts]

    def uncertainty_ms(self) -> float | None:
        return round(self._uncertainty_ms / self.count, 3) if self.count else None

    def percentiles(self) -> list[Percentile]:
        return [
            Percentile(
                percent,
                math.floor(1000 * _percentile(self._lower, percent)) / 1000,
                min(self.max_ms, math.ceil(1000 * _percentile(self._upper, percent)) / 1000),
            )
            for percent in PERCENTS
            if self.count >= samples_needed(percent)
        ]

    def histogram(self) -> list[Bin]:
        bins: Counter[int] = Counter()
        for step, count in self._upper.items():
            bins[math.ceil(step / _STEPS_PER_BIN) * _STEPS_PER_BIN] += count
        return [
            Bin(_milliseconds(top - _STEPS_PER_BIN), _milliseconds(top), count)
            for top, count in sorted(bins.items())
        ]


def _percentile(counts: dict[int, int], percent: float) -> float:
    left = rank(sum(counts.values()), percent)
    for step in sorted(counts):
        if (left := left - counts[step]) <= 0:
            break
    return _milliseconds(step)


def _step(delay_ms: float) -> float:
    return _STEPS_PER_DECADE * math.log10(delay_ms if delay_ms > _DELAY_MS_MIN else _DELAY_MS_MIN)


def _milliseconds(step: int) -> float:
    return math.pow(10, step / _STEPS_PER_DECADE)


@dataclass(slots=True)
class Stretch:
    """Becomes a `Slice`."""

    late: list[int]
    sent: int = 0
    total_ms: float = 0.0
    max_ms: float = 0.0
    paths: dict[str, int] = field(default_factory=dict)

    def add_arrival(self, delay_ms: float, path: str) -> None:
        self.total_ms += delay_ms
        if delay_ms > self.max_ms:
            self.max_ms = delay_ms
        self.paths[path] = self.paths.get(path, 0) + 1


class Series:
    def __init__(self, duration_s: float, period_ms: float, limits: int) -> None:
        period_s = period_ms / 1000
        periods = max(1, round(duration_s / period_s))
        each = math.ceil(periods / SLICES_MAX)
        self._length_s = each * period_s
        # A message that is sent a little early still falls in the slice of its period.
        self._early_s = period_s / 2
        self._stretches = [Stretch([0] * limits) for _ in range(math.ceil(periods / each))]

    def count(self, sent_s: float) -> Stretch:
        """Count a message as sent, and return the stretch that it falls in."""
        index = int((sent_s + self._early_s) / self._length_s)
        stretch = self._stretches[max(0, min(index, len(self._stretches) - 1))]
        stretch.sent += 1
        return stretch

    def slices(self) -> list[Slice]:
        return [
            Slice(
                start_s=round(index * self._length_s, 6),
                length_s=round(self._length_s, 6),
                sent=stretch.sent,
                lost=stretch.sent - (arrived := sum(stretch.paths.values())),
                mean_ms=round(stretch.total_ms / arrived, 3) if arrived else None,
                max_ms=stretch.max_ms if arrived else None,
                paths=stretch.paths,
                late=stretch.late,
            )
            for index, stretch in enumerate(self._stretches)
        ]
