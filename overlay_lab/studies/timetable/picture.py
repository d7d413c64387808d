"""A time-distance diagram: how the model connects each train, and where the overlay differed."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from overlay.core.settings import RELAYS_MAX
from overlay_common.text import printable
from overlay_lab.studies.timetable.figures import Figures, model_relays
from overlay_lab.studies.timetable.report import percent, way_name
from overlay_lab.studies.timetable.run import Probes
from overlay_lab.studies.timetable.scene import Scene
from overlay_plan.commands import output
from overlay_plan.coverage.network import OFFLINE
from overlay_plan.timetable.model import Floats, clock


def draw(path: Path, scene: Scene, all_probes: Sequence[Probes], figures: Figures) -> None:
    setup, radio = scene.setup, scene.radio
    with output.plot(path, 11, 6) as figure:
        axes = figure.subplots()
        _draw_trips(axes, scene, all_probes, len(figures.by_relays))
        for number, base_km in enumerate(radio.bases_km):
            label = None if number else "base"
            axes.axhline(base_km, color="black", linestyle=":", linewidth=1, label=label)
        axes.set_title(
            f"{printable(scene.timetable.source)}\nReached: {percent(figures.online.share)} of the "
            f"model's time online, {percent(figures.relayed_only.share)} of what only relays give"
        )
        axes.set_xlabel(f"minutes after {clock(setup.from_s)}")
        axes.set_ylabel("km along the main line")
        axes.set_xlim(0, setup.seconds / 60)
        axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
        figure.legend(loc="outside right upper")


def _draw_trips(axes: Axes, scene: Scene, all_probes: Sequence[Probes], ways: int) -> None:
    columns: list[Floats] = []
    for number, (trip, probes) in enumerate(zip(scene.timetable.trips, all_probes, strict=True)):
        day_s = scene.day_s(probes.sent_s)
        minutes, km = (day_s - scene.setup.from_s) / 60, trip.places(day_s).km
        columns.append(
            np.array([minutes, km, model_relays(scene, number, probes), probes.transit_s])
        )
        columns.append(np.full((4, 1), np.nan))  # lifts the pen
    minutes, km, relays, transit_s = np.hstack(columns)
    axes.plot(minutes, np.where(relays == OFFLINE, km, np.nan), color="0.8", label="offline")
    for way in range(ways):
        colour = colormaps["viridis"](0.95 * (way / RELAYS_MAX) ** 0.7)
        axes.plot(minutes, np.where(relays == way, km, np.nan), color=colour, label=way_name(way))
    for label, chosen, marker, tint in (
        ("missed", (relays >= 0) & np.isinf(transit_s), "x", "tab:red"),
        ("not predicted", (relays == OFFLINE) & np.isfinite(transit_s), "+", "tab:orange"),
    ):
        axes.plot(minutes[chosen], km[chosen], marker, color=tint, markersize=5, label=label)
