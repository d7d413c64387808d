"""Decides which train may use which stretch of a double-track line.

Inside this module a position is measured along the direction of travel (position times direction),
so on both tracks "ahead" means "greater".
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from overlay.polling.messages import LENGTH_M_MAX, Direction, MovementAuthority, Neighbour, Reply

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


@dataclass(slots=True)
class _Unheard:
    """A train that a restarted server knows only from its neighbours' memory.

    That memory may be of any age, so it does not tell how far the train's authority reaches.
    """

    # If no follower names the train, there may be more unheard trains behind it.
    has_follower: bool = False
    # The rear of a train that names it as the one behind. Its authority ends short of that.
    leader_rear_m: float | None = None


class Grant(NamedTuple):
    """What a poll gives to a train. A train that must wait gets nothing."""

    authority: MovementAuthority | None = None
    ahead: Neighbour | None = None
    behind: Neighbour | None = None


class Line:
    """The trains' claims. Trains only move forward, so an old report is still a safe limit."""

    def __init__(self) -> None:
        self._claims: dict[str, _Claim] = {}
        self._tracks: dict[Direction, list[tuple[float, str]]] = {way: [] for way in Direction}
        self._unheard: dict[str, _Unheard] = {}
        # The rears, as first reported, of the trains that held an authority of an earlier server.
        # No other authority of that server reaches across one of these.
        self._bounds: dict[Direction, list[float]] = {way: [] for way in Direction}

    @property
    def unheard(self) -> Collection[str]:
        return self._unheard.keys()

    def report(self, name: str, reply: Reply) -> None:
        """Record a train's reply to its newest poll, which replaces every earlier grant to it."""
        status = reply.status
        direction = status.direction
        self._unheard.pop(name, None)
        if status.position_m is not None:
            self._put(name, direction, status.position_m * direction - status.length_m)
        elif name in self._claims and self._claims[name].direction != direction:
            self.remove(name)
        if claim := self._claims.get(name):
            claim.end_m = -math.inf if reply.held_end_m is None else reply.held_end_m * direction

    def recall(self, name: str, reply: Reply) -> None:
        """Learn what an earlier server told this train. Call it after the first `report`."""
        direction, claim = reply.status.direction, self._claims.get(name)
        if ahead := self._recall(reply.ahead, direction):
            ahead.has_follower = True
        behind = self._recall(reply.behind, direction)
        if claim is None or reply.status.position_m is None:
            return
        if reply.held_end_m is not None:
            insort(self._bounds[direction], claim.rear_m)
        if behind and behind.leader_rear_m is None:
            behind.leader_rear_m = claim.rear_m

    def grant(self, name: str, direction: Direction, length_m: float) -> Grant:
        # A train that reported no position may have been recalled since.
        self._unheard.pop(name, None)
        track = self._tracks[direction]
        # Place a train that has no claim, or whose claim is on the other track. The direction that
        # a train reports overrides what a follower remembered of it.
        if name not in self._claims or self._claims[name].direction != direction:
            front_m = track[0][0] - PLACE_GAP_M if track else 0.0
            self._put(name, direction, front_m - length_m)
        claim = self._claims[name]
        index = bisect_left(track, (claim.rear_m, name))
        if self._claimed_from_behind(track, index) or self._may_meet_unheard(claim):
            return Grant()

        end_m, ahead = claim.rear_m + length_m + REACH_M, None
        if index + 1 < len(track):
            next_rear_m, next_name = track[index + 1]
            end_m = max(claim.rear_m, min(end_m, next_rear_m - MARGIN_M))
            ahead = Neighbour(next_name, next_rear_m * direction)
        # Until the train answers, it may hold either the old authority or this one.
        claim.end_m = max(claim.end_m, end_m)
        start_m = claim.rear_m * direction
        authority = MovementAuthority(direction, start_m, end_m * direction, LINE_SPEED_MPS)
        return Grant(authority, ahead, self._holder_behind(direction, index))

    def remove(self, name: str) -> None:
        self._unheard.pop(name, None)
        self._lift(name)

    def _lift(self, name: str) -> None:
        if claim := self._claims.pop(name, None):
            track = self._tracks[claim.direction]
            del track[bisect_left(track, (claim.rear_m, name))]

    def _put(self, name: str, direction: Direction, rear_m: float) -> None:
        self._lift(name)
        self._claims[name] = _Claim(direction, rear_m)
        insort(self._tracks[direction], (rear_m, name))

    def _recall(self, neighbour: Neighbour | None, direction: Direction) -> _Unheard | None:
        """Reserve the place of a neighbour, unless it has reported for itself."""
        if neighbour is None:
            return None
        name, rear_m = neighbour.name, neighbour.rear_m * direction
        claim = self._claims.get(name)
        if claim is None:
            self._unheard[name] = _Unheard()
        elif name not in self._unheard or claim.direction != direction:
            return None
        # Of two memories, the one that is further on is the newer.
        if claim is None or rear_m > claim.rear_m:
            self._put(name, direction, rear_m)
        return self._unheard[name]

    def _holder_behind(self, direction: Direction, index: int) -> Neighbour | None:
        """The nearest train behind that may hold an authority."""
        track = self._tracks[direction]
        for behind in range(index - 1, -1, -1):
            rear_m, name = track[behind]
            if name in self._unheard or self._claims[name].end_m > -math.inf:
                return Neighbour(name, rear_m * direction)
        return None

    def _may_meet_unheard(self, claim: _Claim) -> bool:
        """Whether a train with no authority stands where an unheard train may hold one.

        A train that has an authority stands on track of its own, and remembers the train ahead.
        """
        if claim.end_m > -math.inf:
            return False
        bounds = self._bounds[claim.direction]
        for name, unheard in self._unheard.items():
            other = self._claims[name]
            if other.direction != claim.direction:
                continue
            index = bisect_right(bounds, other.rear_m)
            start_m, end_m = other.rear_m, unheard.leader_rear_m
            if not unheard.has_follower:
                start_m = bounds[index - 1] if index else -math.inf
            if end_m is None:
                end_m = bounds[index] if index < len(bounds) else math.inf
            if start_m <= claim.rear_m < end_m:
                return True
        return False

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
