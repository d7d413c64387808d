"""The tables of a run."""

import math

from overlay_lab.studies.timetable.figures import PROMPT_MS, Delays, Figures, Reach
from overlay_lab.studies.timetable.scene import Scene
from overlay_plan.commands.output import print_table, say
from overlay_plan.timetable.model import clock


def print_report(scene: Scene, figures: Figures) -> None:
    setup, missed, unpredicted = scene.setup, figures.missed, figures.unpredicted
    say(
        f"{scene.timetable.source}, {clock(setup.from_s)} to {clock(setup.from_s + setup.seconds)}"
        f": {len(figures.trips)} trips, {figures.train_s:,.0f} s of train time, "
        f"at most {scene.radio.relays_max} relays."
    )
    say(
        f"Every {setup.interval_ms} ms a message goes each way. A train is online if both arrive "
        f"within their lifetime of {setup.lifetime_ms} ms."
    )
    say()
    print_table(
        ("the model's time online", "model s", "reached s", "share", f"within {PROMPT_MS} ms"),
        [
            _reach_row("all", figures.online),
            _reach_row("only through relays", figures.relayed_only),
            *(_reach_row(way_name(n), reach) for n, reach in enumerate(figures.by_relays)),
        ],
    )
    say()
    print_table(
        ("delay to come online", "times", "never", "median s", "95% s", "longest s"),
        [
            _delay_row("at departure", figures.delay_at_departure),
            _delay_row("after an outage", figures.delay_after_outage),
        ],
    )
    say()
    say(
        f"Missed: {missed.joining_s:,.1f} s while coming online, {missed.leaving_s:,.1f} s just "
        f"before going offline, {missed.between_s:,.1f} s in between."
    )
    say(
        f"Online where the model is not: {unpredicted.waited_s:,.1f} s by messages that waited "
        f"for a link, {unpredicted.unexplained_s:,.1f} s unexplained."
    )


def way_name(relays: int) -> str:
    return {0: "direct", 1: "1 relay"}.get(relays, f"{relays} relays")


def percent(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return "-" if math.isnan(share) else f"{math.floor(share * 10_000 + 1e-9) / 100:.2f}%"


def _reach_row(name: str, reach: Reach) -> list[str]:
    times = (f"{time_s:,.1f}" for time_s in (reach.model_s, reach.reached_s))
    return [name, *times, percent(reach.share), percent(reach.share_prompt)]


def _delay_row(name: str, delays: Delays) -> list[object]:
    points_s = delays.median_s, delays.p95_s, delays.max_s
    cells = ("-" if math.isnan(point_s) else f"{point_s:.2f}" for point_s in points_s)
    return [name, delays.count, delays.never, *cells]
