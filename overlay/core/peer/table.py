"""A set of peers: finds each frame's session, and keeps one timer heap for them all."""

import heapq
import itertools
from collections.abc import Hashable
from dataclasses import replace

from overlay.core.context import Context, Place
from overlay.core.crypto.identity import Identity
from overlay.core.crypto.noise import KeyPair
from overlay.core.handshake.responder import OFFER_US, Acceptor, Offer
from overlay.core.peer.initiator import DialledPeer
from overlay.core.peer.peer import Peer, SessionTable
from overlay.core.peer.responder import AcceptedPeer
from overlay.core.units import NEVER
from overlay.core.wire import frames as wire
from overlay.util.token_bucket import TokenBucket

HINTS_PER_SECOND = 5000
HINTS_BURST = 2000


class Switchboard:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.counters = context.counters
        self.events = context.events
        self.datagrams = context.datagrams
        self.inbox = context.inbox
        self.peers: dict[str, Peer] = {}
        self.by_id: dict[bytes, Peer] = {}
        self.sessions: SessionTable = {}
        self.acceptor = Acceptor(context)
        # The peers that the next `flush` visits. A dict, since a set's order differs by process.
        self.touched: dict[Peer, None] = {}
        self.timers: list[tuple[int, int, Peer]] = []
        self.closed = False
        self._hints = TokenBucket(HINTS_PER_SECOND, HINTS_BURST)
        self._tiebreak = itertools.count()

    def add(self, peer: Peer) -> None:
        self.peers[peer.name] = self.by_id[peer.id] = peer
        self.touched[peer] = None

    def retire(self, now: int, peer: DialledPeer, reason: str) -> None:
        """Stop dialling a peer that no configuration names."""
        peer.retire(now, reason)
        self.touched.pop(peer, None)
        self._remove(peer)

    def update_identity(self, now: int, identity: Identity) -> None:
        """Take a renewed certificate, a new key or more revocations. Other sessions go on."""
        context, old = self.context, self.context.identity
        ours, theirs = identity.member, old.member
        if identity.authority.public_key != old.authority.public_key or (
            (ours.name, ours.role) != (theirs.name, theirs.role)
        ):
            raise ValueError("a node must restart to change its name, its role or its fleet")
        # An old copy of the list, put back by mistake or on purpose, lets nobody in again.
        context.identity = replace(identity, revoked=identity.revoked | old.revoked)
        context.static = KeyPair(identity.private_key)
        self.acceptor.identity_changed()
        for peer in self.peers.values():
            if peer.member.serial in identity.revoked:
                peer.say_goodbye(now)
                peer.leave(now, "revoked")
                self.touched[peer] = None
            if isinstance(peer, DialledPeer):
                peer.identity_changed(now, own=ours != theirs)
                self.touched[peer] = None

    def close(self, now: int) -> None:
        for peer in self.peers.values():
            peer.say_goodbye(now)
            peer.outbox.close()
        # A Goodbye is the last word: a later frame would bring its path back.
        self.touched.clear()
        self.timers.clear()
        self.closed = True

    def receive(self, now: int, endpoint: str, address: Hashable, frame: bytes) -> None:
        """Whatever the bytes, a frame that is not good moves a counter and nothing else."""
        if self.closed:
            return
        try:
            if not wire.ADDRESSED.size <= len(frame) <= wire.DATAGRAM_BYTES_MAX:
                raise wire.Rejected
            if wire.DISCOVER <= frame[0] <= wire.NODE_GOODBYE:
                self._receive_sealed(now, (endpoint, address), frame)
            elif frame[0] >> 4 != wire.VERSION:
                raise wire.Rejected("frames_other_version")
            else:
                self._receive_open(now, (endpoint, address), frame)
        except wire.Rejected as rejected:
            self.counters[rejected.counter] += 1

    def note_backlog(self, now: int, since_us: int) -> None:
        """A socket has not been read empty since then."""
        self.acceptor.gate.note_backlog(now, now - since_us, len(self.peers))

    def _listens_at(self, place: Place) -> bool:
        raise NotImplementedError

    def _receive_dialled(self, now: int, place: Place, frame: bytes) -> None:
        """Take a frame of no session, at a place where this node dials."""
        raise NotImplementedError

    def _name_for(self, offer: Offer) -> str:
        return offer.member.name

    def _receive_sealed(self, now: int, place: Place, frame: bytes) -> None:
        if len(frame) < wire.SEALED_BYTES:
            raise wire.Rejected
        session_id = wire.ADDRESSED.unpack_from(frame)[1]
        entry = self.sessions.get(session_id)
        offer = None if entry else self.acceptor.offers.get(session_id)
        if entry and now < entry[0].expires_us:
            session, peer = entry
            plain = session.open(frame)
        elif offer and now < offer.session.created_us + OFFER_US:
            session = offer.session
            plain = session.open(frame)
            peer = self._confirm(now, offer)
        else:
            if self._listens_at(place) and self._hints.allows(now):
                self.datagrams.append((place, wire.ADDRESSED.pack(wire.HINT, session_id)))
            raise wire.Rejected("frames_unknown_session")
        self.touched[peer] = None
        peer.receive(now, place, session, frame, plain)

    def _receive_open(self, now: int, place: Place, frame: bytes) -> None:
        if self._listens_at(place):
            self.datagrams.append((place, self.acceptor.answer(now, place, frame)))
        else:
            self._receive_dialled(now, place, frame)

    def _confirm(self, now: int, offer: Offer) -> Peer:
        """The train has used the offered keys, so its Discover was no replay."""
        member, run, name = offer.member, offer.run, self._name_for(offer)
        peer = self.peers.get(name) or AcceptedPeer(self.context, self.sessions, member, name)
        live = peer.session
        if (
            not isinstance(peer, AcceptedPeer)
            or (live is not None and live.serial > offer.session.serial)
            # The Hello promised a memory of this train that we have since lost.
            or (run.begun and (peer.run is not run or live is None))
        ):
            self.acceptor.withdraw(offer)
            raise wire.Rejected("handshakes_superseded")
        self.acceptor.take(offer)
        if peer.run is not None and peer.run is not run:
            self.acceptor.end_run(peer.run)
        peer.adopt(now, offer.session, member, run.train[1], new=not run.begun)
        peer.run = self.acceptor.runs[run.train] = run
        run.begun = True
        self.add(peer)
        return peer

    @property
    def deadline_us(self) -> int:
        """When `handle_timers` is next due, as of the last `flush`."""
        peers_us = self.timers[0][0] if self.timers else NEVER
        return min(peers_us, self.inbox.deadline_us, self.acceptor.deadline_us)

    def handle_timers(self, now: int) -> None:
        timers = self.timers
        while timers and timers[0][0] <= now:
            due_us, _, peer = timers[0]
            if due_us != peer.scheduled_us or (peer.deadline_us > now and peer not in self.touched):
                self._postpone()
                continue
            heapq.heappop(timers)
            peer.scheduled_us = NEVER
            peer.handle_timers(now)
            self.touched[peer] = None
        self.inbox.handle_timers(now)
        if now >= self.acceptor.deadline_us:
            self.acceptor.expire(now)

    def flush(self, now: int) -> None:
        """Only peers that something has happened to are visited, however many there are."""
        for peer in self.touched:
            peer.flush(now)
            if peer.session is None and isinstance(peer, AcceptedPeer):
                self._remove(peer)
            elif peer.deadline_us < peer.scheduled_us:
                # A deadline that moves later keeps its entry, until that comes to the top.
                peer.scheduled_us = peer.deadline_us
                heapq.heappush(self.timers, (peer.deadline_us, next(self._tiebreak), peer))
        self.touched.clear()
        if len(self.timers) > 8 * len(self.peers) + 64:
            live = {entry[2]: entry for entry in self.timers if entry[0] == entry[2].scheduled_us}
            self.timers = sorted(live.values())
        timers = self.timers
        while timers and timers[0][0] < timers[0][2].deadline_us:
            self._postpone()

    def _postpone(self) -> None:
        """Move the top entry to its peer's deadline, so that it wakes nobody for nothing."""
        due_us, _, peer = heapq.heappop(self.timers)
        if due_us == peer.scheduled_us:
            peer.scheduled_us = peer.deadline_us
            if peer.deadline_us != NEVER:
                heapq.heappush(self.timers, (peer.deadline_us, next(self._tiebreak), peer))

    def _remove(self, peer: Peer) -> None:
        del self.peers[peer.name]
        if self.by_id.get(peer.id) is peer:
            del self.by_id[peer.id]
        peer.scheduled_us = NEVER
        self.context.reviews += 1
        if isinstance(peer, AcceptedPeer) and peer.run is not None:
            self.acceptor.end_run(peer.run)
