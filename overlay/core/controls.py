"""What an application or an operator may do to a running node's paths."""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace

from overlay.core.context import Context
from overlay.core.crypto.identity import Member
from overlay.core.peer.initiator import DialledPeer
from overlay.core.peer.table import Switchboard
from overlay.core.settings import PATHS_PER_PEER_MAX, PathSettings, Settings


def listen_endpoint(name: str) -> str:
    """A path's endpoint has the path's name. No name has a colon, so these differ from all."""
    return f"listen:{name}"


class Controls(Switchboard):
    def __init__(self, context: Context, now: int) -> None:
        super().__init__(context)
        self._dialled: dict[str, DialledPeer] = {}  # by the name of each path
        self.out_of_service: set[str] = set()
        self._silenced: set[str] = set()  # endpoints
        self._dial(now, context.identity.peers, ())

    def request_path(self, name: str, *, wanted: bool) -> None:
        self._owner(name).request(name, wanted=wanted)

    def report_signal(
        self, now: int, name: str, snr_db: float | None, rss_dbm: float | None
    ) -> None:
        if snr_db is None and rss_dbm is not None:
            snr_db = rss_dbm - self.context.settings.handoff.noise_dbm
        elif snr_db is None or rss_dbm is not None:
            raise TypeError("report_signal takes either snr_db or rss_dbm")
        if not snr_db < math.inf:
            raise ValueError(f"a signal of {snr_db} is no reading. Minus infinity means not heard")
        self._owner(name).report_signal(now, name, float(snr_db))

    def test_path(self, now: int, name: str) -> None:
        """It ends in a `PathTested`."""
        self._owner(name).test(now, name)

    def set_service(self, now: int, name: str, *, in_service: bool) -> None:
        """A train's path leaves with a Goodbye. A listener falls silent, as a dead link does."""
        listens = self.context.settings.listens
        if name not in listens and name not in self._dialled:
            known = ", ".join(dict.fromkeys([*self._dialled, *listens]))
            raise ValueError(f"there is no path or listener named {name!r}; this node has: {known}")
        (self.out_of_service.discard if in_service else self.out_of_service.add)(name)
        self._silenced = {listen_endpoint(out) for out in self.out_of_service if out in listens}
        if name in self._dialled:
            self._owner(name).set_service(name, in_service=in_service)

    def would_strand(self, name: str) -> bool:
        """Whether this is the last way in service to its peer, or the last listener."""
        owner = self._dialled.get(name)
        siblings = [other for other, peer in self._dialled.items() if peer is owner]
        names = siblings or self.context.settings.listens
        return name in names and set(names) <= self.out_of_service | {name}

    def update_paths(
        self,
        now: int,
        settings: Settings,
        moved: Collection[str] = (),
        peers: Iterable[Member] | None = None,
    ) -> list[str]:
        """Take new settings, or raise ValueError and change nothing.

        Returns the paths that need a new endpoint. Flush before closing that of a removed path,
        which has a Goodbye to send. `peers` are the waysides' certificates, if some are new.
        """
        members = tuple(self.context.identity.peers if peers is None else peers)
        self.check_paths(settings, members)
        before, self.context.settings = self._dialled, settings
        for peer in dict.fromkeys(before.values()):
            if not _paths_to(settings, peer.name):
                self.retire(now, peer, "goodbye")
        self._dial(now, members, moved)
        self.out_of_service &= {*self._dialled, *settings.listens}
        self._silenced &= {listen_endpoint(name) for name in settings.listens}
        for name in self.out_of_service & set(self._dialled):
            self._dialled[name].set_service(name, in_service=False)
        return [name for name in self._dialled if name not in before or name in moved]

    def check_paths(self, settings: Settings, members: Iterable[Member]) -> None:
        """Raise the ValueError that `update_paths` would."""
        old = self.context.settings
        if settings.in_order != old.in_order:
            raise ValueError("a change of in_order needs a restart")
        if _adhoc_part(settings) != _adhoc_part(old):
            raise ValueError(
                "a change of ad-hoc paths or listeners, or of the waysides that they may lead to, "
                "needs a restart"
            )
        if missing := {path.peer for path in settings.paths} - {member.name for member in members}:
            raise ValueError(f"there is no certificate of {min(missing)}")
        for peer in self._dialled.values():
            names = {path.name for path in _paths_to(settings, peer.name)}
            if len(names | set(peer.path_ids)) > PATHS_PER_PEER_MAX:
                raise ValueError(
                    f"the paths to {peer.name} have had over {PATHS_PER_PEER_MAX} names since the "
                    "start: use an earlier name, or restart"
                )

    def _dial(self, now: int, members: Iterable[Member], moved: Collection[str]) -> None:
        self._dialled = {}
        for member in members:
            if paths := _paths_to(self.context.settings, member.name):
                peer = self.peers.get(member.name)
                if isinstance(peer, DialledPeer):
                    peer.set_paths(now, paths, moved)
                else:
                    peer = DialledPeer(self.context, self.sessions, member, paths, now)
                self.add(peer)
                self._dialled.update((path.name, peer) for path in paths)

    def _owner(self, name: str) -> DialledPeer:
        peer = self._dialled.get(name)
        if peer is None:
            known = ", ".join(self._dialled) or "none, since only a train has paths of its own"
            raise ValueError(f"there is no path named {name!r}; this node's paths: {known}")
        self.touched[peer] = None
        return peer


def _paths_to(settings: Settings, peer: str) -> list[PathSettings]:
    return [path for path in settings.paths if path.peer == peer]


def _adhoc_part(settings: Settings) -> object:
    routed = [replace(path, test_interval_s=None) for path in settings.paths if path.routed]
    if not routed and not settings.adhoc_listens:
        return None
    return routed, settings.adhoc_listens, settings.relay_kbps, {p.peer for p in settings.paths}
