"""Which of a peer's piece numbers have arrived: all below a cumulative ack, and ranges above."""

from bisect import bisect_right
from collections import deque
from typing import Final

from overlay.core.wire.frames import ACK_RANGES_MAX, Ack

RANGES_MAX: Final = 4096
SPAN_MAX: Final = 1 << 31


class RangeSet:
    def __init__(self) -> None:
        self.cumulative = 0
        # The ranges in order, as start, end, start, end. A number lies inside a range if
        # `bisect_right` gives an odd index for it.
        self.edges: list[int] = []
        self._recent: deque[int] = deque(maxlen=ACK_RANGES_MAX // 2)

    def is_duplicate(self, number: int) -> bool:
        if number < self.cumulative:
            return True
        if self.edges and bisect_right(self.edges, number) & 1:
            self._recent.append(number)
            return True
        return False

    def first_missing(self, start: int) -> int:
        at = bisect_right(self.edges, start)
        return self.edges[at] if at & 1 else max(start, self.cumulative)

    def has_room(self, number: int) -> bool:
        return number == self.cumulative or (
            len(self.edges) < 2 * RANGES_MAX and number - self.cumulative < SPAN_MAX
        )

    def add(self, number: int) -> None:
        """Record a number that is no duplicate."""
        edges = self.edges
        if number == self.cumulative:
            self.cumulative += 1
            if edges:
                self.settle_below(self.cumulative)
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

    def settle_below(self, floor: int) -> None:
        """Stop waiting for any number below `floor`."""
        if floor < self.cumulative:
            return
        at = bisect_right(self.edges, floor)
        if at & 1:
            floor = self.edges[at]
            at += 1
        del self.edges[:at]
        self.cumulative = floor

    def ack(self, ranges_max: int) -> Ack:
        """If not all ranges fit, prefer those that pieces came for lately, as SACK does."""
        edges = self.edges
        if not edges:
            return Ack(self.cumulative, ())
        ends = [at for n in reversed(self._recent) if (at := bisect_right(edges, n)) & 1]
        ends += range(len(edges) - 1, 0, -2)[:ACK_RANGES_MAX]
        chosen = list(dict.fromkeys(ends))[: min(ranges_max, ACK_RANGES_MAX)]
        return Ack(self.cumulative, [(edges[at - 1], edges[at]) for at in sorted(chosen)])

    def restore(self, cumulative: int, edges: list[int]) -> None:
        self.cumulative, self.edges = cumulative, edges
