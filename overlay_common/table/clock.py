"""Times in a log, as loggers and spreadsheets in different countries write them."""

import re
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import pairwise

DAY_S = 86_400
HOUR_S = 3_600

_CELL_CHARS_MAX = 64
# If `second` is absent, the first two groups may be minutes and seconds instead.
_CLOCK = re.compile(
    r"(?<![0-9:])(?P<hour>[0-9]{1,3}):(?P<minute>[0-9]{1,2})(?::(?P<second>[0-9]{2}))?"
    r"(?:[.,](?P<fraction>[0-9]+)|:(?P<millis>[0-9]{3}))?(?!:?[0-9])(?P<suffix>"
    r"\s*(?:(?P<half>[ap])\.?m\b)?(?:(?P<sign>[-+])(?P<zone_h>[0-9]{2}):?(?P<zone_m>[0-9]{2})?)?)",
    re.I,
)
_ISO_DATE = re.compile(r"\[?([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})")
# Phone loggers write 2024.05.01_10.15.30, and ISO 8601 allows 20240501T101530.
_COLONLESS = re.compile(
    r"^([0-9]{4})[-/.]?([0-9]{2})[-/.]?([0-9]{2})[T_ ]([0-9]{2})[-.]?([0-9]{2})[-.]?([0-9]{2})"
)
# What may stand before and after the time in a cell that holds nothing else.
_ANY_DATE = re.compile(r"(?:.{6,30}[ t])?", re.I)
_ANY_ZONE = re.compile(r"(?: ?[a-z]{1,4})?(?: ?[-+]\d\d(?::?\d\d)?)?", re.I)
_MINUTES_AND_SECONDS = re.compile(r"\d\d?:\d\d[.,]\d+")


def find_clock(cell: str) -> re.Match[str] | None:
    """The first time of day in a cell, whatever stands around it."""
    if len(cell) > _CELL_CHARS_MAX:
        return None
    for match in _clocks(_COLONLESS.sub(r"\1-\2-\3 \4:\5:\6", cell)):
        has_usual_digits = len(match["hour"]) <= 2 and len(match["minute"]) == 2
        # Seconds go beyond 59, since a logger may round up or count a leap second.
        if has_usual_digits and int(match["minute"]) < 60 and int(match["second"] or 0) < 70:
            return match
    return None


def parse_clocks(cells: Sequence[str]) -> list[float | None]:
    """Seconds on one scale, for cells that hold a time of day with or without a date.

    Only a date that starts with its year is read, since in any other the day and the month may be
    either way round. Without such a date, each time is put on the day that brings it nearest to
    the one before, which follows a ride through midnight.
    """
    matches = [find_clock(cell) for cell in cells]
    found = [match for match in matches if match]
    # A spreadsheet may shorten 07:48:04.3 to 48:04.3. Two fields are minutes and seconds if they
    # have a fraction, or if no two in a row are equal, as hours and minutes would be.
    no_hours = all(not m["second"] and m[0] == m.string for m in found) and (
        any(m["fraction"] for m in found) or all(a[0] != b[0] for a, b in pairwise(found))
    )
    period_s = HOUR_S if no_hours else DAY_S
    times_s: list[float | None] = []
    previous_s = None
    for match in matches:
        if match is None:
            times_s.append(None)
            continue
        time_s = _time_of_day_s(match, no_hours)
        day = _day(match.string)
        if day is not None:
            time_s += day * DAY_S
        elif previous_s is not None:
            time_s += round((previous_s - time_s) / period_s) * period_s
        times_s.append(previous_s := time_s)
    return times_s


def parse_elapsed_s(cell: str) -> float | None:
    """The seconds that a cell's clock shows, read as a stopwatch whose hours may pass 24.

    This suits a log in which only the step between rows matters, so a date, a zone and "pm" are
    skipped. A time such as 14:05 is refused, since it may be hours or minutes.
    """
    for match in _clocks(cell):
        before, after = cell[: match.start()], cell[match.start("suffix") :]
        if match["millis"] or not (_ANY_DATE.fullmatch(before) and _ANY_ZONE.fullmatch(after)):
            continue
        if match["second"]:
            hours, minutes, seconds = match.group("hour", "minute", "second")
        elif _MINUTES_AND_SECONDS.fullmatch(cell, match.start()):
            hours, minutes, seconds = "0", match["hour"], match["minute"]
        else:
            continue
        return (
            HOUR_S * int(hours) + 60 * int(minutes) + float(f"{seconds}.{match['fraction'] or 0}")
        )
    return None


def _clocks(text: str) -> Iterator[re.Match[str]]:
    """Matches may overlap: what one takes for its zone may be a time of its own."""
    start = 0
    while match := _CLOCK.search(text, start):
        yield match
        start = match.start() + 1


def _time_of_day_s(match: re.Match[str], no_hours: bool) -> float:
    hour, minute = int(match["hour"]), int(match["minute"])
    fraction_s = float(f"0.{match['fraction'] or match['millis'] or 0}")
    if no_hours:
        return hour * 60 + minute + fraction_s
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    if match["sign"]:
        minute -= int(match["sign"] + "1") * (int(match["zone_h"]) * 60 + int(match["zone_m"] or 0))
    return hour * HOUR_S + minute * 60 + int(match["second"] or 0) + fraction_s


def _day(cell: str) -> int | None:
    match = _ISO_DATE.match(cell)
    try:
        return (date(*map(int, match.groups())) - date(1970, 1, 1)).days if match else None
    except ValueError:
        return None
