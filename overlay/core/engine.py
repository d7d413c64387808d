"""One node's whole protocol, with no I/O and no clock.

A driver feeds it `receive`, `send` and `handle_timers`, calls `flush`, and then empties `reopens`,
`datagrams` and `events`. It calls `handle_timers` again at `deadline_us`, after it has read what
is waiting in its sockets.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping

from overlay.core.context import ROUTED, Context, Place
from overlay.core.controls import Controls
from overlay.core.controls import listen_endpoint as listen_endpoint
from overlay.core.crypto.identity import Identity
from overlay.core.delivery.batch import Batch
from overlay.core.delivery.inbox import Arrival
from overlay.core.events import Message, Statistics
from overlay.core.mesh.discovery import SEEK_US_MAX, Directory
from overlay.core.mesh.forwarding import Router, far_end
from overlay.core.mesh.groups import GROUPS_SERVICE, WAITING_BYTES_MAX, Post
from overlay.core.peer.initiator import DialledPeer
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import Switchboard
from overlay.core.settings import (
    EVERYONE,
    GROUP,
    LIFETIME_MS_MAX,
    LIFETIME_MS_MIN,
    MESSAGE_BYTES_MAX,
    Settings,
)
from overlay.core.spool import parcel
from overlay.core.spool.routing import Courier, decline
from overlay.core.spool.spool import Spool
from overlay.core.spool.store import Share
from overlay.core.units import NEVER
from overlay.core.wire import frames as wire


class QueueFull(Exception):
    """The peer's queue takes no more until some of it is acknowledged or expires."""


class Engine(Controls):
    _batch_kind: Callable[[int, Peer, int | None, str, int], Batch] = staticmethod(Batch)

    def __init__(
        self,
        identity: Identity,
        settings: Settings,
        now: int,
        *,
        random_bytes: Callable[[int], bytes],
        calendar_s: Callable[[], float],
    ) -> None:
        super().__init__(context := Context(identity, settings, random_bytes, calendar_s), now)
        self.reopens = context.reopens
        self.router = Router(self)
        self.directory = Directory(self, self.router)
        self.post = Post(self, self.directory, self._queue)
        # What takes each kind of the overlay's own messages.
        self.services: dict[str, Callable[[int, Peer, Arrival], None]] = {
            GROUPS_SERVICE: self.post.receive_groups,
            parcel.SERVICE: self._receive_parcel,
        }
        self.batch: Batch | None = None
        self.spool: Spool | None = None
        self._courier: Courier | None = None
        self._store_over_ms = LIFETIME_MS_MAX

    def open_spool(
        self, now: int, rows: Mapping[bytes, bytes], size_mb: int, store_over_ms: int
    ) -> Spool:
        """`rows` are what the disk holds. From now on the driver writes the shelf's changes."""
        self.spool = Spool(self.context, now, size_mb * 1_000_000, rows)
        boards = [board for board in (self, self.router.neighbours) if board is not None]
        self._courier, self._store_over_ms = Courier(self.spool, boards, now), store_over_ms
        return self.spool

    # The application's side

    def joined(self) -> list[str]:
        return [name for name, peer in self.peers.items() if peer.session is not None]

    def reaches(self, name: str) -> bool:
        peer = self.peers.get(name)
        return peer is not None and peer.reachable

    def seek(self, now: int, name: str, *, waiting: bool) -> None:
        """Somebody starts or stops waiting for a peer, which may be another train."""
        self.directory.want(now, name, waiters=1 if waiting else -1)

    def has_room(self, name: str, payload_bytes: int) -> bool:
        peer = self.peers.get(name)
        if peer is None or peer.session is None:
            return self.post.waiting_bytes < WAITING_BYTES_MAX
        return peer.has_room(payload_bytes)

    def keeps_pace(self, name: str, payload_bytes: int, lifetime_ms: int | None) -> bool:
        """False while a sender that can wait should do so, although the queue may have room."""
        if self.batch is not None:
            self._close_batch()
        peer = self.peers.get(name)
        if lifetime_ms is None:
            lifetime_ms = self.context.settings.lifetime_ms
        if peer is None or peer.outbox.keeps_pace(payload_bytes, lifetime_ms):
            return True
        # What `send` will refuse is not kept waiting.
        refused = payload_bytes > MESSAGE_BYTES_MAX or lifetime_ms < LIFETIME_MS_MIN
        return refused or not peer.reachable

    def awaits_acks(self) -> bool:
        return any(peer.reachable and peer.outbox.pieces for peer in self.peers.values())

    def send(
        self, now: int, name: str, payload: bytes, lifetime_ms: int | None = None, service: str = ""
    ) -> bool:
        """False if there is no such peer. Raises QueueFull, or ValueError past a limit."""
        if lifetime_ms is not None and self.stores(lifetime_ms):
            return self.store(now, name, payload, lifetime_ms, service) is not None
        lifetime_ms = self._check(payload, lifetime_ms)
        if service:
            wire.check_name(service, "service")
        peer = self.peers.get(name)
        if peer is None or not peer.reachable:
            if wire.is_name(name):
                self.directory.want(now, name, now + SEEK_US_MAX)
            if peer is None or peer.session is None:
                return self._hold(now, name, payload, lifetime_ms, service)
        if not peer.has_room(len(payload)):
            raise QueueFull
        self._queue(now, peer, payload, lifetime_ms, service)
        return True

    def open_batch(self, now: int, name: str, lifetime_ms: int | None, service: str) -> None:
        """After a `send` that succeeded: more like it may go to `batch`, until the next `flush`."""
        peer = self.peers.get(name)
        if peer is not None and peer.session is not None:
            outbox = peer.outbox
            room_bytes = outbox.spare_bytes(lifetime_ms or self.context.settings.lifetime_ms)
            self.batch = self._batch_kind(
                now, peer, lifetime_ms, service, max(room_bytes, outbox.body_bytes)
            )

    def _close_batch(self) -> None:
        batch, self.batch = self.batch, None
        if batch is None or not batch.payloads:
            return
        peer, lifetime_ms = batch.peer, batch.lifetime_ms or self.context.settings.lifetime_ms
        self.counters["messages_sent"] += len(batch.payloads)
        for bundle in batch.bundles():
            peer.send_bundle(batch.born_us, bundle, int(lifetime_ms), batch.service)
        if peer.session is None:  # it has left meanwhile
            peer.outbox.close()
        else:
            self.touched[peer] = None

    def stores(self, lifetime_ms: int) -> bool:
        return lifetime_ms > self._store_over_ms

    def store(
        self, now: int, name: str, payload: bytes, lifetime_ms: int, service: str
    ) -> bytes | None:
        """As `send`, into the spool. Returns the message's key, or None for a stranger."""
        self._check(payload, None)
        if self.spool is None:
            raise ValueError(
                f"lifetime_ms is {lifetime_ms}, but must be from {LIFETIME_MS_MIN} to "
                f"{LIFETIME_MS_MAX} on a node without a spool. To store messages, add a [spool] "
                f'table with file = "{self.context.identity.member.name}.spool".'
            )
        if lifetime_ms > parcel.STORED_LIFETIME_MS_MAX:
            raise ValueError(
                f"lifetime_ms is {lifetime_ms}, but must be at most "
                f"{parcel.STORED_LIFETIME_MS_MAX} (30 days)"
            )
        if service:
            wire.check_name(service, "service")
        peer = self.peers.get(name)
        if peer is not None and peer.session is not None:
            self.spool.contacts.learn(peer.member, live=True)
        recipient = self.spool.contacts.get(name)
        if recipient is None:
            if wire.is_name(name):
                self.directory.want(now, name, now + SEEK_US_MAX)
            self.counters["messages_no_peer"] += 1
            return None
        if not self.spool.shelf.has_room(Share.SENT, len(payload)):
            raise QueueFull
        return self.spool.send(now, recipient, payload, int(lifetime_ms), service or "")

    def broadcast(self, now: int, payload: bytes, lifetime_ms: int | None = None) -> int:
        return self.post.cast(now, EVERYONE, payload, self._check(payload, lifetime_ms))

    def multicast(
        self, now: int, group: str, payload: bytes, lifetime_ms: int | None = None
    ) -> int:
        target = GROUP + wire.check_name(group, "group")
        return self.post.cast(now, target, payload, self._check(payload, lifetime_ms))

    def read(self, now: int) -> Message | None:
        return self.inbox.read(now) or (self.spool.read(now) if self.spool else None)

    @property
    def readable(self) -> bool:
        return bool(self.inbox.arrivals) or (self.spool is not None and self.spool.readable)

    def update_identity(self, now: int, identity: Identity) -> None:
        super().update_identity(now, identity)
        if self.router.neighbours:
            self.router.neighbours.update_identity(now, identity)

    def close(self, now: int) -> None:
        self._close_batch()
        if self.spool:
            self.spool.close()
        self.router.say_goodbye(now)
        self.post.expire(NEVER, "unconfirmed")
        super().close(now)
        self.datagrams[:] = [datagram for datagram in self.datagrams if datagram[0][0] != ROUTED]

    def all_counters(self) -> Counter[str]:
        self._close_batch()
        counters = Counter(self.counters)
        if neighbours := self.router.neighbours:
            counters.update({f"adhoc_{name}": count for name, count in neighbours.counters.items()})
        if self.spool:
            counters.update(self.spool.gauges())
        return counters

    def statistics(self, now: int | None = None) -> Statistics:
        return Statistics(
            self.all_counters(), {name: peer.statistics(now) for name, peer in self.peers.items()}
        )

    def _queue(self, now: int, peer: Peer, payload: bytes, lifetime_ms: int, service: str) -> None:
        if self.batch is not None:
            self._close_batch()
        peer.send_bundle(now, [payload], lifetime_ms, service)
        self.counters["messages_sent"] += 1
        self.touched[peer] = None

    def _hold(self, now: int, name: str, payload: bytes, lifetime_ms: int, service: str) -> bool:
        if name not in self.post.met:
            self.counters["messages_no_peer"] += 1
            return False
        if not self.post.hold(now, name, payload, lifetime_ms, service):
            raise QueueFull
        return True

    def _check(self, payload: bytes, lifetime_ms: int | None) -> int:
        if len(payload) > MESSAGE_BYTES_MAX:
            raise ValueError(
                f"a message of {len(payload)} bytes is over the limit of {MESSAGE_BYTES_MAX} bytes"
            )
        if lifetime_ms is None:
            return self.context.settings.lifetime_ms
        if not LIFETIME_MS_MIN <= lifetime_ms <= LIFETIME_MS_MAX:
            raise ValueError(
                f"lifetime_ms is {lifetime_ms}, "
                f"but must be from {LIFETIME_MS_MIN} to {LIFETIME_MS_MAX}"
            )
        return int(lifetime_ms)

    # The network's side

    def receive(self, now: int, endpoint: str, address: Hashable, frame: bytes) -> None:
        router = self.router
        if self._silenced and endpoint in self._silenced:
            self.counters["frames_out_of_service"] += 1
        elif router.neighbours is not None and endpoint in router.endpoints:
            router.neighbours.receive(now, endpoint, address, frame)
        else:
            Switchboard.receive(self, now, endpoint, address, frame)

    def link_changed(self, now: int, path: str, *, up: bool) -> None:
        """The system says that the link under a path has gone, or may be back."""
        if (peer := self._dialled.get(path)) is None:  # just removed
            return
        peer.link_changed(now, path, up=up)
        self.touched[peer] = None
        if self.router.neighbours and not up:
            self.router.neighbours.lose(now, path)

    def meter(self, path: str, size: int) -> bool:
        """Count bytes that a path's link has carried. True if that calls for a `flush`."""
        if (peer := self._dialled.get(path)) is None:
            return False
        if spent := peer.meter(path, size):
            self.touched[peer] = None
        return spent

    def _receive_parcel(self, now: int, peer: Peer, arrival: Arrival) -> None:
        board = self if self.peers.get(peer.name) is peer else self.router.neighbours
        assert board is not None
        (self._courier.receive if self._courier else decline)(now, board, peer, arrival)

    def _dialled_at(self, place: Place) -> DialledPeer | None:
        peer = far_end(self, place[1]) if place[0] == ROUTED else self._dialled.get(place[0])
        return peer if isinstance(peer, DialledPeer) else None

    def _listens_at(self, place: Place) -> bool:
        return self._dialled_at(place) is None

    def _receive_dialled(self, now: int, place: Place, frame: bytes) -> None:
        if peer := self._dialled_at(place):
            self.touched[peer] = None
            peer.receive_open(now, place, frame)

    # Time

    @property
    def deadline_us(self) -> int:
        deadline_us = min(
            self.timers[0][0] if self.timers else NEVER,
            self.inbox.deadline_us,
            self.acceptor.deadline_us,
        )
        if self._courier and not self.closed:
            deadline_us = min(deadline_us, self._courier.deadline_us)
        if not self.router.active or self.closed:
            return deadline_us
        return min(
            deadline_us, self.router.deadline_us, self.directory.deadline_us, self.post.deadline_us
        )

    def handle_timers(self, now: int) -> None:
        Switchboard.handle_timers(self, now)
        if self.router.neighbours is not None:
            self.router.neighbours.handle_timers(now)

    def flush(self, now: int) -> None:
        context, router = self.context, self.router
        if self.batch is not None:
            self._close_batch()
        if context.joined or self.inbox.own:
            self._catch_up(now)
        Switchboard.flush(self, now)
        if (router.active or context.carried or self.directory.wants) and not self.closed:
            self._flush_mesh(now)
        # Last, so that all other traffic has gone ahead.
        if self._courier and not self.closed and now >= self._courier.deadline_us:
            self._courier.flush(now)
            Switchboard.flush(self, now)
            if router.active:
                self._flush_mesh(now)
        if self._silenced:
            self.datagrams[:] = [
                sent for sent in self.datagrams if sent[0][0] not in self._silenced
            ]

    def _flush_mesh(self, now: int) -> None:
        """What one layer sends is the other's input, so they take turns until both are still."""
        while True:
            if now >= self.directory.deadline_us:
                self.directory.handle_timers(now)
            if now >= self.post.deadline_us:
                self.post.expire(now)
            self.router.flush(now)
            self._catch_up(now)
            neighbours = self.router.neighbours
            touched = self.touched or (neighbours and neighbours.touched)
            if not touched and not any(place[0] == ROUTED for place, _ in self.datagrams):
                return
            Switchboard.flush(self, now)

    def _catch_up(self, now: int) -> None:
        for name in self.context.joined:
            if (peer := self.peers.get(name)) and peer.session:
                self.post.greet(now, peer)
        self.context.joined.clear()
        for board in (self, self.router.neighbours):
            while board is not None and board.inbox.own:
                arrival = board.inbox.own.popleft()
                peer, take = board.peers.get(arrival.sender), self.services.get(arrival.service)
                try:
                    if peer and take:
                        take(now, peer, arrival)
                except wire.Rejected as rejected:
                    board.counters[rejected.counter] += 1
