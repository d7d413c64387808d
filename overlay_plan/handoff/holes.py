"""Where a line is not covered: as it stands, and with any one access point dead.

Unknown signal (NaN) is never coverage. It is a hole only where its ceiling says so.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from overlay_plan.line.model import Floats
from overlay_plan.propagation.signals import Signal, at_most_dbm

Mask = NDArray[np.bool_]


@dataclass(frozen=True, slots=True)
class Stretch:
    """It reaches halfway to the next position on each side, but not past the signal's ends."""

    start_m: float
    end_m: float
    length_m: float
    doubtful: bool = False


@dataclass(frozen=True, slots=True)
class Holes:
    """Where the best signal is under each level, and where it may be under the threshold."""

    under_threshold: tuple[Stretch, ...]
    under_sensitivity: tuple[Stretch, ...]
    unknown: tuple[Stretch, ...]


def runs(mask: Mask) -> list[tuple[int, int]]:
    """The first index of each run of True, and the index past it."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def stretches(position_m: Floats, mask: Mask, doubtful: Mask | None = None) -> tuple[Stretch, ...]:
    middles_m = (position_m[:-1] + position_m[1:]) / 2
    edges_m = np.concatenate([position_m[:1], middles_m, position_m[-1:]])
    return tuple(
        Stretch(
            float(edges_m[first]),
            float(edges_m[past]),
            float(edges_m[past] - edges_m[first]),
            doubtful is not None and bool(doubtful[first:past].any()),
        )
        for first, past in runs(mask)
    )


def total_m(parts: tuple[Stretch, ...]) -> float:
    return float(sum(part.length_m for part in parts))


def anyone(mask: Mask) -> Mask:
    """At each position, whether it holds for any access point."""
    return np.asarray(mask.any(axis=0))


def doubts(signal: Signal) -> Mask:
    if signal.doubtful is None:
        return np.zeros(signal.rss_dbm.shape, bool)
    return np.broadcast_to(signal.doubtful, signal.rss_dbm.shape) & ~np.isnan(signal.rss_dbm)


def in_doubt(signal: Signal, level_dbm: float, count: int) -> tuple[Stretch, ...]:
    """Where `count` access points reach the level only by numbers that may be far off."""
    good = signal.rss_dbm >= level_dbm
    unsure = (good.sum(axis=0) >= count) & ((good & ~doubts(signal)).sum(axis=0) < count)
    return stretches(signal.position_m, unsure, unsure)


def _beside(row_dbm: Floats, first: int, past: int) -> Floats:
    """The readings on each side of a gap: fewer than two at an end of the line."""
    return np.concatenate([row_dbm[max(first - 1, 0) : first], row_dbm[past : past + 1]])


def with_empty_cells_judged(survey: Signal, threshold_dbm: float) -> Signal:
    """An empty cell means not heard, unless it looks like a reading that was missed.

    It does between two good readings of its access point. Next to one, it does if it is a lone
    cell at an end, or if its whole row is empty: a signal fades, and a logger stops at once.
    A ceiling is what another run read there, and so may show that the signal had faded.
    """
    rss_dbm = survey.rss_dbm.copy()
    empty, most_dbm = np.isnan(rss_dbm), at_most_dbm(survey)
    blank = ~anyone(most_dbm < np.inf)
    for row_dbm, row_empty, faded in zip(rss_dbm, empty, most_dbm < threshold_dbm, strict=True):
        missed = np.zeros_like(blank)
        for first, past in runs(row_empty):
            good = _beside(row_dbm, first, past) >= threshold_dbm
            if not faded[first:past].any():
                missed[first:past] = good.all() and (good.size == 2 or past - first == 1)
        for first, past in runs(blank):
            missed[first:past] |= (_beside(row_dbm, first, past) >= threshold_dbm).any()
        if survey.unsurveyed is not None:
            missed |= survey.unsurveyed
        row_dbm[row_empty & ~missed] = -np.inf
    return replace(survey, rss_dbm=rss_dbm)


def find_holes(signal: Signal, threshold_dbm: float, sensitivity_dbm: float) -> Holes:
    best_dbm = at_most_dbm(signal).max(axis=0)
    low, silent = best_dbm < threshold_dbm, best_dbm < sensitivity_dbm
    covered = anyone(signal.rss_dbm >= threshold_dbm)
    return _holes(signal, low, silent, ~low & ~covered, anyone(doubts(signal)))


def find_failures(signal: Signal, threshold_dbm: float, sensitivity_dbm: float) -> dict[str, Holes]:
    """What each access point's failure adds to the holes, if anything."""
    rss_dbm, count = signal.rss_dbm, len(signal.names)
    most_dbm, good = at_most_dbm(signal), rss_dbm >= threshold_dbm
    low, silent = most_dbm < threshold_dbm, most_dbm < sensitivity_dbm
    good_count, low_count, silent_count = good.sum(axis=0), low.sum(axis=0), silent.sum(axis=0)
    doubtful = anyone(doubts(signal))
    failures = {}
    for row, name in enumerate(signal.names):
        alone = ~low[row] & (low_count == count - 1)
        opens = _needed(alone, good[row])
        silences = _needed(~silent[row] & (silent_count == count - 1), ~np.isnan(rss_dbm[row]))
        may_open = ~opens & (alone | good[row] & (good_count == 1))
        if (opens | silences | may_open).any():
            failures[name] = _holes(signal, opens, silences, may_open, doubtful)
    return failures


def _needed(alone: Mask, serves: Mask) -> Mask:
    """An access point is not blamed for a stretch that it is nowhere known to serve."""
    needed = np.zeros_like(alone)
    for first, past in runs(alone):
        needed[first:past] = serves[first:past].any()
    return needed


def _holes(signal: Signal, low: Mask, silent: Mask, unknown: Mask, doubtful: Mask) -> Holes:
    return Holes(*(stretches(signal.position_m, mask, doubtful) for mask in (low, silent, unknown)))
