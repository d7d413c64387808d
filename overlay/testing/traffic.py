"""Traffic as a value, which prints, shrinks and replays as a fault does."""

import math
from dataclasses import KW_ONLY, dataclass
from random import Random

from overlay.testing.simulator import Simulator

# A sender that waits for room tries again this often.
RETRY_S = 0.02


@dataclass(frozen=True)
class Send:
    """`count` messages of `size` bytes, one every `interval_s`, or else all at once.

    A message that the node does not take is skipped. With `waits`, it is offered again until the
    node takes it, and the rest wait behind it, as they do behind `await node.send`.
    """

    sender: str
    receiver: str
    size: int
    count: int = 1
    lifetime_ms: int | None = None
    at_s: float = 0.0
    _: KW_ONLY
    service: str = ""
    interval_s: float = 0.0
    waits: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.interval_s < math.inf:
            raise ValueError(f"interval_s is {self.interval_s}, but must be finite and at least 0.")

    def apply(self, sim: Simulator) -> None:
        """Schedule it, counting from now."""
        sim.after(self.at_s, self._begin, sim)

    def _begin(self, sim: Simulator) -> None:
        how = f" on {self.service}" if self.service else ""
        how += f", one every {self.interval_s} s" if self.interval_s else ""
        how += ", waiting for room" if self.waits else ""
        sim.note(f"{self.sender} sends {self.count} x {self.size} bytes to {self.receiver}{how}")
        self._send(sim, Random(f"{sim.now} {self}"), self.count)

    def _send(self, sim: Simulator, rng: Random, left: int) -> None:
        node = sim.nodes[self.sender]
        while left > 0:
            payload = rng.randbytes(self.size)
            taken = node.send(
                self.receiver, payload, lifetime_ms=self.lifetime_ms, service=self.service
            )
            if not taken:
                sim.checker.refused(node, self.receiver, self.size, self.service)
            if self.waits and not taken:
                sim.after(RETRY_S, self._send, sim, rng, left)
                return
            left -= 1
            if left and self.interval_s:
                sim.after(self.interval_s, self._send, sim, rng, left)
                return
