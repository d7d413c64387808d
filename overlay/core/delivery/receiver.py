"""The receiving half of delivery from one run of a peer: each message once, whole and fresh."""

import heapq
from dataclasses import dataclass, field

from overlay.core.context import Context
from overlay.core.delivery.age import narrow, widen
from overlay.core.delivery.inbox import INBOX_PEER_BYTES_MAX, MESSAGE_COST_BYTES, Arrival
from overlay.core.delivery.range_set import Receipts
from overlay.core.settings import MESSAGE_BYTES_MAX
from overlay.core.units import LONG_AGO, MS, NEVER
from overlay.core.wire import frames as wire
from overlay.core.wire.frames import Piece

# For fragments, and again for messages that wait for their turn. It exceeds all that a sender
# may have unacknowledged, so half-built messages cannot shut out their own missing fragments.
HELD_BYTES_MAX = INBOX_PEER_BYTES_MAX
# A message stops waiting for its turn with this share of its lifetime left to be read in.
ORDER_MARGIN_DIVISOR = 10
# Finding dead fragments is a scan, which a peer must not be able to demand with every piece.
FORGET_INTERVAL_US = 100 * MS
_WHOLE_BYTES_MAX = MESSAGE_BYTES_MAX + wire.SERVICE_BYTES_MAX


@dataclass(slots=True)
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
    """What is refused here is not acknowledged, so the sender tries again or is told."""

    def __init__(self, context: Context, sender: str) -> None:
        self._context = context
        self._sender = sender
        self.receipts = Receipts()
        self._partials: dict[int, _Partial] = {}
        self.partial_bytes = 0
        self._forgot_us = LONG_AGO
        self._waiting: list[tuple[int, int, Arrival]] = []  # first number, release time
        self.waiting_bytes = 0
        self._turn = 0
        self.deadline_us = NEVER

    def accept(self, now: int, piece: Piece, transit_us: int, path: str) -> None:
        context, number, flags, payload = self._context, piece.number, piece.flags, piece.body
        first = number - piece.place
        born_us = now - transit_us - piece.age_us
        usable_us = narrow(piece.lifetime_ms * MS)
        ordered = flags & wire.PIECE_ORDERED or context.settings.in_order
        expected = number == self.receipts.floor
        if not expected and self.receipts.repeats(number):
            context.counters["messages_duplicate"] += 1
        elif now >= born_us + usable_us:
            context.counters["messages_stale"] += 1
        elif ordered and first < self._turn:
            context.counters["messages_out_of_order"] += 1
        elif not (context.inbox.has_room(now, self._sender) and (expected or self._fits(number))):
            context.counters["messages_refused"] += 1
        else:
            if piece.total > 1:
                partial = self._add_fragment(now, piece, born_us)
                if partial is None:
                    return
                born_us = partial.born_us
                payload = b"".join(partial.bodies[place] for place in range(piece.total))
            service = ""
            if flags & wire.PIECE_SERVICE:
                service, payload = wire.decode_target_untrusted(payload)
            if len(payload) > MESSAGE_BYTES_MAX:
                raise wire.Rejected
            bundled = flags & wire.PIECE_BUNDLE
            payloads = wire.decode_bundle_untrusted(payload)[::-1] if bundled else [payload]
            self.receipts.add(number)
            cost = len(payload) + MESSAGE_COST_BYTES * len(payloads)
            expires_us = born_us + usable_us
            arrival = Arrival(self._sender, payloads, path, born_us, expires_us, service, cost)
            if ordered:
                self._wait_for_turn(first, arrival, usable_us)
            else:
                context.inbox.add(arrival)

    def release(self, now: int) -> None:
        """Hand over the messages whose turn has come, or that can wait no longer."""
        waiting = self._waiting
        start = self._turn  # not the floor: what has been overtaken is waited for no more
        timed_out = now >= self.deadline_us
        if timed_out:
            start = max([start, *(first for first, due_us, _ in waiting if due_us <= now)])
        through = self.receipts.first_missing(start)
        while waiting and waiting[0][0] <= through:
            first, _, arrival = heapq.heappop(waiting)
            self.waiting_bytes -= arrival.cost_bytes
            self._turn = first + 1
            self._context.inbox.add(arrival)
        if timed_out or not waiting:
            self.deadline_us = min((due_us for _, due_us, _ in waiting), default=NEVER)

    def close(self) -> None:
        self.release(NEVER)

    def _fits(self, number: int) -> bool:
        return self.receipts.has_room(number) and (
            self.waiting_bytes < HELD_BYTES_MAX or number == self.receipts.first_missing(self._turn)
        )

    def _wait_for_turn(self, first: int, arrival: Arrival, usable_us: int) -> None:
        due_us = arrival.expires_us - usable_us // ORDER_MARGIN_DIVISOR
        heapq.heappush(self._waiting, (first, due_us, arrival))
        self.waiting_bytes += arrival.cost_bytes
        self.deadline_us = min(self.deadline_us, due_us)

    def _add_fragment(self, now: int, piece: Piece, born_us: int) -> _Partial | None:
        """Returns the message once this fragment completes it."""
        first = piece.number - piece.place
        if first not in self._partials:
            self._forget_dead(now)
        # Kept until it is surely dead, not until it may be stale: had we forgotten fragments
        # that the sender still counts on, it would take the message for delivered.
        dead_us = now + widen(piece.lifetime_ms * MS - piece.age_us)
        partial = self._partials.get(first) or _Partial(piece.total, born_us, dead_us)
        if partial.total != piece.total or partial.size + len(piece.body) > _WHOLE_BYTES_MAX:
            self._context.counters["frames_malformed"] += 1
            return None
        if self.partial_bytes >= HELD_BYTES_MAX:
            self._forget_dead(now)
            self._context.counters["messages_refused"] += 1
            return None
        self._partials[first] = partial
        partial.bodies[piece.place] = piece.body
        partial.size += len(piece.body)
        partial.born_us = max(partial.born_us, born_us)
        self.partial_bytes += len(piece.body) + MESSAGE_COST_BYTES
        if len(partial.bodies) < partial.total:
            self.receipts.add(piece.number)
            return None
        self.partial_bytes -= self._partials.pop(first).cost
        return partial

    def _forget_dead(self, now: int) -> None:
        if now < self._forgot_us + FORGET_INTERVAL_US:
            return
        self._forgot_us = now
        floor = self.receipts.floor
        for first, partial in list(self._partials.items()):
            if partial.dead_us <= now or first + partial.total <= floor:
                self.partial_bytes -= self._partials.pop(first).cost
