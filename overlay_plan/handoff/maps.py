"""The handoff map: which access point a train holds, and where it changes.

The algorithm is that of Sood and others. A train starts on the strongest access point, keeps it
until it falls under the threshold, and then takes the strongest, if that is stronger. It cannot
detect one that is under the sensitivity.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from overlay_plan.errors import PlanError
from overlay_plan.handoff.holes import (
    Holes,
    Mask,
    Stretch,
    doubts,
    find_failures,
    find_holes,
    in_doubt,
    runs,
    stretches,
)
from overlay_plan.line.model import Floats
from overlay_plan.propagation.signals import Signal

THRESHOLD_DBM = -70.0
SENSITIVITY_DBM = -84.0
NOBODY = -1


@dataclass(frozen=True, slots=True)
class Handoff:
    """`uncertain`: it rests on unknown signal. `doubtful`: on a number that may be far off."""

    position_m: float
    old: str
    new: str
    uncertain: bool = False
    doubtful: bool = False


@dataclass(frozen=True, slots=True)
class Journey:
    """One direction of travel. `handoffs` are in the order met; the arrays, in that of the signal.

    `held` is the row of the access point at each position, or NOBODY before the first is heard.
    `rss_dbm` is its signal, and `unknown` is where that is not known.
    """

    first: str | None
    handoffs: tuple[Handoff, ...]
    unknown: tuple[Stretch, ...]
    held: NDArray[np.intp]
    rss_dbm: Floats


@dataclass(frozen=True, slots=True)
class HandoffMap:
    """`up` is towards rising positions. `failures` has the holes that each access point would open.

    `unused` are held in neither direction. `perhaps_unused` are not either, but their signal is
    partly unknown. `doubtful` is where only numbers that may be far off give coverage, and
    `doubtful_double` where it takes such a number to say that any one access point may fail.
    """

    signal: Signal
    threshold_dbm: float
    sensitivity_dbm: float
    up: Journey
    down: Journey
    holes: Holes
    failures: dict[str, Holes]
    unused: tuple[str, ...]
    perhaps_unused: tuple[str, ...]
    doubtful: tuple[Stretch, ...]
    doubtful_double: tuple[Stretch, ...]

    @property
    def critical(self) -> tuple[str, ...]:
        """The access points whose failure is known to open a hole, or to make one silent."""
        return tuple(
            name
            for name, holes in self.failures.items()
            if holes.under_threshold or holes.under_sensitivity
        )


def check_levels(threshold_dbm: float, sensitivity_dbm: float) -> None:
    if not -math.inf < sensitivity_dbm <= threshold_dbm < math.inf:
        raise PlanError(
            f"the threshold is {threshold_dbm:g} dBm and the sensitivity {sensitivity_dbm:g} dBm, "
            "so a train would lose its access point before it looked for another. "
            "Give a threshold at or above the sensitivity."
        )


def map_handoffs(
    signal: Signal, threshold_dbm: float = THRESHOLD_DBM, sensitivity_dbm: float = SENSITIVITY_DBM
) -> HandoffMap:
    """Find where a train hands off in each direction, and where the signal has holes."""
    check_levels(threshold_dbm, sensitivity_dbm)
    if signal.position_m.size < 2 or not signal.names:
        raise PlanError(
            f"{signal.source}: a handoff map needs an access point's signal at two positions or "
            "more. Give a column of positions, and one of dBm for each access point."
        )
    up, down = (_journey(signal, step, threshold_dbm, sensitivity_dbm) for step in (1, -1))
    idle = np.setdiff1d(np.arange(len(signal.names)), np.union1d(up.held, down.held))
    partly_unknown = np.asarray(np.isnan(signal.rss_dbm).any(axis=1))
    return HandoffMap(
        signal,
        threshold_dbm,
        sensitivity_dbm,
        up,
        down,
        find_holes(signal, threshold_dbm, sensitivity_dbm),
        find_failures(signal, threshold_dbm, sensitivity_dbm),
        tuple(signal.names[row] for row in idle if not partly_unknown[row]),
        tuple(signal.names[row] for row in idle if partly_unknown[row]),
        in_doubt(signal, threshold_dbm, 1),
        in_doubt(signal, threshold_dbm, 2),
    )


def _journey(signal: Signal, step: int, threshold_dbm: float, sensitivity_dbm: float) -> Journey:
    """`step` is 1 up the line and -1 down it. Until the end, arrays are in the order of travel."""
    rss_dbm, doubtful = signal.rss_dbm[:, ::step], doubts(signal)[:, ::step]
    position_m = signal.position_m[::step]
    along_m, unknown = step * position_m, np.isnan(rss_dbm)
    place_m = _places_m(along_m, rss_dbm)
    by_name = np.argsort(signal.names)  # so that a tie does not hang on the order of the file
    held = _follow(along_m, place_m[by_name], rss_dbm[by_name], threshold_dbm, sensitivity_dbm)
    held = np.where(held == NOBODY, NOBODY, by_name[held])

    handoffs = []
    for at in np.flatnonzero((held[1:] != held[:-1]) & (held[:-1] != NOBODY)) + 1:
        old, new = held[at - 1], held[at]
        distance_m = np.abs(place_m - along_m[at])
        rival = unknown[:, at] & ~(distance_m > distance_m[new])
        handoffs.append(
            Handoff(
                float(position_m[at]),
                signal.names[old],
                signal.names[new],
                uncertain=bool(rival.any() or unknown[[old, new], at - 1 : at + 1].any()),
                doubtful=bool(doubtful[[old, new], at].any()),
            )
        )
    joined = held != NOBODY
    nothing_dbm = np.where(unknown.any(axis=0), np.nan, -np.inf)
    held_dbm = np.where(joined, rss_dbm[held, np.arange(held.size)], nothing_dbm)[::step]
    return Journey(
        signal.names[held[joined][0]] if joined.any() else None,
        tuple(handoffs),
        stretches(signal.position_m, np.isnan(held_dbm)),
        held[::step],
        held_dbm,
    )


def _follow(
    along_m: Floats, place_m: Floats, rss_dbm: Floats, threshold_dbm: float, sensitivity_dbm: float
) -> NDArray[np.intp]:
    heard_dbm = np.where(rss_dbm >= sensitivity_dbm, rss_dbm, -np.inf)
    best, best_dbm = heard_dbm.argmax(axis=0), heard_dbm.max(axis=0)
    good = rss_dbm >= threshold_dbm
    lost_until_m = np.array(
        [_lost_until_m(along_m, *pair) for pair in zip(rss_dbm, good, strict=True)]
    )
    held = np.empty(along_m.size, np.intp)
    row = _unknown_first(place_m, rss_dbm, good)
    for at in range(along_m.size):
        if row == NOBODY or rss_dbm[row, at] < threshold_dbm:
            if best_dbm[at] > (-np.inf if row == NOBODY else heard_dbm[row, at]):
                row = best[at]
        elif lost_until_m[row, at] > -np.inf:
            # Unknown signal alone forces nothing. But no train would still hold this access point
            # beside the next one, with no sign that it comes back.
            ahead = good[:, at] & (place_m > place_m[row]) & (place_m <= lost_until_m[row, at])
            if ahead.any():
                row = int(np.where(ahead, heard_dbm[:, at], -np.inf).argmax())
        held[at] = row
    return held


def _places_m(along_m: Floats, rss_dbm: Floats) -> Floats:
    """Roughly where each access point stands, which a survey does not say: its power's centre."""
    power_mw = np.nan_to_num(10 ** (rss_dbm / 10))
    with np.errstate(invalid="ignore"):
        return np.asarray(power_mw @ along_m / power_mw.sum(axis=1))


def _lost_until_m(along_m: Floats, row_dbm: Floats, good: Mask) -> Floats:
    """In each unknown stretch that good signal does not follow, where it ends."""
    until_m = np.full(along_m.size, -np.inf)
    for first, past in runs(np.isnan(row_dbm)):
        if not good[past : past + 1].any():
            until_m[first:past] = along_m[past - 1]
    return until_m


def _unknown_first(place_m: Floats, rss_dbm: Floats, good: Mask) -> int:
    """The first access point, if the train starts in the unknown stretch round its antenna.

    The strongest that is known would be its neighbour, and it would look as if it were never used.
    """
    row = int(np.where(np.isnan(place_m), np.inf, place_m).argmin())
    known_from = int(np.isnan(rss_dbm[row]).argmin())
    return row if known_from > 0 and good[row, known_from] else NOBODY
