"""A steady stream of messages each way, and the pauses in what arrives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from random import Random

from overlay import Message
from overlay.core.units import MS, SECOND
from overlay.testing.host import SimulatedNode
from overlay.testing.simulator import Simulator
from overlay_lab.studies.simulate.railway import OTHER

MESSAGE_BYTES = 100
# Rounding in the simulator moves an arrival by a few microseconds.
GAP_US_MIN = 50


@dataclass(frozen=True, slots=True)
class Pause:
    """From when a message was due until the next one came."""

    start_s: float
    end_s: float

    @property
    def gap_ms(self) -> float:
        return round((self.end_s - self.start_s) * 1000, 1)


class Stream:
    """One direction. A message that `send` refuses counts as lost."""

    def __init__(
        self,
        sim: Simulator,
        sender: SimulatedNode,
        receiver: SimulatedNode,
        interval_ms: int,
        duration_s: float,
    ) -> None:
        self._schedule = sim.schedule
        self._sender, self._peer = sender, receiver.name
        self._interval_us = interval_ms * MS
        phase_us = Random(f"{sim.seed} {sender.name} stream").randrange(self._interval_us)
        self._first_us = sim.schedule.now_us + phase_us
        self._count = max(round(duration_s * SECOND / self._interval_us), 1)
        self._arrivals_us: list[int] = []
        self.sent = 0
        receiver.on_message = partial(self._read, receiver.on_message)
        self._schedule.at(self._first_us, self._send)

    @property
    def lost(self) -> int:
        return self.sent - len(self._arrivals_us)

    def pauses(self, delay_ms: float) -> list[Pause]:
        """A ride may start or end in a pause, so a punctual message is imagined at each end."""
        interval_us, first_us = self._interval_us, self._first_us + round(delay_ms * MS)
        times_us = [first_us - interval_us, *self._arrivals_us, first_us + self.sent * interval_us]
        return [
            Pause((before_us + interval_us) / SECOND, after_us / SECOND)
            for before_us, after_us in pairwise(times_us)
            if after_us - before_us >= interval_us + GAP_US_MIN
        ]

    def _send(self) -> None:
        self._sender.send(self._peer, (OTHER + self.sent.to_bytes(4)).ljust(MESSAGE_BYTES, b"\0"))
        self.sent += 1
        if self.sent < self._count:
            self._schedule.at(self._first_us + self.sent * self._interval_us, self._send)

    def _read(self, application: Callable[[Message], None], message: Message) -> None:
        if message.payload.startswith(OTHER):
            self._arrivals_us.append(self._schedule.now_us)
        else:
            application(message)
