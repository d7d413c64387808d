"""`overlay-lab day`."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from overlay_lab.studies.day import picture, report
from overlay_lab.studies.day.line import generated_timetable, lay_line, overlap
from overlay_lab.studies.day.scenario import Load, generated_recording, plan_day
from overlay_lab.studies.day.study import study_day
from overlay_lab.studies.day.traffic import PERIOD_S
from overlay_lab.studies.timetable.scene import STEPS_PER_S
from overlay_lab.support.options import (
    FILE,
    parallel_option,
    read_trace,
    time_of_day,
    trace_column_option,
)
from overlay_lab.support.process import cores
from overlay_plan.commands import output
from overlay_plan.commands.timetable_options import timetable_options
from overlay_plan.errors import PlanError
from overlay_plan.timetable.model import Timetable, clock

VERSION = 1
# A picture is one message, and a message holds 64 KiB.
VIDEO_MBIT_S_MAX = 5
_NOT_REPLAYED = ("from_s", "to_s", "parallel", "out", "as_json")


def _load_option[F: Callable[..., Any]](
    flag: str, kind: click.ParamType[Any], text: str
) -> Callable[[F], F]:
    default = getattr(Load(), flag.removeprefix("--").replace("-", "_"))
    return click.option(flag, type=kind, default=default, show_default=True, help=text)


_time_option = partial(click.option, metavar="HH:MM[:SS]", callback=time_of_day)


@click.command("day")
@partial(timetable_options, default=generated_timetable)
@click.option(
    "--km",
    type=output.Number(-20_000, 20_000),
    nargs=2,
    metavar="FROM TO",
    help="Run only this part of the main line.",
)
@_time_option("--from", "from_s", help="When to start; after midnight it is 24:00 and on.")
@_time_option("--to", "to_s", help="When to end.  [default: after the last train]")
@click.option(
    "--trace",
    "traces",
    type=FILE,
    metavar="FILE",
    multiple=True,
    help="A recording of LTE. Repeat it, and each train draws one.",
)
@trace_column_option
@_load_option("--video-mbit-s", output.Number(0, VIDEO_MBIT_S_MAX), "The rate of a train's video.")
@_load_option("--video-seconds", click.IntRange(0, PERIOD_S), "How much of each minute it films.")
@_load_option("--upload-bytes", click.IntRange(0, 10**8), "What it uploads in each minute.")
@click.option(
    "--seed",
    type=click.IntRange(0, 2**32),
    default=0,
    show_default=True,
    help="Decides the offsets in the recordings, the keys and the phases.",
)
@parallel_option
@output.output_options
def day(
    timetable: Timetable,
    km: tuple[float, float] | None,
    from_s: int | None,
    to_s: int | None,
    traces: tuple[Path, ...],
    trace_column: str | None,
    seed: int,
    parallel: int | None,
    out: Path,
    as_json: bool,
    **load: Any,
) -> None:
    """Run a day of a line, and find each avoidable halt.

    The trains of a timetable run through three zones in the simulator, on Wi-Fi with holes, on
    LTE and through each other. They send video and uploads. An access point dies, the waysides
    are upgraded, one crashes, and a train is revoked. The exit status is 1 if a train halted while
    it had a way to the wayside, or if a promise was broken.
    """
    output.check_folder(out)
    line = lay_line(timetable, km)
    first = line.steps.start if from_s is None else from_s * STEPS_PER_S
    last = line.steps.stop if to_s is None else to_s * STEPS_PER_S
    if not line.running(steps := overlap(line.steps, range(first, last))):
        raise PlanError(
            f"{line.source}: no train runs between --from and --to. The first starts at "
            f"{clock(line.steps.start / STEPS_PER_S)} and the last ends at "
            f"{clock(line.steps.stop / STEPS_PER_S)}."
        )
    recordings = [each for path in traces or [None] if (each := read_trace(path, trace_column))]
    if not recordings:
        output.note("No recording is given, so LTE is generated. Give a real one with --trace.")
    scenario = plan_day(line, recordings or [generated_recording()], Load(**load), seed)
    with output.progress("Running the day") as progress:
        study = study_day(scenario, steps, parallel or cores(), progress)
    if as_json:
        output.print_json(VERSION, report.as_json(study, _given_options()))
    else:
        report.print_report(study, _given_options())
    picture.draw(out / "day.png", study)
    sys.exit(1 if study.avoidable or study.broken else 0)


def _given_options() -> list[str]:
    """The options of this call that decide what happens in the day."""
    context, words = click.get_current_context(), []
    for option in context.command.params:
        name = option.name or ""
        if name in _NOT_REPLAYED or context.get_parameter_source(name) is ParameterSource.DEFAULT:
            continue
        for value in context.params[name] if option.multiple else [context.params[name]]:
            words += [option.opts[0], *map(str, value if option.nargs > 1 else [value])]
    return words
