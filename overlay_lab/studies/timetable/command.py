"""`overlay-lab timetable`."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from overlay.core.settings import HEARTBEAT_MS_MAX, HEARTBEAT_MS_MIN, RELAYS_MAX
from overlay_lab.studies.timetable import picture, report
from overlay_lab.studies.timetable.figures import PROMPT_MS, compare
from overlay_lab.studies.timetable.run import run_scene
from overlay_lab.studies.timetable.scene import Setup, busiest_start_s, set_scene
from overlay_lab.support.options import time_of_day
from overlay_plan.commands import output
from overlay_plan.commands.coverage_options import coverage_options
from overlay_plan.commands.timetable_options import timetable_options
from overlay_plan.coverage.radio import Radio, off_line_notes
from overlay_plan.timetable.model import Timetable, clock

VERSION = 1
SECONDS_MAX = 3 * 3600
_USUAL = Setup(from_s=0)


def _setting[F: Callable[..., Any]](
    flag: str, kind: click.ParamType[Any], text: str
) -> Callable[[F], F]:
    default = getattr(_USUAL, flag.removeprefix("--").replace("-", "_"))
    return click.option(flag, type=kind, default=default, show_default=True, help=text)


@click.command("timetable")
@click.option(
    "--from",
    "from_s",
    metavar="HH:MM[:SS]",
    callback=time_of_day,
    help="When to start; after midnight it is 24:00 and on.  [default: the busiest time]",
)
@_setting("--seconds", click.IntRange(1, SECONDS_MAX), "How much of the timetable to run.")
@timetable_options
@coverage_options
@_setting("--interval-ms", click.IntRange(50, 10_000), "Between a train's messages, each way.")
@_setting("--lifetime-ms", click.IntRange(10, 10_000), "A message that takes longer is lost.")
@_setting("--heartbeat-ms", click.IntRange(HEARTBEAT_MS_MIN, HEARTBEAT_MS_MAX), "Of each path.")
@_setting("--delay-ms", output.Number(0.1, 400), "One way, on each link.")
@_setting("--seed", click.IntRange(0, 2**32), "Decides the keys, the jitter and the phases.")
@output.output_options
def timetable(
    timetable: Timetable, radio: Radio, from_s: int | None, out: Path, as_json: bool, **given: Any
) -> None:
    """Check a coverage plan against the real relay protocol.

    The trains of a timetable run the overlay in the simulator, with the ranges that
    `overlay-plan coverage` takes and no loss. The messages that arrive show how much of the
    model's time online is really reached.
    """
    output.check_folder(out)
    if from_s is None:
        from_s = busiest_start_s(timetable, given["seconds"])
    scene = set_scene(timetable, radio, Setup(from_s=from_s, **given))
    off_line = off_line_notes(radio, timetable.first_km, timetable.last_km)
    for note in off_line:
        output.note(note)
    if radio.relays_max is None:
        output.note(
            f"The overlay allows at most {RELAYS_MAX} relays, so the model is held to that."
        )
    with output.progress(f"{scene.setup.seconds} s from {clock(from_s)}") as progress:
        probes = run_scene(scene, progress)
    figures = compare(scene, probes)
    if as_json:
        notes = (*timetable.notes, *off_line)
        about = {"source": timetable.source, "notes": notes, "radio": scene.radio}
        setup = {**asdict(scene.setup), "prompt_ms": PROMPT_MS}
        output.print_json(VERSION, {**about, "setup": setup, **asdict(figures)})
    else:
        report.print_report(scene, figures)
    picture.draw(out / "timetable.png", scene, probes, figures)
