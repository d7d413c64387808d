"""The commands `emulate` and `trace`."""

import math
import signal
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import click
import trio

from overlay.testing.link import Link, LinkModel
from overlay.util.address import Address
from overlay_common.cli import BadInput, json_option
from overlay_lab.emulator.emulator import EmulatorError, open_emulator
from overlay_lab.emulator.link_schedule import Fault, FaultType, run_faults
from overlay_lab.emulator.trace_report import describe, summarise
from overlay_lab.support.options import (
    FILE,
    load_recording,
    read_trace,
    trace_column_option,
    trace_options,
)
from overlay_plan.commands import output

JSON_VERSION = 1
DEFAULTS = LinkModel()
SECONDS_MAX = 10**9
_MS = output.Number(0, 3_600_000)
_BYTES = click.IntRange(1, 2**40)


class _Share(output.Number):
    def __init__(self) -> None:
        super().__init__(0, 1)

    def fail(self, message: str, *place: Any, **named: Any) -> NoReturn:
        super().fail(f"{message} A share runs from 0 to 1 (5% is 0.05).", *place, **named)


@click.command()
@click.argument("file", type=FILE)
@trace_column_option
@json_option
def trace(file: Path, trace_column: str | None, as_json: bool) -> None:
    """Tell what a recording of a link holds.

    FILE is the output of ping, fping, irtt or iperf3, the record of an acceptance run, a CSV of
    times and round trips, a Mahimahi trace, JSON steps of bandwidth, or lines of iPerf rates.
    """
    summary = summarise(load_recording(file, trace_column))
    if as_json:
        output.print_json(JSON_VERSION, summary)
    else:
        output.show(describe(summary))


def _model_option[F: Callable[..., Any]](
    name: str, kind: click.ParamType[Any], help: str, *flags: str
) -> Callable[[F], F]:
    default = getattr(DEFAULTS, name)
    return click.option(
        *flags,
        f"--{name.replace('_', '-')}",
        name,
        type=kind,
        default=default,
        show_default=bool(default),
        help=help,
    )


@click.command()
@click.argument("target")
@click.option(
    "--listen", metavar="HOST:PORT", help="Where to listen.  [default: a free port on loopback]"
)
@_model_option("delay_ms", _MS, "Delay in each direction.")
@_model_option("jitter_ms", _MS, "The delay varies by this much either way.")
@_model_option("loss", _Share(), "Share of datagrams lost at random.")
@_model_option("burst_loss", _Share(), "Share of datagrams lost in bursts.")
@_model_option("burst_length", output.Number(1, 10**9), "Datagrams in a mean burst.")
@click.option("--rate-mbit-s", type=output.Number(1e-6, 10**6), help="Limit in each direction.")
@click.option("--bandwidth-kbps", type=output.Number(1e-3, 10**9), hidden=True)
@_model_option("queue_bytes", _BYTES, "What may wait in each direction.")
@_model_option("duplicate", _Share(), "Share of datagrams that come twice.")
@_model_option("corrupt", _Share(), "Share of datagrams with a flipped bit.")
@_model_option("reorder", _Share(), "Share of datagrams held back.")
@_model_option("size_max", _BYTES, "Drop longer datagrams.", "--datagram-bytes-max")
@trace_options
@click.option("--trace-up", type=FILE, metavar="FILE", help="Another recording for the way up.")
@_model_option("trace_start_s", output.Number(0, SECONDS_MAX), "Start this far into the recording.")
@click.option("--cut", type=FaultType("cut"), multiple=True, help="Drop everything for a while.")
@click.option("--stall", type=FaultType("stall"), multiple=True, help="Hold everything a while.")
@click.option(
    "--seconds",
    type=output.Number(0, SECONDS_MAX, min_open=True),
    help="Stop after this long.  [default: at Ctrl-C]",
)
@click.option("--seed", type=int, default=0, show_default=True, help="Decides all chance.")
@json_option
def emulate(
    target: str,
    listen: str | None,
    trace: Path | None,
    trace_column: str | None,
    trace_up: Path | None,
    cut: tuple[Fault, ...],
    stall: tuple[Fault, ...],
    seconds: float | None,
    seed: int,
    rate_mbit_s: float | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Put an emulated link in front of the UDP address TARGET (HOST:PORT).

    Send to the address that it prints; for a train, make that the path's `remote`. "Up" is
    towards TARGET. `--cut 10+5` cuts the link after 10 s for 5 s, `--cut 10+5:up` only one
    direction, and `--cut 10` for good.
    """
    if rate_mbit_s is not None:
        if settings["bandwidth_kbps"] is not None:
            raise BadInput("--rate-mbit-s and --bandwidth-kbps set the same limit. Give one.")
        settings["bandwidth_kbps"] = 1000 * rate_mbit_s
    model = LinkModel(**settings)
    addresses = _address("TARGET", target), _address("--listen", listen) if listen else None
    up = replace(model, trace=read_trace(trace_up, trace_column)) if trace_up else None
    if trace or not trace_up:
        model = replace(model, trace=read_trace(trace, trace_column))
    try:
        counts = trio.run(_run, *addresses, model, up, seed, cut + stall, seconds or math.inf)
    except EmulatorError as error:
        raise BadInput(str(error)) from error
    if as_json:
        output.print_json(JSON_VERSION, counts)
        return
    for direction in ("up", "down"):
        line = "{datagrams} datagrams, {bytes} bytes, {dropped} dropped".format(**counts[direction])
        output.say(f"{direction}: {line}")
    if counts["overflows"]:
        output.say(f"This host could not forward {counts['overflows']} more.")


def _address(what: str, text: str) -> Address:
    try:
        return Address.parse(text)
    except ValueError as error:
        raise BadInput(f"{what} is {text!r}: {error}") from error


async def _run(
    target: Address,
    listen: Address | None,
    model: LinkModel,
    up: LinkModel | None,
    seed: int,
    faults: tuple[Fault, ...],
    seconds: float,
) -> dict[str, Any]:
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with open_emulator(target, model, seed=seed, up=up, listen=listen) as emulator:
            output.note(f"Send to {emulator.address} to reach {target}. Ctrl-C stops.")
            async with trio.open_nursery() as nursery:
                nursery.start_soon(run_faults, emulator.link, faults, output.note)
                with trio.move_on_after(seconds):
                    await anext(signals)
                nursery.cancel_scope.cancel()
    return {**_counts(emulator.link), "overflows": emulator.overflows}


def _counts(link: Link) -> dict[str, dict[str, int]]:
    return {
        name: {"datagrams": channel.datagrams, "bytes": channel.bytes, "dropped": channel.dropped}
        for name, channel in (("up", link.up), ("down", link.down))
    }
