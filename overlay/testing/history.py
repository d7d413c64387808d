"""What a simulated link has been like over time, which is what the properties judge a path by."""

import math
from collections import deque
from dataclasses import dataclass
from enum import Enum

from overlay.core.units import NEVER

# Older spells are forgotten. That can only excuse a message, and never blames one.
SPELLS_MAX = 1024


class Health(Enum):
    """What the properties may expect of a link."""

    GOOD = "it only delays, and always by the same time"
    NARROW = "the same, but its bandwidth is limited, and only our own traffic queues for it"
    BAD = "anything may happen"
    DEAD = "nothing passes, in one direction at least"


SOUND = (Health.GOOD, Health.NARROW)


@dataclass(frozen=True, slots=True)
class Condition:
    """Each pair holds the value for the way up, and then for the way down."""

    health: Health
    round_trip_us: int = 0
    # No datagram takes less than this.
    delays_us: tuple[int, int] = (0, 0)
    bandwidths_kbps: tuple[float, float] = (math.inf, math.inf)


@dataclass(slots=True)
class Spell:
    """A stretch of time in one condition."""

    condition: Condition
    start_us: int
    # When the link's queues have let go of what the condition before this one left in them.
    drained_us: int
    end_us: int = NEVER


class History:
    def __init__(self) -> None:
        self._spells: deque[Spell] = deque(maxlen=SPELLS_MAX)
        self.sound_round_trip_us = 0  # of the latest sound spell

    @property
    def current(self) -> Spell:
        return self._spells[-1]

    def record(self, now_us: int, condition: Condition, drained_us: int) -> bool:
        """Returns whether this begins a new spell."""
        if self._spells:
            if self.current.condition == condition:
                return False
            self.current.end_us = now_us
        self._spells.append(Spell(condition, now_us, drained_us))
        if condition.health in SOUND:
            self.sound_round_trip_us = condition.round_trip_us
        return True

    def since(self, start_us: int) -> list[Spell]:
        """The spells that had not ended by then, the oldest first."""
        spells = []
        for spell in reversed(self._spells):
            if spell.end_us <= start_us:
                break
            spells.append(spell)
        return spells[::-1]
