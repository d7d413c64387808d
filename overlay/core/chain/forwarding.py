"""What a relay and an end of the chain do with a datagram. Neither needs a clock."""

from collections import Counter, OrderedDict
from collections.abc import Sequence
from typing import Final

from overlay.core.counters import CHAIN_STATION
from overlay.core.crypto.replay import REPLAYED, TOO_OLD, ReplayWindow
from overlay.core.wire.chain import (
    PAYLOAD_BYTES_MAX,
    RUN_BYTES,
    Direction,
    Frame,
    HopKeys,
    address_of,
)
from overlay.core.wire.structs import Rejected

SOURCES_MAX: Final = 4096


class _Station:
    """Keeps a replay window for each source, which is one incarnation of one origin.

    Incarnations are not put in order. So an origin that restarts is heard at once, with no clock,
    and a replayed frame of an old incarnation cannot shut out the live one. When the table is
    full, the source that has been silent for longest is forgotten.
    """

    def __init__(self, keys: HopKeys) -> None:
        self.keys = keys
        self.counters: Counter[str] = Counter(dict.fromkeys(CHAIN_STATION, 0))
        self._windows: OrderedDict[bytes, ReplayWindow] = OrderedDict()

    @property
    def sources(self) -> int:
        return len(self._windows)

    def _is_new(self, frame: Frame) -> bool:
        windows, source = self._windows, frame.source
        window = windows.get(source)
        if window is None:
            window = windows[source] = ReplayWindow()
        verdict = window.admit(frame.counter)
        if verdict <= REPLAYED:
            self.counters["chain_too_old" if verdict == TOO_OLD else "chain_duplicates"] += 1
            return False
        windows.move_to_end(source)
        if len(windows) > SOURCES_MAX:
            windows.popitem(last=False)
            self.counters["chain_sources_forgotten"] += 1
        return True


class Relay(_Station):
    """A trackside node. It knows its left from its right, and nothing of its position."""

    def receive(self, datagram: bytes) -> Sequence[tuple[Direction, bytes]]:
        """Takes what any of the three radios heard. Gives what to send, and on which side."""
        try:
            frame = self.keys.open(datagram)
        except Rejected as rejected:
            self.counters[rejected.counter] += 1
            return ()
        if not self._is_new(frame):
            return ()
        self.counters["chain_forwarded"] += 1
        if frame.direction is not Direction.BOTH:
            return ((frame.direction, datagram),)
        # The origin's epoch is kept, so that the ends alone decide when a new key comes into use.
        sides = Direction.LEFT, Direction.RIGHT
        return [(side, self.keys.seal(frame._replace(direction=side))) for side in sides]


class End(_Station):
    """A train or a wayside. `run` is random, and new each time the process starts.

    A train sends BOTH ways. A wayside may too, or name the direction that leads into the chain
    from each of its ends: RIGHT from the left end, and LEFT from the right end.
    """

    def __init__(
        self,
        name: str,
        keys: HopKeys,
        run: bytes,
        directions: Sequence[Direction] = (Direction.BOTH,),
    ) -> None:
        if len(run) != RUN_BYTES:
            raise ValueError(f"a run has {RUN_BYTES} bytes, not {len(run)}")
        super().__init__(keys)
        self.address = address_of(name)
        self._source = self.address + run
        self._directions = tuple(directions)
        self._counter = 0

    def wrap(self, destination: bytes, payload: bytes) -> Sequence[tuple[Direction, bytes]]:
        """One datagram for each direction. They count as one frame, and stop where they meet."""
        if len(payload) > PAYLOAD_BYTES_MAX:
            self.counters["chain_too_large"] += 1
            return ()
        fields = self.keys.send_epoch, self._source, self._counter, destination, payload
        self._counter += 1
        self.counters["chain_sent"] += 1
        return [(way, self.keys.seal(Frame(way, *fields))) for way in self._directions]

    def unwrap(self, datagram: bytes) -> tuple[bytes, bytes] | None:
        """The origin's address and the payload, for the first copy of a frame to this end."""
        try:
            frame = self.keys.open(datagram)
        except Rejected as rejected:
            self.counters[rejected.counter] += 1
            return None
        if frame.destination != self.address:
            self.counters["chain_for_others"] += 1
            return None
        if not self._is_new(frame):
            return None
        self.counters["chain_delivered"] += 1
        return frame.origin, frame.payload
