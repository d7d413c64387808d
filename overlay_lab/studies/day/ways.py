"""When each train had a way to the wayside, from the links alone. No overlay runs here."""

import math
from dataclasses import dataclass

import numpy as np

from overlay.config import OverlayConfig
from overlay.core.settings import RELAYS, RETRY_US_MAX
from overlay.core.units import SECOND
from overlay.testing.link import LinkModel
from overlay.testing.windows import ROUND_TRIPS_TO_DELIVER
from overlay_lab.studies.day.line import Flags, Run, part, times_s
from overlay_lab.studies.day.scenario import AIR, LTE_DELAY_MS, WIFI, Kind, Scenario
from overlay_lab.studies.timetable.scene import STEP_S
from overlay_plan.timetable.model import Floats

_SETTINGS = OverlayConfig()
DETECTION_S = _SETTINGS.heartbeat_ms * _SETTINGS.misses / 1000
LIFETIME_S = _SETTINGS.lifetime_ms / 1000
# A train turns to a link once it has detected the loss of another, or at its next retry.
NOTICE_S = max(DETECTION_S, RETRY_US_MAX / SECOND)
# A poll or a reply, with all its headers.
POLL_BYTES = 200
WIFI_TRIP_S = 2 * WIFI.delay_ms / 1000
LTE_TRIP_S = 2 * LTE_DELAY_MS / 1000
# A join through a neighbour crosses that train's link too.
RELAY_TRIP_S = 2 * AIR.delay_ms / 1000 + LTE_TRIP_S


def allowance_s(round_trip_s: float) -> float:
    """How long a link must work without a break before a poll is owed to the train."""
    return NOTICE_S + ROUND_TRIPS_TO_DELIVER * round_trip_s


@dataclass(frozen=True, eq=False)
class Ways:
    """For each of a train's steps, which ways serve it. Only one without Wi-Fi has the others."""

    steps: range
    wifi: Flags
    lte: Flags
    relay: Flags
    # Whether any other train is in range, with or without a way of its own.
    in_range: Flags

    @property
    def any(self) -> Flags:
        return self.wifi | self.lte | self.relay


def find_ways(scenario: Scenario, steps: range, *, allowance: bool) -> dict[Run, Ways]:
    """With no `allowance`, a link serves from the very moment at which it works."""
    serves = _after_allowance if allowance else np.isfinite
    running = scenario.line.running(steps)
    ways, members = {}, {}
    for run, own in running.items():
        wifi = serves(np.where(scenario.wifi(run, own), WIFI_TRIP_S, np.inf))
        # A backup is cold while Wi-Fi serves, so its allowance starts when that ends.
        trips_s, model = np.full(len(own), np.inf), scenario.lte(run)
        trips_s[~wifi] = [_round_trip_s(model, at_s) for at_s in times_s(own)[~wifi].tolist()]
        ways[run] = Ways(own, wifi, serves(trips_s), np.zeros_like(wifi), np.zeros_like(wifi))
        members[run] = times_s(own) < scenario.time_of(Kind.REVOCATION, run.name)
    hops = []
    for one, other, both, near in scenario.air(running):
        for train, relay in (one, other), (other, one):
            ours, theirs = part(running[train], both), part(running[relay], both)
            ways[train].in_range[ours] |= near
            wanted = near & members[relay][theirs] & ~ways[train].wifi[ours]
            hops.append(
                (train, ours, relay, theirs, serves(np.where(wanted, RELAY_TRIP_S, np.inf)))
            )
    for _ in range(RELAYS):
        reached = {run: each.any for run, each in ways.items()}
        for train, ours, relay, theirs, hop in hops:
            ways[train].relay[ours] |= hop & reached[relay][theirs]
    return ways


def _after_allowance(trips_s: Floats) -> Flags:
    """Whether the link has worked for the allowance of its slowest round trip in that time."""
    serves, slowest_s = np.zeros(len(trips_s), bool), trips_s
    for steps in range(1, min(math.ceil(allowance_s(LIFETIME_S) / STEP_S) + 1, len(trips_s))):
        slowest_s = np.maximum(slowest_s[1:], trips_s[:-steps])
        serves[steps:] |= NOTICE_S + ROUND_TRIPS_TO_DELIVER * slowest_s <= steps * STEP_S
    return serves


def _round_trip_s(model: LinkModel, at_s: float) -> float:
    """Of a poll and its reply on the idle link. It is infinite while the link does not work."""
    assert model.trace is not None
    trace, at_s = model.trace, at_s + model.trace_start_s
    held_s, trip_s = 0.0, 2 * model.delay_ms / 1000
    for up in False, True:
        left_s = trace.way(up=up).sent_s(at_s, POLL_BYTES)
        if (delay_s := trace.delay_s(left_s, up=up)) is None:
            return math.inf
        held_s, trip_s = max(held_s, left_s - at_s), trip_s + left_s - at_s + delay_s
    return trip_s if held_s <= DETECTION_S and trip_s <= LIFETIME_S else math.inf
