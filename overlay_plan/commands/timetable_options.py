"""The options of every command that reads a timetable, and how its line is shown."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from overlay_plan.commands.output import note, print_table, progress, say
from overlay_plan.timetable.model import MAIN, Station, Timetable

_OPTIONS = (
    click.option(
        "--gtfs",
        metavar="FEED",
        type=click.Path(path_type=Path),
        help="A GTFS feed: a zip or a folder. Needs --route and --date.",
    ),
    click.option(
        "--route",
        "routes",
        metavar="ID",
        multiple=True,
        help="A route's id or name. Repeat it for routes that share the track.",
    ),
    click.option("--date", metavar="YYYYMMDD", help="The service date; YYYY-MM-DD works too."),
    click.option(
        "--timetable",
        "table",
        metavar="CSV",
        type=click.Path(path_type=Path),
        help="A plain timetable, in place of a feed.",
    ),
)


def timetable_options(
    command: Callable[..., None], default: Callable[[], Timetable] | None = None
) -> Callable[..., None]:
    """Adds the argument `timetable`, loaded, or else the `default`. Its notes go to stderr."""

    @wraps(command)
    def with_timetable(
        gtfs: Path | None,
        routes: tuple[str, ...],
        date: str | None,
        table: Path | None,
        **others: Any,
    ) -> None:
        given = gtfs, routes, date, table
        timetable = default() if default and not any(given) else _load(*given)
        for line in timetable.notes:
            note(line)
        command(timetable=timetable, **others)

    for option in reversed(_OPTIONS):
        option(with_timetable)
    return with_timetable


def _load(
    gtfs: Path | None, routes: tuple[str, ...], date: str | None, table: Path | None
) -> Timetable:
    from overlay_plan.timetable.gtfs import load_gtfs
    from overlay_plan.timetable.plain import load_timetable

    if table and (gtfs or routes or date):
        raise click.UsageError("--timetable goes without --gtfs, --route and --date.")
    if table:
        return load_timetable(table)
    if not gtfs:
        raise click.UsageError("Give --gtfs FEED with --route and --date, or --timetable CSV.")
    with progress(f"Reading {gtfs.name}") as report:
        # With no route or no date, the error lists those that the feed has.
        return load_gtfs(gtfs, routes, date or "", progress=report)


def print_stations(timetable: Timetable) -> None:
    """The km that --bases-km counts in."""

    def beyond(station: Station) -> str:
        if station.branch == MAIN:
            return ""
        return f"{station.out_km:.2f} km along {timetable.branches[station.branch - 1].name}"

    rows = [(s.name, f"{s.km:.2f}", beyond(s)) for s in timetable.stations]
    width = 3 if timetable.branches else 2
    print_table(("station", "km", "off the main line")[:width], [row[:width] for row in rows])
    say()
