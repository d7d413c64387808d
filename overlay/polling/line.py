"""Decides which train may use which stretch of a double-track line.

Inside this module a position is measured along the direction of travel (position times direction),
so on both tracks "ahead" means "greater".
"""

import math
from bisect import bisect_left, insort
from dataclasses import dataclass

from overlay.polling.messages import LENGTH_M_MAX, Ahead, Direction, MovementAuthority, Reply

# An authority extends at most this far beyond the train's front.
REACH_M = 1000.0
MARGIN_M = 20.0
LINE_SPEED_MPS = 22.0
# A new train is placed this far behind the last one, which leaves it room to reach line speed.
PLACE_GAP_M = 400.0
CLAIM_M_MAX = LENGTH_M_MAX + REACH_M


@dataclass(slots=True)
class _Claim:
    """The track that a train may occupy: it is beyond `rear_m`, with an authority up to `end_m`."""

    direction: Direction
    rear_m: float
    end_m: float = -math.inf


class Line:
    """The trains' claims. Trains only move forward, so an old report is still a safe limit."""

    def __init__(self) -> None:
        self._claims: dict[str, _Claim] = {}
        self._tracks: dict[Direction, list[tuple[float, str]]] = {way: [] for way in Direction}

    def report(self, name: str, reply: Reply) -> None:
        """Record a train's reply to its newest poll, which replaces every earlier grant to it."""
        status = reply.status
        direction = status.direction
        if status.position_m is not None:
            self._put(name, direction, status.position_m * direction - status.length_m)
        elif name in self._claims and self._claims[name].direction != direction:
            self.remove(name)
        if claim := self._claims.get(name):
            claim.end_m = -math.inf if reply.held_end_m is None else reply.held_end_m * direction

    def recall(self, ahead: Ahead, direction: Direction) -> None:
        """Reserve the position of a train that has not reported, but whose follower has."""
        if ahead.name not in self._claims:
            self._put(ahead.name, direction, ahead.rear_m * direction)

    def grant(
        self, name: str, direction: Direction, length_m: float
    ) -> tuple[MovementAuthority | None, Ahead | None]:
        """The train's next authority and the train ahead, or two Nones if it must wait."""
        track = self._tracks[direction]
        # Place a train that has no claim, or whose claim is on the other track. The direction that
        # a train reports overrides what a follower remembered of it.
        if name not in self._claims or self._claims[name].direction != direction:
            front_m = track[0][0] - PLACE_GAP_M if track else 0.0
            self._put(name, direction, front_m - length_m)
        claim = self._claims[name]
        index = bisect_left(track, (claim.rear_m, name))
        if self._claimed_from_behind(track, index):
            return None, None

        end_m, ahead = claim.rear_m + length_m + REACH_M, None
        if index + 1 < len(track):
            next_rear_m, next_name = track[index + 1]
            end_m = max(claim.rear_m, min(end_m, next_rear_m - MARGIN_M))
            ahead = Ahead(next_name, next_rear_m * direction)
        # Until the train answers, it may hold either the old authority or this one.
        claim.end_m = max(claim.end_m, end_m)
        start_m = claim.rear_m * direction
        return MovementAuthority(direction, start_m, end_m * direction, LINE_SPEED_MPS), ahead

    def remove(self, name: str) -> None:
        if claim := self._claims.pop(name, None):
            track = self._tracks[claim.direction]
            del track[bisect_left(track, (claim.rear_m, name))]

    def _put(self, name: str, direction: Direction, rear_m: float) -> None:
        self.remove(name)
        self._claims[name] = _Claim(direction, rear_m)
        insort(self._tracks[direction], (rear_m, name))

    def _claimed_from_behind(self, track: list[tuple[float, str]], index: int) -> bool:
        """Whether the train stands inside a follower's authority.

        It must wait until that is shortened.
        """
        rear_m = track[index][0]
        for behind in range(index - 1, -1, -1):
            other_rear_m, other = track[behind]
            if other_rear_m + CLAIM_M_MAX < rear_m:
                break
            if self._claims[other].end_m > rear_m:
                return True
        return False
