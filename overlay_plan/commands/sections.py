"""`overlay-plan sections`."""

import math
from itertools import accumulate
from pathlib import Path

import click
import numpy as np

from overlay_plan.commands import output
from overlay_plan.line.cloud import Cut, cut_cloud, load_cloud
from overlay_plan.line.cloud.cutting import AREA_PERCENT, TURN_DEG
from overlay_plan.line.cloud.xyz import METRES_PER
from overlay_plan.line.file import sections_toml, size_keys

JSON_VERSION = 1
_DRAWN_MAX = 6
_MARKS = {"type": "C3o", "area": "C1s", "direction": "C2."}


@click.command(context_settings={"show_default": True})
@click.argument("cloud", type=click.Path(path_type=Path))
@click.option("--up", type=click.Choice(list("xyz")), default="z", help="The upward coordinate.")
@click.option(
    "--unit", type=click.Choice(list(METRES_PER)), default="m", help="Of the coordinates."
)
@click.option("--reverse", is_flag=True, help="Start from the other end.")
@click.option(
    "--turn-deg",
    type=output.Number(0.5, 45),
    default=TURN_DEG,
    help="Keep a slice whose direction has changed by more.",
)
@click.option(
    "--area-percent",
    type=output.Number(2, 100),
    default=AREA_PERCENT,
    help="Keep a slice whose area has changed by more.",
)
@output.output_options
def sections(
    cloud: Path,
    up: str,
    unit: str,
    reverse: bool,
    turn_deg: float,
    area_percent: float,
    out: Path,
    as_json: bool,
) -> None:
    """Cut CLOUD, a scan of one tunnel as XYZ text, into the sections of a line.

    Writes them to sections.toml, to paste into a line's file. They start at the western end, or at
    the southern one of a tunnel that runs more north than east.
    """
    output.check_folder(out)
    with output.progress("Slicing") as progress:
        cut = cut_cloud(
            load_cloud(cloud, up=up, unit=unit),
            source=str(cloud),
            reverse=reverse,
            turn_deg=turn_deg,
            area_percent=area_percent,
            progress=progress,
        )
    tables = sections_toml(cut.sections)
    with output.writing(out):
        (out / "sections.toml").write_text(tables, encoding="utf-8")
    if as_json:
        result = {
            "sections": [size_keys(section) for section in cut.sections],
            "misfit_m": cut.misfit_m,
            "slices": len(cut.position_m),
            "kept": [{"position_m": at_m, "reason": reason} for at_m, reason in cut.kept],
            "start_m": cut.centres[0].round(2),
            "end_m": cut.centres[-1].round(2),
            "notes": cut.notes,
        }
        output.print_json(JSON_VERSION, result)
    else:
        _print_table(cut)
        output.show(f"\n{tables}")
    for note in cut.notes:
        output.note(note)
    output.wrote(out / "sections.toml")
    _plot(cut, out / "sections.png")


def _starts_m(cut: Cut) -> list[float]:
    return [0, *accumulate(section.length_m for section in cut.sections[:-1])]


def _print_table(cut: Cut) -> None:
    output.print_table(
        ["shape", "from m", "length m", "width m", "height m", "radius m", "misfit m"],
        [
            [
                section.shape,
                f"{start_m:.1f}",
                f"{section.length_m:.1f}",
                *(f"{m:.2f}" if m else "-" for m in (section.width_m, section.height_m)),
                f"{section.radius_m:.0f}" if section.radius_m else "straight",
                "-" if math.isnan(misfit_m) else f"{misfit_m:.2f}",
            ]
            for section, start_m, misfit_m in zip(
                cut.sections, _starts_m(cut), cut.misfit_m, strict=True
            )
        ],
    )
    x_m, y_m, _ = cut.centres[0]
    output.say()
    output.say(
        f"Kept {len(cut.kept)} of {len(cut.position_m)} slices. "
        f"The line starts near x = {x_m:.0f} m, y = {y_m:.0f} m."
    )


def _plot(cut: Cut, path: Path) -> None:
    # The curves of one cross-section share their sample, which is drawn once.
    runs = {
        id(sample): (start_m, section, sample)
        for start_m, section, sample in reversed(
            list(zip(_starts_m(cut), cut.sections, cut.samples, strict=True))
        )
        if section.shape != "open"
    }
    longest = sorted(runs.values(), key=lambda run: -run[1].length_m)[:_DRAWN_MAX]
    with output.plot(path, 11, 6.5) as figure:
        rows = figure.add_gridspec(2, 1, height_ratios=[3, 2])
        upper, lower = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        plan, area = upper.subplots(1, 2)
        x_m, y_m, _ = (cut.centres - cut.centres[0]).T
        plan.plot(x_m, y_m)
        area.plot(cut.position_m, cut.area_m2, linewidth=0.8)
        for rule, mark in _MARKS.items():
            if at_m := [at_m for at_m, reason in cut.kept if reason == rule]:
                where = (np.interp(at_m, cut.position_m, column) for column in (x_m, y_m))
                plan.plot(*where, mark, label=f"kept for its {rule}")
        if len(cut.kept) > 1:
            plan.legend()
        for start_m in _starts_m(cut)[1:]:
            area.axvline(start_m, color="0.4", linewidth=0.5)
        plan.set(title="In plan", xlabel="x from the start (m)", ylabel="y from the start (m)")
        plan.set_aspect("equal", adjustable="datalim")
        area.set(title="Each slice's area, and the sections", ylim=(0, None))
        area.set(xlabel="position (m)", ylabel="area (m²)")
        for column, (start_m, section, sample) in enumerate(sorted(longest, key=lambda r: r[0]), 1):
            axes = lower.add_subplot(1, len(longest), column, aspect="equal")
            axes.plot(*sample.T, ".", markersize=1.5, color="0.4")
            axes.fill(*section.polygon().T, fill=False, edgecolor="C0", zorder=3)
            axes.set(title=f"{section.shape}\nfrom {start_m:.0f} m", xlabel="offset (m)")
            axes.set_ylabel("height (m)")
