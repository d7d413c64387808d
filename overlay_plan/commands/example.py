"""`overlay-plan example`."""

import shlex
from pathlib import Path

import click

from overlay_plan.commands.output import say
from overlay_plan.errors import PlanError
from overlay_plan.line.file import EXAMPLE
from overlay_plan.timetable.plain import SAMPLE

_RADIO = "--bases-km 0,40,80 --base-range-km 8 --train-range-km 10"


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path), required=False)
@click.option(
    "--timetable",
    is_flag=True,
    help="Write a generated timetable instead (timetable.csv by default): 80 km, seven stations "
    "and 96 trains.",
)
def example(file: Path | None, timetable: bool) -> None:
    """Write an example line to FILE (line.toml by default): 3.5 km and ten access points.

    Its geometry is invented. A file that exists is left as it is.
    """
    file = file or Path("timetable.csv" if timetable else "line.toml")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as written:
            written.write((SAMPLE if timetable else EXAMPLE).read_bytes())
    except OSError as error:
        raise PlanError(
            f"{file}: cannot be written: {error.strerror}. Give another name."
        ) from None
    name = shlex.quote(str(file))
    words = f"coverage --timetable {name} {_RADIO}" if timetable else f"predict {name}"
    say(f"Wrote {file}. Try: overlay-plan {words}")
