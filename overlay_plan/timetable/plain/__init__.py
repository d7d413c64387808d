"""A timetable from a plain table: a row or a column for each train, or a row for each call."""

import math
import os
from collections import Counter
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from overlay_common.table.cells import quote
from overlay_common.text import FileName
from overlay_plan.errors import PlanError
from overlay_plan.timetable import runs
from overlay_plan.timetable.model import Places, Station, Timetable, Trip, clock
from overlay_plan.timetable.plain.forms import Call, Train, read_table
from overlay_plan.timetable.runs import DAY_S

SAMPLE = Path(__file__).with_name("sample.csv")
LENGTH_KM_MAX = 20_000
# From one time to the next. A longer step is taken for a slip, unless its day is written.
OVERNIGHT_S_MAX = 12 * 3600
SAME_DAY_S_MAX = 20 * 3600
_TURNING = "Trains that turn back (if a name stands for several trains, give each its own)"
_DOUBTFUL = (
    "Trains that fit both directions, read as the shorter run (write a later day as 8:00 +1)"
)


def load_timetable(path: FileName) -> Timetable:
    """Read a CSV timetable, with a row for each train or for each call. Raises PlanError."""
    source = os.fspath(path)
    trains, stations, notes = read_table(path)
    runs.check_size(source, len(trains), 0)
    first, last = min(stations), max(stations)
    if first < 0 or last > LENGTH_KM_MAX:
        raise PlanError(
            f"{source}: a station is at km {first if first < 0 else last:g}. Give positions "
            f"from 0 to {LENGTH_KM_MAX:,} km, or name their unit in the header."
        )
    trips, unusable, doubtful = [], [], []
    for train in trains:
        orders = _orders(train)
        if orders and (trip := _trip(source, train.name, orders[0])):
            trips.append(trip)
            if len(orders) > 1 and _duration_s(orders[1]) < 2 * _duration_s(orders[0]):
                doubtful.append(train.name)
        else:
            unusable.append(train.name)
    if not trips:
        raise PlanError(f"{source}: no train has times at two stations. Give at least one.")
    names = Counter(trip.name for trip in trips)
    trips = [
        replace(trip, name=f"{trip.name} {clock(trip.start_s)}") if names[trip.name] > 1 else trip
        for trip in trips
    ]
    named = [Station(stations[km] or f"km {km:g}", km) for km in sorted(stations)]
    return Timetable(
        source,
        last - first,
        tuple(sorted(trips, key=lambda trip: (trip.start_s, trip.name))),
        tuple(named),
        (
            f"The table's own km are used: {named[0].name} is at km {first:g}, and "
            f"{named[-1].name} at km {last:g}.",
            *notes,
            *runs.counted("Trains left out, as they lack times at two stations", unusable),
            *runs.counted(_TURNING, [trip.name for trip in trips if _turns_back(trip)]),
            *runs.counted(_DOUBTFUL, doubtful),
            *runs.speed_notes(trips),
        ),
        first_km=first,
    )


def _turns_back(trip: Trip) -> bool:
    steps_km = np.diff(trip.knots.km).round(6)
    return bool(steps_km.min() < 0 < steps_km.max())


def _orders(train: Train) -> list[list[Call]]:
    """The orders in which it may make its calls, the likelier first. None with one station."""
    stays = [list(calls) for _, calls in groupby(train.calls, key=lambda call: call.km)]
    if len(stays) < 2:
        return []
    for stay in stays:  # read from right to left, the departure may stand first
        if _step_s(stay[-1], stay[0]) < _step_s(stay[0], stay[-1]):
            stay.reverse()
    ways = [stays] if train.in_order else [stays, stays[::-1]]
    return sorted(([call for stay in way for call in stay] for way in ways), key=_unlikeliness)


def _trip(source: str, name: str, calls: list[Call]) -> Trip | None:
    times_s = [calls[0].time_s]
    for before, call in pairwise(calls):
        if _is_slip(before, call):
            raise PlanError(
                f"{source}: line {call.line}: train {quote(name)} is at km {call.km:g} at "
                f"{clock(call.time_s)}, but before that at km {before.km:g} at "
                f"{clock(before.time_s)}. Correct the time or the stations' order; for a later "
                "day, count on past 24:00."
            )
        times_s.append(times_s[-1] + _step_s(before, call))
    if times_s[-1] > runs.DAYS_MAX * DAY_S:
        raise PlanError(
            f"{source}: line {calls[-1].line}: train {quote(name)} runs for more than the "
            f"limit of {runs.DAYS_MAX} days. Check the order of its times."
        )
    km = np.array([call.km for call in calls])
    calls_km = np.concatenate([[0], np.cumsum(np.abs(np.diff(km)))])
    times, run_km = runs.timed_knots(calls_km.tolist(), times_s)
    if len(times) < 2:
        return None
    ends = np.repeat(np.flatnonzero(np.diff(km, prepend=math.inf)), 2)[1:-1]
    return runs.make_trip(name, times, run_km, calls_km[ends], Places.on_main(km[ends]))


def _step_s(before: Call, after: Call) -> float:
    step_s = after.time_s - before.time_s
    if step_s >= 0:
        return step_s
    # Whoever counts on past 24:00 does not start again from 0.
    return DAY_S - step_s if before.time_s >= DAY_S else DAY_S + step_s


def _is_slip(before: Call, after: Call) -> bool:
    if after.time_s < before.time_s:
        return _step_s(before, after) > OVERNIGHT_S_MAX
    return after.time_s < DAY_S and _step_s(before, after) > SAME_DAY_S_MAX


def _unlikeliness(calls: list[Call]) -> tuple[int, float]:
    """Read the wrong way round, a train goes back in time at every step, and so takes days."""
    slips = sum(_is_slip(*pair) for pair in pairwise(calls))
    return slips, 0 if slips else _duration_s(calls)


def _duration_s(calls: list[Call]) -> float:
    return sum(_step_s(*pair) for pair in pairwise(calls))
