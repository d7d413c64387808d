"""The wayside's half of the polling protocol."""

import heapq
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from random import Random

from overlay.polling import messages
from overlay.polling.line import Line
from overlay.polling.messages import CYCLE_MS_MAX, CYCLE_MS_MIN, Reply, Request, Status

TRAINS_MAX = 20_000
# A server that has just started does not know where the trains are, so for this many cycles it
# collects reports and grants no authority.
LISTEN_CYCLES = 4
# Each new train's slot in the cycle is this much further on. Multiples of the golden ratio are
# spread evenly, however many trains there are.
SLOT_STEP = (math.sqrt(5) - 1) / 2


@dataclass(slots=True)
class PolledTrain:
    """A train as the server knows it: its last report, and the polls unanswered since."""

    status: Status | None = None
    missed: int = 0
    _sequence: int = field(default=0, repr=False)
    _unanswered: bytes | None = field(default=None, repr=False)


class Server:
    """Polls every train once in a cycle, and keeps each behind the one ahead.

    Call `receive` for each message, and `tick` at `deadline_s` or sooner.
    """

    def __init__(self, now_s: float, *, cycle_ms: int = 500, rng: Random | None = None) -> None:
        if not CYCLE_MS_MIN <= cycle_ms <= CYCLE_MS_MAX:
            raise ValueError(
                f"cycle_ms is {cycle_ms}, but must be from {CYCLE_MS_MIN} to {CYCLE_MS_MAX}"
            )
        self.counters: Counter[str] = Counter()
        self._cycle_ms = cycle_ms
        self._cycle_s = cycle_ms / 1000
        self._rng = rng or Random()
        self._started_s = now_s
        self._line = Line()
        self._trains: dict[str, PolledTrain] = {}
        self._due: list[tuple[float, str]] = []

    @property
    def trains(self) -> Mapping[str, PolledTrain]:
        return self._trains

    @property
    def deadline_s(self) -> float:
        return self._due[0][0] if self._due else math.inf

    def receive(self, now_s: float, sender: str, payload: bytes) -> bytes | None:
        """Take any bytes from a member of the fleet. Return the answer to it, if there is one."""
        try:
            message = messages.decode_untrusted(payload)
        except messages.MalformedError:
            self.counters["malformed"] += 1
            return None
        if isinstance(message, Request):
            return self._accept(now_s, sender, message)
        train = self._trains.get(sender)
        if (
            isinstance(message, Reply)
            and train is not None
            and train._unanswered is not None
            and message.sequence == train._sequence
        ):
            self._take_reply(sender, train, message)
        else:
            self.counters["ignored"] += 1
        return None

    def tick(self, now_s: float) -> list[tuple[str, bytes]]:
        """Return the polls that are due, each with the name of its train."""
        polls = []
        while self._due and self._due[0][0] <= now_s:
            due_s, name = self._due[0]
            heapq.heapreplace(self._due, (self._next_slot_s(due_s, now_s), name))
            polls.append((name, self._poll(now_s, name)))
        return polls

    def remove(self, name: str) -> None:
        """Free the track of a train that has left the line.

        A train that is only silent keeps it.
        """
        self._line.remove(name)
        if self._trains.pop(name, None):
            self._due = sorted(entry for entry in self._due if entry[1] != name)

    def _next_slot_s(self, slot_s: float, now_s: float) -> float:
        """The train's next slot after `now_s`. Cycles that were missed in a pause are skipped."""
        slot_s += (math.floor((now_s - slot_s) / self._cycle_s) + 1) * self._cycle_s
        return slot_s if slot_s > now_s else slot_s + self._cycle_s

    def _accept(self, now_s: float, name: str, request: Request) -> bytes | None:
        # A request changes nothing for a known train, so a late one does no harm.
        if name not in self._trains:
            if len(self._trains) >= TRAINS_MAX:
                self.counters["refused"] += 1
                return None
            self._trains[name] = PolledTrain(_sequence=self._rng.getrandbits(messages.NUMBER_BITS))
            slot_s = self._started_s + self.counters["connections"] * SLOT_STEP % 1 * self._cycle_s
            heapq.heappush(self._due, (self._next_slot_s(slot_s, now_s), name))
            self.counters["connections"] += 1
        sequence = self._trains[name]._sequence
        return messages.encode(messages.Accept(request.token, sequence, self._cycle_ms))

    def _take_reply(self, name: str, train: PolledTrain, reply: Reply) -> None:
        self._line.report(name, reply)
        if train.status is None and reply.ahead is not None:
            self._line.recall(reply.ahead, reply.status.direction)
        train.status, train.missed = reply.status, 0
        train._sequence += 1
        train._unanswered = None
        self.counters["replies"] += 1

    def _poll(self, now_s: float, name: str) -> bytes:
        train = self._trains[name]
        self.counters["polls"] += 1
        if train._unanswered is not None:
            # Repeat the same poll. A sequence number thus always stands for one authority, in
            # whatever order the copies arrive.
            train.missed += 1
            self.counters["missed_cycles"] += 1
            return train._unanswered
        authority = ahead = None
        if train.status is not None and now_s >= self._started_s + LISTEN_CYCLES * self._cycle_s:
            authority, ahead = self._line.grant(name, train.status.direction, train.status.length_m)
        train._unanswered = messages.encode(messages.Poll(name, train._sequence, authority, ahead))
        return train._unanswered
