"""The receiving half of delivery from one incarnation of a peer.

It hands over each message once, whole and fresh.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Final

from overlay.core.context import Bound, Environment
from overlay.core.delivery.age import narrow, widen
from overlay.core.delivery.inbox import INBOX_PEER_BYTES_MAX, MESSAGE_COST_BYTES, Arrival, Inbox
from overlay.core.delivery.range_set import RANGES_MAX, RangeSet
from overlay.core.settings import BOUND_SLACK_BYTES, MESSAGE_BYTES_MAX
from overlay.core.timers import REORDER, Timers
from overlay.core.units import LONG_AGO, MS, NEVER
from overlay.core.wire import frames, structs
from overlay.core.wire.frames import Piece

# The room for fragments. There is as much again for messages that wait for their turn. It is more
# than a sender may have unacknowledged, so half-built messages cannot fill it and shut out their
# own missing fragments.
HELD_BYTES_MAX: Final = INBOX_PEER_BYTES_MAX
# A message stops waiting for its turn when a tenth of its lifetime is left, so that it can be read.
ORDER_MARGIN_DIVISOR: Final = 10
# Finding dead fragments takes a scan. A peer must not be able to cause one with every piece.
FORGET_INTERVAL_US: Final = 100 * MS
_WHOLE_BYTES_MAX: Final = MESSAGE_BYTES_MAX + frames.SERVICE_BYTES_MAX


@dataclass
class _Partial:
    total: int
    born_us: int
    dead_us: int
    size: int = 0
    bodies: dict[int, bytes] = field(default_factory=dict, repr=False)

    @property
    def cost(self) -> int:
        return self.size + MESSAGE_COST_BYTES * len(self.bodies)


class Receiver:
    """A piece that is refused here is not acknowledged, so its sender resends it or gives up."""

    def __init__(self, env: Environment, inbox: Inbox, timers: Timers, sender: str) -> None:
        self._env = env
        self._inbox = inbox
        self._due = timers.due
        self._sender = sender
        self.received = RangeSet()
        self._partials: dict[int, _Partial] = {}
        self._partial_bytes = 0
        self._forgot_us = LONG_AGO
        # A heap of the messages that wait for their turn, each with its first piece's number and
        # the time at which it stops waiting.
        self._waiting: list[tuple[int, int, Arrival]] = []
        self._waiting_bytes = 0
        self._turn = 0

    def accept(self, now: int, piece: Piece, transit_us: int, path: str) -> None:
        env, number, flags, payload = self._env, piece.number, piece.flags, piece.body
        first = number - piece.index
        born_us = now - transit_us - piece.age_us
        usable_us = narrow(piece.lifetime_ms * MS)
        ordered = flags & frames.PIECE_ORDERED or env.settings.in_order
        expected = number == self.received.cumulative
        if not expected and self.received.is_duplicate(number):
            env.counters["messages_duplicate"] += 1
        elif now >= born_us + usable_us:
            env.counters["messages_stale"] += 1
        elif ordered and first < self._turn:
            env.counters["messages_out_of_order"] += 1
        elif not (self._inbox.has_room(now, self._sender) and (expected or self._fits(number))):
            env.counters["messages_refused"] += 1
        else:
            if piece.total > 1:
                partial = self._add_fragment(now, piece, born_us)
                if partial is None:
                    return
                born_us = partial.born_us
                payload = b"".join(partial.bodies[index] for index in range(piece.total))
            service = ""
            if flags & frames.PIECE_SERVICE:
                service, payload = frames.decode_target_untrusted(payload)
            if len(payload) > MESSAGE_BYTES_MAX:
                raise structs.Rejected
            bundled = flags & frames.PIECE_BUNDLE
            payloads = structs.decode_bundle_untrusted(payload)[::-1] if bundled else [payload]
            self.received.add(number)
            cost = len(payload) + MESSAGE_COST_BYTES * len(payloads)
            expires_us = born_us + usable_us
            arrival = Arrival(self._sender, payloads, path, born_us, expires_us, service, cost)
            if ordered:
                self._wait_for_turn(first, arrival, usable_us)
            else:
                self._inbox.add(arrival)

    def release(self, now: int) -> None:
        """Hand over the messages whose turn has come, or that can wait no longer."""
        waiting = self._waiting
        # Start from the turn and not from the cumulative ack, since a message that has been
        # overtaken is no longer waited for.
        start = self._turn
        timed_out = now >= self._due[REORDER]
        if timed_out:
            start = max([start, *(first for first, due_us, _ in waiting if due_us <= now)])
        through = self.received.first_missing(start)
        while waiting and waiting[0][0] <= through:
            first, _, arrival = heapq.heappop(waiting)
            self._waiting_bytes -= arrival.cost_bytes
            self._turn = first + 1
            self._inbox.add(arrival)
        if timed_out or not waiting:
            self._due[REORDER] = min((due_us for _, due_us, _ in waiting), default=NEVER)

    def close(self) -> None:
        self.release(NEVER)

    def bounds(self) -> Iterator[Bound]:
        yield "received ranges", len(self.received.edges), 2 * RANGES_MAX + 2
        yield "fragments", self._partial_bytes, HELD_BYTES_MAX + BOUND_SLACK_BYTES
        yield "messages out of order", self._waiting_bytes, HELD_BYTES_MAX + BOUND_SLACK_BYTES

    def _fits(self, number: int) -> bool:
        return self.received.has_room(number) and (
            self._waiting_bytes < HELD_BYTES_MAX
            or number == self.received.first_missing(self._turn)
        )

    def _wait_for_turn(self, first: int, arrival: Arrival, usable_us: int) -> None:
        due_us = arrival.expires_us - usable_us // ORDER_MARGIN_DIVISOR
        heapq.heappush(self._waiting, (first, due_us, arrival))
        self._waiting_bytes += arrival.cost_bytes
        self._due[REORDER] = min(self._due[REORDER], due_us)

    def _add_fragment(self, now: int, piece: Piece, born_us: int) -> _Partial | None:
        """Return the message once this fragment completes it."""
        first = piece.number - piece.index
        if first not in self._partials:
            self._forget_dead(now)
        # Fragments are kept until the sender has surely given the message up. If we forgot some
        # that we had acknowledged, the sender could take the message for delivered.
        dead_us = now + widen(piece.lifetime_ms * MS - piece.age_us)
        partial = self._partials.get(first) or _Partial(piece.total, born_us, dead_us)
        if partial.total != piece.total or partial.size + len(piece.body) > _WHOLE_BYTES_MAX:
            self._env.counters["frames_malformed"] += 1
            return None
        if self._partial_bytes >= HELD_BYTES_MAX:
            self._forget_dead(now)
            self._env.counters["messages_refused"] += 1
            return None
        self._partials[first] = partial
        partial.bodies[piece.index] = piece.body
        partial.size += len(piece.body)
        partial.born_us = max(partial.born_us, born_us)
        self._partial_bytes += len(piece.body) + MESSAGE_COST_BYTES
        if len(partial.bodies) < partial.total:
            self.received.add(piece.number)
            return None
        self._partial_bytes -= self._partials.pop(first).cost
        return partial

    def _forget_dead(self, now: int) -> None:
        if now < self._forgot_us + FORGET_INTERVAL_US:
            return
        self._forgot_us = now
        floor = self.received.cumulative
        for first, partial in list(self._partials.items()):
            if partial.dead_us <= now or first + partial.total <= floor:
                self._partial_bytes -= self._partials.pop(first).cost
