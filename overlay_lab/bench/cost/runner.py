"""Runs a contender's two processes once, and turns their readings into figures."""

import os
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import msgspec
import trio

from overlay.fleet.create import init_fleet
from overlay_lab.bench.cost.contenders import Contender
from overlay_lab.bench.cost.exercise import (
    BURST_MESSAGES,
    LOOPBACK,
    WARM_UP_SHARE,
    Job,
    Phase,
    Reading,
)
from overlay_lab.support.measuring import free_ports
from overlay_lab.support.process import Program, python

ROUND_TRIP_BYTES = 512
# On top of the planned time, for starting and joining on a loaded machine.
PATIENCE_S = 60.0
_OVER_TCP = ("zeromq", "zenoh")
_KEY_BYTES = 32


class RunFailed(Exception):
    """A process ended early, or stopped making progress."""


@dataclass(frozen=True, slots=True)
class Run:
    """Rates are thousands of delivered messages for each CPU-second, by size in bytes."""

    send: dict[int, float]
    receive: dict[int, float]
    round_trip_us: float
    sent: int
    lost: int


def usable_cores() -> list[int]:
    """Empty where the system cannot pin a process."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def plan(sizes_bytes: Sequence[int], duration_s: float) -> tuple[Phase, ...]:
    """A warm-up and a measured phase for each size, and last for the round trip."""
    cores = usable_cores()
    apart, together = ((cores[0], cores[-1]), (cores[-1], cores[-1])) if cores else (None, None)
    kinds = [(size, BURST_MESSAGES, apart) for size in sizes_bytes]
    return tuple(
        Phase(size, burst, duration_s * share, where)
        for size, burst, where in [*kinds, (ROUND_TRIP_BYTES, 1, together)]
        for share in (WARM_UP_SHARE, 1)
    )


def figures(phases: Sequence[Phase], sender: Sequence[Reading], receiver: Sequence[Reading]) -> Run:
    send, receive = {}, {}
    for index in range(1, len(phases) - 2, 2):
        thousands = (receiver[index + 1].messages - receiver[index].messages) / 1000
        size = phases[index].size_bytes
        send[size] = thousands / (sender[index + 1].cpu_s - sender[index].cpu_s)
        receive[size] = thousands / (receiver[index + 1].cpu_s - receiver[index].cpu_s)
    sent = sender[-1].messages
    return Run(send, receive, sender[-1].median_wait_s * 1e6, sent, sent - receiver[-1].messages)


class _End:
    def __init__(self, role: str, process: Program) -> None:
        self._role = role
        self._process = process

    async def line(self) -> bytes:
        try:
            return await self._process.read_line()
        except EOFError:
            # Python draws a box round the traceback of a group of exceptions.
            said = "\n".join(self._process.log_tail()).strip("+- \n").splitlines()
            reason = said[-1].strip(" |") if said else "it gave no reason"
            raise RunFailed(f"its {self._role} process ended early: {reason}") from None

    async def readings(self) -> list[Reading]:
        return msgspec.json.decode(await self.line(), type=list[Reading])


@contextmanager
def _start(role: str, job: Job) -> Iterator[_End]:
    command = python("-m", "overlay_lab.bench.cost.end", role)
    with closing(Program(command, log=Path(job.folder, f"{role}.log"))) as process:
        process.write_line(msgspec.json.encode(job))
        yield _End(role, process)


async def measure(contender: Contender, phases: tuple[Phase, ...]) -> Run:
    """Raises RunFailed."""
    ports = free_ports(2)
    port = free_ports(1)[0] if contender.family in _OVER_TCP else ports[0]
    with tempfile.TemporaryDirectory() as folder:
        if contender.family == "overlay":
            init_fleet(folder, trains=1, host=LOOPBACK, ports=ports)
        secret = secrets.token_bytes(_KEY_BYTES)
        job = Job(contender.family, contender.variant, folder, port, secret, phases)
        limit_s = PATIENCE_S + sum(phase.duration_s for phase in phases)
        with trio.move_on_after(limit_s), _start("receive", job) as receiver:
            await receiver.line()  # it listens
            with _start("send", job) as sender:
                return figures(phases, await sender.readings(), await receiver.readings())
    raise RunFailed(f"it had not finished after {limit_s:.0f} s")
