"""The command behind `make figures`."""

import shutil
import signal
import traceback
from collections.abc import Sequence
from pathlib import Path

import click

from . import builds, runs
from .page import NOT_MEASURED, fill
from .parts import LONG, PARTS, Part
from .runs import Kept, RunError

PAGE = builds.ROOT / "docs" / "evidence" / "benchmarks.md"
FOLDER = builds.ROOT / "build" / "figures"


def _block(part: Part, kept: Sequence[Kept], folder: Path, page: Path) -> str:
    commands = dict.fromkeys(
        f"overlay-lab {each.command}" + "  # pure build" * (run.build == builds.PURE)
        for run, each in zip(part.runs, kept, strict=True)
    )
    pieces = ["\n".join(["```sh", *commands, "```"]), *part.draw(*(each.result for each in kept))]
    if not all(each.idle for each in kept):
        pieces.append("Other programs were busy as this was measured.")
    if part.plot:
        (plot,) = (folder / part.runs[0].name).glob("results/*.png")
        shutil.copyfile(plot, page.parent.parent / "img" / f"{part.name}.png")
        pieces.append(f"![{part.plot}](../img/{part.name}.png)")
    return "\n\n".join(pieces)


def draw(part: Part, folder: Path, page: Path) -> list[str]:
    """Write a part's kept results into the page, and say what is wrong with them."""
    try:
        kept = [each for run in part.runs if (each := runs.load(folder, run))]
        if len(kept) < len(part.runs):
            return [f"{part.name} lacks a result, so its place in the page is unchanged."]
        block = _block(part, kept, folder, page)
        everything = (runs.load(folder, run) for each in PARTS for run in each.runs)
        machines = "; ".join(sorted({each.machine for each in [*kept, *everything] if each}))
    except Exception:  # a result that one table cannot read must not stop the others
        return [f"{part.name} could not be drawn:\n{traceback.format_exc()}"]
    text = fill(page.read_text("utf-8"), part.name, block)
    page.write_text(fill(text, "machine", f"Machine: {machines}."), "utf-8")
    problems = [f"{part.name} has a figure that was {NOT_MEASURED}."] * (NOT_MEASURED in block)
    return problems + [f"{part.name} began on a busy machine."] * any(not k.idle for k in kept)


def measure(part: Part, folder: Path, installed: Path, *, quick: bool) -> list[str]:
    problems = []
    for run in part.runs:
        usual = "" if quick else f", about {run.seconds} s"
        click.echo(f"{run.name}{usual}: overlay-lab {' '.join(run.words(quick=quick))}")
        try:
            runs.measure(run, folder, installed, quick=quick)
        except RunError as error:
            problems.append(f"{run.name} failed: {error}")
    return problems


def _check_recordings(parts: Sequence[Part]) -> None:
    try:
        for run in (run for part in parts for run in part.runs):
            runs.with_recordings(run.words(quick=False))
    except RunError as error:
        raise click.ClickException(f"{error} Or name only the other parts.") from None


def _trial_page(folder: Path) -> Path:
    page = folder / "evidence" / PAGE.name
    for each in (page.parent, folder / "img"):
        each.mkdir(parents=True, exist_ok=True)
    return shutil.copyfile(PAGE, page)


@click.command(
    epilog="\b\n" + "\n".join(f"{p.name:14}{sum(r.seconds for r in p.runs):5} s" for p in PARTS)
)
@click.argument("names", nargs=-1, type=click.Choice([p.name for p in PARTS]), metavar="[PART]...")
@click.option("--redraw", is_flag=True, help="Measure nothing, and use the kept results.")
@click.option("--quick", is_flag=True, help="Try the parts at tiny sizes, on a copy of the page.")
def main(names: tuple[str, ...], redraw: bool, quick: bool) -> None:
    """Measure the figures of docs/evidence/benchmarks.md, and write them into that page.

    With no PART, this measures all but the soak. It needs root on an idle Linux machine, and
    the recordings in $OVERLAY_TEST_DATA/traces. Each result is kept in build/figures.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the benchmark ends too
    folder = FOLDER / "quick" if quick else FOLDER
    page = _trial_page(folder) if quick else PAGE
    parts = [p for p in PARTS if (p.name in names if names else redraw or p.name not in LONG)]
    if not redraw:
        _check_recordings(parts)
        builds.install(FOLDER / "builds")
    problems = []
    for part in parts:
        found = [] if redraw else measure(part, folder, FOLDER / "builds", quick=quick)
        found += draw(part, folder, page)
        for problem in found:
            click.echo(problem, err=True)
        problems += [part.name] * bool(found)
    click.echo(f"The figures are in {page}.")
    if problems:
        raise click.ClickException(f"measure these parts again: {' '.join(problems)}")


if __name__ == "__main__":
    main()
