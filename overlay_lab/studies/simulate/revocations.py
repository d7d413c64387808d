"""Lists of revocations that are given to any node at any time, and must reach all the others."""

from collections.abc import Iterable
from random import Random

from overlay.testing.host import SimulatedNode
from overlay.testing.ledger import PropertyViolation
from overlay.testing.simulator import Simulator

SHARE_OF_RUNS = 0.4
LENGTHS = (1, 30, 1000, 3000)
# No node of the run has a serial number as high as this, so every train must still be polled.
FIRST_SERIAL = 1_000_000
SPREAD_S_MAX = 120


def give_list(sim: Simulator, node: SimulatedNode, serials: Iterable[int]) -> None:
    """Revoke these certificates, and give the list to this node alone."""
    signed = sim.fleet.issuer.revoke(dict.fromkeys(serials, 0), now_s=0)
    node.engine.update_identity(node.now(), node.engine.identity.with_revocations([signed]))
    node.flush(node.now())


class Revocations:
    def __init__(self, sim: Simulator) -> None:
        self._sim = sim
        self._given: set[int] = set()

    def schedule(self, rng: Random, seconds: float) -> None:
        sim = self._sim
        for _ in range(rng.randint(1, 3) if rng.random() < SHARE_OF_RUNS else 0):
            # Most lists extend one another. Some do not, as after the restoring of a backup.
            first = FIRST_SERIAL * rng.choice([1, 1, 2])
            serials = range(first, first + rng.choice(LENGTHS))
            node = rng.choice(list(sim.nodes.values()))
            sim.after(rng.uniform(0, seconds), self._give, node, serials)

    def check_spread(self) -> None:
        """Call this once the links are sound. The last list may still be on its way."""
        for _ in range(SPREAD_S_MAX):
            if not self._behind():
                return
            self._sim.advance(1)
        raise PropertyViolation("revoked", f"{self._behind()} never learned all revocations")

    def _give(self, node: SimulatedNode, serials: range) -> None:
        if node.awake:
            give_list(self._sim, node, serials)
            self._given.update(serials)

    def _behind(self) -> list[str]:
        running = [node for node in self._sim.nodes.values() if node.running]
        return [node.host for node in running if not self._given <= node.engine.identity.revoked]
