"""What a node hands to its application: messages, events and statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Final

import msgspec

from overlay.core.settings import Use

# The reason of the alarm that a node raises as it opens a spool which is damaged.
SPOOL_DAMAGED: Final = "spool-damaged"
SPOOL_UNWRITABLE: Final = "spool-unwritable"


class PathState(StrEnum):
    """A path is `idle` while it is not wanted, and `joining` until it first answers."""

    IDLE = "idle"
    JOINING = "joining"
    UP = "up"
    DOWN = "down"


class Attachment(StrEnum):
    """Whether a train wants to be joined to a wayside."""

    ATTACHED = "attached"
    ATTACHING = "attaching"  # `attach` has been called, and there is no session yet
    RELEASING = "releasing"  # what is under way is still being delivered
    RELEASED = "released"


class Outcome(StrEnum):
    """What became of a message.

    `READ`: the peer's application took it. `DROPPED`: it did not, and never will. `UNKNOWN`: it may
    have.
    """

    #: The peer's application took the message.
    READ = "read"
    #: The peer's application did not take it, and never will.
    DROPPED = "dropped"
    #: The peer's application may have taken it.
    UNKNOWN = "unknown"


# This is no dataclass, because making a frozen one would be the slowest step in a message's life.
class Message(msgspec.Struct, frozen=True, gc=False):
    """A received message. `age` is in seconds, and never less than the time since `send`.

    The age is too high by about the link's least one-way delay plus 1 ms. The age of a `stored`
    message is instead the sum of the times for which nodes have held it.

    `path` is the train's name for the path that brought the message. `group` is empty unless the
    message came by `multicast`, and `request_id` is 0 unless the sender waits for a `reply`.
    """

    sender: str
    payload: bytes
    path: str
    age: float
    service: str = ""
    group: str = ""
    stored: bool = False
    request_id: int = 0

    def __repr__(self) -> str:
        return f"Message({', '.join(f'{name}={value!r}' for name, value in self.__rich_repr__())})"

    def __rich_repr__(self) -> list[tuple[str, object]]:
        hidden = ("payload",) if self.request_id else ("payload", "request_id")
        return [
            (name, getattr(self, name)) for name in self.__struct_fields__ if name not in hidden
        ]


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened between this node and `peer`. Later releases add kinds."""

    peer: str


@dataclass(frozen=True, slots=True)
class PeerJoined(Event):
    """The peer proved its identity, and `send` now takes messages for it."""


@dataclass(frozen=True, slots=True)
class PeerLeft(Event):
    """The session with the peer has ended.

    `reason` is `goodbye`, `idle`, `released`, `restarted`, `revoked` or `timeout`.
    """

    reason: str


@dataclass(frozen=True, slots=True)
class PeerRefused(Event):
    """A member of the fleet tried to join, and was refused. Repeats are left out for a minute.

    `reason` is `revoked`, `expired`, `not-yet-valid`, `wrong-role`, `wrong-key` or `same-name`.
    """

    reason: str


@dataclass(frozen=True, slots=True)
class PathChanged(Event):
    """A path has a new state.

    A path goes down for `silence`, for `link-lost` when the kernel reports that it has no way out,
    or as `starved` when it passes heartbeats but no message.
    """

    path: str
    state: PathState
    reason: str


@dataclass(frozen=True, slots=True)
class PathTested(Event):
    """A test of a path has ended. `round_trip_ms` is None if no answer came."""

    path: str
    round_trip_ms: float | None


@dataclass(frozen=True, slots=True)
class Switchover(Event):
    """Traffic moved to a backup (`failure`, `degraded`, `requested`), or back (`failback`).

    In a `handoff` it moved to the other of two radios, by their reported signal. Both ends get this
    event. The failure of one of two primaries does not cause it.
    """

    old_path: str
    new_path: str
    reason: str


@dataclass(frozen=True, slots=True)
class MessageExpired(Event):
    """A message of ours was given up with no acknowledgement. It may still have arrived.

    `reason` is `lifetime` if that ended, or would end before the message could arrive. It is
    `overtaken` if a later message was handed over first under `in_order`, and `unconfirmed` if the
    peer left or restarted first.
    """

    payload: bytes = field(repr=False)
    reason: str
    stored: bool = field(default=False, repr=False)
    service: str = ""


@dataclass(frozen=True, slots=True)
class MessagesDropped(Event):
    """The application read too slowly, and `count` messages from the peer were dropped.

    This event comes at most once a second.
    """

    count: int


@dataclass(frozen=True, slots=True)
class Alarm(Event):
    """Something that an operator must look into. `path` is None if it concerns no one path.

    `reason` is `backup-dead` or `redundancy-lost` if a spare path has died, `path-late` if a path
    delivers too late, and `budget-spent` if a path has used up its budget. It is
    `duplicate-identity` if two running nodes have the peer's name, and `peer-without-spool` if the
    peer cannot take a stored message. Alarms about the node's own disk, such as `spool-unwritable`
    and `spool-damaged`, have the node's own name as `peer`.
    """

    reason: str
    path: str | None = None


@dataclass(frozen=True, slots=True)
class PathStatistics:
    """The state and the counts of one path.

    Bytes are those of UDP payloads. `loss` is the recent share of frames lost in both directions,
    from 0 to 1.

    `alarm` is the reason of an alarm that stands, or empty. `metered_bytes` is what the path has
    used in this period of its budget, or since the start if it has none. Only a train knows
    `metered_bytes`, `degraded`, `in_service` and `snr_db`, so at a wayside they keep their
    defaults. `snr_db` is None if the radio hears nothing, or has not reported lately.
    """

    state: PathState
    use: Use
    carrying: bool
    round_trip_ms: float | None
    loss: float
    frames_sent: int
    frames_received: int
    frames_lost: int
    bytes_sent: int
    bytes_received: int
    degraded: bool = False
    metered_bytes: int = 0
    in_service: bool = True
    alarm: str = ""
    snr_db: float | None = None


@dataclass(frozen=True, slots=True)
class PeerStatistics:
    """One peer and its paths. `last_switchover_s` says how long ago `last_switchover` was.

    `attachment` is `attaching`, `attached`, `releasing` or `released`.
    """

    joined: bool
    active_path: str | None
    queued: int
    switchovers: int
    paths: Mapping[str, PathStatistics]
    last_switchover: Switchover | None = None
    last_switchover_s: float | None = None
    attachment: Attachment = Attachment.ATTACHED


@dataclass(frozen=True, slots=True)
class ServiceStatistics:
    """The messages of one service, to and from all peers. Bytes are those of the payloads.

    `sent`, `queued` and `expired` count this node's own messages. `delivered` counts those that its
    application read, and `unread` those that went stale first.
    """

    sent: int = 0
    sent_bytes: int = 0
    expired: int = 0
    queued: int = 0
    delivered: int = 0
    delivered_bytes: int = 0
    unread: int = 0


@dataclass(frozen=True, slots=True)
class Statistics:
    """A node's counters, peers and services at one moment, each by name.

    `counters` gives 0 for anything that has not happened yet.

    In `services`, messages without a service count under "", and those of a group under its name
    with "#" in front. Past 64 services that are not configured, the rest count under "(other)".
    """

    counters: Mapping[str, int]
    peers: Mapping[str, PeerStatistics]
    services: Mapping[str, ServiceStatistics] = field(default_factory=dict)
