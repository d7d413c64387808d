"""A stretch of a timetable in short steps: which links exist, and what the model makes of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from overlay.core.settings import RELAYS_MAX
from overlay_plan.coverage.network import NOT_RUNNING, SLACK_KM, relays_to_base
from overlay_plan.coverage.radio import Radio
from overlay_plan.errors import PlanError
from overlay_plan.timetable.model import Floats, Places, Timetable, clock

STEPS_PER_S = 10
STEP_S = 1 / STEPS_PER_S
# Trains that are under way at the start have joined by the time that the count begins.
WARM_UP_S = 10
# The simulator keeps a link for every two trains.
TRIPS_MAX = 300
CHUNK_STEPS = 100
BASE = -1


@dataclass(frozen=True, slots=True, kw_only=True)
class Setup:
    """`from_s` counts from the service day's midnight."""

    from_s: int
    seconds: int = 3600
    interval_ms: int = 500
    lifetime_ms: int = 1000
    heartbeat_ms: int = 100
    delay_ms: float = 5.0
    seed: int = 0


class Change(NamedTuple):
    trip: int
    other: int  # a later trip, or BASE
    in_range: bool


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    """Its clock starts at 0, before the warm-up. Trains stand still within a step."""

    timetable: Timetable
    radio: Radio
    setup: Setup
    window: range  # the steps that count
    spans: list[range]  # the steps in which each trip runs
    relays: NDArray[np.int8]  # the model's, for each trip and step

    def day_s(self, scene_s: Floats) -> Floats:
        return scene_s + (self.setup.from_s - WARM_UP_S)

    def changes(self) -> Iterator[list[Change]]:
        """For each step, the links that come or go. At first there are none."""
        trips = len(self.spans)
        before = np.zeros((trips, trips + 1), bool)
        for times_s in _chunks(self.setup, self.relays.shape[1]):
            places = self.timetable.places(times_s)
            for column in range(len(times_s)):
                now = self._in_range(places[:, column])
                yield [
                    Change(trip, BASE if other == trips else other, bool(now[trip, other]))
                    for trip, other in np.argwhere(now != before).tolist()
                ]
                before = now

    def _in_range(self, places: Places) -> NDArray[np.bool_]:
        """A row for each trip, a column for each later one, and a last column for the bases.

        These come from distances alone, so that a fault in the model's search for ways would show.
        """
        radio, distance_km = self.radio, self.timetable.distance_km
        trips, running = len(self.spans), np.flatnonzero(places.running)
        links, trains = np.zeros((trips, trips + 1), bool), places[running]
        if radio.train_range_km:
            apart_km = distance_km(trains[:, None], trains[None, :])
            links[np.ix_(running, running)] = np.triu(
                apart_km <= radio.train_range_km + SLACK_KM, 1
            )
        if radio.base_range_km:
            to_bases_km = distance_km(trains[:, None], Places.on_main([radio.bases_km]))
            links[running, trips] = to_bases_km.min(axis=1) <= radio.base_range_km + SLACK_KM
        return links


def set_scene(timetable: Timetable, radio: Radio, setup: Setup) -> Scene:
    """With no limit on relays, the model is held to the most that the overlay allows."""
    if radio.relays_max is None:
        radio = replace(radio, relays_max=RELAYS_MAX)
    elif radio.relays_max > RELAYS_MAX:
        raise PlanError(
            f"--relays-max is {radio.relays_max}, but the overlay allows at most {RELAYS_MAX}."
        )
    window = range(WARM_UP_S * STEPS_PER_S, (WARM_UP_S + setup.seconds) * STEPS_PER_S)
    # The last messages get their whole lifetime.
    steps = window.stop + math.ceil(setup.lifetime_ms * STEPS_PER_S / 1000) + 1
    chosen = _choose_trips(timetable, setup, steps)
    relays = np.hstack(
        [relays_to_base(chosen, radio, times).astype(np.int8) for times in _chunks(setup, steps)]
    )
    if (relays[:, window.start : window.stop] == NOT_RUNNING).all():
        raise _no_train(timetable, setup)
    running = (np.flatnonzero(row != NOT_RUNNING) for row in relays)
    spans = [range(own[0], own[-1] + 1) if len(own) else range(-1, -1) for own in running]
    return Scene(chosen, radio, setup, window, spans, relays)


def busiest_start_s(timetable: Timetable, seconds: int) -> int:
    """The whole minute from which the most train time follows."""
    starts_s = np.arange(timetable.start_s // 60, timetable.end_s // 60 + 1) * 60
    train_s = sum(
        np.maximum(
            np.minimum(trip.end_s, starts_s + seconds) - np.maximum(trip.start_s, starts_s), 0
        )
        for trip in timetable.trips
    )
    return int(starts_s[np.argmax(train_s)])


def _choose_trips(timetable: Timetable, setup: Setup, steps: int) -> Timetable:
    first_s = setup.from_s - WARM_UP_S
    last_s = first_s + steps * STEP_S
    trips = [trip for trip in timetable.trips if trip.start_s <= last_s and trip.end_s >= first_s]
    if not trips:
        raise _no_train(timetable, setup)
    if len(trips) > TRIPS_MAX:
        raise PlanError(
            f"{timetable.source}: {len(trips):,} trips run in that time, and the simulator takes "
            f"{TRIPS_MAX}. Give fewer --seconds, or fewer routes."
        )
    return replace(timetable, trips=trips)


def _no_train(timetable: Timetable, setup: Setup) -> PlanError:
    return PlanError(
        f"{timetable.source}: no train runs in the {setup.seconds} s from {clock(setup.from_s)}. "
        f"The first starts at {clock(timetable.start_s)} and the last ends at "
        f"{clock(timetable.end_s)}. Give another --from, or leave it out for the busiest time."
    )


def _chunks(setup: Setup, steps: int) -> Iterator[Floats]:
    """The time of day of every step."""
    for first in range(0, steps, CHUNK_STEPS):
        own = np.arange(first, min(first + CHUNK_STEPS, steps))
        yield setup.from_s - WARM_UP_S + own / STEPS_PER_S
