"""Draws rounds, and finds exactly which stretches of the line reach a base in each."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from overlay_plan.line.model import Floats
from overlay_plan.repeaters.scenario import RandomLine

Counts = NDArray[np.int16]
# More relays than there can be trains, with room to add to it.
OFFLINE = 10_000
# A link holds at exactly its range, whatever rounding did to the sum.
SLACK_KM = 1e-9
_RADIOS_PER_BATCH = 150_000


@dataclass(frozen=True, slots=True)
class Draw:
    """A row for each round. A range of minus one is no radio."""

    trains_km: Floats  # rising along a row
    train_ranges_km: Floats
    own_range_km: Floats  # one column: the train that wants a base, before any weakening
    bases_km: Floats  # the working ones, the same in every round
    base_ranges_km: Floats


@dataclass(frozen=True, slots=True)
class Stretches:
    """Track from `start_km` to just before `end_km` that needs `relays` relays. None overlap."""

    rounds: int
    round: NDArray[np.intp]
    start_km: Floats
    end_km: Floats
    relays: Counts

    def sum_by_round(self, values: Floats) -> Floats:
        return np.bincount(self.round, values, self.rounds).astype(float)


def draws(line: RandomLine, rounds: int, seed: int) -> Iterator[Draw]:
    """Batches of bounded size.

    Each base has its own random stream, so that lines which differ by a base see the same trains
    and ranges, and their difference has little noise.
    """
    radio, spread = line.radio, line.range_spread
    places, ranges = (np.random.default_rng([seed, stream]) for stream in (0, 1))
    bases = [np.random.default_rng([seed, 2 + index]) for index in line.working]
    batch = _RADIOS_PER_BATCH // (line.trains + len(radio.bases_km))
    for done in range(0, rounds, batch):
        count = min(batch, rounds - done)
        shares = np.sort(places.random((count, line.trains)))
        if line.grid_km is None:
            trains_km = shares * line.length_km
        else:
            trains_km = np.floor(shares * line.grid_points) * line.grid_km
        trains = np.ones((count, line.trains + 1))
        factors = np.ones((count, len(bases)))
        if spread:
            trains = ranges.uniform(1 - spread, 1 + spread, trains.shape)
            for column, base in enumerate(bases):
                factors[:, column] = base.uniform(1 - spread, 1 + spread, count)
        ranges_km = _or_none(radio.train_range_km * trains)
        yield Draw(
            trains_km,
            ranges_km[:, 1:],
            ranges_km[:, :1],
            np.array(line.working_km),
            _or_none(radio.base_range_km * factors),
        )


def _or_none(range_km: Floats) -> Floats:
    return np.where(range_km > 0, range_km, -1.0)


def relays_of_trains(draw: Draw) -> Counts:
    """The fewest relays between each train and a base. A link needs the range of both trains."""
    # A row for each train, so that one step along the line serves all rounds at once.
    km = np.ascontiguousarray(draw.trains_km.T)
    range_km = np.ascontiguousarray(draw.train_ranges_km.T) + SLACK_KM
    relays = np.full(km.shape, OFFLINE, np.int16)
    for base_km, base_range_km in zip(draw.bases_km, draw.base_ranges_km.T, strict=True):
        relays[np.abs(km - base_km) <= base_range_km + SLACK_KM] = 0
    window = _neighbours_max(km, range_km.max(initial=0))
    # With equal ranges no shortest way turns back, so one pass each way is enough.
    equal = bool((range_km == range_km[:1]).all())
    while window:
        before = relays.copy()
        _pass_along(km, range_km, relays, window)
        _pass_along(-km[::-1], range_km[::-1], relays[::-1], window)
        if equal or np.array_equal(before, relays):
            break
    return relays.T


def _neighbours_max(km: Floats, range_km: float) -> int:
    """The most trains that any train has within range on one side."""
    return bisect_left(
        range(1, len(km)), True, key=lambda step: bool((km[step:] - km[:-step]).min() > range_km)
    )


def _pass_along(km: Floats, range_km: Floats, relays: Counts, window: int) -> None:
    """Lets each train in turn go through the best of those before it."""
    for train in range(1, len(km)):
        near = slice(max(train - window, 0), train)
        apart = km[train] - km[near] > np.minimum(range_km[near], range_km[train])
        through = (relays[near] + apart * np.int16(OFFLINE)).min(axis=0) + 1
        np.minimum(relays[train], through, out=relays[train])


def connected(line: RandomLine, draw: Draw) -> Stretches:
    """Where one more train would reach a base, and through how few relays."""
    relays = relays_of_trains(draw) + np.int16(1)
    limit = line.trains if line.radio.relays_max is None else line.radio.relays_max
    relays[relays > min(limit, line.trains)] = OFFLINE
    shape = draw.base_ranges_km.shape
    ranges_km = np.minimum(draw.train_ranges_km, draw.own_range_km)
    return cover(
        line,
        np.hstack([np.broadcast_to(draw.bases_km, shape), draw.trains_km]),
        np.hstack([draw.base_ranges_km, ranges_km]) * line.weak_radio,
        np.hstack([np.zeros(shape, np.int16), relays]),
    )


def cover(line: RandomLine, km: Floats, range_km: Floats, relays: Counts) -> Stretches:
    """The least of `relays` among the radios that reach each place, for each row of radios."""
    rounds, radios = km.shape
    start_km, end_km = km - range_km - SLACK_KM, km + range_km + SLACK_KM
    if step_km := line.grid_km:
        start_km = np.ceil(start_km / step_km) * step_km
        end_km = (np.floor(end_km / step_km) + 1) * step_km
    # All the ends cut a round into pieces, and a radio reaches a run of those.
    ends_km = np.hstack([start_km, end_km])
    order = (ends_km.argsort(kind="stable") + 2 * radios * np.arange(rounds)[:, None]).ravel()
    piece = np.empty_like(order)
    piece[order] = np.arange(order.size)
    first, last = np.hsplit(piece.reshape(ends_km.shape), 2)
    useful = (relays < OFFLINE) & (range_km > 0) & (end_km > start_km)
    least = _least_over_runs(order.size, first[useful], last[useful], relays[useful])
    # A round's last piece is offline, so no stretch runs on into the next round.
    changes = np.flatnonzero(np.diff(least, prepend=OFFLINE))
    cuts_km = ends_km.ravel()[order[changes]].clip(0, line.span_km)
    kept = np.flatnonzero((least[changes[:-1]] < OFFLINE) & (np.diff(cuts_km) > 0))
    pieces = changes[kept]
    rows = pieces // max(2 * radios, 1)
    return Stretches(rounds, rows, cuts_km[kept], cuts_km[kept + 1], least[pieces])


def _least_over_runs(
    size: int, first: NDArray[np.intp], last: NDArray[np.intp], values: Counts
) -> Counts:
    """For each index, the least value whose run from `first` to before `last` holds it.

    A sparse table in reverse: two blocks of a power of two make up any run, and each block hands
    its value down to its halves. So the cost grows only with the logarithm of a run's length.
    """
    least = np.full(size, OFFLINE, np.int16)
    powers = np.frexp(last - first)[1] - 1
    for power in range(powers.max(initial=0), -1, -1):
        block, chosen = 1 << power, np.flatnonzero(powers == power)
        np.minimum.at(least, first[chosen], values[chosen])
        np.minimum.at(least, last[chosen] - block, values[chosen])
        if half := block // 2:
            least[half:] = np.minimum(least[half:], least[:-half])
    return least


def shares_online(line: RandomLine, rounds: int, seed: int) -> Floats:
    """The share of the line that reaches a base, in each round."""
    batches = (connected(line, draw) for draw in draws(line, rounds, seed))
    online_km = [batch.sum_by_round(batch.end_km - batch.start_km) for batch in batches]
    return np.concatenate(online_km) / line.span_km
