"""A line of several zones, whose borders are so near that the trains cross them within a run."""

from dataclasses import dataclass
from random import Random

from overlay.polling import Direction
from overlay_lab.studies.simulate.chance import spread

HEADWAY_M = 600.0


@dataclass(frozen=True)
class Layout:
    """The waysides in the order of their positions, and the borders between them."""

    waysides: tuple[str, ...] = ("wayside",)
    borders_m: tuple[float, ...] = ()
    headway_m: float = HEADWAY_M

    def place(self, rng: Random, index: int) -> tuple[float, Direction]:
        """Where a train starts. One that runs down has to find its zone first."""
        if self.borders_m and rng.random() < 0.3:
            return self.borders_m[-1] + self.borders_m[0] + index * self.headway_m, Direction.DOWN
        return -index * self.headway_m, Direction.UP


def layout(rng: Random) -> Layout:
    """The middle one of three zones may be shorter than a train."""
    borders_m = [spread(rng, 20, 500)]
    if rng.random() < 0.4:
        borders_m.append(borders_m[0] + spread(rng, 50, 1500))
    waysides = ("wayside", "zone-2", "zone-3")[: len(borders_m) + 1]
    return Layout(waysides, tuple(borders_m), spread(rng, 150, HEADWAY_M))
