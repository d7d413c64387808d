"""Cuts and stalls at set times, as `emulate` takes them on its command line."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import click
import trio

from overlay.testing.link import Link

Kind = Literal["cut", "stall"]
SECONDS = r"([0-9]{1,9}(?:\.[0-9]+)?)s?"
FAULT = re.compile(rf"{SECONDS}(?:\+{SECONDS})?(?::(up|down|both))?")


@dataclass(frozen=True)
class Fault:
    kind: Kind
    start_s: float
    end_s: float
    directions: tuple[str, ...]


class FaultType(click.ParamType):  # type: ignore[type-arg]
    name = "AT+FOR[:up|down]"

    def __init__(self, kind: Kind) -> None:
        self._kind: Kind = kind

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> Fault:
        match = FAULT.fullmatch(value)
        if match is None or (self._kind == "stall" and not match[2]):
            self.fail(f"{value!r} is not a start and a length in seconds, such as 10+5 or 10+5:up.")
        directions = ("up", "down") if match[3] in (None, "both") else (match[3],)
        start_s = float(match[1])
        return Fault(self._kind, start_s, start_s + float(match[2] or math.inf), directions)


async def run_faults(link: Link, faults: Sequence[Fault], announce: Callable[[str], None]) -> None:
    """Apply the faults, counting from now. Where cuts overlap, the last to end restores."""
    origin_s = trio.current_time()
    times_s = {fault.start_s for fault in faults} | {fault.end_s for fault in faults}
    for at_s in sorted(times_s - {math.inf}):
        await trio.sleep_until(origin_s + at_s)
        for direction, channel in (("up", link.up), ("down", link.down)):
            active = [
                f for f in faults if direction in f.directions and f.start_s <= at_s < f.end_s
            ]
            cut = any(fault.kind == "cut" for fault in active)
            if cut != channel.cut:
                channel.cut = cut
                announce(f"{at_s:g} s: {direction} {'cut' if cut else 'restored'}")
            for fault in active:
                if fault.kind == "stall" and fault.start_s == at_s:
                    channel.stall(origin_s + at_s, fault.end_s - at_s)
                    announce(f"{at_s:g} s: {direction} stalled until {fault.end_s:g} s")
