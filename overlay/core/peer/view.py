"""What the mesh and the spool may know of a peer. They change it only through its table."""

from collections.abc import Hashable

from overlay.core.crypto.identity import Member
from overlay.core.events import PathState
from overlay.core.path.path import Path
from overlay.core.path.state import UP
from overlay.core.peer.peer import Peer


class PeerView:
    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self.name = peer.name
        self.id = peer.id

    def follow(self, peer: Peer) -> None:
        """The other peer object of a pair of waysides has taken over. Only the table calls this."""
        self._peer = peer

    @property
    def member(self) -> Member:
        return self._peer.member

    @property
    def incarnation(self) -> bytes:
        return self._peer.remote_incarnation

    @property
    def joined(self) -> bool:
        """Whether there is a session, even if no path is up."""
        return self._peer.session is not None

    @property
    def takes_messages(self) -> bool:
        return self._peer.takes_messages()

    @property
    def features(self) -> int:
        """What the peer said in its handshake that it understands."""
        session = self._peer.session
        return 0 if session is None else session.remote_features

    @property
    def reachable(self) -> bool:
        return self._peer.reachable

    @property
    def takes_packets(self) -> bool:
        """Whether a path that leads through no relay carries, so that packets can be handed on."""
        return bool(self._peer.direct)

    def is_heard(self, now: int) -> bool:
        return bool(self._peer.heard_paths(now))

    @property
    def advert(self) -> bytes:
        return self._peer.advert

    # Delivery

    @property
    def held_bytes(self) -> int:
        return self._peer.outbox.held_bytes

    @property
    def awaits_acks(self) -> bool:
        return self._peer.outbox.held_bytes > 0

    @property
    def progress(self) -> tuple[int, int]:
        """Two numbers that move whenever a message has passed in either direction."""
        return self._peer.outbox.floor, self._peer.receiver.received.cumulative

    def has_room(self, service: str, lifetime_ms: int, payload_bytes: int = 0) -> bool:
        flow = self._peer.outbox.flows.find(service, lifetime_ms)
        return self._peer.has_room(flow, payload_bytes, lifetime_ms)

    # Paths

    def path_state(self, name: str) -> PathState | None:
        path = self._path(name)
        return None if path is None else path.state

    def remote_of(self, name: str) -> Hashable:
        """Where a path's frames go now. For a path through relays, that is a route."""
        path = self._path(name)
        return None if path is None else path.validator.address[1]

    def routes_in_use(self) -> list[bytes]:
        remotes = [p.validator.address[1] for p in self._peer.paths.values() if p.state is UP]
        return [remote for remote in remotes if isinstance(remote, bytes)]

    def bulk_paths(self) -> list[str]:
        """The paths that parcels and lists take. Release 0.1.0 sends a copy on each path."""
        paths = self._peer.carrying_paths()
        return [path.name for path in (paths[:1] if self.features else paths)]

    def _path(self, name: str) -> Path | None:
        for path in self._peer.paths.values():
            if path.name == name:
                return path
        return None
