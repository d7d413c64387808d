"""A peer that has joined us, as a train joins the wayside.

The train decides everything about the paths. This end follows what the train's frames say.
"""

from typing import Final

from overlay.core.context import ROUTED, Address, Environment
from overlay.core.crypto.identity import Member
from overlay.core.delivery.inbox import Inbox
from overlay.core.delivery.outbox import Outbox
from overlay.core.events import Attachment
from overlay.core.handshake.responder import Incarnation, Offer
from overlay.core.multipath.active import ActivePath, Reason, reason_in
from overlay.core.path.path import Path
from overlay.core.path.state import IDLE, JOINING, UP, Trigger
from overlay.core.path.validation import AddressValidator
from overlay.core.peer.peer import Peer, SessionTable
from overlay.core.settings import PATHS_PER_PEER_MAX
from overlay.core.snapshot import saved
from overlay.core.timers import REKEY
from overlay.core.units import NEVER, SECOND, stamp_difference
from overlay.core.wire import frames
from overlay.core.wire.structs import Rejected

RENEW_INTERVAL_US: Final = 5 * SECOND


class ResponderPeer(Peer):
    def __init__(
        self,
        env: Environment,
        inbox: Inbox,
        sessions: SessionTable,
        member: Member,
        name: str,
        outbox: Outbox | None = None,
    ) -> None:
        super().__init__(env, inbox, sessions, member, name, outbox)
        self.incarnation: Incarnation | None = None
        # The timestamp of the last frame that marked its path as the active one.
        self._active_stamp: int | None = None

    def accept(self, now: int, offer: Offer, *, new: bool) -> None:
        """Take an offered session, which the train has just used for the first time."""
        ours = offer.incarnation
        self.adopt(now, offer.session, offer.member, ours.train[1], new=new)
        self.incarnation = ours
        self._plan_renewal(now)

    def save(self) -> saved.ResponderPeer:
        assert self.incarnation is not None
        return saved.ResponderPeer(self._save_shared(), self.incarnation.save(), self._active_stamp)

    def restore(self, now: int, state: saved.ResponderPeer, incarnation: Incarnation) -> None:
        self._restore_shared(now, state.peer)
        self.incarnation, self._active_stamp = incarnation, state.active_stamp

    def resume(self, now: int) -> None:
        super().resume(now)
        self._plan_renewal(now)

    def handle_timeout(self, now: int) -> None:
        super().handle_timeout(now)
        if now >= self.timers.due[REKEY]:
            self._ask_for_renewal(now)

    def _plan_renewal(self, now: int) -> None:
        session = self.session
        inherited = session is not None and session.serial <= self._env.inherited_serial
        self.timers.due[REKEY] = self._env.renewal_us(now) if inherited else NEVER

    def _ask_for_renewal(self, now: int) -> None:
        """Only the train can start a handshake. One of release 0.1.0 skips the request.

        A stateless reset would move that train too, but it would then hold its messages back if
        its path failed.
        """
        self.timers.due[REKEY] = now + RENEW_INTERVAL_US
        for path in self.paths.values():
            if self._builder is not None and path.state is UP:
                self._builder.send(now, path, frames.HELLO, frames.encode_renew())

    def leave(self, now: int, reason: str) -> None:
        released = self.attachment is Attachment.RELEASING and reason != "revoked"
        super().leave(now, "released" if released else reason)

    def _find_path(self, source: Address, path_id: int, records: frames.Records) -> Path:
        path = self.paths.get(path_id)
        if path is not None:
            if path.routed is not (source[0] == ROUTED):
                raise Rejected("frames_unknown_path")
            return path
        join = records.join
        if join is None:
            raise Rejected("frames_unknown_path")
        if path_id >= PATHS_PER_PEER_MAX or join.name in [p.name for p in self.paths.values()]:
            raise Rejected
        validator = AddressValidator(source, self._env.random_bytes, validated=False)
        path = Path(self._env, self.timers, self.outbox, self.name, path_id, join, validator)
        self.paths[path_id] = path
        return path

    def _on_newest(
        self,
        now: int,
        path: Path,
        source: Address,
        frame: bytes,
        plain: bytes,
        records: frames.Records,
    ) -> None:
        kind, join = frame[0], records.join
        if kind == frames.PATH_GOODBYE or kind == frames.NODE_GOODBYE:
            path.change(now, Trigger.LEFT)
            return
        if join is not None and join != path.join and join.name == path.name:
            path.redefine(now, join, self.outbox)
            self._reselect_due = True
        joining = kind == frames.DISCOVER or path.state is IDLE
        if path.validator.on_newest(now, source, len(frame), records.response, joining):
            self._on_moved(now, path)
        if joining:
            if path.change(now, Trigger.WANTED):
                path.sender.stop()  # it starts afresh at the next flush, right behind the Hello
            path.keep_joining(now)
            path.piggyback_ack()
        sent, _, _, flags, _ = frames.TIMING.unpack_from(plain)
        carry = bool(flags & frames.FLAG_CARRY)
        if path.carry is not carry:
            path.set_carry(carry)
            self._reselect_due = True
        reason = reason_in(flags)
        if reason is not None:
            self._follow_active(now, path, reason, sent)

    def _follow_active(self, now: int, path: Path, reason: Reason, sent: int) -> None:
        # Paths differ in delay, so the train's own clock decides which of its claims is the latest.
        if self._active_stamp is not None and stamp_difference(sent - self._active_stamp) < 0:
            return
        self._active_stamp = sent
        active = self._switchovers.active
        if (
            active is None
            or active.path is not path
            or active.by_signal
            or reason is Reason.HANDOFF
        ):
            self._switchovers.record(now, ActivePath(path, reason))

    def _on_replay(self, now: int, path: Path, source: Address, records: frames.Records) -> None:
        if path.state is not IDLE and path.validator.on_replay(now, source, records.response):
            self._on_moved(now, path)

    def _on_moved(self, now: int, path: Path) -> None:
        self._env.counters["address_changes"] += 1
        path.sender.stop()  # what is in flight went to the old address, and must be sent again
        path.send_now(now)
        self._reselect_due = True

    def _may_carry(self, path: Path) -> bool:
        """A Discover shows that the train is listening there, so messages need not wait longer."""
        return path.state is UP or path.state is JOINING

    def _forget_paths(self, now: int, *, restarted: bool) -> None:
        for path_id in self.paths:
            self.timers.close_path(path_id)
        self.paths = {}
        self.attachment, self.release_number = Attachment.ATTACHED, 0
        self._switchovers.forget_active()
        self._active_stamp = None
