"""What the two halves of the test send each other, as messages of the overlay.

The train polls the wayside, which answers with what it has observed and keeps each observation
until a later poll acknowledges it. Every poll holds the whole plan, so a wayside that has restarted
needs nothing else. Times are microseconds on the clock of the end that took them.
"""

import struct
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from overlay import MESSAGE_BYTES_MAX
from overlay.core.settings import LIFETIME_MS_MAX, NAME_PATTERN
from overlay_lab.accept.record import Software

CONTROL_SERVICE = "accept-control"
CONTROL_LIFETIME_MS = 5000
BULK_SERVICE = "accept-bulk"
BULK_MBIT_S_MAX = 10_000
# A payload's first byte. A release that changes a layout takes new ones.
PROBE, CONTROL, BULK = b"\xa1", b"\xa2", b"\xa3"
_PROBE = struct.Struct("!IQqq")
_Service = Annotated[str, Meta(pattern=rf"\A({NAME_PATTERN})?\Z")]


class Probe(NamedTuple):
    """A test message, before it is padded to its size."""

    run: int
    number: int
    sent_us: int
    wall_us: int


class Plan(msgspec.Struct, frozen=True, array_like=True):
    run: Annotated[int, Meta(ge=0, lt=2**32)]
    count: Annotated[int, Meta(ge=1)]
    period_us: Annotated[int, Meta(ge=1000)]
    message_bytes: Annotated[int, Meta(ge=1, le=MESSAGE_BYTES_MAX)]
    lifetime_ms: Annotated[int, Meta(ge=1, le=LIFETIME_MS_MAX)]
    service: _Service
    bulk_service: _Service
    bulk_down_mbit_s: Annotated[float, Meta(ge=0, le=BULK_MBIT_S_MAX)]


class Arrival(msgspec.Struct, frozen=True, array_like=True, tag=1, gc=False):
    number: int
    at_us: int
    wall_us: int
    path: str


class Happening(msgspec.Struct, frozen=True, array_like=True, tag=2):
    """A node's event. `fields` are those of the record's `Event`."""

    at_us: int
    fields: dict[str, str]


class Stalled(msgspec.Struct, frozen=True, array_like=True, tag=3):
    at_us: int
    length_us: int


Observation = Arrival | Happening | Stalled


class Poll(msgspec.Struct, frozen=True, array_like=True, tag=1):
    """The fields after `session` hold only for the session of that number."""

    plan: Plan
    sent_us: int
    session: int = 0
    # When message 0 is due, on the wayside's clock.
    origin_us: int | None = None
    acknowledged: int = 0


class Greeting(msgspec.Struct, frozen=True, array_like=True):
    software: Software
    # What the wayside's own file gives the messages of the plan's service.
    lifetime_ms: int


class Report(msgspec.Struct, frozen=True, array_like=True, tag=2):
    run: int
    # The wayside draws a new number when it has no state for the run, as after a restart.
    session: int
    poll_sent_us: int
    sent_us: int
    # The index of the first of `observations`, and whether others wait behind them.
    start: int
    observations: list[Observation]
    more: bool
    # From this time on the train's clock, every arrival is among the observations.
    watched_since_us: int
    # The number at which the wayside began to send, if it has.
    first_number: int | None
    bulk_bytes: int
    # Only for a train that does not know the session yet.
    greeting: Greeting | None


class Stop(msgspec.Struct, frozen=True, array_like=True, tag=3):
    run: int


Control = Poll | Report | Stop
_CONTROL: msgspec.msgpack.Decoder[Control] = msgspec.msgpack.Decoder(Control)


def encode_probe(probe: Probe, size: int) -> bytes:
    return (PROBE + _PROBE.pack(*probe)).ljust(size, b"\0")


def encode(control: Control) -> bytes:
    return CONTROL + msgspec.msgpack.encode(control)


def decode(payload: bytes) -> Probe | Control | None:
    """None for bulk, and for what another program has sent."""
    try:
        if payload.startswith(PROBE):
            return Probe(*_PROBE.unpack_from(payload, 1))
        if payload.startswith(CONTROL):
            return _CONTROL.decode(payload[1:])
    except struct.error, msgspec.DecodeError, UnicodeDecodeError, RecursionError:
        pass
    return None
