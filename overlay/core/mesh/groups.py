"""Groups, and the messages that wait for a train which is still being sought."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Annotated

import msgspec

from overlay.core.crypto.identity import Role
from overlay.core.delivery.inbox import MESSAGE_COST_BYTES, Arrival
from overlay.core.events import MessageExpired
from overlay.core.mesh.discovery import Directory
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import Switchboard
from overlay.core.settings import EVERYONE, GROUP, GROUPS_MAX, LIFETIME_MS_MAX, OWN
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames as wire

GROUPS_SERVICE = f"{OWN}groups"
WAITING_BYTES_MAX = 1 << 20
# A member that turns up later than this was not reachable when the message was sent.
CAST_WAIT_US_MAX = 2 * SECOND
MET_MAX = 4096

Queue = Callable[[int, Peer, bytes, int, str], None]


class _Groups(msgspec.Struct, frozen=True):
    number: int
    names: Annotated[list[str], msgspec.Meta(max_length=GROUPS_MAX)]


@dataclass(slots=True, eq=False)
class _Waiting:
    target: str
    payload: bytes = field(repr=False)
    service: str
    created_us: int
    lifetime_ms: int
    until_us: int
    served: set[str]


class Post:
    def __init__(self, board: Switchboard, directory: Directory, queue: Queue) -> None:
        self._board = board
        self._context = board.context
        self._directory = directory
        self._queue = queue
        self._announcements = 0
        self._waiting: list[_Waiting] = []
        self.waiting_bytes = 0
        # Trains that have been peers. An idle session ends, but `send` still takes their messages.
        self.met: dict[str, None] = {}
        self.deadline_us = NEVER

    def set_member(self, now: int, group: str, *, member: bool) -> None:
        groups, name = self._context.inbox.groups, GROUP + wire.check_name(group, "group")
        if member is (name in groups):
            return
        if member and len(groups) >= GROUPS_MAX:
            raise ValueError(f"a node can be in at most {GROUPS_MAX} groups: leave one first")
        groups ^= {name}
        self._announce(now, [peer for peer in self._board.peers.values() if peer.session])

    def cast(self, now: int, target: str, payload: bytes, lifetime_ms: int) -> int:
        """A copy for each member that is a peer now. A train also seeks the others."""
        service = "" if target == EVERYONE else target
        until_us = now + min(lifetime_ms * MS, CAST_WAIT_US_MAX)
        waiting = _Waiting(target, payload, service, now, lifetime_ms, until_us, set())
        copies = sum(self._offer(waiting, peer) for peer in self._board.peers.values())
        if self._directory.can_seek(target) and not self._wait(now, waiting):
            self._context.counters["messages_queue_full"] += 1
        return copies

    def hold(self, now: int, name: str, payload: bytes, lifetime_ms: int, service: str) -> bool:
        """Keep a message until its train is found again. False if there is no room."""
        until_us = now + lifetime_ms * MS
        return self._wait(now, _Waiting(name, payload, service, now, lifetime_ms, until_us, set()))

    def greet(self, now: int, peer: Peer) -> None:
        """A peer has joined, and knows nothing of us."""
        if self._context.inbox.groups:
            self._announce(now, [peer])
        if peer.member.role is Role.TRAIN and self._directory.can_seek(peer.name):
            self.met.pop(peer.name, None)
            self.met[peer.name] = None
            if len(self.met) > MET_MAX:
                del self.met[next(iter(self.met))]
        self._serve(now, peer)

    def receive_groups(self, now: int, peer: Peer, arrival: Arrival) -> None:
        try:
            groups = msgspec.msgpack.decode(arrival.payload, type=_Groups)
        except wire.MSGPACK_ERRORS:
            raise wire.Rejected from None
        if groups.number > peer.groups_number:
            peer.groups_number = groups.number
            peer.groups = frozenset(GROUP + name for name in groups.names)
            self._serve(now, peer)

    def expire(self, now: int, reason: str = "lifetime") -> None:
        for waiting in [waiting for waiting in self._waiting if waiting.until_us <= now]:
            self._drop(waiting)
            if waiting.target in self.met:
                self._context.counters["messages_expired"] += 1
                self._context.events.append(MessageExpired(waiting.target, waiting.payload, reason))
        self.deadline_us = min((waiting.until_us for waiting in self._waiting), default=NEVER)

    def _announce(self, now: int, peers: Iterable[Peer]) -> None:
        self._announcements += 1
        names = sorted(name.removeprefix(GROUP) for name in self._context.inbox.groups)
        payload = msgspec.msgpack.encode(_Groups(self._announcements, names))
        for peer in peers:
            peer.outbox.withdraw(GROUPS_SERVICE)
            peer.send(now, payload, LIFETIME_MS_MAX, GROUPS_SERVICE)
            self._board.touched[peer] = None

    def _wait(self, now: int, waiting: _Waiting) -> bool:
        if self.waiting_bytes >= WAITING_BYTES_MAX:
            return False
        self._waiting.append(waiting)
        self.waiting_bytes += len(waiting.payload) + MESSAGE_COST_BYTES
        self.deadline_us = min(self.deadline_us, waiting.until_us)
        self._directory.want(now, waiting.target, waiting.until_us)
        return True

    def _serve(self, now: int, peer: Peer) -> None:
        for waiting in list(self._waiting):
            if (
                now < waiting.until_us
                and self._offer(waiting, peer)
                and waiting.target == peer.name
            ):
                self._drop(waiting)

    def _offer(self, waiting: _Waiting, peer: Peer) -> bool:
        meant = waiting.target in (EVERYONE, peer.name) or waiting.target in peer.groups
        if not meant or peer.session is None or peer.name in waiting.served:
            return False
        waiting.served.add(peer.name)
        if not peer.has_room(len(waiting.payload)):
            self._context.counters["messages_queue_full"] += 1
            return False
        self._queue(waiting.created_us, peer, waiting.payload, waiting.lifetime_ms, waiting.service)
        return True

    def _drop(self, waiting: _Waiting) -> None:
        self._waiting.remove(waiting)
        self.waiting_bytes -= len(waiting.payload) + MESSAGE_COST_BYTES
