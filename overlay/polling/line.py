"""Decides which train may use which stretch of a double-track line, within one zone.

A train that falls silent keeps its place and its authority. A train that appears inside another's
authority gets none until the other has confirmed a shorter one. A server grants only track of its
own zone, so no lost, late or doubled message between servers can make two authorities overlap.

Inside this module a position is measured along the direction of travel (position times direction),
so on both tracks "ahead" means "greater".
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from overlay.polling.messages import (
    LENGTH_M_MAX,
    Direction,
    Edge,
    MovementAuthority,
    Neighbour,
    Reply,
    Status,
)
from overlay.polling.snapshot import SavedLine
from overlay.polling.zone import MARGIN_M, REACH_M, Zone

TRAINS_MAX = 20_000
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
    # Whether the train stands in the zone or has an authority up to its entry.
    may_enter: bool = False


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

    def __init__(self, zone: Zone | None = None) -> None:
        self._zone = zone or Zone()
        self._claims: dict[str, _Claim] = {}
        self._tracks: dict[Direction, list[tuple[float, str]]] = {way: [] for way in Direction}
        self._unheard: dict[str, _Unheard] = {}
        # The rears, as first reported, of the trains that held an authority of an earlier server.
        # No other authority of that server reaches across one of these.
        self._bounds: dict[Direction, list[float]] = {way: [] for way in Direction}
        # The nearest train past each exit. The next train to leave remembers it as the one ahead.
        self._beyond: dict[Direction, Neighbour | None] = dict.fromkeys(Direction)
        self._departed: dict[str, tuple[Status, float]] = {}

    @property
    def beyond(self) -> Mapping[Direction, Neighbour | None]:
        return self._beyond

    @property
    def departed(self) -> Mapping[str, tuple[Status, float]]:
        """The trains that are in other zones: a status of each, and a time before it was taken."""
        return self._departed

    @property
    def unheard(self) -> Collection[str]:
        return self._unheard.keys()

    def report(self, name: str, reply: Reply) -> None:
        """Record a train's reply to its newest poll, which replaces every earlier grant to it."""
        status = reply.status
        direction = status.direction
        self._unheard.pop(name, None)
        if status.position_m is not None:
            self._departed.pop(name, None)
            self._put(name, direction, status.position_m * direction - status.length_m)
        elif name in self._claims and self._claims[name].direction != direction:
            self.remove(name)
        if claim := self._claims.get(name):
            entry_m = self._zone.entry_m[direction]
            held_m = -math.inf if reply.held_end_m is None else reply.held_end_m * direction
            front_m = claim.rear_m if status.position_m is None else status.position_m * direction
            claim.may_enter = held_m >= entry_m or front_m > entry_m
            claim.end_m = (
                min(held_m, self._zone.exit_m[direction]) if held_m > entry_m else -math.inf
            )

    def recall(self, name: str, reply: Reply) -> None:
        """Learn what an earlier server told this train. Call it after the first `report`."""
        direction, claim = reply.status.direction, self._claims.get(name)
        is_near = self._zone.concerns(reply.status)
        if is_near and (ahead := self._recall(reply.ahead, direction)):
            ahead.has_follower = True
        behind = self._recall(reply.behind, direction)
        if claim is None or reply.status.position_m is None:
            return
        if claim.end_m > -math.inf:
            insort(self._bounds[direction], claim.rear_m)
        if behind and behind.leader_rear_m is None:
            behind.leader_rear_m = claim.rear_m

    def edge(self, way_out: Direction) -> Edge:
        """The trains next to the border that is the exit for the direction `way_out`."""
        way_in, border_m = Direction(-way_out), self._zone.exit_m[way_out]
        inward, outward = self._tracks[way_in], self._tracks[way_out]
        first, last = bisect_left(inward, (-border_m, "")), bisect_left(outward, (border_m, "")) - 1
        return Edge(
            Neighbour(inward[first][1], inward[first][0] * way_in) if first < len(inward) else None,
            Neighbour(outward[last][1], outward[last][0] * way_out) if last >= 0 else None,
        )

    def recall_edge(self, way_out: Direction, edge: Edge) -> None:
        """Learn what an earlier server told the neighbouring one."""
        self._recall(edge.leaving, way_out)
        if first := self._recall(edge.entering, Direction(-way_out)):
            first.has_follower = True

    def note_beyond(self, way_out: Direction, train: Neighbour | None) -> None:
        self._beyond[way_out] = train

    def depart(self, name: str, status: Status, after_s: float, *, was_here: bool) -> None:
        """Free the track of a train whose `status` shows that it is in another zone."""
        way = status.direction
        if was_here and status.position_m is not None and self._zone.ahead(status):
            self._beyond[way] = Neighbour(name, status.position_m - status.length_m * way)
        self.remove(name)
        self._departed[name] = status, after_s
        if len(self._departed) > TRAINS_MAX:
            del self._departed[next(iter(self._departed))]

    def has_passed(self, name: str, status: Status) -> bool:
        """Whether `status` shows that an unheard train has run on through the exit."""
        if name not in self._unheard or self._claims[name].direction != status.direction:
            return False
        return bool(self._zone.ahead(status)) and not self._zone.concerns(status)

    def grant(self, name: str, direction: Direction, length_m: float) -> Grant:
        # A train that reported no position may have been recalled since.
        self._unheard.pop(name, None)
        track = self._tracks[direction]
        entry_m, exit_m = self._zone.entry_m[direction], self._zone.exit_m[direction]
        # Place a train that has no claim, or whose claim is on the other track. The direction that
        # a train reports overrides what a follower remembered of it.
        if name not in self._claims or self._claims[name].direction != direction:
            rear_m = (
                track[0][0] - PLACE_GAP_M - length_m
                if track
                else self._first_place(direction, length_m)
            )
            if rear_m < entry_m:
                return Grant()
            self._put(name, direction, rear_m)
            self._claims[name].may_enter = True
        claim = self._claims[name]
        start_m = max(claim.rear_m, entry_m)
        if not claim.may_enter or start_m > exit_m:
            return Grant()
        index = bisect_left(track, (claim.rear_m, name))
        if self._claimed_from_behind(track, index) or self._may_meet_unheard(claim):
            return Grant()

        end_m, ahead = min(claim.rear_m + length_m + REACH_M, exit_m), self._beyond[direction]
        if index + 1 < len(track):
            next_rear_m, next_name = track[index + 1]
            end_m = min(end_m, next_rear_m - MARGIN_M)
            ahead = Neighbour(next_name, next_rear_m * direction)
        end_m = max(start_m, end_m)
        # Until the train answers, it may hold either the old authority or this one.
        if end_m > entry_m:
            claim.end_m = max(claim.end_m, end_m)
        authority = MovementAuthority(
            direction, start_m * direction, end_m * direction, LINE_SPEED_MPS
        )
        return Grant(authority, ahead, self._holder_behind(direction, index))

    def remove(self, name: str) -> None:
        self._unheard.pop(name, None)
        self._departed.pop(name, None)
        self._lift(name)

    def save(self, offset_s: float) -> SavedLine:
        return SavedLine(
            [
                (name, c.direction, c.rear_m, c.end_m, c.may_enter)
                for name, c in self._claims.items()
            ],
            [(name, each.has_follower, each.leader_rear_m) for name, each in self._unheard.items()],
            self._bounds,
            self._beyond,
            {name: (status, at_s + offset_s) for name, (status, at_s) in self._departed.items()},
        )

    def restore(self, saved: SavedLine, offset_s: float) -> None:
        for name, direction, rear_m, end_m, may_enter in saved.claims:
            self._put(name, direction, rear_m)
            self._claims[name] = _Claim(direction, rear_m, end_m, may_enter)
        self._unheard = {
            name: _Unheard(follower, leader_m) for name, follower, leader_m in saved.unheard
        }
        self._bounds |= saved.bounds
        self._beyond |= saved.beyond
        self._departed = {
            name: (status, at_s - offset_s) for name, (status, at_s) in saved.departed.items()
        }

    def _first_place(self, direction: Direction, length_m: float) -> float:
        """The rear of a train on an empty track. Its front is as near to 0 m as the zone allows."""
        entry_m, exit_m = self._zone.entry_m[direction], self._zone.exit_m[direction]
        return max(entry_m, min(0.0, exit_m) - length_m)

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
        if neighbour is None or neighbour.name in self._departed:
            return None
        name, rear_m = neighbour.name, neighbour.rear_m * direction
        if self._zone.is_cleared(direction, rear_m):
            self._beyond[direction] = self._beyond[direction] or neighbour
            return None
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
