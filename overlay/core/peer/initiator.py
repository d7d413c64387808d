"""The wayside, as a train knows it. This end starts handshakes and decides about paths."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

from overlay.core.context import ROUTED, Context, Place
from overlay.core.crypto.identity import Member
from overlay.core.crypto.session import RENEW_AFTER_FRAMES, RENEW_AFTER_US
from overlay.core.events import PathStatistics, PathTested
from overlay.core.handshake.initiator import RETRY_US_FIRST, RETRY_US_MAX, Dialler
from overlay.core.multipath.backup_health import BACKUP_DEAD
from overlay.core.multipath.handoff import NOT_HEARD
from overlay.core.multipath.path_tests import PathTests
from overlay.core.multipath.policy import Policy
from overlay.core.path.path import DOWN, IDLE, UP, Path, Trigger
from overlay.core.path.validation import Reach
from overlay.core.peer.peer import Peer, SessionTable
from overlay.core.settings import PathSettings, Use
from overlay.core.units import LONG_AGO, NEVER, SECOND
from overlay.core.wire import frames as wire

HINT_INTERVAL_US = SECOND
# With no path up, messages wait for this long after a hint. A wayside that has restarted cannot
# read them, and a fleet's resends would cost it more than the handshakes do.
QUIET_US = 2 * HINT_INTERVAL_US
# With no path up for this long, the session itself may be what is dead.
DOUBT_US = SECOND
# A NAT or a firewall may have dropped our port for good.
REOPEN_INTERVAL_US = 3 * SECOND

_LEAD_CODES = {reason: code for code, reason in wire.LEAD_REASONS.items()}


class _Retry:
    """When a path that is not up is tried next."""

    def __init__(self, now: int, path: Path) -> None:
        self.due_us = now
        self.interval_us = min(path.heartbeat_us, RETRY_US_FIRST)
        self.reopen_us = now + REOPEN_INTERVAL_US


class DialledPeer(Peer):
    # Past 30 attributes outside slots, CPython gives each object a slower dict of its own.
    __slots__ = (
        *("_dialler", "_doubt_us", "_hinted_us", "_lead_flags", "_named", "_policy"),
        *("_quiet", "_renew_us", "_retries", "_tests", "path_ids"),
    )

    def __init__(
        self,
        context: Context,
        sessions: SessionTable,
        member: Member,
        paths: Sequence[PathSettings],
        now: int,
        name: str = "",
        address: Hashable = None,
    ) -> None:
        """A neighbour has a `name` that tells it from namesakes, and its own `address`."""
        super().__init__(context, sessions, member, name)
        # The wayside remembers a path's name by its id, so a name keeps its id when it is removed.
        self.path_ids: dict[str, int] = {}
        self._named: dict[str, Path] = {}
        self._retries: dict[Path, _Retry] = {}
        self._policy, self._tests = Policy(), PathTests(context)
        self.set_paths(now, paths, (), address)
        self._dialler = Dialler(context, now, member)
        self._renew_us = self._doubt_us = NEVER
        self._hinted_us = LONG_AGO
        self._quiet = False
        self._lead_flags = 0

    def set_paths(
        self,
        now: int,
        rows: Sequence[PathSettings],
        moved: Collection[str],
        address: Hashable = None,
    ) -> None:
        """A path that has changed joins again. What it had in flight is rescued as ever."""
        before, paths = self._named, {}
        for row in rows:
            join = wire.Join(row.name, row.use, row.heartbeat_ms, row.misses, row.frame_bytes)
            path = before.pop(row.name, None)
            if path is None:
                path = self._new_path(row, join, address)
            elif join != path.join or row.name in moved:
                path.redefine(now, join, self.outbox)
                path.join_owed = True
                path.lane.unload()
                self._leave_path(now, path)
            paths[path] = row
        for path in before.values():
            self._leave_path(now, path)
        self.paths = {path.id: path for path in paths}
        self._named = {path.name: path for path in paths}
        self._policy.set_paths(now, paths, self._context.settings)
        self._tests.set_paths(now, paths)
        self._review_due = True

    def _new_path(self, row: PathSettings, join: wire.Join, address: Hashable) -> Path:
        known = row.name in self.path_ids
        path_id = self.path_ids.setdefault(row.name, len(self.path_ids))
        home = (ROUTED, (self.name, row.name)) if row.routed else (row.name, address)
        reach = Reach(home, self._context.random_bytes, proven=True)
        path = Path(self._context, self.name, path_id, join, reach, self.outbox)
        path.join_owed = known
        return path

    def _leave_path(self, now: int, path: Path) -> None:
        self._retries.pop(path, None)
        if path.change(now, Trigger.LEFT):
            self._send_path_goodbye(now, path)

    def set_service(self, name: str, *, in_service: bool) -> None:
        barred = self._policy.barred
        (barred.discard if in_service else barred.add)(self._named[name])
        self._policy.end_grace()
        self._review_due = True

    def test(self, now: int, name: str) -> None:
        self._tests.start(now, self._named[name])
        self._review_due = True

    def request(self, name: str, *, wanted: bool) -> None:
        if wanted:
            self._policy.requested.add(name)
        else:
            self._policy.requested.discard(name)
        self._review_due = True

    def report_signal(self, now: int, name: str, snr_db: float) -> None:
        self._policy.handoff.report(now, self._named[name], snr_db)
        self._review_due = True

    def link_changed(self, now: int, name: str, *, up: bool) -> None:
        path = self._named[name]
        if up and path in self._retries:
            self._retries[path] = _Retry(now, path)
            if path.routed:  # what is in flight had no route
                path.lane.unload()
                path.reach.place, self._review_due = path.reach.home, True
            if self._dialler.due_us != NEVER:
                self._dialler.start(now)
        elif not up and path.change(now, Trigger.LINK_LOST):
            use = self._policy.handoff.use
            if all(
                other.state is DOWN for other in self.paths.values() if use(other) is Use.PRIMARY
            ):
                self._policy.end_grace()
            self._review_due = True

    def reroute(self, now: int, path: Path, route: bytes) -> None:
        """Move a path that is up. The Discover makes the peer follow at once."""
        self._context.counters["reroutes"] += 1
        path.reach.place, path.discover_us = (ROUTED, route), now
        path.lane.unload()
        self._review_due = True

    def retire(self, now: int, reason: str) -> None:
        self.say_goodbye(now)
        self.leave(now, reason)
        self._dialler.stop()

    def meter(self, name: str, size: int) -> bool:
        """True if that has spent the path's budget."""
        if spent := self._policy.budgets[self._named[name]].use(size):
            self._alarm("budget-spent", name)
            self._review_due = True
        return spent

    def _path_statistics(self, path: Path) -> PathStatistics:
        snr_db = self._policy.handoff.snr_db(path)
        return replace(
            super()._path_statistics(path),
            in_service=path not in self._policy.barred,
            snr_db=None if snr_db == NOT_HEARD else snr_db,
            degraded=self._policy.is_degraded(path) and path.state is UP,
            metered_bytes=self._policy.budgets[path].used_bytes,
        )

    # The handshake

    def receive_open(self, now: int, place: Place, frame: bytes) -> None:
        """Take a frame that belongs to no session."""
        routed = (path for path in self.paths.values() if path.routed and path.state is not IDLE)
        path = self._named.get(place[0]) or next(routed, None)
        if path is None:
            raise wire.Rejected("frames_unknown_path")
        if frame[0] == wire.KEY_HELLO:
            self._receive_hello(now, path, frame)
        elif frame[0] == wire.HINT:
            self._receive_hint(now, wire.ADDRESSED.unpack_from(frame)[1])
        elif frame[0] == wire.COOKIE and path.state is not IDLE:
            self._dialler.receive_cookie(now, path, frame)
        elif frame[0] == wire.CERTIFICATE:
            self._dialler.receive_certificate(now, frame)
        else:
            raise wire.Rejected
        path.traffic.bytes_received += len(frame)

    def learn(self, now: int, member: Member) -> None:
        """Take a certificate of the peer that may be newer."""
        self._dialler.replace_remote(now, member)

    def identity_changed(self, now: int, *, own: bool) -> None:
        for member in self._context.identity.peers:
            if member.name == self.name:
                self._dialler.replace_remote(now, member)
        if own:  # show the new certificate before the old one is revoked or ends
            self._dialler.start_afresh(now)

    def _receive_hello(self, now: int, answered: Path, frame: bytes) -> None:
        session, member, run = self._dialler.finish(now, frame)
        self._renew_us = now + self._context.jitter(RENEW_AFTER_US)
        self._doubt_us, self._quiet = NEVER, False
        new = run != self.remote_run
        self.adopt(now, session, member, run, new=new)
        if new and self._policy.handoff.use(answered) is Use.PRIMARY:
            self._policy.start_afresh(now)
        for path in self.paths.values():
            if path.state is UP:
                path.send_us = now  # the first frame under the new keys confirms them
            elif path in self._retries:
                self._retries[path] = _Retry(now, path)
                path.keep_joining(now)

    def _receive_hint(self, now: int, session_id: int) -> None:
        """Anyone can send a hint, so on a path that is up it may only start a handshake."""
        if self.session is None or self.session.remote_id != session_id:
            raise wire.Rejected("hints_ignored")
        if now < self._hinted_us + HINT_INTERVAL_US:
            raise wire.Rejected("hints_ignored")
        # A handshake that is backing off goes on doing so.
        if self._dialler.due_us == NEVER or now >= self._hinted_us + QUIET_US:
            self._dialler.start(now)
        self._hinted_us, self._quiet, self._review_due = now, True, True

    def _forget_paths(self, now: int, *, restarted: bool) -> None:
        for path in self.paths.values():
            path.forget_peer()
            path.change(now, Trigger.PEER_RESTARTED if restarted else Trigger.PEER_LEFT)
        if restarted:
            self._policy.give_grace(now)
        else:
            # We no longer know what we received, and a new run tells the peer so.
            self._dialler.start_afresh(now, new_run=True)
            self._renew_us = self._doubt_us = NEVER

    # Paths

    def _find_path(self, place: Place, path_id: int, records: wire.Records) -> Path:
        path = self.paths.get(path_id)
        # A frame that came by another link says nothing of this one.
        if path is None or path.reach.home[0] != place[0]:
            raise wire.Rejected("frames_unknown_path")
        return path

    def _steer(
        self, now: int, path: Path, place: Place, frame: bytes, plain: bytes, records: wire.Records
    ) -> None:
        if path.state is IDLE and now > path.stamp_us + path.round_trip.timeout_us:
            self._send_path_goodbye(now, path)  # the first one was lost
        elif path.state is not UP:
            path.reach.place = place  # of the peer's addresses, this one answers
        elif self._policy.judge(path):
            self._review_due = True

    def _heard_again(self, now: int, path: Path, place: Place, records: wire.Records) -> None:
        """The wayside's addresses are configured, so there is none to prove."""

    def _send_path_goodbye(self, now: int, path: Path) -> None:
        if self._transmitter is not None:
            path.flags = 0
            self._transmitter.send(now, path, wire.PATH_GOODBYE)

    def _review(self, now: int) -> None:
        policy = self._policy
        policy.update(now, self._lead)
        self._review_tests(now)
        policy.deadline_us = min(policy.deadline_us, self._tests.deadline_us)
        for path in self.paths.values():
            path.carry = policy.carries(path)
            if not policy.joins(path, tested=path in self._tests.running):
                self._leave_path(now, path)
            elif path.state is IDLE:
                path.change(now, Trigger.WANTED)
                if self._dialler.due_us != NEVER:
                    self._dialler.start(now)
            if path.state is UP or path.state is IDLE:
                self._retries.pop(path, None)
            elif path not in self._retries:
                path.reach.place = path.reach.home
                self._retries[path] = _Retry(now, path)
        self._review_lead(now)
        for path in self.paths.values():
            flags = wire.FLAG_CARRY if path.carry else 0
            if path is self._lead and path.state is UP:
                flags |= self._lead_flags
            if flags != path.flags and path.state is UP:
                path.send_us = now
            path.flags = flags
        super()._review(now)
        if self._quiet and now < self._hinted_us + QUIET_US and not self.reachable:
            self._carriers = []
            for path in self.paths.values():
                path.lane.unload()
        if self.reachable or self.session is None:
            self._doubt_us = NEVER
        else:
            self._doubt_us = min(self._doubt_us, now + DOUBT_US)

    def _review_lead(self, now: int) -> None:
        lead, held = self._policy.lead(self._lead), self._policy.handoff.held
        if lead is None or lead[0] is self._lead:
            # The same path leads, but the peer must learn if that is now for another reason.
            if self._lead is None:
                return
            usual = tuple(path for path in self._policy.handoff.pair if path.use is Use.PRIMARY)
            if held == (self._lead,) and held != usual and not self._handed_off:
                lead = self._lead, "handoff"
            elif self._handed_off and not held:
                lead = self._lead, "failback" if self._lead.use is Use.PRIMARY else "failure"
            else:
                return
        self._set_lead(now, *lead)
        self._lead_flags = _LEAD_CODES[lead[1]] << wire.LEAD_SHIFT

    def _review_tests(self, now: int) -> None:
        policy = self._policy
        spent = {path for path, budget in policy.budgets.items() if budget.spent}
        for path, round_trip_ms in self._tests.review(now, excused=policy.barred | spent):
            self._context.events.append(PathTested(self.name, path.name, round_trip_ms))
            if path.use is not Use.JOIN_ON_FAILURE:
                continue  # the others are watched all the time
            if round_trip_ms is not None:
                self._spares.alarms.pop(path, None)
            elif self.reachable and path not in spent:
                self._spares.alarm(path, BACKUP_DEAD)

    def flush(self, now: int) -> None:
        if self._review_due or now >= self._policy.deadline_us:
            self._review(now)
            self._review_due = False
        deadline_us = self._policy.deadline_us
        for path, retry in self._retries.items():
            if now >= retry.due_us:
                self._retry(now, path, retry)
            deadline_us = min(deadline_us, retry.due_us)
        if self._dialler.due_us == NEVER and self.session is not None:
            next_us = min(self._renew_us, self._doubt_us)
            if now >= next_us or self.session.frames >= RENEW_AFTER_FRAMES:
                self._dialler.start(now)
            else:
                deadline_us = min(deadline_us, next_us)
        if now >= self._dialler.due_us:
            self._dialler.send(
                now, [path for path in self.paths.values() if path.state is not IDLE]
            )
        super().flush(now)
        self.deadline_us = min(self.deadline_us, deadline_us, self._dialler.due_us)

    def _retry(self, now: int, path: Path, retry: _Retry) -> None:
        if self._quiet and now >= self._hinted_us + QUIET_US:
            self._quiet, self._review_due = False, True
        if path.state is DOWN and now >= retry.reopen_us and path.reach.home[1] is None:
            retry.reopen_us = now + REOPEN_INTERVAL_US
            self._context.reopens.append(path.name)
        path.reach.place = path.reach.home
        path.discover_us = now
        retry.due_us = now + self._context.jitter(retry.interval_us)
        retry.interval_us = min(retry.interval_us * 3 // 2, RETRY_US_MAX)
