"""The time-distance diagram: a line for each trip, coloured by how its train is connected."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from overlay_common.text import printable
from overlay_plan.commands.output import plot
from overlay_plan.coverage.radio import Radio
from overlay_plan.coverage.samples import Samples
from overlay_plan.timetable.model import Floats, Ints, Timetable, clock

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# They differ in lightness too, for those who confuse red and green.
DIRECT, RELAYED, OFFLINE = "#1f6fb5", "#f2a900", "#a01830"
_TRIPS_PER_STRIP = 90
_STRIPS_MAX = 8
_POINTS_PER_STRIP = 1_500  # along time: about one for each pixel
_NAMES_MAX = 18
_NAME_CHARS_MAX = 24


def title(timetable: Timetable, radio: Radio) -> str:
    limit = "" if radio.relays_max is None else f"; relays: at most {radio.relays_max}"
    source = printable(timetable.source)
    return (
        f"{source if len(source) <= 90 else '…' + source[-90:]}: {len(timetable.trips):,} trips\n"
        f"a base reaches {radio.base_range_km:g} km and a train {radio.train_range_km:g} km{limit}"
    )


def origins_km(timetable: Timetable) -> Floats:
    """Where the main line and each branch start on an axis of km, and last where that ends."""
    lengths_km = np.array([timetable.length_km, *(each.length_km for each in timetable.branches)])
    gap_km = 0.04 * lengths_km.sum()
    origins = np.append(0, np.cumsum(lengths_km + gap_km))
    origins[-1] = max(origins[-1] - gap_km, 0.001)
    return origins


def limits_km(timetable: Timetable, margin: float) -> tuple[float, float]:
    """The ends of that axis, with a share of its length to spare."""
    span_km = float(origins_km(timetable)[-1])
    return timetable.first_km - margin * span_km, timetable.first_km + (1 + margin) * span_km


def label_km(axes: Axes, timetable: Timetable, *, upright: bool) -> None:
    """Ticks in km along the main line. A branch is shaded, and has its number."""
    from matplotlib.ticker import MaxNLocator

    axis, origins = axes.yaxis if upright else axes.xaxis, origins_km(timetable)
    locator = MaxNLocator(8, steps=[1, 2, 5, 10])
    ticks = locator.tick_values(
        timetable.first_km, timetable.first_km + max(timetable.length_km, 0.001)
    )
    labels = {km: f"{km:g}" for km in ticks if timetable.first_km <= km <= timetable.last_km}
    for number, branch in enumerate(timetable.branches, 1):
        labels[origins[number] + branch.length_km / 2] = f"branch {number}"
        span = axes.axhspan if upright else axes.axvspan
        span(origins[number], origins[number] + branch.length_km, color="0.93", zorder=0)
    axis.set_ticks(list(labels), list(labels.values()))
    axis.set_label_text("place (km)")


def label_time(axes: Axes, start_s: float, end_s: float, ticks_max: int) -> None:
    """The axis counts seconds, and shows hours and minutes as timetables do."""
    choices_s = (60, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 86400)
    tick_s = next((s for s in choices_s if (end_s - start_s) / s <= ticks_max), choices_s[-1])
    ticks_s = np.arange(math.ceil(start_s / tick_s) * tick_s, end_s + 1, tick_s)
    axes.set_xticks(ticks_s, [clock(each)[:-3] for each in ticks_s])
    axes.set_xlim(start_s, end_s)


def plot_diagram(samples: Samples, relays: Ints, radio: Radio, path: Path) -> None:
    """A busy day is cut into strips, so that its trips stay apart."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    timetable = samples.timetable
    strips = min(math.ceil(len(timetable.trips) / _TRIPS_PER_STRIP), _STRIPS_MAX)
    span_s = timetable.end_s - timetable.start_s
    unit_s = 1800 if span_s > strips * 7200 else 60
    start_s = timetable.start_s // unit_s * unit_s
    strip_s = math.ceil((timetable.end_s - start_s) / strips / unit_s) * unit_s
    strips = math.ceil((timetable.end_s - start_s) / strip_s)
    every = max(int(len(samples.times_s) / strips / _POINTS_PER_STRIP), 1)
    styles = (
        ("offline", OFFLINE, 0.8, relays < 0),
        ("direct", DIRECT, 1.3, relays == 0),
        ("through relays", RELAYED, 2.2, relays > 0),
    )
    height_in = 1.4 + max(6.5, 2.9 * strips)
    with plot(path, 15, height_in) as figure:
        # Fixed margins: to fit them would take as long again as to draw.
        figure.set_layout_engine(None)
        margins = {
            "left": 0.07,
            "right": 0.89,
            "top": 1 - 0.6 / height_in,
            "bottom": 0.9 / height_in,
        }
        column = figure.subplots(strips, squeeze=False, gridspec_kw=margins | {"hspace": 0.13})[
            :, 0
        ]
        lines = [_line(samples, np.flatnonzero(chosen), every) for *_, chosen in styles]
        for number, axes in enumerate(column):
            from_s = start_s + number * strip_s
            for (_, colour, width, _), (times_s, km) in zip(styles, lines, strict=True):
                shown = np.abs(times_s - from_s - strip_s / 2) < 0.51 * strip_s
                # One point more, as a break, or a line that leaves the strip would join the next.
                kept = shown | np.roll(shown, 1)
                points = times_s[kept], np.where(shown, km, np.nan)[kept]
                axes.plot(*points, color=colour, lw=width, solid_capstyle="round")
            _draw_line_side(axes, timetable, radio, _NAMES_MAX * (2 if strips == 1 else 1))
            label_time(axes, from_s, from_s + strip_s, 24 if strips == 1 else 12)
        column[-1].set_xlabel("time of the service day (hours:minutes)")
        figure.suptitle(title(timetable, radio), size=11, y=1 - 0.1 / height_in)
        legend = [Line2D([], [], color=c, lw=2.5, label=label) for label, c, *_ in styles]
        band = Patch(color=DIRECT, alpha=0.1, label="in a base's range")
        figure.legend(handles=[*legend, band], loc="lower center", ncols=4, frameon=False)


def _line(samples: Samples, chosen: Ints, every: int) -> tuple[Floats, Floats]:
    """Times and km of the chosen samples, thinned, with NaN after each unbroken run of them."""
    trip, branch = samples.trip[chosen], samples.places.branch[chosen]
    km = origins_km(samples.timetable)[branch] + samples.places[chosen].along_km
    wraps = (
        np.abs(np.diff(km)) > samples.timetable.length_km / 2 if samples.timetable.ring else False
    )
    last = np.ones(len(chosen), bool)
    last[:-1] = (np.diff(chosen) > 1) | (np.diff(trip) != 0) | (np.diff(branch) != 0) | wraps
    kept = np.flatnonzero(last | np.roll(last, 1) | (chosen % every == 0))
    times_s, ends = samples.times_s[samples.instant[chosen[kept]]], np.flatnonzero(last[kept])
    return np.insert(times_s, ends + 1, times_s[ends]), np.insert(km[kept], ends + 1, np.nan)


def _draw_line_side(axes: Axes, timetable: Timetable, radio: Radio, names_max: int) -> None:
    """The bases' ranges as bands, km at the left, and the stations that fit at the right."""
    origins = origins_km(timetable)
    bands: list[list[float]] = []
    for km in sorted(radio.bases_km):
        low, high = (
            max(km - radio.base_range_km, timetable.first_km),
            min(km + radio.base_range_km, timetable.last_km),
        )
        if bands and low <= bands[-1][1]:
            bands[-1][1] = high
        elif low < high:
            bands.append([low, high])
    for low, high in bands:
        axes.axhspan(low, high, color=DIRECT, alpha=0.1, lw=0)
    label_km(axes, timetable, upright=True)
    axes.set_ylim(limits_km(timetable, 0.02))
    axes.grid(axis="y", visible=False)
    names: dict[float, str] = {}
    at_km = [origins[s.branch] + (s.out_km if s.branch else s.km) for s in timetable.stations]
    by_km = sorted(zip(at_km, (s.name for s in timetable.stations), strict=True))
    for km, name in by_km[-1:] + by_km:  # the ends first
        if all(abs(km - other) >= origins[-1] / names_max for other in names):
            names[km] = name if len(name) <= _NAME_CHARS_MAX else name[: _NAME_CHARS_MAX - 1] + "…"
    beside = axes.get_yaxis_transform()
    for km, name in names.items():
        axes.text(1, km, f"- {printable(name)}", transform=beside, va="center", size=7)
