"""Frames and bytes on one path, and how many frames it loses in each direction."""

from overlay.core.crypto.session import LATE

# The recent share weighs about this many frames.
RECENT_FRAMES = 200
# One loss among a path's first few frames is no high rate.
RECENT_FRAMES_MIN = 40


class Traffic:
    def __init__(self) -> None:
        self.frames_sent = self.frames_received = 0
        self.bytes_sent = self.bytes_received = 0
        self.lost_inward = self.lost_outward = 0
        self.reported: int | None = None
        self._frames_before = 0.0
        self._lost_before = 0.0

    @property
    def loss(self) -> float:
        frames = self._frames() - self._frames_before
        lost = self.lost_inward + self.lost_outward - self._lost_before
        return min(max(lost / max(frames, RECENT_FRAMES_MIN), 0.0), 1.0)

    def received(self, size: int, overtaken: int) -> None:
        self.frames_received += 1
        self.bytes_received += size
        if overtaken > 0 or (overtaken == LATE and self.lost_inward):
            self.lost_inward += overtaken
        if not self.frames_received & 15 and self._frames() - self._frames_before > RECENT_FRAMES:
            self._forget(0.5)

    def report(self, lost: int) -> None:
        """The peer's count of our frames that it missed, modulo 2**16."""
        if self.reported is not None:
            change = ((lost - self.reported + 0x8000) & 0xFFFF) - 0x8000
            self.lost_outward = max(self.lost_outward + change, 0)
        self.reported = lost

    def start_afresh(self) -> None:
        """What an outage swallowed says nothing of the path that has come back."""
        self._forget(1.0)

    def peer_restarted(self) -> None:
        self.reported = None

    def _frames(self) -> int:
        return self.frames_sent + self.frames_received + self.lost_inward

    def _forget(self, share: float) -> None:
        self._frames_before += share * (self._frames() - self._frames_before)
        self._lost_before += share * (self.lost_inward + self.lost_outward - self._lost_before)
