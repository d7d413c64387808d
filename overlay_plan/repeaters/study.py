"""The chance of a connection over many rounds: overall, along the line and for each relay."""

import math
from dataclasses import dataclass, replace

import numpy as np

from overlay_plan.line.model import Floats
from overlay_plan.progress import Progress
from overlay_plan.repeaters import intervals
from overlay_plan.repeaters.intervals import Estimate
from overlay_plan.repeaters.rounds import Stretches, connected, cover, draws
from overlay_plan.repeaters.scenario import ROUNDS, RandomLine, check_run

_POINTS_MAX = 1_000
_POINTS_PER_HOLE = 21
# Along the line, the relays are told apart as none, one, two and more.
_KINDS = 4


@dataclass(frozen=True, slots=True)
class RelayStep:
    """What allowing `relays` relays gives, over allowing one fewer."""

    relays: int
    online: Estimate
    added: Estimate
    share_of_gain: float  # of all that relays add


@dataclass(frozen=True, slots=True)
class Along:
    """Chances at each of `km`: with no relay, at most one, at most two, and all allowed."""

    km: Floats
    direct: Floats
    one_relay: Floats
    two_relays: Floats
    relayed: Floats
    relayed_low: Floats
    relayed_high: Floats


@dataclass(frozen=True, slots=True)
class Hole:
    """The track that a failed base or a weak radio takes out of a base's usual range."""

    stretches_km: tuple[tuple[float, float], ...]
    length_km: float
    online: Estimate
    least: Estimate
    least_at_km: float


@dataclass(frozen=True, slots=True)
class RepeaterStudy:
    """Chances are from 0 to 1, and `online_relayed` includes `online_direct`."""

    online_direct: Estimate
    online_relayed: Estimate
    by_relays: tuple[RelayStep, ...]  # from one relay to the most that any round used
    # The share by which the bases' range would have to grow, to do as well with no relay.
    range_gain: Estimate | None
    along: Along
    hole: Hole | None


def study_repeaters(
    line: RandomLine, *, rounds: int = ROUNDS, seed: int = 0, progress: Progress | None = None
) -> RepeaterStudy:
    """Places the trains `rounds` times, and measures which track reaches a base each time."""
    check_run([line], rounds, seed)
    tally = _Tally(line)
    for draw in draws(line, rounds, seed):
        tally.add(connected(line, draw))
        if progress:
            progress(tally.rounds / rounds)
    online, added = (
        [intervals.from_sums(total, squares, rounds) for total, squares in sums.T]
        for sums in (tally.online, tally.added)
    )
    if not line.range_spread:  # then nothing about a direct link is left to chance
        online[0] = Estimate(*[online[0].mean] * 3)
    online = [replace(one, low=max(one.low, min(online[0].low, one.mean))) for one in online]
    most = int(np.flatnonzero([step.mean for step in added]).max(initial=0))
    gain = sum(step.mean for step in added[1:])
    steps = (RelayStep(n, online[n], added[n], added[n].mean / gain) for n in range(1, most + 1))
    relayed = online[-1] if line.trains and line.radio.relays_max != 0 else online[0]
    along = tally.along()
    return RepeaterStudy(
        online[0],
        relayed,
        tuple(steps),
        _range_gain(line, online[0].mean, relayed),
        along,
        tally.hole(along),
    )


class _Tally:
    def __init__(self, line: RandomLine) -> None:
        self._line = line
        self._hole = _lost_track(line)
        self._km = _points(line, self._hole)
        # A point of a grid is its step's middle, and the line's end is just inside the line.
        middles_km = self._km + (line.grid_km or 0) / 2
        self._probes_km = np.minimum(middles_km, np.nextafter(line.span_km, 0))
        self._changes = np.zeros((_KINDS, len(self._km) + 1))
        self._in_hole_km: list[Floats] = []
        self.rounds = 0
        # For each number of relays, the sum of the rounds' shares, and the sum of their squares.
        self.online = np.zeros((2, line.trains + 1))
        self.added = np.zeros((2, line.trains + 1))

    def add(self, batch: Stretches) -> None:
        self.rounds += batch.rounds
        shares = np.zeros((batch.rounds, self._line.trains + 1))
        lengths_km = batch.end_km - batch.start_km
        np.add.at(shares, (batch.round, batch.relays), lengths_km / self._line.span_km)
        for sums, values in ((self.added, shares), (self.online, shares.cumsum(axis=1))):
            sums += values.sum(axis=0), np.square(values).sum(axis=0)
        kind = np.minimum(batch.relays, _KINDS - 1)
        for ends_km, change in ((batch.start_km, 1.0), (batch.end_km, -1.0)):
            np.add.at(self._changes, (kind, self._probes_km.searchsorted(ends_km)), change)
        if len(self._hole):
            inside_km = self._hole_before(batch.end_km) - self._hole_before(batch.start_km)
            self._in_hole_km.append(batch.sum_by_round(inside_km))

    def _hole_before(self, km: Floats) -> Floats:
        totals_km = np.r_[0, np.diff(self._hole).cumsum()]
        return np.asarray(np.interp(km, self._hole.ravel(), totals_km.repeat(2)[1:-1]))

    def along(self) -> Along:
        direct, one, two, relayed = self._changes.cumsum(1).cumsum(0)[:, :-1] / self.rounds
        return Along(self._km, direct, one, two, relayed, *intervals.wilson(relayed, self.rounds))

    def hole(self, along: Along) -> Hole | None:
        if not len(self._hole):
            return None
        length_km = float(np.diff(self._hole).sum())
        inside = self._hole.ravel().searchsorted(self._probes_km, "right") % 2 == 1
        at = np.where(inside, along.relayed, np.inf).argmin()
        least = (along.relayed[at], along.relayed_low[at], along.relayed_high[at])
        return Hole(
            tuple((start_km, end_km) for start_km, end_km in self._hole.round(6).tolist()),
            round(length_km, 6),
            intervals.from_rounds(np.concatenate(self._in_hole_km) / length_km),
            Estimate(*map(float, least)),
            float(along.km[at]),
        )


def _lost_track(line: RandomLine) -> Floats:
    """A row of start and end for each stretch that only the faults put out of a base's range."""
    usual_km, working_km = line.radio.bases_km, line.working_km
    lost = np.repeat(np.array([0, 1], np.int16), [len(working_km), len(usual_km)])[None]
    range_km = line.radio.base_range_km * np.where(lost, 1, line.weak_radio)
    track = cover(line, np.array([[*working_km, *usual_km]]), range_km, lost)
    # Less than a millimetre is rounding, where two ranges just meet.
    wanted = (track.relays == 1) & (track.end_km - track.start_km > 1e-6)
    return np.asarray(np.column_stack([track.start_km, track.end_km])[wanted])


def _points(line: RandomLine, hole: Floats) -> Floats:
    """Round numbers of km, and more in a hole that these would pass over."""
    if line.grid_km is not None:
        return np.arange(line.grid_points, dtype=float) * line.grid_km
    decade_km = 10.0 ** math.floor(math.log10(line.length_km / _POINTS_MAX))
    step_km = next(
        n * decade_km for n in (1, 2, 5, 10, 20) if line.length_km <= n * decade_km * _POINTS_MAX
    )
    points_km = [np.arange(0, line.length_km, step_km), np.array([line.length_km])]
    for start_km, end_km in hole:
        if end_km - start_km < _POINTS_PER_HOLE * step_km:
            points_km.append(np.linspace(start_km, end_km, _POINTS_PER_HOLE + 2)[1:-1])
    return np.unique(np.concatenate(points_km).round(9))


def _range_gain(line: RandomLine, direct: float, relayed: Estimate) -> Estimate | None:
    """None where no base reaches the line."""
    if not direct:
        return None
    bases_km = np.sort(line.working_km)
    # Each base serves the track that is nearer to it than to any other.
    borders_km = np.r_[0, (bases_km[1:] + bases_km[:-1]) / 2, line.span_km].clip(0, line.span_km)
    first_km, last_km = borders_km[:-1] - bases_km, borders_km[1:] - bases_km
    # The share in range is linear between the ranges at which a base meets a border.
    ranges_km = np.unique(np.abs(np.r_[0, first_km, last_km]))[:, None]
    served_km = last_km.clip(-ranges_km, ranges_km) - first_km.clip(-ranges_km, ranges_km)
    shares = (served_km.sum(axis=1) / line.span_km).round(12)
    # Below these ranges nothing is covered, and above them nothing more.
    rising = slice(np.flatnonzero(shares == 0)[-1], int(shares.argmax()) + 1)
    chances = [direct, relayed.mean, relayed.low, relayed.high]
    now_km, *needed_km = np.interp(chances, shares[rising], ranges_km[rising, 0])
    return Estimate(
        *(max(round(float(km / now_km) - 1, intervals.DIGITS), 0.0) for km in needed_km)
    )
