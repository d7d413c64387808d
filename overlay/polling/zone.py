"""The stretch of the line that one server controls, and the trains that it must know of."""

import math
from dataclasses import dataclass

from overlay.polling.messages import Direction, Status, check_name

# An authority extends at most this far beyond the train's front.
REACH_M = 1000.0
# It ends at least this far short of the train ahead.
MARGIN_M = 20.0


@dataclass(frozen=True, slots=True)
class Border:
    """Where a zone ends, and the wayside whose zone begins there."""

    wayside: str
    position_m: float

    def __post_init__(self) -> None:
        check_name(self.wayside)
        if not math.isfinite(self.position_m):
            raise ValueError(f"the border is at {self.position_m}, but must be a finite number")


class Zone:
    """Its entry and exit are measured along a direction of travel: position times direction."""

    def __init__(self, previous: Border | None = None, following: Border | None = None) -> None:
        if previous and following and previous.position_m >= following.position_m:
            raise ValueError(
                f"the previous border is at {previous.position_m:g} m, "
                f"but must lie below the next one, at {following.position_m:g} m"
            )
        if previous and following and previous.wayside == following.wayside:
            raise ValueError(f"{previous.wayside} cannot be both the previous zone and the next")
        ends = (Direction.DOWN, previous), (Direction.UP, following)
        # The border by which a train of each direction leaves.
        self.exits = {direction: border for direction, border in ends if border}
        down_m = -previous.position_m if previous else math.inf
        up_m = following.position_m if following else math.inf
        self.exit_m = {Direction.UP: up_m, Direction.DOWN: down_m}
        self.entry_m = {Direction.UP: -down_m, Direction.DOWN: -up_m}

    def is_cleared(self, direction: Direction, rear_m: float) -> bool:
        """Whether a train is so far past the exit that a follower may run right up to it."""
        return rear_m >= self.exit_m[direction] + MARGIN_M

    def concerns(self, status: Status) -> bool:
        """Whether the train is in the zone, or so near that its authority could reach into it."""
        if status.position_m is None or not self.exits:
            return True
        way, front_m = status.direction, status.position_m * status.direction
        is_near = front_m + REACH_M >= self.entry_m[way]
        return is_near and not self.is_cleared(way, front_m - status.length_m)

    def behind(self, status: Status) -> str | None:
        """The wayside before the entry, while a part of the train is still on that side."""
        way = status.direction
        if status.position_m is None or not (border := self.exits.get(Direction(-way))):
            return None
        is_before = status.position_m * way - status.length_m < self.entry_m[way]
        return border.wayside if is_before else None

    def ahead(self, status: Status, within_m: float = REACH_M) -> str | None:
        """The wayside beyond the exit, once the train's front is within `within_m` of it."""
        way = status.direction
        if status.position_m is None or not (border := self.exits.get(way)):
            return None
        return border.wayside if status.position_m * way + within_m > self.exit_m[way] else None
