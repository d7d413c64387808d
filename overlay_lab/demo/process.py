"""Runs a member of the demo as a real process, and reads its reports."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import msgspec
import trio

from overlay_lab.demo import member
from overlay_lab.demo.member import Order, Report
from overlay_lab.support.process import LAST_LINES, Program, python

EXIT_WAIT_S = 2.0

_DECODER: msgspec.json.Decoder[Report] = msgspec.json.Decoder(Report)


class DemoError(Exception):
    """The demo cannot go on. The message says why."""


async def run_member(
    name: str, order: Order, take: Callable[[Report], None], processes: dict[str, Program]
) -> None:
    """Hand each report to `take` until cancelled, and return only once the process is gone.

    The process is in `processes` while it runs. It may end early only if it was taken out.
    """
    process = processes[name] = Program(
        python("-m", member.__name__, msgspec.json.encode(order).decode())
    )
    other_lines: deque[str] = deque(maxlen=LAST_LINES)
    try:
        with suppress(EOFError):
            while True:
                line = await process.read_line()
                try:
                    report = _DECODER.decode(line)
                except msgspec.DecodeError:
                    other_lines.append(line.decode(errors="replace"))
                else:
                    take(report)
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(process.close, EXIT_WAIT_S)
    if name not in processes and process.returncode == 0:
        return
    headline = f"the process of {name} ended early, with status {process.returncode}."
    raise DemoError("\n".join([headline, *other_lines]))
