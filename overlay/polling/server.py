"""The wayside's half of the polling protocol."""

import heapq
import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from random import Random

from overlay.polling import messages
from overlay.polling.line import Grant, Line
from overlay.polling.messages import CYCLE_MS_MAX, CYCLE_MS_MIN, Reply, Request, Status

TRAINS_MAX = 20_000
# A server that has just started does not know where the trains are, so for this many cycles it
# collects reports and grants no authority.
LISTEN_CYCLES = 4
# Each new train's slot in the cycle is this much further on. Multiples of the golden ratio are
# spread evenly, however many trains there are.
SLOT_STEP = (math.sqrt(5) - 1) / 2
# A train that has sent nothing for this many cycles may have left for good, so it is polled only
# once in `ABSENT_POLL_CYCLES`. A train that returns asks to be polled, which ends its absence.
ABSENT_AFTER_CYCLES = 120
ABSENT_POLL_CYCLES = 60


@dataclass(slots=True)
class PolledTrain:
    """A train as the server knows it: its last report, and the polls unanswered since."""

    status: Status | None = None
    missed: int = 0
    _sequence: int = field(default=0, repr=False)
    _unanswered: bytes | None = field(default=None, repr=False)
    _silent_cycles: int = field(default=0, repr=False)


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
        # The absent trains that have been heard since the last tick, each with the time.
        self._returned: dict[str, float] = {}

    @property
    def trains(self) -> Mapping[str, PolledTrain]:
        return self._trains

    @property
    def unheard(self) -> Collection[str]:
        """The trains that have not reported since the start, but that a neighbour remembers."""
        return self._line.unheard

    @property
    def deadline_s(self) -> float:
        if self._returned:
            return min(self._due[0][0], *self._returned.values())
        return self._due[0][0] if self._due else math.inf

    def receive(self, now_s: float, sender: str, payload: bytes) -> bytes | None:
        """Take any bytes from a member of the fleet. Return the answer to it, if there is one."""
        try:
            message = messages.decode_untrusted(payload)
        except messages.MalformedError:
            self.counters["malformed"] += 1
            return None
        if train := self._trains.get(sender):
            if train._silent_cycles > ABSENT_AFTER_CYCLES:
                self._returned[sender] = now_s
            train._silent_cycles = 0
        if isinstance(message, Request):
            return self._accept(now_s, sender, message)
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
        names = dict.fromkeys(self._returned)
        self._returned.clear()
        while self._due and self._due[0][0] <= now_s:
            due_s, name = self._due[0]
            heapq.heapreplace(self._due, (self._next_slot_s(due_s, now_s), name))
            train = self._trains[name]
            train._silent_cycles += 1
            silent = train._silent_cycles
            if silent <= ABSENT_AFTER_CYCLES or silent % ABSENT_POLL_CYCLES == 0:
                names[name] = None
        return [(name, self._poll(now_s, name)) for name in names]

    def remove(self, name: str) -> None:
        """Free the track of a train that has left the line.

        A train that is only silent keeps it.
        """
        self._line.remove(name)
        self._returned.pop(name, None)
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
        if train.status is None:
            self._line.recall(name, reply)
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
        grant = Grant()
        if train.status is not None and now_s >= self._started_s + LISTEN_CYCLES * self._cycle_s:
            grant = self._line.grant(name, train.status.direction, train.status.length_m)
        train._unanswered = messages.encode(messages.Poll(name, train._sequence, *grant))
        return train._unanswered
