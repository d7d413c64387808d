"""From the times at a train's calls to a trip. Feeds and plain tables share this."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from overlay_common.table.cells import quote, tidy
from overlay_plan.errors import PlanError
from overlay_plan.timetable.model import MAIN, Floats, Places, Trip, clock

DAY_S = 86_400
DAYS_MAX = 10  # the longest railway journeys take about a week
ROUNDING_S = 60
TRIPS_MAX = 20_000
KNOTS_MAX = 4_000_000
SPEED_KMH_MAX = 450  # above any train in service

_CLOCK = re.compile(
    r"(\d{1,3})[:.h]([0-5]\d)(?:[:.]([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m?\.?)?(?: ?\(?\+(\d)\)?)?"
)


@lru_cache(maxsize=1 << 17)
def parse_clock(cell: str) -> float | None:
    """Seconds from midnight, for 6:05, 06:05:30, 25:10, 6.05, 6:05 pm or 1:10 +1."""
    if not (match := _CLOCK.fullmatch(tidy(cell))):
        return None
    hours, minutes, seconds, half, days = match.groups("")
    if half and int(hours) > 12:
        return None
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    time_s = (hour + 24 * int(days or 0)) * 3600 + int(minutes) * 60
    return time_s + float(seconds.replace(",", ".") or 0) if time_s < DAYS_MAX * DAY_S else None


def check_size(source: str, trips: int, knots: int) -> None:
    for count, limit, what in ((trips, TRIPS_MAX, "trips"), (knots, KNOTS_MAX, "times")):
        if count > limit:
            raise PlanError(
                f"{source}: the day has more than the limit of {limit:,} {what}. "
                "Give the trains of one line, and check any headways."
            )


def timed_knots(calls_km: Sequence[float], times_s: Sequence[float]) -> tuple[Floats, Floats]:
    """The times and the km run that make a motion. NaN is a time that is not known.

    Timetables round to minutes, so that two stations may have one time. The train then passes
    one of them by distance, as it does those with no time. It never passes one where it stays.
    """
    calls = [call for call in zip(times_s, calls_km, strict=True) if not math.isnan(call[0])]
    knots: list[tuple[float, float]] = []
    for (time_s, km), (next_s, next_km) in pairwise(calls + calls[-1:]):
        if not knots or time_s > knots[-1][0]:
            knots.append((time_s, km))
        elif time_s == knots[-1][0] < next_s and knots[-1][1] != km == next_km:
            if len(knots) > 1 and knots[-2][1] != knots[-1][1]:
                knots[-1] = time_s, km
            else:  # it stayed at the last one too, so the ride comes out of this stay
                knots.append((min(time_s + ROUNDING_S, (time_s + next_s) / 2), km))
    if len(knots) > 1:
        knots[-1] = knots[-1][0], calls[-1][1]
    times, run_km = np.array(knots).reshape(-1, 2).T
    return times, run_km


def make_trip(name: str, times_s: Floats, run_km: Floats, way_km: Floats, way: Places) -> Trip:
    """A trip that has run `run_km` at `times_s`, along stretches whose ends are in `way`."""
    lengths_km = way_km[1::2] - way_km[::2]
    along_km = way.along_km
    signs = np.sign(along_km[1::2] - along_km[::2])
    # Where the way turns back or changes branch, both stretches need a knot.
    breaks = 1 + np.flatnonzero(
        (way.branch[1:-1:2] != way.branch[2::2])
        | (along_km[1:-1:2] != along_km[2::2])
        | (signs[:-1] != signs[1:])
    )
    breaks = breaks[(way_km[2 * breaks] >= run_km[0]) & (way_km[2 * breaks] < run_km[-1])]
    breaks_km = way_km[2 * breaks]
    before = np.searchsorted(run_km, breaks_km, side="right") - 1
    part = (breaks_km - run_km[before]) / (run_km[before + 1] - run_km[before])
    breaks_s = times_s[before] + part * (times_s[before + 1] - times_s[before])
    own = np.minimum(np.searchsorted(way_km[1::2], run_km), len(lengths_km) - 1)
    stretch = np.concatenate([own, breaks - 1, breaks])
    all_s = np.concatenate([times_s, breaks_s, breaks_s])
    all_km = np.concatenate([run_km, breaks_km, breaks_km])
    order = np.lexsort((all_s, stretch))
    stretch, all_s, all_km = stretch[order], all_s[order], all_km[order]
    share = (all_km - way_km[2 * stretch]) / np.maximum(lengths_km[stretch], 1e-12)
    start, end = way[2 * stretch], way[2 * stretch + 1]
    knots = Places(
        (1 - share) * start.km + share * end.km,
        start.branch,
        (1 - share) * start.out_km + share * end.out_km,
    )
    on_main = signs[(way.branch[::2] == MAIN) & (signs != 0)]
    return Trip(name, int(on_main[0] if len(on_main) else signs[0]) or 1, all_s, knots)


def speeds_kmh(trip: Trip) -> Floats:
    """From each knot to the next; 0 across a junction."""
    steps_s = np.diff(trip.times_s)
    moved_km = np.abs(np.diff(trip.knots.along_km))
    return np.where(steps_s > 1e-6, 3600 * moved_km / np.maximum(steps_s, 1e-6), 0.0)


def speed_notes(trips: Sequence[Trip]) -> list[str]:
    """A slip in a time or a position shows as a speed that no train has."""
    fast = [trip for trip in trips if speeds_kmh(trip).max() > SPEED_KMH_MAX]
    if not fast:
        return []
    speeds = speeds_kmh(fast[0])
    return [
        f"Trips faster than {SPEED_KMH_MAX} km/h somewhere: {len(fast):,}. {quote(fast[0].name)} "
        f"runs at {speeds.max():,.0f} km/h from {clock(fast[0].times_s[speeds.argmax()])}. "
        "Check the times and the stations' positions."
    ]


def counted(what: str, names: Sequence[str]) -> list[str]:
    """A note, if there is anything to count."""
    return [f"{what}: {len(names):,}, such as {quote(names[0])}."] if names else []
