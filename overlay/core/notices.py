"""What a peer table tells its clients: the mesh, the spool and the tracker of outcomes.

A notice is posted while the table is in the middle of its work. So a subscriber only takes note of
it, and acts when the engine gives it its turn.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Protocol


class Notice:
    pass


@dataclass(frozen=True)
class PeerMet(Notice):
    """A session has begun with a peer that remembers nothing of us."""

    name: str


@dataclass(frozen=True)
class PeerForgotten(Notice):
    """A peer has left or restarted, so whatever it told us no longer holds."""

    name: str


@dataclass(frozen=True)
class RevokedSeen(Notice):
    """A node has proved, in a session or a handshake, that it holds a revoked certificate."""

    name: str


class PathsChanged(Notice):
    """A way to some peer may have come or gone, or a peer's advert has changed."""


@dataclass(frozen=True)
class PacketReceived(Notice):
    """A peer has handed us a packet of the mesh. `sender_id` is that peer's node id."""

    sender_id: bytes
    packet: bytes = field(repr=False)


@dataclass(frozen=True)
class FrameToRoute(Notice):
    """A frame of ours is for a path through relays, so the mesh must carry it."""

    remote: Hashable
    frame: bytes = field(repr=False)


@dataclass(frozen=True)
class InternalMessage(Notice):
    """A message has arrived for one of the overlay's own services, and not for the application."""

    sender: str
    service: str
    payload: bytes = field(repr=False)
    path: str
    born_us: int


@dataclass(frozen=True)
class ReplyArrived(Notice):
    """The reply to the request with this ticket has come."""

    sender: str
    service: str
    payload: bytes = field(repr=False)
    path: str
    born_us: int
    ticket: int


@dataclass(frozen=True)
class MessageRead(Notice):
    """The application has taken a message whose sender wants to know of that."""

    sender: str
    ticket: int


@dataclass(frozen=True)
class MessageSettled(Notice):
    """A message of ours that has a ticket was acknowledged, or was given up."""

    peer: str
    service: str
    ticket: int
    acked: bool


class Subscriber(Protocol):
    def take_notice(self, notice: Notice) -> None: ...
