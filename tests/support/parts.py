"""The surroundings that one part of the core needs, so that a test can drive it directly."""

from functools import cache
from random import Random

from overlay.core.context import Environment, OutputQueue, TableOptions
from overlay.core.crypto.identity import Role
from overlay.core.delivery.outbox import Outbox
from overlay.core.path.path import Path
from overlay.core.path.state import Trigger
from overlay.core.path.validation import AddressValidator
from overlay.core.settings import Settings, Use
from overlay.core.timers import Timers
from overlay.core.units import MS, SECOND, STAMP_MASK
from overlay.core.wire import frames, structs
from overlay.testing.fleet import Fleet

# The time at which these tests begin.
T0 = 1000 * SECOND
CALENDAR_S = 1_893_456_000.0


@cache
def fleet():
    return Fleet(1)


@cache
def identity(name):
    """A node whose name begins with `w` is a wayside, and any other is a train."""
    return fleet().identity(name, Role.WAYSIDE if name.startswith("w") else Role.TRAIN)


def member(name):
    return identity(name).member


def environment(name="train-1", *, calendar_s=CALENDAR_S, **settings):
    return Environment(
        identity(name),
        Settings(**settings),
        Random(name).randbytes,
        lambda: calendar_s,
        OutputQueue(),
        TableOptions(),
    )


def revoke(env, *names):
    signed = fleet().issuer.revoke({member(name).serial: 0 for name in names}, now_s=0)
    env.set_identity(env.identity.with_revocations([signed]))


def take_events(env):
    return env.output.take().events


class Notices(list):
    """All that is posted in an environment from now on."""

    def __init__(self, env):
        env.subscribe(self)

    def take_notice(self, notice):
        self.append(notice)


class Parts:
    """The timers, the outbox and the paths that a train has for its wayside."""

    def __init__(self, features=structs.FEATURE_OPTIONS, **settings):
        self.env = environment(**settings)
        self.counters = self.env.counters
        self.timers = Timers()
        self.outbox = Outbox(self.env, self.timers, "wayside")
        self.outbox.restart(features)
        self.paths = []

    def path(self, name="wifi", use="primary", *, heartbeat_ms=100, misses=3):
        validator = AddressValidator((name, None), self.env.random_bytes, validated=True)
        join = structs.Join(name, Use(use), heartbeat_ms, misses)
        path = Path(self.env, self.timers, self.outbox, "wayside", len(self.paths), join, validator)
        self.paths.append(path)
        return path

    def queue(self, size=100, *, now=T0, lifetime_ms=1000, service="", ticket=0):
        """Put a message in the outbox, and return its pieces."""
        flow = self.outbox.flows.find(service, lifetime_ms)
        return self.outbox.add(now, flow, [[bytes(size)]], lifetime_ms, service, 0, ticket)

    def transmit(self, pieces, now=T0):
        """Let pieces leave, and return them as the peer reads them."""
        records = b"".join(self.outbox.encode(piece, now) for piece in pieces)
        return frames.decode_records_untrusted(records).pieces

    def acknowledge(self, cumulative, *ranges, now=T0):
        self.outbox.acknowledge(now, frames.Ack(cumulative, ranges), 10 * MS)

    def due(self, path, timer):
        return self.timers.due[path.timers_start + timer]


def exchange(path, now, round_trip_us=10 * MS):
    """A frame that left one round trip ago is echoed now."""
    path.stamp(now - round_trip_us)
    path.on_echo(now, now & STAMP_MASK, path.stamp_us & STAMP_MASK, 0, True, 0)


def bring_up(path, now=T0, round_trip_us=10 * MS):
    path.change(now - round_trip_us, Trigger.WANTED)
    exchange(path, now, round_trip_us)
    assert path.state == "up"
    return path
