"""Options that several of the lab's commands take. The general ones are the planner's."""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from overlay.core.settings import HEARTBEAT_MS_MAX, HEARTBEAT_MS_MIN
from overlay.testing.trace import AmbiguousColumnError, Trace, TraceError, load_trace
from overlay_common.cli import BadInput, list_option
from overlay_plan.commands.output import note

HEARTBEATS_MAX = 16
FILE = click.Path(path_type=Path)

trace_column_option = click.option(
    "--trace-column",
    metavar="NAME",
    help="The round trip's column in a CSV, or fping's host, by name or counted from 1.",
)
parallel_option = click.option(
    "--parallel", type=click.IntRange(1, 1024), help="Processes.  [default: one a core]"
)


def heartbeats_option[F: Callable[..., Any]](default: tuple[int, ...]) -> Callable[[F], F]:
    return list_option(
        "--heartbeat-ms",
        "heartbeats_ms",
        item=click.IntRange(HEARTBEAT_MS_MIN, HEARTBEAT_MS_MAX),
        metavar="MS",
        default=default,
        count_max=HEARTBEATS_MAX,
        ordered=True,
        help="Heartbeats to measure.",
    )


def time_of_day(context: click.Context, parameter: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"([0-9]{1,3}):([0-5][0-9])(?::([0-5][0-9]))?", text.strip())):
        raise click.BadParameter(f"{text!r} is no time of day. Write 07:30, 07:30:15 or 25:10.")
    hours, minutes, seconds = map(int, found.groups("0"))
    return 3600 * hours + 60 * minutes + seconds


def trace_options[F: Callable[..., Any]](command: F) -> F:
    """Give a command the parameters `trace` and `trace_column`, for `read_trace`."""
    return click.option(
        "--trace", type=FILE, metavar="FILE", help="Replay this recording of a real link."
    )(trace_column_option(command))


def read_trace(path: Path | str | None, column: str | None) -> Trace | None:
    """Load a user's recording, if one is given, and say on stderr what had to be assumed."""
    if path is None:
        if column is not None:
            raise BadInput("--trace-column names a column of a recording. Add --trace FILE.")
        return None
    recording = load_recording(path, column)
    for line in recording.notes:
        note(f"{recording.name}: {line}")
    return recording


def load_recording(path: Path | str, column: str | None) -> Trace:
    try:
        return load_trace(path, column=column)
    except AmbiguousColumnError as error:
        if not (sys.stdin.isatty() and sys.stderr.isatty()):
            raise BadInput(f"{error} Choose with --trace-column NAME.") from error
        note(str(error))
        for number, name in enumerate(error.columns, 1):
            note(f"  {number}. {name}")
        choice = click.prompt("Number", type=click.IntRange(1, len(error.columns)), err=True)
        return load_recording(path, error.columns[choice - 1])
    except TraceError as error:
        raise BadInput(str(error)) from error
