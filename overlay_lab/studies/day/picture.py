"""A time-distance diagram of the day: the best way that each train had, and where it halted."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator

from overlay_common.text import printable
from overlay_lab.studies.day.judge import Verdict
from overlay_lab.studies.day.line import WAYSIDES, times_s
from overlay_lab.studies.day.report import incidents
from overlay_lab.studies.day.scenario import Kind
from overlay_lab.studies.day.study import Study
from overlay_lab.studies.timetable.scene import STEPS_PER_S
from overlay_plan.commands import output
from overlay_plan.timetable.model import clock

ROWS_MAX = 4
ROW_S_MIN = 2 * 3600
TICKS_S = (1, 5, 15, 60, 120, 300, 900, 1800, 3600, 7200)
_WAYS = (("Wi-Fi", "0.75", 0.7), ("LTE", "tab:blue", 1.0), ("only a relay", "tab:green", 3.0))
_MARKS = {
    Verdict.UNAVOIDABLE: ("o", "black", 3.5),
    Verdict.REVOKED: ("s", "tab:purple", 7),
    Verdict.AVOIDABLE: ("X", "red", 11),
}


def draw(path: Path, study: Study) -> None:
    from_s, to_s = study.steps.start / STEPS_PER_S, study.steps.stop / STEPS_PER_S
    rows = min(ROWS_MAX, math.ceil((to_s - from_s) / ROW_S_MIN))
    edges_s, totals = np.linspace(from_s, to_s, rows + 1), study.totals
    tick_s = next((s for s in TICKS_S if 12 * s >= edges_s[1] - from_s), TICKS_S[-1])
    with output.plot(path, 14, 3 + 2 * rows) as figure:
        for row, axes in enumerate(figure.subplots(rows, squeeze=False)[:, 0]):
            _draw_line(axes, study)
            _draw_trains(axes, study)
            _draw_incidents(axes, study, *edges_s[row : row + 2])
            axes.set_xlim(*edges_s[row : row + 2])
            axes.xaxis.set_major_locator(MultipleLocator(tick_s))
            axes.xaxis.set_major_formatter(lambda at_s, _: clock(at_s)[: 8 if tick_s < 60 else 5])
        halts, wifi = totals["overlay"], totals["wifi_only"]
        warning = "\nA promise broke, so these counts are incomplete." if study.broken else ""
        figure.suptitle(
            f"{printable(study.scenario.line.source)}\n"
            f"Avoidable halts: {totals['avoidable'].halts:,}.   "
            f"All halts: {halts.halts:,} ({halts.seconds:,.0f} s).   "
            f"With Wi-Fi only: {wifi.halts:,} ({wifi.seconds:,.0f} s).{warning}"
        )
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=7)


def _draw_line(axes: Axes, study: Study) -> None:
    line = study.scenario.line
    shade: dict[str, Any] = {"color": "#fdf0d5", "linewidth": 0, "zorder": 0}
    for number, (first_m, last_m) in enumerate(line.holes_m):
        axes.axhspan(first_m / 1000, last_m / 1000, label=None if number else "no Wi-Fi", **shade)
    to_s = study.steps.stop / STEPS_PER_S
    if (died_s := study.scenario.time_of(Kind.DEAD_ACCESS_POINT)) < to_s:
        first_m, last_m = line.dead_m
        axes.fill_between([died_s, to_s], first_m / 1000, last_m / 1000, **shade)
    for border_m in line.borders_m:
        axes.axhline(border_m / 1000, color="0.3", linestyle=":", linewidth=1)
    for number, name in enumerate(WAYSIDES):
        place: dict[str, Any] = {
            "transform": axes.transAxes,
            "rotation": 90,
            "va": "center",
            "fontsize": 8,
        }
        axes.text(1.003, (number + 0.5) / len(WAYSIDES), name, **place)
    axes.set_ylim(line.first_m / 1000, line.last_m / 1000)
    axes.set_ylabel("km")
    axes.grid(False)


def _draw_trains(axes: Axes, study: Study) -> None:
    # A long study is drawn with one point a second.
    stride = STEPS_PER_S if len(study.steps) > 600 * STEPS_PER_S else 1
    columns = []
    for run, own in study.ways.items():
        flags = own.wifi, own.lte, own.relay & ~own.lte
        column = np.array([times_s(own.steps), run.track_m(own.steps) / 1000, *flags])
        columns += [column[:, ::stride].copy(), np.full((5, 1), np.nan)]  # lifts the pen
    at_s, km, *ways = np.hstack(columns)
    for flags, (label, colour, width) in zip(ways, _WAYS, strict=True):
        axes.plot(at_s, np.where(flags == 1, km, np.nan), color=colour, lw=width, label=label)
    for verdict, (marker, colour, size) in _MARKS.items():
        halts = [halt for halt in study.halts if halt.verdict is verdict]
        places = [halt.start_s for halt in halts], [halt.km for halt in halts]
        axes.plot(*places, marker, color=colour, markersize=size, label=f"halt, {verdict}")


def _draw_incidents(axes: Axes, study: Study, from_s: float, to_s: float) -> None:
    """Each is a bar across its zone. All but the upgrades fall in the second zone."""
    for each in incidents(study):
        if from_s <= each.at_s < to_s:
            zone = WAYSIDES.index(each.node) if each.kind is Kind.UPGRADE else 1
            low, high = zone / len(WAYSIDES), (zone + 1) / len(WAYSIDES)
            axes.axvline(each.at_s, low, high, color="tab:orange", linewidth=2)
            axes.annotate(
                each.kind,
                (each.at_s, low),
                (0, 2),
                xycoords=axes.get_xaxis_transform(),
                textcoords="offset points",
                ha="left" if each.at_s < (from_s + to_s) / 2 else "right",
                va="bottom",
                fontsize=8,
                bbox={"facecolor": "white", "edgecolor": "tab:orange", "pad": 1.5},
            )
