"""Another node, as this one knows it: its sessions, its paths, and delivery in both directions.

`InitiatorPeer` and `ResponderPeer` add what differs between the end that joins and the end that
listens. Delivery is kept apart from sessions and paths, so that neither new keys nor a new path
can lose or repeat a message.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from overlay.core.context import Address, Bound, Environment
from overlay.core.crypto.identity import Member
from overlay.core.crypto.replay import REPLAYED
from overlay.core.crypto.session import Session
from overlay.core.delivery.age import ClockOffset
from overlay.core.delivery.flow import Flow, Outgoing
from overlay.core.delivery.inbox import Inbox
from overlay.core.delivery.outbox import Outbox
from overlay.core.delivery.receiver import Receiver
from overlay.core.events import Attachment, PathStatistics, PeerJoined, PeerLeft, PeerStatistics
from overlay.core.multipath.active import SwitchoverLog
from overlay.core.multipath.backup_health import BackupHealth
from overlay.core.multipath.lateness import Lateness
from overlay.core.notices import PacketReceived, PathsChanged, PeerForgotten, PeerMet
from overlay.core.path.path import Path
from overlay.core.path.state import IDLE, JOINING, UP, Trigger
from overlay.core.path.validation import AddressValidator
from overlay.core.peer.carriers import Carriers
from overlay.core.peer.duplicates import DuplicateDetector
from overlay.core.peer.frame_builder import FrameBuilder
from overlay.core.peer.runs import Run
from overlay.core.settings import PATHS_PER_PEER_MAX
from overlay.core.snapshot import codec, saved
from overlay.core.timers import BACKUP_HEALTH, EXPIRY, LINGER, REORDER, Timers
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames
from overlay.core.wire.routes import node_id
from overlay.core.wire.structs import Rejected

# Each session of a peer table, with its peer, by the id that frames for it carry.
SessionTable = dict[int, tuple[Session, "Peer"]]


class Peer(ABC):
    def __init__(
        self,
        env: Environment,
        inbox: Inbox,
        sessions: SessionTable,
        member: Member,
        name: str,
        outbox: Outbox | None = None,
    ) -> None:
        """The two peer objects of a pair of waysides share one `outbox`."""
        self._env = env
        self._inbox = inbox
        self._sessions = sessions
        self.member = member
        self.name = name
        self.id = node_id(member.name)
        self.timers = Timers()
        # The earliest of the timers, as of the last `flush`.
        self.deadline_us = NEVER

        self.session: Session | None = None
        self._previous_session: Session | None = None
        self._builder: FrameBuilder | None = None
        self.remote_incarnation = b""
        self.duplicates = DuplicateDetector()

        self.outbox = outbox or Outbox(env, self.timers, name)
        self.receiver = Receiver(env, inbox, self.timers, name)
        self._clock = ClockOffset()

        self.paths: dict[int, Path] = {}
        self.reachable = False
        self.attachment = Attachment.ATTACHED
        # The number of the train's latest message about a release.
        self.release_number = 0
        self._carriers = Carriers(self.outbox)
        # Only the end that chooses the paths needs to know whether they deliver in time.
        self._lateness: Lateness | None = None
        # The paths that carry and lead through no relay, and so can take packets for other nodes.
        self.direct: list[Path] = []
        # Set by whatever may change which paths should be joined or carry messages.
        self._reselect_due = True
        self._switchovers = SwitchoverLog(env, name)
        self._backup_health = BackupHealth(env, self.timers, name)
        # The routes that the peer offers, as it encoded them.
        self.advert = b""

    @abstractmethod
    def _find_path(self, source: Address, path_id: int, records: frames.Records) -> Path:
        """Return the path that a frame has come on, or raise Rejected."""

    @abstractmethod
    def _on_newest(
        self,
        now: int,
        path: Path,
        source: Address,
        frame: bytes,
        plain: bytes,
        records: frames.Records,
    ) -> None:
        """Act on what the newest frame of a path says about the path itself."""

    @abstractmethod
    def _on_replay(self, now: int, path: Path, source: Address, records: frames.Records) -> None:
        """Act on a frame that has been seen before. Its contents must not be delivered."""

    @abstractmethod
    def _forget_paths(self, now: int, *, restarted: bool) -> None:
        """The peer has restarted or left, so what we knew of its paths no longer holds."""

    @abstractmethod
    def save(self) -> saved.InitiatorPeer | saved.ResponderPeer:
        """Return this peer's part of a snapshot."""

    # Joining and leaving

    def adopt(
        self, now: int, session: Session, member: Member, incarnation: bytes, *, new: bool
    ) -> None:
        """Take a confirmed session. `new` means that the peer remembers nothing of us."""
        env = self._env
        if new:
            if self.session is not None:
                env.emit(PeerLeft(self.name, "restarted"))
                self._forget(now, restarted=True)
            self.outbox.restart(session.remote_features)
            env.emit(PeerJoined(self.name))
            env.post(PeerMet(self.name))
            self.advert = session.remote_advert
            self.timers.due[LINGER] = now + env.options.linger_us
        self.member, self.remote_incarnation = member, incarnation
        if self.attachment is Attachment.ATTACHING:
            self.attachment = Attachment.ATTACHED
        self._drop_session(self._previous_session)
        # The previous keys still open the frames that are on their way, so a rekey leaves no gap.
        self._previous_session, self.session = self.session, session
        self._sessions[session.local_id] = session, self
        self._builder = FrameBuilder(env, self.timers, session, self.outbox, self.receiver)
        self._reselect_due = True
        env.counters["handshakes"] += 1
        if self.duplicates.on_session(now, session.remote_process):
            env.alarm(self.name, "duplicate-identity")

    def succeed(self, now: int, other: Peer) -> None:
        """Go on with the delivery of the other peer object of a pair. `adopt` must follow."""
        self.outbox.move_to(self.timers)
        self.receiver, other.receiver = other.receiver, self.receiver
        self.receiver.move_to(self.timers)
        other.receiver.move_to(other.timers)
        self._clock, other._clock = other._clock, ClockOffset()
        self.duplicates = other.duplicates
        self.remote_incarnation, other.remote_incarnation = other.remote_incarnation, b""
        self.session, other.session = other.session, None
        other._step_back(now)

    def drop_previous_session(self) -> None:
        """After `succeed`, the frames of the previous session name paths that we do not have."""
        self._drop_session(self._previous_session)
        self._previous_session = None

    def _step_back(self, now: int) -> None:
        self.drop_previous_session()
        self._builder, self.direct, self.reachable = None, [], False
        self._carriers.forget()
        self.timers.due[LINGER] = NEVER
        for path in self.paths.values():
            path.forget_peer()
            path.change(now, Trigger.LEFT)

    def set_attachment(self, attachment: Attachment) -> None:
        self.attachment = attachment

    def note_release_number(self, number: int) -> None:
        self.release_number = number

    def follow_renewal(self) -> None:
        """A session outlives the peer's certificate if we hold another for the same key."""
        self.member = self._env.identity.current(self.member)

    def leave(self, now: int, reason: str) -> None:
        if self.session is not None:
            self._env.emit(PeerLeft(self.name, reason))
            self.outbox.close()
            self._forget(now, restarted=False)

    def say_goodbye(self, now: int, *, routed_only: bool = False) -> None:
        for path in self.paths.values():
            if self._builder and path.state is not IDLE and (path.routed or not routed_only):
                path.piggyback_ack()
                self._builder.send(now, path, frames.NODE_GOODBYE)

    def _forget(self, now: int, *, restarted: bool) -> None:
        """Drop all that belonged to the peer's last incarnation."""
        self._drop_session(self.session)
        self._drop_session(self._previous_session)
        self.session = self._previous_session = None
        self._builder = None
        self.receiver.close()
        self.receiver = Receiver(self._env, self._inbox, self.timers, self.name)
        self._clock = ClockOffset()
        self._carriers.forget()
        self.direct = []
        self.remote_incarnation = self.advert = b""
        self.reachable, self._reselect_due = False, True
        self.timers.due[LINGER] = NEVER
        self._env.post(PeerForgotten(self.name))
        self._forget_paths(now, restarted=restarted)

    def _drop_session(self, session: Session | None) -> None:
        if session is not None:
            del self._sessions[session.local_id]
            self._env.free_session_id(session.local_id)

    # Sending

    def takes_messages(self) -> bool:
        if self.attachment is Attachment.ATTACHED:
            return self.session is not None
        return self.attachment is Attachment.ATTACHING

    def has_room(self, flow: Flow, payload_bytes: int, lifetime_ms: int) -> bool:
        """A sender that outruns its paths is held back before its messages would go stale."""
        return self.outbox.has_room(flow, payload_bytes, lifetime_ms, self._carriers.bytes_per_s())

    def send(
        self,
        now: int,
        flow: Flow,
        payloads: list[bytes],
        lifetime_ms: int,
        service: str,
        options: int,
        ticket: int,
    ) -> Outgoing:
        """Queue one message, or a bundle of several, and return its first piece."""
        pieces = self.outbox.add(now, flow, [payloads], lifetime_ms, service, options, ticket)
        self._carriers.queue(now, flow, pieces)
        if self._lateness is not None and not flow.settings.paths:
            self._lateness.note_lifetime(now, lifetime_ms)
        return pieces[0]

    def send_more(
        self, now: int, flow: Flow, bundles: list[list[bytes]], lifetime_ms: int, service: str
    ) -> None:
        """After `send`, queue the other bundles of the same batch."""
        pieces = self.outbox.add(now, flow, bundles, lifetime_ms, service, 0, 0)
        self._carriers.queue(now, flow, pieces)

    def on_services_changed(self) -> None:
        """Every path starts afresh, with the flows that it is now allowed."""
        for path in self.paths.values():
            path.sender.stop()
        self.outbox.flows.reconfigure()
        self._reselect_due = True

    def relay(self, now: int, pair: int, record: bytes) -> None:
        """Queue a packet of the mesh on each direct path."""
        if len(record) <= frames.DATAGRAM_BYTES_MAX:
            self._carriers.relay(now, self.direct or self.heard_paths(now), pair, record)
        else:
            self._env.counters["relay_dropped"] += 1

    def heard_paths(self, now: int) -> list[Path]:
        """The direct paths that carry and have just brought a frame, even if they are not up."""
        paths = self._carriers.paths
        return [
            path for path in paths if not path.routed and now < path.heard_us + path.detection_us
        ]

    def carrying_paths(self) -> list[Path]:
        """The paths that carry by default, with the best one first."""
        return self._carriers.paths

    def send_record(self, now: int, record: bytes) -> None:
        """Send a small record on each direct path at once. It is not resent if it is lost."""
        for path in self.direct:
            if self._builder is not None:
                self._builder.send(now, path, frames.DATA, record)

    # Receiving

    def receive(
        self, now: int, source: Address, session: Session, frame: bytes, plain: bytes
    ) -> int:
        """Take a frame that `session` has opened.

        Return the longest that it can have travelled, or NEVER unless it is its path's newest.
        """
        kind, _, wire_path_id, counter = frames.HEADER.unpack_from(frame)
        sent, echo, held_us, flags, lost = frames.TIMING.unpack_from(plain)
        records = frames.decode_records_untrusted(plain, frames.TIMING_BYTES)
        path = self._find_path(source, wire_path_id & ~frames.PROBE, records)
        skipped = session.admit(wire_path_id, counter)
        if skipped == REPLAYED:
            self._env.counters["frames_replayed"] += 1
            self._on_replay(now, path, source, records)
            return NEVER
        recovery = path.sender.recovery
        state, late = path.state, recovery.late
        if records.ack is not None:
            self.outbox.acknowledge(now, records.ack, path.rtt.least_us)
        if records.overtaken is not None:
            self.outbox.give_up_overtaken(records.overtaken)
        if wire_path_id & frames.PROBE:
            path.loss.on_received(len(frame), 0)
            newest = False
        else:
            newest = path.on_frame(len(frame), skipped, session.serial, lost)
        if newest:
            self._on_newest(now, path, source, frame, plain, records)
            if path.state is not IDLE:
                path.on_newest(now, sent, flags)
        # No frame is older than its session, and its echo usually gives a much tighter bound.
        bound_us = now - session.created_us
        if flags & frames.FLAG_ECHO:
            echo_bound_us = path.on_echo(now, sent, echo, held_us, newest, lost)
            if echo_bound_us < bound_us:
                bound_us = echo_bound_us
        if flags & frames.FLAG_STARVED and newest:
            path.starve(now, found_here=False)
        transit_us = self._clock.transit_us(now, sent, bound_us)
        if path.state is not state or recovery.late is not late:
            self._reselect_due = True
        if records is not frames.NO_RECORDS:
            if records.slice is not None:
                self._reassemble(path, records, records.slice, session.serial, counter)
            self._take_records(now, path, records, transit_us, newest)
        if kind == frames.NODE_GOODBYE:
            self.leave(now, "goodbye")
        return transit_us if newest else NEVER

    def receive_stream(
        self, now: int, source: Address, session: Session, stream: list[bytes]
    ) -> bool:
        """As `receive` for each frame, but a run is taken at once. Return whether any was ours."""
        path_id: int = frames.HEADER.unpack_from(stream[0])[2]
        run: Run | None = None
        opened, transit_us = False, NEVER
        for frame in stream:
            try:
                if not frames.SEALED_BYTES <= len(frame) <= frames.DATAGRAM_BYTES_MAX:
                    raise Rejected
                plain = session.open(frame)
                opened = True
                if run is not None:
                    if run.add(frame, plain):
                        continue
                    self._take_run(now, session, self.paths[path_id], run, transit_us)
                    run = None
                transit_us = self.receive(now, source, session, frame, plain)
                if transit_us != NEVER and self.paths[path_id].is_up_at(source):
                    run = Run(frame, plain)
            except Rejected as rejected:
                self._env.counters[rejected.counter] += 1
        if run is not None:
            self._take_run(now, session, self.paths[path_id], run, transit_us)
        return opened

    def _take_run(self, now: int, session: Session, path: Path, run: Run, transit_us: int) -> None:
        count = len(run.pieces)
        if count:
            session.admit_next(path.id, count)
            path.on_run(run.stamp, count, run.size)
            try:
                self._deliver(now, path, run.pieces, transit_us, count)
            except Rejected as rejected:
                self._env.counters[rejected.counter] += 1

    def discard_advert(self) -> None:
        self.advert = b""

    def _reassemble(
        self, path: Path, records: frames.Records, part: frames.Slice, serial: int, counter: int
    ) -> None:
        """If this slice completes a record, add that to the records of its frame."""
        whole = path.slices.add(serial, counter, part)
        if whole is not None:
            records.pieces += whole.pieces
            records.packet = whole.packet or records.packet

    def _take_records(
        self, now: int, path: Path, records: frames.Records, transit_us: int, newest: bool
    ) -> None:
        if records.challenge is not None and path.state is not IDLE:
            path.owe_response(now, records.challenge)
        if records.response is not None:
            path.mtu.on_response(now, records.response)
        if records.floor is not None:
            self.receiver.received.settle_below(records.floor)
        if records.pieces or records.floor is not None:
            self._deliver(now, path, records.pieces, transit_us, 1)
        if records.packet is not None and not path.routed and path.state is not IDLE:
            self._env.post(PacketReceived(self.id, records.packet))
            path.owe_ack(now)
        if records.advert is not None and newest and records.advert != self.advert:
            self.advert, self._reselect_due = records.advert, True

    def _deliver(
        self, now: int, path: Path, pieces: list[frames.Piece], transit_us: int, frame_count: int
    ) -> None:
        receiver, noted_ms = self.receiver, -1
        for piece in pieces:
            receiver.accept(now, piece, transit_us, path.name)
            if piece.lifetime_ms != noted_ms and self._lateness is not None:
                noted_ms = piece.lifetime_ms
                self._lateness.note_lifetime(now, noted_ms)
        if self._backup_health.redundant and any(
            transit_us + piece.age_us < piece.lifetime_ms * MS for piece in pieces
        ):
            self._backup_health.on_message(now, path)
        if self.timers.due[REORDER] != NEVER:
            receiver.release(now)
        if path.state is not IDLE:
            if pieces:
                path.owe_ack(now, frame_count)
            else:  # if a floor alone drew a frame, two floors would answer each other for ever
                path.piggyback_ack()

    # Time

    def handle_timeout(self, now: int) -> None:
        """Act on the timers that change state. Those that send a frame are left to `flush`."""
        due = self.timers.due
        if self.session is not None and (now >= due[LINGER] or now >= self.session.expires_us):
            self.leave(now, "timeout")
        if now >= due[EXPIRY]:
            self.outbox.expire(now)
        if now >= due[REORDER]:
            self.receiver.release(now)
        if now >= due[BACKUP_HEALTH]:
            self._reselect_due = True
        for path in self.paths.values():
            if path.handle_timeout(now):
                self._reselect_due = True

    def flush(self, now: int) -> None:
        """Send what is due, and work out `deadline_us`."""
        if self._reselect_due:
            self._reselect(now)
            self._reselect_due = False
        builder = self._builder
        for path in self.paths.values():
            if path.state is IDLE:
                continue
            if builder is None:
                path.cancel_sending()
            else:
                builder.flush(now, path)
        self.deadline_us = min(self.timers.due)

    def _reselect(self, now: int) -> None:
        """Work out which paths carry messages, and start or stop each path's sender to match."""
        paths = [path for path in self.paths.values() if path.state is not IDLE]
        up = [path for path in paths if path.state is UP]
        self.reachable = bool(up)
        self._env.post(PathsChanged())
        self._backup_health.update(now, self.paths.values())
        if self.session is None:
            return
        due, options = self.timers.due, self._env.options
        due[LINGER] = NEVER if up else min(due[LINGER], now + options.linger_us)
        if not up:
            # These are all that is left, however bad they look.
            carrying = [] if self._holds_back(now) else paths
        else:
            carrying = [path for path in paths if path.carry and self._may_carry(path)]
            # While no carrier is known to deliver, every path that is up helps out.
            if all(path.sender.recovery.late or path.state is JOINING for path in carrying):
                carrying += [path for path in up if not path.carry]
        states = (UP, JOINING) if options.relays_while_joining else (UP,)
        self.direct = [path for path in carrying if not path.routed and path.state in states]
        others = [path for path in self.paths.values() if path not in carrying]
        active = self._switchovers.active
        self._carriers.set_paths(now, carrying, others, None if active is None else active.path)

    def _holds_back(self, now: int) -> bool:
        """Whether messages must wait although a path could be tried."""
        return False

    def _may_carry(self, path: Path) -> bool:
        return path.state is UP

    # A take-over

    def _save_shared(self) -> saved.Peer:
        session, previous = self.session, self._previous_session
        return saved.Peer(
            self.name,
            self.member.save(),
            None if session is None else session.save(),
            None if previous is None else previous.save(),
            self.remote_incarnation,
            self.timers.due[LINGER],
            self.outbox.save(),
            self.receiver.save(),
            self._clock.save(),
            [path.save() for path in self.paths.values()],
            self._switchovers.save(),
            self._backup_health.save(),
            self.advert,
        )

    def _restore_shared(self, now: int, state: saved.Peer) -> None:
        """The peer gets no frame builder yet, so it can seal nothing before `resume`."""
        self.session = self._restore_session(state.session)
        self._previous_session = self._restore_session(state.previous_session)
        self.remote_incarnation, self.advert = state.remote_incarnation, state.advert
        self.timers.due[LINGER] = state.linger_us
        self.outbox.restore(state.outbox)
        self.receiver.restore(state.receiver)
        self._clock.restore(state.clock)
        self.paths = {}
        for each in state.paths:
            home = codec.read_address(each.validator.home)
            validator = AddressValidator(home, self._env.random_bytes, validated=True)
            path = Path(
                self._env, self.timers, self.outbox, self.name, each.id, each.join, validator
            )
            path.restore(now, each)
            self.paths[path.id] = path
            self.reachable |= path.state is UP
        self._switchovers.restore(state.switchovers, self.paths)
        self._backup_health.restore(state.alarms, self.paths)

    def _restore_session(self, state: saved.Session | None) -> Session | None:
        if state is None:
            return None
        session = Session.restored(state)
        self._sessions[session.local_id] = session, self
        self._env.keep_session_id(session.local_id)
        return session

    def resume(self, now: int) -> None:
        """The old process has let go, so the restored session is ours to seal under."""
        if self.session is not None:
            self._builder = FrameBuilder(
                self._env, self.timers, self.session, self.outbox, self.receiver
            )
        for path in self.paths.values():
            path.resume(now)
        self._reselect(now)
        self._reselect_due = False

    def relinquish(self) -> None:
        """Another process has the sessions now."""
        self.session = self._previous_session = None
        self._builder = None
        self.reachable = False

    # Figures

    def statistics(self, now: int | None = None) -> PeerStatistics:
        log = self._switchovers
        active = log.active.path if log.active is not None else None
        return PeerStatistics(
            joined=self.session is not None,
            active_path=active.name if active is not None and active.state is UP else None,
            queued=self.outbox.message_count(),
            switchovers=log.count,
            last_switchover=log.last,
            last_switchover_s=(now - log.last_us) / SECOND
            if log.last and now is not None
            else None,
            attachment=self.attachment,
            paths={path.name: self._path_statistics(path) for path in self.paths.values()},
        )

    def bounds(self) -> Iterator[Bound]:
        yield from self.outbox.bounds()
        yield from self.receiver.bounds()
        yield "paths", len(self.paths), PATHS_PER_PEER_MAX
        for path in self.paths.values():
            yield from path.bounds()

    def _path_statistics(self, path: Path) -> PathStatistics:
        figures = path.statistics(self._backup_health.alarms.get(path, ""))
        return self._switchovers.with_present_use(path, figures)
