"""How far two predictions or surveys are apart: the mean of the absolute difference in dB."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from overlay_common.table.cells import quote
from overlay_plan.errors import PlanError
from overlay_plan.line.model import Floats
from overlay_plan.propagation.signals import Signal, average
from overlay_plan.survey.readings import resample

OVERLAP_SHARE_MIN = 0.5


@dataclass(frozen=True, slots=True)
class Deviation:
    """`bias_db` is the first less the second. The figures are NaN where `points` is 0."""

    deviation_db: float
    bias_db: float
    largest_db: float
    points: int
    only_first_heard: int
    only_second_heard: int


@dataclass(frozen=True, slots=True)
class Pair:
    """One access point in both, at common positions."""

    names: tuple[str, str]
    position_m: Floats
    first_dbm: Floats
    second_dbm: Floats
    deviation: Deviation


@dataclass(frozen=True, slots=True)
class Comparison:
    overall: Deviation
    pairs: tuple[Pair, ...]
    notes: tuple[str, ...]


def compare_signals(
    first: Signal,
    second: Signal,
    *,
    from_m: float = -math.inf,
    to_m: float = math.inf,
    window_m: float | None = None,
    floor_dbm: float = -math.inf,
    pairs: Sequence[tuple[str, str]] = (),
) -> Comparison:
    """Compare two signals, at the positions of the sparser one.

    Below `floor_dbm`, a signal counts as not heard.
    """
    if from_m > to_m:
        raise PlanError(f"--from-m {from_m:g} is beyond --to-m {to_m:g}. Swap them.")
    notes = [f"{signal.source}: {note}" for signal in (first, second) for note in signal.notes]
    found = []
    for names in pairs or _match(first, second, notes):
        tracks = []
        for signal, name in zip((first, second), names, strict=True):
            tracks.append(_track(signal, name, window_m))
            if signal.doubtful is not None:
                marks = np.broadcast_to(signal.doubtful, signal.rss_dbm.shape)
                doubtful_m = signal.position_m[marks[signal.names.index(name)]]
                if ((doubtful_m >= from_m) & (doubtful_m <= to_m)).any():
                    notes.append(f"{signal.source}: doubtful values are included.")
        position_m = _common_positions(tracks[0][0], tracks[1][0], from_m, to_m)
        both = np.array([resample(*track, position_m) for track in tracks])
        both[both < floor_dbm] = -np.inf
        found.append(Pair(names, position_m, both[0], both[1], deviation(both[0], both[1])))
        wanted_m = (own_m[(own_m >= from_m) & (own_m <= to_m)] for own_m, _ in tracks)
        notes += _overlap_notes(found[-1], *wanted_m)
    overall = deviation(
        np.concatenate([pair.first_dbm for pair in found]),
        np.concatenate([pair.second_dbm for pair in found]),
    )
    if not overall.points:
        spans = (
            f"{s.source} runs from {s.position_m[0]:g} to {s.position_m[-1]:g} m"
            for s in (first, second)
        )
        raise PlanError(
            f"there is no position at which both have a signal: {', and '.join(spans)}. "
            "Check their units, and --from-m, --to-m and --floor-dbm."
        )
    return Comparison(overall, tuple(found), tuple(dict.fromkeys(notes)))


def _overlap_notes(pair: Pair, first_m: Floats, second_m: Floats) -> list[str]:
    """A figure from a corner of the two signals says little of the rest."""
    name, figures = quote(pair.names[0]), pair.deviation
    if not figures.points:
        return [f"{name}: there is no position at which both have a signal."]
    notes = []
    shorter_m = min(np.ptp(first_m), np.ptp(second_m)) if first_m.size and second_m.size else 0
    if np.ptp(pair.position_m) < OVERLAP_SHARE_MIN * shorter_m:
        notes.append(
            f"{name}: the two overlap only from {pair.position_m[0]:g} to {pair.position_m[-1]:g} "
            "m, which is under half of either. Check their units and origins."
        )
    if (alone := figures.only_first_heard + figures.only_second_heard) > figures.points:
        notes.append(
            f"{name}: at {alone:,} positions only one of the two is heard. The figures leave "
            "those out, so the two differ by more."
        )
    return notes


def deviation(first_dbm: Floats, second_dbm: Floats) -> Deviation:
    both = np.isfinite(first_dbm) & np.isfinite(second_dbm)
    apart_db = first_dbm[both] - second_dbm[both] if both.any() else np.array([np.nan])
    return Deviation(
        deviation_db=float(np.abs(apart_db).mean()),
        bias_db=float(apart_db.mean()),
        largest_db=float(np.abs(apart_db).max()),
        points=int(both.sum()),
        only_first_heard=int((np.isfinite(first_dbm) & np.isneginf(second_dbm)).sum()),
        only_second_heard=int((np.isneginf(first_dbm) & np.isfinite(second_dbm)).sum()),
    )


def _match(first: Signal, second: Signal, notes: list[str]) -> list[tuple[str, str]]:
    """By name; failing that, "AP-1" is "ap1"."""

    def key(name: str) -> str:
        return "".join(filter(str.isalnum, name.casefold()))

    if len(first.names) == len(second.names) == 1:
        both = first.names[0], second.names[0]
        if len({key(name) for name in both} - {"signal"}) > 1:
            notes.append(f"{_listing(both)} differ in name, and are taken for one access point.")
        return [both]

    free = [name for name in second.names if name not in first.names]
    pairs = []
    for name in first.names:
        alike = [other for other in free if key(other) == key(name)]
        if name in second.names:
            pairs.append((name, name))
        elif len(alike) == 1:
            pairs.append((name, free.pop(free.index(alike[0]))))
    if not pairs:
        raise PlanError(
            f"no access point is in both: {first.source} has {_listing(first.names)}, and "
            f"{second.source} has {_listing(second.names)}. Match them with --pair NAME NAME."
        )
    for side, signal in enumerate((first, second)):
        paired = {pair[side] for pair in pairs}
        if alone := [name for name in signal.names if name not in paired]:
            notes.append(f"Only in {signal.source}, and left out: {_listing(alone)}.")
    return pairs


def _listing(names: Sequence[str]) -> str:
    return ", ".join(map(quote, names[:10])) + ", ..." * (len(names) > 10)


def _track(signal: Signal, name: str, window_m: float | None) -> tuple[Floats, Floats]:
    """The positions at which an access point's signal is known, and the signal."""
    if name not in signal.names:
        raise PlanError(
            f"{signal.source}: no access point is called {quote(name)}. "
            f"Give one of {_listing(signal.names)}."
        )
    rss_dbm = signal.rss_dbm[signal.names.index(name)]
    known = ~np.isnan(rss_dbm)
    position_m, rss_dbm = signal.position_m[known], rss_dbm[known]
    if window_m is not None and (heard := np.isfinite(rss_dbm)).any():
        rss_dbm[heard] = average(position_m[heard], rss_dbm[heard], window_m)
    return position_m, rss_dbm


def _common_positions(first_m: Floats, second_m: Floats, from_m: float, to_m: float) -> Floats:
    if not (first_m.size and second_m.size):
        return np.empty(0)
    start_m, end_m = max(from_m, first_m[0], second_m[0]), min(to_m, first_m[-1], second_m[-1])
    inside = [own_m[(own_m >= start_m) & (own_m <= end_m)] for own_m in (first_m, second_m)]
    # The sum breaks a tie, so that the order of the two files changes nothing.
    return min(inside, key=lambda own_m: (own_m.size or math.inf, float(own_m.sum())))
