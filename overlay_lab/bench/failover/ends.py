"""The process at each end of a trial. Every contender is paced and timed by this same code."""

import gc
import os
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path

import trio

import overlay
from overlay.util.nursery import first_cause
from overlay_lab.bench.failover.contenders import MESSAGE_BYTES, Contender, Send, Side
from overlay_lab.support.netns import Host
from overlay_lab.support.process import start_worker

INTERVAL_S = 0.010
ANSWER_TIMEOUT_S = 30
EVENTS_MAX = 100_000

_HEADER = struct.Struct("!Id")


class TrialError(Exception):
    """A contender could not be measured. The message says why."""


@dataclass(frozen=True)
class Arrival:
    """Times are of the monotonic clock, which the namespaces share."""

    number: int
    sent_s: float
    arrived_s: float


@dataclass
class Record:
    """What an end has seen since it started."""

    sent: int = 0
    arrivals: list[Arrival] = field(default_factory=list)
    events: list[tuple[float, overlay.Event]] = field(default_factory=list)

    def note_message(self, payload: bytes) -> None:
        number, sent_s = _HEADER.unpack_from(payload)
        self.arrivals.append(Arrival(number, sent_s, time.monotonic()))

    def note_event(self, event: overlay.Event) -> None:
        if len(self.events) >= EVENTS_MAX:
            raise TrialError(f"more than {EVENTS_MAX} events")
        self.events.append((time.monotonic(), event))


class End:
    """The harness's handle on such a process."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe

    def wait(self) -> Record:
        """For the next step: first it listens, then it is joined, and then it obeys."""
        try:
            if not self._pipe.poll(ANSWER_TIMEOUT_S):
                raise TrialError(f"an end was not ready within {ANSWER_TIMEOUT_S} s")
            answer: Record | str = self._pipe.recv()
        except EOFError, ConnectionError:
            raise TrialError("an end's process died") from None
        if isinstance(answer, str):
            raise TrialError(answer)
        return answer

    def start_sending(self) -> Record:
        return self._ask("start")

    def stop_sending(self) -> Record:
        return self._ask("stop")

    def record(self) -> Record:
        return self._ask("record")

    def _ask(self, order: str) -> Record:
        self._pipe.send(order)
        return self.wait()


@contextmanager
def start_end(contender: Contender, host: Host, fleet: Path, *, is_train: bool) -> Iterator[End]:
    # Every trial has new processes, and importing for each would take longer than the trial.
    # The worker is killed at the end, since an orderly close would wait on the cut link.
    with start_worker(_main, contender, host, fleet, is_train, preload=True) as pipe:
        yield End(pipe)


def _main(contender: Contender, host: Host, fleet: Path, is_train: bool, pipe: Connection) -> None:
    gc.freeze()
    try:
        with host.entered():
            trio.run(_serve, contender, fleet, is_train, pipe)
    except Exception as error:  # of any kind, since the contenders are other people's code
        cause = first_cause(error)
        pipe.send(f"{type(cause).__name__}: {cause}")


async def _serve(contender: Contender, fleet: Path, is_train: bool, pipe: Connection) -> None:
    record, sending = Record(), trio.CancelScope()

    def answer() -> None:
        pipe.send(record)

    async with trio.open_nursery() as nursery:
        side = Side(is_train, fleet, nursery, answer, record.note_message, record.note_event)
        async with contender.open(side) as send:
            while True:
                answer()
                await trio.lowlevel.wait_readable(pipe.fileno())
                try:
                    order = pipe.recv()
                except EOFError, ConnectionError:  # the harness was killed
                    os._exit(1)
                if order == "start":
                    nursery.start_soon(_stream, send, record, sending)
                elif order == "stop":
                    sending.cancel()


async def _stream(send: Send, record: Record, sending: trio.CancelScope) -> None:
    start_s = trio.current_time()
    with sending:
        while True:
            await trio.sleep_until(start_s + record.sent * INTERVAL_S)
            header = _HEADER.pack(record.sent, time.monotonic())
            with trio.CancelScope(shield=True):  # or a message could be sent and not counted
                await send(header.ljust(MESSAGE_BYTES, b"\0"))
            record.sent += 1
