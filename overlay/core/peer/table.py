"""A set of peers. It finds the peer for each frame, and gives each peer its turn to send.

Whatever changes a peer goes through the table, which marks that peer as dirty. `flush` then visits
only the dirty peers, however many peers there are.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Final, NoReturn

from overlay.core.context import ROUTED, Address, Bound, Environment
from overlay.core.crypto.identity import Identity, Member, Role
from overlay.core.delivery.flow import Outgoing
from overlay.core.delivery.inbox import INBOX_BYTES_MAX, Inbox
from overlay.core.delivery.receiver import HELD_BYTES_MAX
from overlay.core.handshake.responder import OFFER_US, Offer, Responder
from overlay.core.notices import PathsChanged, RevokedSeen
from overlay.core.peer import pairs
from overlay.core.peer.initiator import InitiatorPeer
from overlay.core.peer.peer import Peer, SessionTable
from overlay.core.peer.responder import ResponderPeer
from overlay.core.peer.view import PeerView
from overlay.core.peer.wakeups import Wakeups, entries_max
from overlay.core.settings import BOUND_SLACK_BYTES, PathSettings, Settings, Use
from overlay.core.snapshot import saved
from overlay.core.wire import frames
from overlay.core.wire.structs import Rejected
from overlay.util.token_bucket import TokenBucket

RESETS_PER_SECOND: Final = 5000
RESETS_BURST: Final = 2000


class PeerTable:
    def __init__(self, env: Environment, inbox: Inbox) -> None:
        self.env = env
        self._inbox = inbox
        self.peers: dict[str, Peer] = {}
        # The same peers as the mesh and the spool see them, by name and by node id.
        self.views: dict[str, PeerView] = {}
        self.views_by_id: dict[bytes, PeerView] = {}
        self._sessions: SessionTable = {}
        # Our own paths to each wayside that has joined us. See `pairs`.
        self.reserves: dict[str, InitiatorPeer] = {}
        self.responder = Responder(env, self._own_incarnation)
        # This is a dict because the order of a set differs from one process to the next.
        self.dirty: dict[Peer, None] = {}
        self._wakeups = Wakeups()
        self._resets = TokenBucket(RESETS_PER_SECOND, RESETS_BURST)
        self.closed = False

    def certificate(self, name: str) -> Member | None:
        """That of the present session, or else a good one of a wayside that we are to join."""
        identity, peer = self.env.identity, self.peers.get(name)
        if peer is not None and peer.session is not None:
            return peer.member
        known = [identity.member, *identity.peers]
        if isinstance(peer, InitiatorPeer) and peer.member.role is Role.WAYSIDE:
            known.append(peer.member)
        good = [each for each in known if each.name == name and not identity.is_void(each)]
        return max(good, key=lambda each: each.not_before_s, default=None)

    # Adding and removing peers

    def connect(
        self,
        now: int,
        member: Member,
        name: str,
        paths: Sequence[PathSettings],
        remote: Hashable = None,
    ) -> PeerView:
        """Start to join a peer over these paths."""
        env, inbox = self.env, self._inbox
        joined = self.peers.get(name) if self._is_pair(member) else None
        peer = InitiatorPeer(env, inbox, self._sessions, member, name, now, paths, remote, joined)
        if isinstance(joined, ResponderPeer) and joined.incarnation is not None:
            peer.handshake.continue_incarnation(joined.incarnation.id)
            self._put_in_reserve(now, peer, joined)
            return self.views[name]
        return self._add(peer)

    def initiator(self, name: str) -> InitiatorPeer:
        """Return a peer that we join, for the caller to change before the next `flush`."""
        peer = self.reserves.get(name) or self.peers[name]
        assert isinstance(peer, InitiatorPeer)
        self.dirty[peer] = None
        return peer

    def initiates_to(self, name: str) -> bool:
        return self._find_initiator(name) is not None

    def dials(self, name: str) -> bool:
        """Whether our paths to this peer are in use, and neither released nor in reserve."""
        peer = self._find_initiator(name)
        return peer is not None and peer.dialling

    def disconnect(self, now: int, name: str, reason: str) -> None:
        """Say Goodbye to a peer that we join, and stop trying to."""
        peer = self.initiator(name)
        peer.retire(now, reason)
        del self.dirty[peer]
        if self.reserves.pop(name, None) is None:
            peer.outbox.close()
            self._remove(peer)
        else:
            self._wakeups.cancel(peer)

    def end_release(self, now: int, peer: Peer) -> None:
        if isinstance(peer, InitiatorPeer):
            peer.release(now)
        else:
            peer.leave(now, "released")
        self.dirty[peer] = None

    def update_identity(self, now: int, identity: Identity) -> None:
        """Take a new certificate, key, authority or revocation. Other sessions go on."""
        old, new = self.env.identity, identity
        if (new.member.overlay_id, new.member.name, new.member.role) != (
            old.member.overlay_id,
            old.member.name,
            old.member.role,
        ):
            raise ValueError("a node must restart to change its name, its role or its fleet")
        # Revocations only add up, so putting an old copy of the list back lets nobody in again.
        new = new.with_revocations(old.revocations)
        self.env.set_identity(new)
        self._follow_identity(now, own_changed=new.member != old.member)

    def _follow_identity(self, now: int, *, own_changed: bool) -> None:
        new = self.env.identity
        self.responder.identity_changed()
        for peer in [*self.peers.values(), *self.reserves.values()]:
            peer.follow_renewal()
            if new.is_void(peer.member):
                if new.is_revoked(peer.member):
                    self.env.post(RevokedSeen(peer.member.name))
                peer.say_goodbye(now)
                peer.leave(now, "revoked")
                self.dirty[peer] = None
            if isinstance(peer, InitiatorPeer):
                peer.on_identity(now, own_changed=own_changed)
                self.dirty[peer] = None

    def update_settings(self, settings: Settings) -> None:
        old = self.env.settings
        self.env.set_settings(settings)
        changed = (settings.services, settings.forwards) != (old.services, old.forwards)
        if changed or settings.tun != old.tun:
            for peer in self.peers.values():
                peer.on_services_changed()
                self.dirty[peer] = None

    def say_routed_goodbyes(self, now: int) -> None:
        for peer in self.peers.values():
            peer.say_goodbye(now, routed_only=True)

    def close(self, now: int) -> None:
        for peer in self.peers.values():
            peer.say_goodbye(now)
            peer.outbox.close()
        # Nothing may follow a Goodbye, since any later frame would bring its path back.
        self.dirty.clear()
        self._wakeups.clear()
        self.closed = True

    # A take-over

    def save(self) -> saved.Table:
        env = self.env
        # A train that has left stays in the table until the next flush.
        peers = [p for p in self.peers.values() if p.session or isinstance(p, InitiatorPeer)]
        return saved.Table(
            [peer.save() for peer in peers],
            self.responder.save(),
            env.last_serial,
            env.save_counters(),
            env.services.save(),
            {name: peer.save().policy for name, peer in self.reserves.items()},
        )

    def restore(self, now: int, state: saved.Table, wanted: Callable[[saved.Peer], bool]) -> None:
        """The peers that the configuration names are in the table already."""
        env = self.env
        env.restore(state.serial, state.counters)
        env.services.restore(state.services)
        self.responder.restore(state.responder)
        for each in state.peers:
            name = each.peer.name
            if isinstance(each, saved.InitiatorPeer):
                if wanted(each.peer):
                    if name not in self.peers:
                        self._connect_as_saved(now, each.peer)
                    self.initiator(name).restore(now, each)
                continue
            incarnation = self.responder.restored_incarnation(each.incarnation)
            if wanted(each.peer):
                member = Member.restored(each.peer.member)
                ours = self._find_initiator(name)
                outbox = ours.outbox if ours else None
                peer = ResponderPeer(env, self._inbox, self._sessions, member, name, outbox)
                peer.outbox.move_to(peer.timers)
                peer.restore(now, each, incarnation)
                if ours is None:
                    self._add(peer)
                else:
                    self._replace(peer)
                    ours.restore_reserve(now, incarnation.id, state.reserves.get(name))
                    self._put_in_reserve(now, ours, peer)
            else:
                self.responder.end_incarnation(incarnation)

    def resume(self, now: int, *, own_changed: bool) -> None:
        """Start to use what was restored, and drop the peers that our identity revokes."""
        for peer in self.peers.values():
            peer.resume(now)
            self.dirty[peer] = None
        self._follow_identity(now, own_changed=own_changed)

    def relinquish(self) -> None:
        for peer in self.peers.values():
            peer.relinquish()
        self._sessions.clear()
        self.dirty.clear()
        self._wakeups.clear()
        self.closed = True

    def _connect_as_saved(self, now: int, state: saved.Peer) -> None:
        rows = [
            PathSettings(
                path.join.name,
                state.member.name,
                path.join.use,
                path.join.heartbeat_ms,
                path.join.misses,
                path.join.frame_bytes,
                routed=path.validator.home[0] == ROUTED,
            )
            for path in state.paths
        ]
        self.connect(now, Member.restored(state.member), state.name, rows)

    # Sending

    def send(
        self,
        now: int,
        peer: Peer,
        payloads: list[bytes],
        lifetime_ms: int,
        service: str,
        options: int = 0,
        ticket: int = 0,
    ) -> Outgoing:
        self.dirty[peer] = None
        flow = peer.outbox.flows.find(service, lifetime_ms)
        return peer.send(now, flow, payloads, lifetime_ms, service, options, ticket)

    def send_internal(
        self, now: int, name: str, service: str, payload: bytes, lifetime_ms: int, ticket: int = 0
    ) -> None:
        """Send a message of one of the overlay's own services."""
        self.send(now, self.peers[name], [payload], lifetime_ms, service, 0, ticket)

    def withdraw(self, name: str, piece: Outgoing) -> None:
        """Make sure that a message is never sent in full."""
        if (peer := self.peers.get(name)) is not None:
            peer.outbox.give_up(piece, "lifetime")
            self.dirty[peer] = None

    def withdraw_internal(self, name: str, service: str) -> None:
        self.peers[name].outbox.withdraw(service)

    def send_relayed(self, now: int, name: str, pair: int, record: bytes) -> None:
        """Queue a packet of the mesh. `pair` is a hash of the two ends of its route."""
        peer = self.peers[name]
        peer.relay(now, pair, record)
        self.dirty[peer] = None

    def send_record(self, now: int, name: str, record: bytes) -> None:
        """Send a small record at once. It is not resent if it is lost."""
        peer = self.peers[name]
        peer.send_record(now, record)
        self.dirty[peer] = None

    def discard_advert(self, name: str) -> None:
        self.peers[name].discard_advert()

    def is_metered(self, peer: PeerView) -> bool:
        """Whether bulk would take a backup with a budget. Such a budget is kept for the polls."""
        carrying = peer.bulk_paths()
        return any(
            path.budget_bytes is not None and path.use is not Use.PRIMARY and path.name in carrying
            for path in self.env.settings.paths
        )

    def use_budget(self, name: str, path: str, size: int) -> bool:
        """Count bytes against a path's budget. Return True if they are the ones that spend it."""
        peer = self._find_initiator(name)
        if peer is not None and peer.use_budget(path, size):
            self.dirty[peer] = None
            return True
        return False

    # Receiving. Whatever its bytes are, a bad frame raises Rejected and changes nothing.

    def receive(self, now: int, source: Address, frame: bytes) -> bool:
        """Return False for a frame of no known session, which is for `receive_unmatched`."""
        if self.closed:
            return True
        if not frames.ADDRESSED.size <= len(frame) <= frames.DATAGRAM_BYTES_MAX:
            raise Rejected
        if not frames.DISCOVER <= frame[0] <= frames.NODE_GOODBYE:
            if frame[0] >> 4 != frames.VERSION:
                raise Rejected("frames_other_version")
            return False
        if len(frame) < frames.SEALED_BYTES:
            raise Rejected
        session_id = frames.ADDRESSED.unpack_from(frame)[1]
        entry = self._sessions.get(session_id)
        if entry is not None:
            session, peer = entry
            if now >= session.expires_us:
                return False
            plain = session.open(frame)
        else:
            offer = self.responder.offers.get(session_id)
            if offer is None or now >= offer.session.created_us + OFFER_US:
                return False
            session = offer.session
            plain = session.open(frame)
            peer = self._confirm(now, offer)
        self.dirty[peer] = None
        peer.receive(now, source, session, frame, plain)
        return True

    def receive_stream(self, now: int, source: Address, stream: list[bytes]) -> bool:
        """Take Data frames that name one session and path, and count those that are bad.

        Return False, with none of them taken, if they must go to `receive` one by one.
        """
        entry = self._sessions.get(frames.ADDRESSED.unpack_from(stream[0])[1])
        if entry is None or self.closed or now >= entry[0].expires_us:
            return False
        session, peer = entry
        if peer.receive_stream(now, source, session, stream):
            self.dirty[peer] = None
        return True

    def receive_unmatched(self, now: int, source: Address, frame: bytes, to: str | None) -> None:
        """`to` names the peer that we join at this address. If there is none, we listen there."""
        if frames.is_sealed(frame):
            if to is None and self._resets.allows(now):
                self.responder.cookies.note_lost_session()
                session_id = frames.ADDRESSED.unpack_from(frame)[1]
                self.env.transmit(source, frames.ADDRESSED.pack(frames.STATELESS_RESET, session_id))
            raise Rejected("frames_unknown_session")
        if to is None:
            self.env.transmit(source, self.responder.answer(now, source, frame))
        else:
            peer = self.initiator(to)
            peer.receive_unsealed(now, source, frame)
            if peer.session is not None and to in self.reserves:
                self._take_from_reserve(peer)

    def note_backlog(self, now: int, since_us: int) -> None:
        self.responder.cookies.note_backlog(now, now - since_us, len(self.peers))

    # Time

    def next_deadline_us(self) -> int:
        """When `handle_timeout` is next due, as of the last `flush`."""
        deadline_us, heap = self.responder.deadline_us, self._wakeups.heap
        if heap and heap[0][0] < deadline_us:
            deadline_us = heap[0][0]
        return deadline_us if deadline_us < self._inbox.deadline_us else self._inbox.deadline_us

    def handle_timeout(self, now: int) -> None:
        while (peer := self._wakeups.take_due(now, self.dirty)) is not None:
            peer.handle_timeout(now)
            self.dirty[peer] = None
        if now >= self._inbox.deadline_us:
            self._inbox.report_drops(now)
        if now >= self.responder.deadline_us:
            self.responder.expire(now)

    def flush(self, now: int) -> None:
        if self.reserves and not self.closed:
            self._steer_reserves(now)
        for peer in self.dirty:
            peer.flush(now)
            if peer.session is None and isinstance(peer, ResponderPeer):
                self._remove(peer)
            else:
                self._wakeups.schedule(peer)
        self.dirty.clear()
        self._wakeups.tidy(len(self.peers) + len(self.reserves))

    def bounds(self) -> Iterator[Bound]:
        peers = len(self.peers) + len(self.reserves)
        # A peer that leaves hands over its messages that were waiting for their turn, all at once.
        waiting_bytes = peers * (2 * HELD_BYTES_MAX + BOUND_SLACK_BYTES)
        yield "inbox", self._inbox.held_bytes, INBOX_BYTES_MAX + waiting_bytes
        yield "sessions", len(self._sessions), 2 * peers
        yield "session ids", len(self.env.session_ids), 4 * peers + len(self.responder.offers)
        yield "timers", len(self._wakeups.heap), entries_max(peers)
        yield from self.responder.bounds(peers)
        for peer in self.peers.values():
            yield from peer.bounds()

    def _confirm(self, now: int, offer: Offer) -> Peer:
        """The train has used the keys that we offered, so its Discover was no replay."""
        incarnation, name = offer.incarnation, self._name_for(offer)
        peer = self.peers.get(name)
        if peer is None:
            peer = ResponderPeer(self.env, self._inbox, self._sessions, offer.member, name)
        elif own_id := self._own_incarnation(offer.member):
            if incarnation.id != own_id:  # we have forgotten that wayside since our Hello
                self._refuse(offer)
            if isinstance(peer, InitiatorPeer):
                return self._give_way(now, peer, offer)
        live = peer.session
        if (
            not isinstance(peer, ResponderPeer)
            or peer.member.role is not offer.member.role
            or (live is not None and live.serial > offer.session.serial)
            # Our Hello said that we remember this train, but we have forgotten it since.
            or (incarnation.begun and (peer.incarnation is not incarnation or live is None))
        ):
            self._refuse(offer)
        self.responder.take(offer)
        if peer.incarnation is not None and peer.incarnation is not incarnation:
            self.responder.end_incarnation(peer.incarnation)
        peer.accept(now, offer, new=not incarnation.begun)
        self.responder.begin(incarnation)
        self._add(peer)
        return peer

    def _refuse(self, offer: Offer) -> NoReturn:
        self.responder.withdraw(offer)
        raise Rejected("handshakes_superseded")

    # Two waysides that each have paths to the other

    def _is_pair(self, member: Member) -> bool:
        return member.role is Role.WAYSIDE and self.env.identity.member.role is Role.WAYSIDE

    def _find_initiator(self, name: str) -> InitiatorPeer | None:
        peer = self.reserves.get(name) or self.peers.get(name)
        return peer if isinstance(peer, InitiatorPeer) else None

    def _own_incarnation(self, member: Member) -> bytes:
        """The other wayside knows us by one id, whichever end joins."""
        peer = self._find_initiator(member.name) if self._is_pair(member) else None
        return b"" if peer is None else peer.handshake.incarnation

    def _give_way(self, now: int, ours: InitiatorPeer, offer: Offer) -> Peer:
        env, incarnation = self.env, offer.incarnation
        if not pairs.gives_way(env.identity.member.name, ours, offer):
            self._refuse(offer)
        self.responder.take(offer)
        peer = ResponderPeer(env, self._inbox, self._sessions, offer.member, ours.name, ours.outbox)
        peer.succeed(now, ours)
        peer.accept(now, offer, new=incarnation.train[1] != peer.remote_incarnation)
        peer.drop_previous_session()
        self.responder.begin(incarnation)
        self._replace(peer)
        self._put_in_reserve(now, ours, peer)
        return peer

    def _put_in_reserve(self, now: int, ours: InitiatorPeer, joined: Peer) -> None:
        ours.stand_back(now, joined)
        self.reserves[ours.name], self.dirty[ours] = ours, None

    def _take_from_reserve(self, ours: InitiatorPeer) -> None:
        joined = self.peers[ours.name]
        assert isinstance(joined, ResponderPeer)
        del self.reserves[ours.name]
        self.dirty.pop(joined, None)
        self._wakeups.cancel(joined)
        if joined.incarnation is not None:
            self.responder.end_incarnation(joined.incarnation)
        self._replace(ours)

    def _steer_reserves(self, now: int) -> None:
        for name, ours in list(self.reserves.items()):
            joined = self.peers[name]
            if joined.session is None:
                ours.step_forward(now)
                self._take_from_reserve(ours)
            elif ours.dialling is not pairs.needs_reserve(now, joined):
                if ours.dialling:
                    ours.stop_dialling(now)
                else:
                    ours.start_dialling(now)
                self.dirty[ours] = None

    def _replace(self, peer: Peer) -> None:
        self.peers[peer.name], self.dirty[peer] = peer, None
        self.views[peer.name].follow(peer)

    def _name_for(self, offer: Offer) -> str:
        options, name = self.env.options, offer.member.name
        if options.peer_per_incarnation:
            name = f"{name} {offer.incarnation.train[1].hex()}"
        if options.responders_max is not None and name not in self.peers:
            responders = [peer for peer in self.peers.values() if isinstance(peer, ResponderPeer)]
            if len(responders) >= options.responders_max:
                raise Rejected("neighbours_refused")
        return name

    def _add(self, peer: Peer) -> PeerView:
        if self.peers.get(peer.name) is not peer:
            self.peers[peer.name], self.views[peer.name] = peer, PeerView(peer)
        view = self.views_by_id[peer.id] = self.views[peer.name]
        self.dirty[peer] = None
        return view

    def _remove(self, peer: Peer) -> None:
        del self.peers[peer.name]
        if self.views.pop(peer.name) is self.views_by_id.get(peer.id):
            del self.views_by_id[peer.id]
        self._wakeups.cancel(peer)
        self.env.post(PathsChanged())
        if isinstance(peer, ResponderPeer) and peer.incarnation is not None:
            self.responder.end_incarnation(peer.incarnation)
