"""Keeps the messages of each service that asks for it in order, apart from all other services.

Such a message names the last one before it that its sender was still waiting to have acknowledged.
"""

import heapq
from typing import Final

from overlay.core.delivery.inbox import Arrival, Inbox
from overlay.core.snapshot import saved
from overlay.core.units import NEVER

# What is known of a service with nothing waiting is forgotten once there are so many services.
SERVICES_KEPT: Final = 256
NO_PREDECESSOR: Final = -1


class _Sequence:
    def __init__(self) -> None:
        # The number of the last message that was handed over.
        self.last = NO_PREDECESSOR
        # A heap of those that wait: each one's number, its predecessor's, and when it gives up.
        self.waiting: list[tuple[int, int, int, Arrival]] = []


class ServiceOrder:
    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self.sequences: dict[str, _Sequence] = {}
        self._blocked: dict[_Sequence, None] = {}
        self.waiting_bytes = 0
        self.deadline_us = NEVER

    def is_overtaken(self, service: str, number: int) -> bool:
        return service in self.sequences and number < self.sequences[service].last

    def must_wait(self, service: str, after: int, settled_below: int) -> bool:
        last = self.sequences[service].last if service in self.sequences else NO_PREDECESSOR
        return after > last and after >= settled_below

    def has_room_for(self, service: str, settled_below: int) -> bool:
        if service not in self.sequences and len(self.sequences) >= SERVICES_KEPT:
            # Anything older than a settled message would be a duplicate, so it needs no record.
            self.sequences = {
                name: each
                for name, each in self.sequences.items()
                if each.waiting or each.last >= settled_below
            }
        return service in self.sequences or len(self.sequences) < SERVICES_KEPT

    def add(self, number: int, after: int, due_us: int, arrival: Arrival) -> None:
        sequence = self.sequences.setdefault(arrival.service, _Sequence())
        heapq.heappush(sequence.waiting, (number, after, due_us, arrival))
        self._blocked[sequence] = None
        self.waiting_bytes += arrival.cost_bytes
        self.deadline_us = min(self.deadline_us, due_us)

    def release(self, now: int, settled_below: int) -> None:
        """Hand over the messages whose turn has come, or that can wait no longer."""
        timed_out = now >= self.deadline_us
        for sequence in list(self._blocked):
            waiting = sequence.waiting
            overdue = [each[0] for each in waiting if each[2] <= now] if timed_out else []
            through = max(overdue, default=NO_PREDECESSOR)
            while waiting:
                number, after, _, arrival = waiting[0]
                if number > through and after > sequence.last and after >= settled_below:
                    break
                heapq.heappop(waiting)
                sequence.last = number
                self.waiting_bytes -= arrival.cost_bytes
                self._inbox.add(arrival)
            if not waiting:
                del self._blocked[sequence]
        if timed_out or not self._blocked:
            due = [each[2] for sequence in self._blocked for each in sequence.waiting]
            self.deadline_us = min(due, default=NEVER)

    def save(self) -> dict[str, saved.Sequence]:
        return {
            service: saved.Sequence(
                each.last,
                [(number, after, due_us, a.save()) for number, after, due_us, a in each.waiting],
            )
            for service, each in self.sequences.items()
        }

    def restore(self, state: dict[str, saved.Sequence]) -> None:
        for service, each in state.items():
            sequence = self.sequences[service] = _Sequence()
            sequence.last = each.last
            for number, after, due_us, arrival in each.waiting:
                self.add(number, after, due_us, Arrival.restored(arrival))
