"""Which of a peer's numbers have arrived: a floor, and ranges above it."""

from bisect import bisect_right
from collections import deque

from overlay.core.wire.frames import ACK_RANGES_MAX, Ack

RANGES_MAX = 4096
SPAN_MAX = 1 << 31


class Receipts:
    def __init__(self) -> None:
        self.floor = 0
        # Sorted and distinct: start, end, start, end. An odd index from bisect is inside a range.
        self.edges: list[int] = []
        self._recent: deque[int] = deque(maxlen=ACK_RANGES_MAX // 2)

    def repeats(self, number: int) -> bool:
        if number < self.floor:
            return True
        if self.edges and bisect_right(self.edges, number) & 1:
            self._recent.append(number)
            return True
        return False

    def first_missing(self, start: int) -> int:
        at = bisect_right(self.edges, start)
        return self.edges[at] if at & 1 else max(start, self.floor)

    def has_room(self, number: int) -> bool:
        return number == self.floor or (
            len(self.edges) < 2 * RANGES_MAX and number - self.floor < SPAN_MAX
        )

    def add(self, number: int) -> None:
        """Record a number that `repeats` denied."""
        edges = self.edges
        if number == self.floor:
            self.floor += 1
            if edges:
                self.raise_floor(self.floor)
            return
        self._recent.append(number)
        at = bisect_right(edges, number)
        joins_below = at > 0 and edges[at - 1] == number
        joins_above = at < len(edges) and edges[at] == number + 1
        if joins_below and joins_above:
            del edges[at - 1 : at + 1]
        elif joins_below:
            edges[at - 1] = number + 1
        elif joins_above:
            edges[at] = number
        else:
            edges[at:at] = number, number + 1

    def raise_floor(self, floor: int) -> None:
        if floor < self.floor:
            return
        at = bisect_right(self.edges, floor)
        if at & 1:
            floor = self.edges[at]
            at += 1
        del self.edges[:at]
        self.floor = floor

    def ack(self, ranges_max: int) -> Ack:
        """With too many ranges, those just heard from go first: they are the ones being resent."""
        edges = self.edges
        if not edges:
            return Ack(self.floor, ())
        ends = [at for n in reversed(self._recent) if (at := bisect_right(edges, n)) & 1]
        ends += range(len(edges) - 1, 0, -2)[:ACK_RANGES_MAX]
        chosen = list(dict.fromkeys(ends))[: min(ranges_max, ACK_RANGES_MAX)]
        return Ack(self.floor, [(edges[at - 1], edges[at]) for at in sorted(chosen)])
