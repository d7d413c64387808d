"""A train, as the wayside knows it. The train decides everything, and its frames say what."""

from overlay.core.context import ROUTED, Place
from overlay.core.handshake.responder import Run
from overlay.core.path.path import IDLE, JOINING, UP, Path, Trigger
from overlay.core.path.validation import Reach
from overlay.core.peer.peer import Peer
from overlay.core.settings import PATHS_PER_PEER_MAX
from overlay.core.units import stamp_difference
from overlay.core.wire import frames as wire


class AcceptedPeer(Peer):
    run: Run | None = None
    _lead_stamp: int | None = None

    def _find_path(self, place: Place, path_id: int, records: wire.Records) -> Path:
        if path := self.paths.get(path_id):
            if path.routed is not (place[0] == ROUTED):
                raise wire.Rejected("frames_unknown_path")
            return path
        join = records.join
        if join is None:
            raise wire.Rejected("frames_unknown_path")
        if path_id >= PATHS_PER_PEER_MAX or any(p.name == join.name for p in self.paths.values()):
            raise wire.Rejected
        reach = Reach(place, self._context.random_bytes, proven=False)
        path = self.paths[path_id] = Path(
            self._context, self.name, path_id, join, reach, self.outbox
        )
        return path

    def _steer(
        self, now: int, path: Path, place: Place, frame: bytes, plain: bytes, records: wire.Records
    ) -> None:
        kind = frame[0]
        if kind in (wire.PATH_GOODBYE, wire.NODE_GOODBYE):
            path.change(now, Trigger.LEFT)
            return
        if records.join and records.join != path.join and records.join.name == path.name:
            path.redefine(now, records.join, self.outbox)
            self._review_due = True
        joining = kind == wire.DISCOVER or path.state is IDLE
        reach = path.reach
        settled = place == reach.place and reach.token is None and not reach.candidates
        if not settled and reach.heard(now, place, len(frame), records.response, joining=joining):
            self._moved(now, path)
        if joining:
            if path.change(now, Trigger.WANTED):
                path.lane.unload()  # so that it is loaded afresh, right behind the Hello
            path.keep_joining(now)
            path.acks_owed += 1
        sent, _, _, flags, _ = wire.TIMING.unpack_from(plain)
        if path.carry is not (carry := bool(flags & wire.FLAG_CARRY)):
            path.carry, self._review_due = carry, True
        # Paths differ in delay, so the train's own clock says which claim to lead is the latest.
        reason = wire.LEAD_REASONS.get(flags >> wire.LEAD_SHIFT & wire.LEAD_MASK)
        if reason and (self._lead_stamp is None or stamp_difference(sent - self._lead_stamp) >= 0):
            self._lead_stamp = sent
            if path is not self._lead or reason == "handoff" or self._handed_off:
                self._set_lead(now, path, reason)

    def _heard_again(self, now: int, path: Path, place: Place, records: wire.Records) -> None:
        if path.state is not IDLE and path.reach.heard_again(now, place, records.response):
            self._moved(now, path)

    def _moved(self, now: int, path: Path) -> None:
        self._context.counters["address_changes"] += 1
        path.lane.unload()  # what is in flight went to the old address
        path.send_us, self._review_due = now, True

    def _usable(self, path: Path) -> bool:
        """A Discover shows that the train is listening there, so the rescue starts at once."""
        return path.state is UP or path.state is JOINING

    def _forget_paths(self, now: int, *, restarted: bool) -> None:
        self.paths = {}
        self._lead = self._lead_stamp = None
        self._handed_off = False
