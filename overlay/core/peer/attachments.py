"""`attach` and `release`: which waysides a train joins, and how it leaves one with nothing lost.

A release has three steps. The train takes no new messages, and delivers those that it has. It then
tells the wayside, which does the same and answers. The train then says Goodbye.
"""

from collections.abc import Callable
from typing import Final

from overlay.core.crypto.identity import Role
from overlay.core.events import Attachment
from overlay.core.notices import InternalMessage, Notice, PeerForgotten
from overlay.core.peer.configured import ConfiguredPaths
from overlay.core.peer.initiator import InitiatorPeer
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import PeerTable
from overlay.core.services import RELEASE_SERVICE
from overlay.core.settings import LIFETIME_MS_MAX, RELEASE_SILENT_US, RELEASE_US_MAX
from overlay.core.snapshot import saved
from overlay.core.units import LONG_AGO, NEVER, SECOND
from overlay.core.wire import frames, structs
from overlay.core.wire.structs import Rejected

# A wayside of release 0.1.0 cannot say when it has finished, so it is given this long.
UNASKED_US: Final = SECOND

# The kinds of message. Each has a number, which the train raises with each that it sends.
RELEASING: Final = 0
STAYING: Final = 1
FINISHED: Final = 2


class _Release:
    """How far one release has got, at either end."""

    def __init__(self, now: int) -> None:
        self.ends_us = now + RELEASE_US_MAX
        self.silent_us = NEVER
        # When this end finished sending, and whether the wayside has said that it has.
        self.finished_us = NEVER
        self.answered = False


class Attachments:
    def __init__(
        self, table: PeerTable, paths: ConfiguredPaths, awaits_verdict: Callable[[str], bool]
    ) -> None:
        self._table = table
        self._env = table.env
        self._paths = paths
        self._awaits_verdict = awaits_verdict
        # Whether the last call for each peer was `attach`. For other peers the settings decide.
        self._choices: dict[str, bool] = {}
        self._on_demand: tuple[str, ...] = ()
        self._releases: dict[str, _Release] = {}
        self._news: list[InternalMessage] = []
        # While this is False, `step` has nothing to do.
        self.active = False
        self.deadline_us = NEVER
        table.env.subscribe(self)

    def take_notice(self, notice: Notice) -> None:
        if isinstance(notice, InternalMessage) and notice.service == RELEASE_SERVICE:
            self._news.append(notice)
            self.active = True
        elif isinstance(notice, PeerForgotten):
            self._news = [each for each in self._news if each.sender != notice.name]
            if (release := self._releases.get(notice.name)) is not None:
                release.finished_us, release.answered = NEVER, False  # its successor must be told

    def choose(self, now: int, name: str, *, attached: bool) -> None:
        """Raises ValueError."""
        own = self._env.identity.member
        if own.role is not Role.TRAIN:
            raise ValueError(f"{own.name} is a {own.role}, and only a train attaches and releases")
        peer = self._paths.peer(name)
        self._choices[name] = attached
        if attached:
            self._attach(now, peer)
        else:
            self._release(now, peer)

    def follow_settings(self, now: int) -> None:
        """Call this at the start, and whenever the settings have changed."""
        before, self._on_demand = self._on_demand, self._env.settings.on_demand
        names = dict.fromkeys(self._paths.peer_of.values())
        for name in list(self._choices):
            if name not in names or (name in before and name not in self._on_demand):
                del self._choices[name]
        for name in names:
            peer = self._table.initiator(name)
            if not self._choices.get(name, name not in self._on_demand):
                self._release(now, peer)
            elif peer.attachment in (Attachment.RELEASING, Attachment.RELEASED):
                self._attach(now, peer)

    def step(self, now: int) -> bool:
        """Take each release as far as it can go. Return whether the table must be flushed."""
        if self._table.closed:
            return False
        self.catch_up(now)
        self.deadline_us = NEVER
        for name, release in list(self._releases.items()):
            peer = self._table.peers.get(name)
            if peer is None or peer.attachment is not Attachment.RELEASING:
                del self._releases[name]
            elif (due_us := self._advance(now, peer, release)) <= now:
                del self._releases[name]
                self._table.end_release(now, peer)
            else:
                self.deadline_us = min(self.deadline_us, due_us)
        self.active = bool(self._releases)
        return bool(self._table.dirty)

    def catch_up(self, now: int) -> None:
        news, self._news = self._news, []
        for message in news:
            try:
                self._receive(now, message)
            except Rejected as rejected:
                self._env.counters[rejected.counter] += 1

    def save(self) -> saved.Attachments:
        peers = {
            name: (peer.attachment, peer.release_number)
            for name, peer in self._table.peers.items()
            if peer.release_number or peer.attachment is not Attachment.ATTACHED
        }
        return saved.Attachments(peers, self._choices, list(self._on_demand))

    def restore(self, now: int, state: saved.Attachments) -> None:
        """A release that was under way begins again, and our own settings hold, as in a reload."""
        for name, (attachment, number) in state.peers.items():
            if (peer := self._table.peers.get(name)) is None:
                continue
            peer.note_release_number(number)
            if attachment is Attachment.RELEASING:
                self._begin(now, peer)
            elif attachment is Attachment.RELEASED:
                self._table.end_release(now, peer)
            else:
                peer.set_attachment(attachment)
        self._choices, self._on_demand = dict(state.choices), tuple(state.on_demand)
        self.follow_settings(now)

    def _attach(self, now: int, peer: InitiatorPeer) -> None:
        release = self._releases.pop(peer.name, None)
        peer.attach(now)
        if release is not None and self._understands(peer):
            self._tell(now, peer, STAYING, peer.release_number + 1)

    def _release(self, now: int, peer: InitiatorPeer) -> None:
        if peer.session is None and not peer.outbox.holds_messages():
            peer.release(now)
        elif peer.attachment is not Attachment.RELEASING:
            self._begin(now, peer)

    def _begin(self, now: int, peer: Peer) -> None:
        peer.set_attachment(Attachment.RELEASING)
        self._releases[peer.name], self.active = _Release(now), True

    def _receive(self, now: int, message: InternalMessage) -> None:
        kind, number = frames.decode_report_untrusted(message.payload)
        peer = self._table.peers.get(message.sender)
        if peer is None:
            return
        if isinstance(peer, InitiatorPeer):
            release = self._releases.get(peer.name)
            if release and release.finished_us != NEVER and kind == FINISHED:
                release.answered |= number == peer.release_number
        elif number > peer.release_number and kind in (RELEASING, STAYING):
            peer.note_release_number(number)
            if kind == RELEASING:
                self._begin(now, peer)
            else:
                peer.set_attachment(Attachment.ATTACHED)

    def _advance(self, now: int, peer: Peer, release: _Release) -> int:
        """Return when the release ends, unless something happens first."""
        is_train = isinstance(peer, InitiatorPeer)
        # The wayside leaves the end to the train, unless it no longer hears that train.
        ends_us = release.ends_us if is_train else NEVER
        release.silent_us = NEVER if peer.reachable else min(release.silent_us, now)
        if peer.outbox.holds_messages() or self._awaits_verdict(peer.name):
            return ends_us
        if peer.session is None or release.answered:
            return LONG_AGO
        understands = self._understands(peer)
        if release.finished_us == NEVER:
            release.finished_us = now
            if not is_train:
                self._tell(now, peer, FINISHED, peer.release_number)
            elif understands:
                self._tell(now, peer, RELEASING, peer.release_number + 1)
        if not understands:
            ends_us = min(ends_us, release.finished_us + UNASKED_US)
        return ends_us if peer.reachable else min(ends_us, release.silent_us + RELEASE_SILENT_US)

    def _understands(self, peer: Peer) -> bool:
        return bool(self._table.views[peer.name].features & structs.FEATURE_RELEASE)

    def _tell(self, now: int, peer: Peer, kind: int, number: int) -> None:
        peer.note_release_number(number)
        self._table.withdraw_internal(peer.name, RELEASE_SERVICE)
        message = frames.encode_report(kind, number)
        self._table.send_internal(now, peer.name, RELEASE_SERVICE, message, LIFETIME_MS_MAX)
