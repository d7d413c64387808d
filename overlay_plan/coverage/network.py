"""Who hears whom at each instant, and through how many relays a train reaches a base."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
from numpy.typing import ArrayLike

from overlay_plan.coverage.radio import Radio
from overlay_plan.coverage.samples import Bools, Gates, Samples, sample
from overlay_plan.errors import PlanError
from overlay_plan.timetable.model import Floats, Ints, Places, Timetable

OFFLINE = -1
NOT_RUNNING = -2
PAIRS_MAX = 20_000_000
SLACK_KM = 1e-9  # a train exactly at the range is in it, whatever the rounding
_PAIRS_AT_ONCE = 500_000


@dataclass(frozen=True, slots=True, eq=False)
class Links:
    """Samples that hear each other. Each pair stands twice, once either way."""

    source: Ints
    target: Ints

    def __len__(self) -> int:
        return len(self.source)

    def only(self, kept: Bools) -> Links:
        return Links(self.source[kept], self.target[kept])


def relays_to_base(timetable: Timetable, radio: Radio, times_s: ArrayLike) -> Ints:
    """A row for each trip and a column for each time: the fewest relays between it and a base.

    That is 0 in a base's own range, and else may be OFFLINE or NOT_RUNNING.
    """
    times, column = np.unique(np.asarray(times_s, dtype=float).ravel(), return_inverse=True)
    samples = sample(timetable, times)
    first, last = bases_heard(samples.gates, radio.bases_km, radio.base_range_km)
    links = find_links(samples, radio.train_range_km)
    relays = np.full((len(timetable.trips), len(times)), NOT_RUNNING)
    relays[samples.trip, samples.instant] = count_relays(first <= last, links, radio.relays_max)
    return relays[:, column]


def bases_heard(gates: Gates, bases_km: ArrayLike, range_km: ArrayLike) -> tuple[Ints, Ints]:
    """The first and the last base that each place hears, as their ranks by km.

    The first is above the last if it hears none. That much holds with a range for each base too.
    """
    order = np.argsort(np.asarray(bases_km), kind="stable")
    at_km = np.asarray(bases_km, dtype=float)[order]
    ranges_km = np.broadcast_to(np.asarray(range_km, dtype=float), at_km.shape)[order]
    reach_km = np.where(ranges_km > 0, ranges_km + SLACK_KM, -np.inf)
    tops_km = np.maximum.accumulate(at_km + reach_km)
    bottoms_km = np.minimum.accumulate((at_km - reach_km)[::-1])[::-1]
    first, last = np.full(len(gates[0][0]), len(at_km)), np.full(len(gates[0][0]), -1)
    for gate_km, way_km in gates:
        low = np.searchsorted(tops_km, gate_km + way_km)
        high = np.searchsorted(bottoms_km, gate_km - way_km, side="right") - 1
        np.minimum(first, low, out=first, where=low <= high)
        np.maximum(last, high, out=last, where=low <= high)
    return first, last


def nearby(samples: Samples, range_km: float) -> tuple[Ints, Ints]:
    """An order of the samples, and how many right after each in it could be within the range."""
    if range_km <= 0 or not len(samples):
        return np.arange(len(samples)), np.zeros(len(samples), np.int64)
    # On any track, two trains are at least as far apart as their ways from km 0 differ.
    way_km = samples.timetable.distance_km(samples.places, Places.on_main(0.0))
    keys = samples.instant * (way_km.max() + range_km + 1) + way_km
    order = np.argsort(keys)
    keys = keys[order]
    stops = np.searchsorted(keys, keys + range_km + 1e-3, side="right")
    return order, stops - np.arange(len(keys)) - 1


def find_links(samples: Samples, range_km: float | Floats) -> Links:
    """With a range for each trip, two trains reach as far as the shorter of theirs."""
    ranges_km = np.broadcast_to(range_km, len(samples.timetable.trips))[samples.trip]
    order, counts = nearby(samples, float(np.max(range_km)))
    ends = np.cumsum(counts)
    if (pairs := int(counts.sum())) > PAIRS_MAX:
        raise PlanError(
            f"{samples.timetable.source}: {pairs:,} pairs of trains are in range over all steps, "
            f"but the limit is {PAIRS_MAX:,}. Give a longer --step-s."
        )
    branch, along_km = samples.places.branch, samples.places.along_km
    ones, others = [], []
    cuts = np.searchsorted(ends, np.arange(_PAIRS_AT_ONCE, pairs, _PAIRS_AT_ONCE))
    for ranks in np.split(np.arange(len(order)), cuts):
        sizes = counts[ranks]
        rank = np.repeat(ranks, sizes)
        ahead = np.arange(len(rank)) - np.repeat(np.cumsum(sizes) - sizes, sizes) + 1
        one, other = order[rank], order[rank + ahead]
        reach_km = np.minimum(ranges_km[one], ranges_km[other]) + SLACK_KM
        heard = np.abs(along_km[one] - along_km[other]) <= reach_km
        if not samples.timetable.is_plain:
            doubt = ~heard | (branch[one] != branch[other])
            ends_of = samples.places[one[doubt]], samples.places[other[doubt]]
            heard[doubt] = samples.timetable.distance_km(*ends_of) <= reach_km[doubt]
        ones.append(one[heard])
        others.append(other[heard])
    return Links(np.concatenate(ones + others), np.concatenate(others + ones))


def each_relay(relays_max: int | None) -> Iterator[int]:
    """1, 2 and so on, up to the limit."""
    return islice(count(1), relays_max)


def count_relays(direct: Bools, links: Links, relays_max: int | None) -> Ints:
    """For each sample: 0 if it is `direct`, else the fewest relays to one that is, or OFFLINE."""
    relays = np.where(direct, 0, OFFLINE)
    online = direct.copy()
    for number in each_relay(relays_max):
        links = links.only(~online[links.target])
        reached = links.target[online[links.source]]
        if not len(reached):
            break
        relays[reached], online[reached] = number, True
    return relays
