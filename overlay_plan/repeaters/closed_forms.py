"""The chance of a connection `past_km` beyond the edge of a lone base's range, by formula.

They hold where the base covers a train's range of track behind its edge, and no other base helps.
"""

from dataclasses import dataclass

import numpy as np

from overlay_plan.line.model import Floats
from overlay_plan.repeaters.scenario import RandomLine

_POINTS = 201


@dataclass(frozen=True, slots=True)
class ClosedForms:
    """Chances with at most one relay and at most two, for each of `past_edge_km`."""

    past_edge_km: Floats
    one_relay: Floats
    two_relays: Floats
    two_relays_paper: Floats
    paper_error_max: float  # the paper's form less the exact one, where they are furthest apart
    paper_error_at_km: float
    one_relay_gain_km: float  # the track that one relay adds at each edge, on average


def one_relay(past_km: Floats, length_km: float, trains: int, range_km: float) -> Floats:
    """Exact: some train must stand in the last `range_km - past_km` of the base's range."""
    return 1 - (1 - np.maximum(range_km - past_km, 0) / length_km) ** trains


def two_relays_paper(past_km: Floats, length_km: float, trains: int, range_km: float) -> Floats:
    """An approximation, with two errors that partly cancel.

    It takes pairs of trains as independent, and counts only one of the two orders of each pair.
    """
    side_km = np.maximum(np.minimum(past_km, 2 * range_km - past_km), 0)
    no_pair = (1 - side_km**2 / (2 * length_km**2)) ** (trains * (trains - 1) / 2)
    no_single = 1 - one_relay(past_km, length_km, trains, range_km)
    return np.asarray(1 - no_single * no_pair)


def two_relays(past_km: Floats, length_km: float, trains: int, range_km: float) -> Floats:
    """Exact, by the place of the last train within the base's range.

    It fails if no train is in the last `window` of that range. It fails too if the last one is in
    the `short` part of the window, which needs a second relay, and none stands where that must.
    The track behind the edge and beyond it that must then be empty always adds up to the window.
    """
    window = np.clip(2 * range_km - past_km, 0, range_km) / length_km
    short = np.minimum(past_km / length_km, window)
    no_second = trains * short * (1 - window) ** max(trains - 1, 0)
    return np.asarray(1 - (1 - window) ** trains - no_second)


def closed_forms(line: RandomLine) -> ClosedForms | None:
    """None where a base covers less track than a hop, or the line is shorter than three hops."""
    length_km, trains, range_km = line.length_km, line.trains, line.radio.train_range_km
    if not 0 < range_km <= min(length_km / 3, 2 * line.radio.base_range_km):
        return None
    past_km = np.linspace(0, 2 * range_km, _POINTS)
    one, two, paper = (
        form(past_km, length_km, trains, range_km)
        for form in (one_relay, two_relays, two_relays_paper)
    )
    worst = np.abs(paper - two).argmax()
    missed_km = length_km / (trains + 1) * (1 - (1 - range_km / length_km) ** (trains + 1))
    error = float(paper[worst] - two[worst])
    return ClosedForms(past_km, one, two, paper, error, float(past_km[worst]), range_km - missed_km)
