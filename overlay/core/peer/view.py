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
    def reachable(self) -> bool:
        return self._peer.reachable

    @property
    def takes_packets(self) -> bool:
        """Whether a path that leads through no relay carries, so that packets can be handed on."""
        return bool(self._peer.direct)

    @property
    def advert(self) -> bytes:
        return self._peer.advert

    # Delivery

    @property
    def piece_bytes(self) -> int:
        """The largest message that is not cut into fragments."""
        return self._peer.outbox.body_bytes

    @property
    def awaits_acks(self) -> bool:
        return bool(self._peer.outbox.pieces)

    @property
    def progress(self) -> tuple[int, int]:
        """Two numbers that move whenever a message has passed in either direction."""
        return self._peer.outbox.floor, self._peer.receiver.received.cumulative

    def has_room(self, payload_bytes: int) -> bool:
        return self._peer.has_room(payload_bytes)

    def is_idle(self, flight_bytes_max: int) -> bool:
        """Whether a new frame would leave at once, with no more than this ahead of it."""
        if not self._peer.reachable or any(self._peer.outbox.unsent_bytes):
            return False
        for path in self._carrying():
            recovery, relayed = path.sender.recovery, path.sender.relay_queue
            flight_bytes = recovery.flight_bytes + (relayed.flight_bytes if relayed else 0)
            if recovery.late or flight_bytes > flight_bytes_max or (relayed and relayed.records):
                return False
        return True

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

    def carrying_paths(self) -> list[str]:
        return [path.name for path in self._carrying()]

    @property
    def carried_by_relays(self) -> bool:
        return any(path.routed for path in self._carrying())

    @property
    def queueing_delay_us(self) -> int:
        """By how much the last round trip exceeded the least, on the worst path that carries."""
        return max([path.rtt.latest_us - path.rtt.least_us for path in self._carrying()], default=0)

    def _carrying(self) -> list[Path]:
        return [path for path in self._peer.paths.values() if path.sender.carrying]

    def _path(self, name: str) -> Path | None:
        for path in self._peer.paths.values():
            if path.name == name:
                return path
        return None
