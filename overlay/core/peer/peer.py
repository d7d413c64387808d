"""Another node, as this one knows it: sessions, paths, and delivery in both directions.

`DialledPeer` and `AcceptedPeer` add what differs between the end that joins and the end that
listens.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

from overlay.core.context import Context, Place
from overlay.core.crypto.identity import Member
from overlay.core.crypto.session import REPLAYED, Session
from overlay.core.delivery.age import ClockOffset
from overlay.core.delivery.outbox import OUTBOX_BYTES_MAX, Outbox
from overlay.core.delivery.receiver import Receiver
from overlay.core.delivery.recovery import WINDOW_BYTES_INITIAL
from overlay.core.delivery.relay_queue import Haul
from overlay.core.events import (
    Alarm,
    PathStatistics,
    PeerJoined,
    PeerLeft,
    PeerStatistics,
    Switchover,
)
from overlay.core.multipath.backup_health import Spares
from overlay.core.path.path import IDLE, JOINING, UP, Path
from overlay.core.peer.duplicates import Twins
from overlay.core.peer.frame_builder import Transmitter
from overlay.core.settings import Use
from overlay.core.units import MS, NEVER, SECOND, stamp_difference
from overlay.core.wire import frames as wire
from overlay.core.wire.routes import node_id

SessionTable = dict[int, tuple[Session, "Peer"]]


class Peer(ABC):
    __slots__ = ("__dict__", "__weakref__", "_handed_off")  # the dict is full, see DialledPeer

    def __init__(
        self, context: Context, sessions: SessionTable, member: Member, name: str = ""
    ) -> None:
        self._context = context
        self._table = sessions
        self.member = member
        self.name = name or member.name
        self.id = node_id(member.name)
        self.paths: dict[int, Path] = {}
        self.outbox = Outbox(context, self.name)
        self.receiver = Receiver(context, self.name)
        self.session: Session | None = None
        self._previous_session: Session | None = None
        self._transmitter: Transmitter | None = None
        self._clock = ClockOffset()
        self._carriers: list[Path] = []
        # The paths that can carry packets for others: in use, and through nobody else.
        self.direct: list[Path] = []
        # What the peer has said of itself: its routes, and its groups as of which announcement.
        self.advert = b""
        self.groups: frozenset[str] = frozenset()
        self.groups_number = 0
        self.remote_run = b""
        self.reachable = False
        self._lead: Path | None = None
        self._handed_off = False  # the lead is held for its signal, whatever its use
        # How many there have been, the last one, and when.
        self._switchovers: tuple[int, Switchover | None, int] = 0, None, 0
        self._spares = Spares(self._alarm)
        self._twins = Twins()
        self._linger_us = NEVER
        # Set by whatever may change which paths are joined or carry messages.
        self._review_due = True
        self.deadline_us = NEVER
        # The engine's note of this peer's place in its timer heap.
        self.scheduled_us = NEVER

    @abstractmethod
    def _find_path(self, place: Place, path_id: int, records: wire.Records) -> Path: ...

    @abstractmethod
    def _steer(
        self, now: int, path: Path, place: Place, frame: bytes, plain: bytes, records: wire.Records
    ) -> None:
        """Act on what the newest frame of a path says about the path itself."""

    @abstractmethod
    def _heard_again(self, now: int, path: Path, place: Place, records: wire.Records) -> None: ...

    @abstractmethod
    def _forget_paths(self, now: int, *, restarted: bool) -> None: ...

    # Joining and leaving

    def adopt(self, now: int, session: Session, member: Member, run: bytes, *, new: bool) -> None:
        """Take a confirmed session. `new` means that the peer remembers nothing of us."""
        if new:
            if self.session is not None:
                self._context.events.append(PeerLeft(self.name, "restarted"))
                self._forget_run(now, restarted=True)
            self.outbox.restart()
            self._context.events.append(PeerJoined(self.name))
            self._context.joined.append(self.name)
            self.advert = session.remote_advert
            self._linger_us = now + self._context.linger_us
        self.member, self.remote_run = member, run
        self._drop_session(self._previous_session)
        # The last keys still open what is on its way, so a renewal makes no gap.
        self._previous_session, self.session = self.session, session
        self._table[session.local_id] = session, self
        self._transmitter = Transmitter(self._context, session, self.outbox, self.receiver.receipts)
        self._review_due = True
        self._context.counters["handshakes"] += 1
        if self._twins.alarming(now, session.remote_process):
            self._alarm("duplicate-identity")

    def _alarm(self, reason: str, path: str | None = None) -> None:
        self._context.counters["alarms"] += 1
        self._context.events.append(Alarm(self.name, reason, path))

    def leave(self, now: int, reason: str) -> None:
        if self.session is not None:
            self._context.events.append(PeerLeft(self.name, reason))
            self.outbox.close()
            self._forget_run(now, restarted=False)

    def say_goodbye(self, now: int, *, routed_only: bool = False) -> None:
        for path in self.paths.values():
            if self._transmitter and path.state is not IDLE and (path.routed or not routed_only):
                path.acks_owed += 1
                self._transmitter.send(now, path, wire.NODE_GOODBYE)

    def _forget_run(self, now: int, *, restarted: bool) -> None:
        self._drop_session(self.session)
        self._drop_session(self._previous_session)
        self.session = self._previous_session = self._transmitter = None
        self.receiver.close()
        self.receiver = Receiver(self._context, self.name)
        self._clock = ClockOffset()
        self._carriers, self.direct = [], []
        self.groups, self.groups_number = frozenset(), 0
        self.remote_run = self.advert = b""
        self.reachable, self._linger_us, self._review_due = False, NEVER, True
        self._forget_paths(now, restarted=restarted)

    def _drop_session(self, session: Session | None) -> None:
        if session is not None:
            del self._table[session.local_id]
            self._context.session_ids.discard(session.local_id)

    # Sending

    def has_room(self, payload_bytes: int) -> bool:
        """A sender that outruns its paths is held back before its messages would go stale."""
        if self.outbox.bytes >= OUTBOX_BYTES_MAX:
            return False
        unsent_bytes = self.outbox.unsent_bytes[payload_bytes > self.outbox.body_bytes]
        return unsent_bytes < WINDOW_BYTES_INITIAL or not self.reachable

    def send(self, now: int, payload: bytes, lifetime_ms: int, service: str) -> None:
        self.send_bundle(now, [payload], lifetime_ms, service)

    def send_bundle(self, now: int, payloads: list[bytes], lifetime_ms: int, service: str) -> None:
        for piece in self.outbox.add(now, payloads, lifetime_ms, service):
            for path in self._carriers:
                path.lane.add(piece)

    def carry(self, now: int, record: bytes) -> None:
        """Queue a packet of the mesh, on each direct path."""
        for path in self.direct:
            path.haul = path.haul or Haul(path.round_trip)
            fits = len(record) <= wire.DATAGRAM_BYTES_MAX
            if dropped := path.haul.add(now, record) if fits else 1:
                self._context.counters["relay_dropped"] += dropped

    def notify(self, now: int, record: bytes) -> None:
        """Send a small record at once, and once only."""
        for path in self.direct:
            if self._transmitter is not None:
                self._transmitter.send(now, path, wire.DATA, record)

    # Receiving

    def receive(self, now: int, place: Place, session: Session, frame: bytes, plain: bytes) -> None:
        """Take a frame that `session` has opened."""
        kind, _, wire_path_id, counter = wire.HEADER.unpack_from(frame)
        sent, echo, held_us, flags, lost = wire.TIMING.unpack_from(plain)
        records = wire.decode_records_untrusted(plain, wire.TIMING.size)
        path = self._find_path(place, wire_path_id & ~wire.ASIDE, records)
        overtaken = session.admit(wire_path_id, counter)
        if overtaken == REPLAYED:
            self._context.counters["frames_replayed"] += 1
            self._heard_again(now, path, place, records)
            return
        aside = wire_path_id & wire.ASIDE
        path.traffic.received(len(frame), 0 if aside else overtaken)
        state, late = path.state, path.lane.late
        if records.ack is not None:
            self.outbox.acknowledge(now, records.ack, path.round_trip.least_us)
        newest = overtaken >= 0 and session.serial >= path.serial and not aside
        if newest:
            path.serial = session.serial
            if lost != path.traffic.reported:
                path.traffic.report(lost)
            self._steer(now, path, place, frame, plain, records)
            if path.state is not IDLE:
                path.heard(now, sent, flags)
        # No frame is older than its session, and an echo usually says much more.
        bound_us = now - session.created_us
        if flags & wire.FLAG_ECHO:
            if (echoed_us := path.echo(now, echo, held_us)) < bound_us:
                bound_us = echoed_us
            if newest and path.lane.flights:
                path.lane.settle(now, now - stamp_difference(now - echo), lost)
                if path.lane.starves(now - path.detection_us):
                    path.starve(now, found_here=True)
        if flags & wire.FLAG_STARVED and newest:
            path.starve(now, found_here=False)
        transit_us = self._clock.transit_us(now, sent, bound_us)
        if path.state is not state or path.lane.late is not late:
            self._review_due = True
        if records is not wire.NO_RECORDS:
            self._take(now, path, records, (session.serial, counter), transit_us, newest)
        if kind == wire.NODE_GOODBYE:
            self.leave(now, "goodbye")

    def _take(
        self,
        now: int,
        path: Path,
        records: wire.Records,
        frame_id: tuple[int, int],
        transit_us: int,
        newest: bool,
    ) -> None:
        if records.challenge is not None and path.state is not IDLE:
            path.response, path.send_us = records.challenge, now
        if records.response is not None and records.response == path.size.token:
            path.size.passed(now)
        if records.slice and (whole := path.slices.add(*frame_id, records.slice)):
            records.pieces += whole.pieces
            records.carried = whole.carried or records.carried
        if records.pieces or records.floor is not None:
            self._deliver(now, path, records, transit_us)
        if records.carried is not None and not path.routed and path.state is not IDLE:
            self._context.carried.append((self.id, records.carried))
            path.owe_ack(now)
        if records.advert is not None and newest and records.advert != self.advert:
            self.advert, self._review_due = records.advert, True

    def _deliver(self, now: int, path: Path, records: wire.Records, transit_us: int) -> None:
        receiver = self.receiver
        if records.floor is not None:
            receiver.receipts.raise_floor(records.floor)
        for piece in records.pieces:
            receiver.accept(now, piece, transit_us, path.name)
        if self._spares.twins and any(
            transit_us + piece.age_us < piece.lifetime_ms * MS for piece in records.pieces
        ):
            self._spares.brought(now, path)
        if receiver.deadline_us != NEVER:
            receiver.release(now)
        if path.state is not IDLE:
            if records.pieces:
                path.owe_ack(now)
            else:  # or two floors would acknowledge each other without end
                path.acks_owed += 1

    # Time

    def handle_timers(self, now: int) -> None:
        if self.session is not None and now >= min(self._linger_us, self.session.expires_us):
            self.leave(now, "timeout")
        if now >= self.outbox.deadline_us:
            self.outbox.expire(now)
        if now >= self.receiver.deadline_us:
            self.receiver.release(now)
        if now >= self._spares.deadline_us:
            self._review_due = True
        for path in self.paths.values():
            if now >= path.silent_us:
                path.check_silence(now)
                self._review_due = True
            if now >= path.lane.deadline_us:
                self._review_due = True
                if path.lane.handle_timers(now, path.heartbeat_us, path_up=path.state is UP):
                    path.ask, path.send_us = True, now

    def flush(self, now: int) -> None:
        """Send what is due, and work out `deadline_us`."""
        if self._review_due:
            self._review(now)
            self._review_due = False
        transmitter, outbox, spares = self._transmitter, self.outbox, self._spares
        deadlines_us = [self._linger_us, outbox.deadline_us, self.receiver.deadline_us]
        deadlines_us.append(spares.deadline_us)
        for path in self.paths.values():
            if path.state is IDLE:
                continue
            if transmitter is None:
                path.send_us = path.discover_us = NEVER
            else:
                transmitter.flush(now, path)
            deadlines_us += path.send_us, path.silent_us, path.lane.deadline_us
        self.deadline_us = min(deadlines_us)

    def _review(self, now: int) -> None:
        paths = [path for path in self.paths.values() if path.state is not IDLE]
        up = [path for path in paths if path.state is UP]
        self.reachable = bool(up)
        self._context.reviews += 1
        self._spares.review(now, self.paths.values())
        if self.session is None:
            return
        self._linger_us = NEVER if up else min(self._linger_us, now + self._context.linger_us)
        if not up:
            self._carriers = paths  # the only paths left are used, however bad they look
        else:
            self._carriers = [path for path in paths if path.carry and self._usable(path)]
            if all(path.lane.late or path.state is JOINING for path in self._carriers):
                self._carriers += [path for path in up if not path.carry]
        # A neighbour has only just answered, so its first packets need not wait a round trip.
        states = (UP, JOINING) if self._context.purpose else (UP,)
        self.direct = [path for path in self._carriers if not path.routed and path.state in states]
        for path in self.paths.values():
            if path not in self._carriers:
                path.lane.unload()
            elif not path.lane.loaded:
                path.lane.load()

    def _usable(self, path: Path) -> bool:
        return path.state is UP

    def _set_lead(self, now: int, path: Path, reason: str) -> None:
        old, self._lead = self._lead, path
        held = reason == "failback" and path.use is not Use.PRIMARY
        self._handed_off = held or reason == "handoff"
        if old is None or old is path:
            return
        if old.use is path.use is Use.PRIMARY and reason != "handoff":
            return
        switchover = Switchover(self.name, old.name, path.name, reason)
        if reason == "handoff":  # routine: counted as a switchover, it would look like flapping
            self._context.counters["handoffs"] += 1
        else:
            self._switchovers = self._switchovers[0] + 1, switchover, now
            self._context.counters["switchovers"] += 1
        self._context.events.append(switchover)

    def _path_statistics(self, path: Path) -> PathStatistics:
        figures = path.statistics(self._spares.alarms.get(path, ""))
        if not self._handed_off:
            return figures
        # The two have changed places. By their own uses the train would seem to be on its last.
        if path is self._lead:
            return replace(figures, use=Use.PRIMARY)
        left = path.use is Use.PRIMARY and path.state is not UP
        return replace(figures, use=Use.JOIN_ON_FAILURE) if left else figures

    def statistics(self, now: int | None = None) -> PeerStatistics:
        lead, (switchovers, last, last_us) = self._lead, self._switchovers
        return PeerStatistics(
            joined=self.session is not None,
            active_path=lead.name if lead is not None and lead.state is UP else None,
            queued=self.outbox.messages(),
            switchovers=switchovers,
            last_switchover=last,
            last_switchover_s=(now - last_us) / SECOND if last and now is not None else None,
            paths={path.name: self._path_statistics(path) for path in self.paths.values()},
        )
