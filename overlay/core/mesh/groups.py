"""Sends messages whose recipients may first have to be found: broadcasts, multicasts, and messages
for a train whose session has ended.
"""

from collections.abc import Iterator
from typing import Final

from overlay.core.context import Bound
from overlay.core.crypto.identity import Role
from overlay.core.delivery.inbox import MESSAGE_COST_BYTES
from overlay.core.events import MessageExpired
from overlay.core.mesh.discovery import Discovery
from overlay.core.mesh.membership import Membership
from overlay.core.notices import InternalMessage, Notice, PeerMet
from overlay.core.peer.outbound import Outbound
from overlay.core.peer.table import PeerTable
from overlay.core.peer.view import PeerView
from overlay.core.services import GROUPS_SERVICE
from overlay.core.settings import BOUND_SLACK_BYTES, EVERYONE
from overlay.core.snapshot import saved
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire.structs import Rejected

WAITING_BYTES_MAX: Final = 1 << 20
# A member that is found later than this was not reachable when the message was sent.
CAST_WAIT_US_MAX: Final = 2 * SECOND
MET_MAX: Final = 4096


class _Waiting:
    def __init__(
        self, now: int, target: str, payload: bytes, service: str, lifetime_ms: int, wait_us: int
    ) -> None:
        self.target = target
        self.payload = payload
        self.service = service
        self.created_us = now
        self.lifetime_ms = lifetime_ms
        self.until_us = now + wait_us
        # The peers that have been offered their copy.
        self.served: set[str] = set()


class Groups:
    def __init__(
        self, table: PeerTable, outbound: Outbound, membership: Membership, discovery: Discovery
    ) -> None:
        self._table = table
        self._env = table.env
        self._outbound = outbound
        self._membership = membership
        self._discovery = discovery
        self._waiting: list[_Waiting] = []
        self._waiting_bytes = 0
        # The trains that have been peers. `send` takes messages for them after a session has ended.
        self._met: dict[str, None] = {}
        # What `catch_up` has yet to act on.
        self._newcomers: list[str] = []
        self._announcements: list[InternalMessage] = []
        self.has_news = False
        self.deadline_us = NEVER
        table.env.subscribe(self)

    def take_notice(self, notice: Notice) -> None:
        if isinstance(notice, PeerMet):
            self._newcomers.append(notice.name)
            self.has_news = True
        elif isinstance(notice, InternalMessage) and notice.service == GROUPS_SERVICE:
            self._announcements.append(notice)
            self.has_news = True

    def has_met(self, name: str) -> bool:
        return name in self._met

    def has_room(self) -> bool:
        return self._waiting_bytes < WAITING_BYTES_MAX

    def cast(self, now: int, target: str, payload: bytes, lifetime_ms: int) -> int:
        """Queue a copy for each member that is a peer, and return how many that was.

        A train also seeks the other members, and each gets its copy when it is found.
        """
        service = "" if target == EVERYONE else target
        wait_us = min(lifetime_ms * MS, CAST_WAIT_US_MAX)
        waiting = _Waiting(now, target, payload, service, lifetime_ms, wait_us)
        copies = sum([self._offer(waiting, peer) for peer in self._table.views.values()])
        if self._discovery.can_seek(target) and not self._wait(now, waiting):
            self._env.counters["messages_queue_full"] += 1
        return copies

    def hold(self, now: int, name: str, payload: bytes, lifetime_ms: int, service: str) -> bool:
        """Keep a message until its train is found again. Return False if there is no room."""
        return self._wait(now, _Waiting(now, name, payload, service, lifetime_ms, lifetime_ms * MS))

    def catch_up(self, now: int) -> None:
        """Serve the peers that have joined, or have announced their groups, since the last call."""
        newcomers, announcements = self._newcomers, self._announcements
        self._newcomers, self._announcements, self.has_news = [], [], False
        for name in newcomers:
            if (peer := self._table.views.get(name)) and peer.joined:
                self._greet(now, peer)
        for message in announcements:
            peer = self._table.views.get(message.sender)
            try:
                if peer and peer.joined and self._membership.receive(message):
                    self._serve(now, peer)
            except Rejected as rejected:
                self._env.counters[rejected.counter] += 1

    def expire(self, now: int, reason: str = "lifetime") -> None:
        for waiting in [waiting for waiting in self._waiting if waiting.until_us <= now]:
            self._drop(waiting)
            if waiting.target in self._met:
                self._env.counters["messages_expired"] += 1
                self._env.emit(
                    MessageExpired(waiting.target, waiting.payload, reason, service=waiting.service)
                )
        self.deadline_us = min([waiting.until_us for waiting in self._waiting], default=NEVER)

    def save(self) -> saved.Groups:
        waiting = [
            saved.Waiting(
                each.target,
                each.payload,
                each.service,
                each.created_us,
                each.lifetime_ms,
                each.until_us,
                sorted(each.served),
            )
            for each in self._waiting
        ]
        return saved.Groups(waiting, list(self._met))

    def restore(self, now: int, state: saved.Groups) -> None:
        self._met = dict.fromkeys(state.met)
        for each in state.waiting:
            wait_us = each.until_us - each.created_us
            waiting = _Waiting(
                each.created_us, each.target, each.payload, each.service, each.lifetime_ms, wait_us
            )
            waiting.served.update(each.served)
            self._wait(now, waiting)

    def bounds(self) -> Iterator[Bound]:
        yield "trains met", len(self._met), MET_MAX
        yield "messages held", self._waiting_bytes, WAITING_BYTES_MAX + BOUND_SLACK_BYTES

    def _greet(self, now: int, peer: PeerView) -> None:
        self._membership.greet(now, peer.name)
        if peer.member.role is Role.TRAIN and self._discovery.can_seek(peer.name):
            self._met.pop(peer.name, None)
            self._met[peer.name] = None
            if len(self._met) > MET_MAX:
                del self._met[next(iter(self._met))]
        self._serve(now, peer)

    def _wait(self, now: int, waiting: _Waiting) -> bool:
        if not self.has_room():
            return False
        self._waiting.append(waiting)
        self._waiting_bytes += len(waiting.payload) + MESSAGE_COST_BYTES
        self.deadline_us = min(self.deadline_us, waiting.until_us)
        self._discovery.search(now, waiting.target, waiting.until_us)
        return True

    def _serve(self, now: int, peer: PeerView) -> None:
        for waiting in list(self._waiting):
            queued = now < waiting.until_us and self._offer(waiting, peer)
            if queued and waiting.target == peer.name:
                self._drop(waiting)

    def _offer(self, waiting: _Waiting, peer: PeerView) -> bool:
        """Queue a copy for this peer, if it is a recipient and has not been offered one before."""
        target, name = waiting.target, peer.name
        meant = target in (EVERYONE, name) or self._membership.includes(name, target)
        if not meant or not peer.takes_messages or name in waiting.served:
            return False
        waiting.served.add(name)
        if not peer.has_room(waiting.service, waiting.lifetime_ms, len(waiting.payload)):
            self._env.counters["messages_queue_full"] += 1
            return False
        self._outbound.queue(
            waiting.created_us, name, waiting.payload, waiting.lifetime_ms, waiting.service
        )
        return True

    def _drop(self, waiting: _Waiting) -> None:
        self._waiting.remove(waiting)
        self._waiting_bytes -= len(waiting.payload) + MESSAGE_COST_BYTES
