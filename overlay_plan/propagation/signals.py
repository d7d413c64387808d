"""Signal along a line: what a solver returns, and what predictions and surveys have in common."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from overlay_plan.line.chainage import Chainage
from overlay_plan.line.model import Floats

AVERAGE_WAVELENGTHS = 40


@dataclass(frozen=True, slots=True)
class Solution:
    """One access point by one method: a row for each receiver, and a column for each position.

    The power is at the antenna's terminals, before `Receiver.loss_db`, and is not averaged. It is
    NaN where the method is not valid, and minus infinity where it is valid and nothing arrives.
    `doubtful` marks the positions whose number may be far off. `notes` say why, in sentences.
    A solver that joins several methods names that of each position in `method`.
    """

    rss_dbm: Floats
    doubtful: NDArray[np.bool_]
    notes: tuple[str, ...] = ()
    method: NDArray[np.object_] | None = None


@dataclass(frozen=True, slots=True)
class Signal:
    """A prediction or a survey: a row for each access point, and a column for each position.

    Positions rise. NaN is unknown, and minus infinity is known not to be heard. A survey has no
    `doubtful`, which is how it is told from a prediction. A hybrid prediction has `methods`: for
    each name, the method that gave the number at each position, or "" where none did.
    """

    source: str
    position_m: Floats
    names: tuple[str, ...]
    rss_dbm: Floats
    doubtful: NDArray[np.bool_] | None = None
    notes: tuple[str, ...] = ()
    methods: Mapping[str, NDArray[np.object_]] = field(default_factory=dict)
    # By name, the most that the signal can be where it is unknown. Infinity is no limit.
    ceilings_dbm: Mapping[str, Floats] = field(default_factory=dict)
    chainage: Chainage | None = None  # for showing positions, which count from the line's start
    unsurveyed: NDArray[np.bool_] | None = None  # where a survey's silence proves nothing


def only(signal: Signal, rows: Iterable[int]) -> Signal:
    """The signal of the access points of these rows."""
    kept = list(rows)
    return replace(
        signal,
        names=tuple(signal.names[row] for row in kept),
        rss_dbm=signal.rss_dbm[kept],
        doubtful=None if signal.doubtful is None else signal.doubtful[kept],
    )


def at_most_dbm(signal: Signal) -> Floats:
    """The signal where it is known, and elsewhere the most that it can be."""
    no_limit = np.full(signal.position_m.size, np.inf)
    ceilings_dbm = [signal.ceilings_dbm.get(name, no_limit) for name in signal.names]
    return np.where(
        np.isnan(signal.rss_dbm), np.reshape(ceilings_dbm, signal.rss_dbm.shape), signal.rss_dbm
    )


def average(position_m: Floats, rss_dbm: Floats, window_m: float) -> Floats:
    """The mean power in a window round each position, along the last axis. NaN stays NaN."""
    known = ~np.isnan(rss_dbm)
    power_mw = np.where(known, 10 ** (rss_dbm / 10), 0.0)
    first = np.searchsorted(position_m, position_m - window_m / 2, "left")
    past = np.searchsorted(position_m, position_m + window_m / 2, "right")
    # Not a running sum, in which the power near the antenna would swamp that 150 dB down.
    edges = np.column_stack([first, past]).ravel()

    def sums(values: Floats) -> Floats:
        padded = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        return np.add.reduceat(padded, edges, axis=-1)[..., ::2]

    with np.errstate(divide="ignore", invalid="ignore"):
        mean_dbm = 10 * np.log10(sums(power_mw) / sums(known.astype(float)))
    return np.where(known, mean_dbm, np.nan)
