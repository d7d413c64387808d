"""Which columns of a survey hold the position, the signal and the access point."""

import math
import re
from dataclasses import dataclass
from statistics import median

from overlay_common.table.cells import (
    METRES_PER_UNIT,
    NO_SIGNAL_WORDS,
    NO_VALUE,
    parse_quantity,
    tidy,
)
from overlay_plan.errors import PlanError
from overlay_plan.survey.sheet import Column, Sheet


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


DISTANCE_WORDS = _words(
    "distance distances dist range separation abstand entfernung distanz distancia distanza afstand"
)
PLACE_WORDS = _words(
    "position pos chainage location kp pk milepost mileage odometer stationing strecke "
    "streckenkilometer kilometrierung ort posicion posizione"
)
SIGNAL_WORDS = _words(
    "rss rssi rsrp dbm signal strength level power rx rxlev pegel empfangspegel signalstarke "
    "niveau puissance senal potencia segnale loss pathloss"
)
# Columns that may look like a signal or a position, and are neither.
OTHER_WORDS = _words(
    "noise rauschen snr sinr rsrq tx transmit eirp threshold sensitivity std stdev sd sigma "
    "quality % packet rtt lat latitude lon lng long longitude altitude elevation height depth "
    "speed accuracy temperature time timestamp zeit date seconds frequency channel doubtful"
)
NAME_WORDS = (  # the earlier wins
    *("ap", "access", "accesspoint", "bssid", "mac", "transmitter", "sender", "ssid"),
    *("antenna", "beacon", "cell", "node", "radio", "wap", "zugangspunkt", "name"),
)
NOT_HEARD = dict.fromkeys(NO_SIGNAL_WORDS, -math.inf)
# What loggers write for no signal. Each counts as that only where no reading comes near it.
MARKERS_DBM = (
    -127,
    -128,
    -200,
    -255,
    -999,
    -1000,
    -9999,
    -32768,
    -99999,
    0,
    99,
    100,
    127,
    255,
    999,
)
POSITION_M_MAX = 1e8


@dataclass(frozen=True, slots=True)
class Layout:
    """What a survey's file does not say for itself. Columns go by name, or by number from 1."""

    position_column: str | None = None
    rss_columns: tuple[str, ...] = ()
    access_point_column: str | None = None
    unit: str | None = None
    grid_step_m: float | None = None
    not_heard_dbm: tuple[float, ...] = ()


def find_signals(sheet: Sheet, layout: Layout) -> list[Column]:
    if layout.rss_columns:
        return list({c.number: c for c in map(sheet.column, layout.rss_columns)}.values())
    given = filter(None, (layout.position_column, layout.access_point_column))
    taken = [sheet.column(name).number for name in given]
    free = [
        column
        for column in sheet.columns
        if column.number not in taken
        and not column.words & OTHER_WORDS
        and ("dbm" in column.words or not _names_position(column))
        and column.words != {"y"}
    ]
    likely = [c for c in free if _looks_like_dbm(c)]
    named = [c for c in free if c.words & SIGNAL_WORDS and (c in likely or c.sample())]
    # "South" beside "North (dBm)" is a signal too; "Offset" beside "RSSI" is not.
    wide = all(c.words & SIGNAL_WORDS == {"dbm"} and names_access_point(c) for c in named)
    alike = [c for c in likely if c in named or wide or "ap" in c.words]
    if found := alike or named:
        return found
    raise PlanError(
        f"{sheet.source}: no column holds a signal in dBm, which is a negative number. "
        f"Name it with --rss-column. The columns are {sheet.listing}."
    )


def _looks_like_dbm(column: Column) -> bool:
    distinct = list(dict.fromkeys(column.cells))
    cells = {
        cell for cell in distinct[:: len(distinct) // 500 + 1] if not NO_VALUE.fullmatch(tidy(cell))
    }
    values = [q.value for q in map(parse_quantity, cells) if q and q.unit in ("", "db", "dbm")]
    unheard = sum(tidy(cell) in NOT_HEARD for cell in cells)
    if not values or 2 * (len(values) + unheard) < len(cells):
        return bool(cells) and unheard == len(cells) and not cells <= {"x", "X", "none", "None"}
    return median([value for value in values if value not in MARKERS_DBM] or values) < -5


def _names_position(column: Column) -> bool:
    words = column.words
    bare = words - {"in"} <= {"x", *METRES_PER_UNIT} and bool(words)
    return bare or names_distance(column) or bool(words & PLACE_WORDS)


def names_distance(column: Column) -> bool:
    words = column.words
    return bool(words & DISTANCE_WORDS) or words - METRES_PER_UNIT.keys() == {"d"}


def find_position(sheet: Sheet, layout: Layout, taken: list[Column]) -> Column:
    if layout.position_column:
        return sheet.column(layout.position_column)
    others = OTHER_WORDS - {"tx"}  # as in "distance to TX"
    free = [c for c in sheet.columns if c not in taken and not c.words & others]
    numeric = [column for column in free if column.sample()]
    found = (
        [c for c in numeric if names_distance(c) or c.words & PLACE_WORDS]
        or [c for c in numeric if _names_position(c)]
        or [c for c in free if names_distance(c) and any(c.cells)]
        or [c for c in numeric if c.words & METRES_PER_UNIT.keys()]
        or [c for c in numeric if not c.words & {"index", "id", "no", "nr", "sample", "row", "tx"}]
    )
    if len(found) == 2 and find_across(sheet, found[0]) == found[1]:
        return found[0]
    if len(found) == 1:
        return found[0]
    if not found:
        raise PlanError(
            f"{sheet.source}: no column holds a position or a distance. "
            f"Name it with --position-column. The columns are {sheet.listing}."
        )
    raise PlanError(
        f"{sheet.source}: the position may be in column {found[0].label} or {found[1].label}. "
        "Name one with --position-column."
    )


def find_access_point(sheet: Sheet, layout: Layout, taken: list[Column]) -> Column | None:
    """The column of names in a survey that has a row for each reading."""
    if layout.access_point_column:
        return sheet.column(layout.access_point_column)
    free = [
        column
        for column in sheet.columns
        if column not in taken
        and any(column.cells)
        and not column.words & (OTHER_WORDS | METRES_PER_UNIT.keys() | {"x", "y"})
        and not _names_position(column)
    ]
    for word in NAME_WORDS:
        for column in free:
            if word in column.words and (word != "name" or _repeats(column)):
                return column
    unnamed = [c for c in free if not c.name and not c.sample() and all(c.cells) and _repeats(c)]
    return unnamed[0] if len(unnamed) == 1 else None


def note_unused(sheet: Sheet, used: list[Column], notes: list[str], *, one_series: bool) -> None:
    unused = [column for column in sheet.columns if column not in used and any(column.cells)]
    if unused:
        labels = ", ".join(column.label for column in unused[:8]) + ", ..." * (len(unused) > 8)
        notes.append(f"Columns not used: {labels}.")
    for column in unused if one_series else ():
        if len(set(column.cells) - {""}) > 1 and _repeats(column) and not column.sample():
            notes.append(
                f"Rows differ in column {column.label}, but are read as one access point. "
                "If it names them, give --access-point-column."
            )


def names_access_point(column: Column) -> bool:
    """Is there more to a signal's name than "RSSI (dBm)" or "max level"?"""
    plain = SIGNAL_WORDS | {"min", "max", "mean", "avg", "average", "median", "raw", "db"}
    return not column.words <= plain or any(char.isdigit() for char in column.name)


def find_across(sheet: Sheet, position: Column) -> Column | None:
    """The Y that goes with an X."""
    wanted = position.words - {"x"} | {"y"}
    found = [c for c in sheet.columns if "x" in position.words and c.words == wanted]
    return found[0] if found and found[0].sample() else None


def _repeats(column: Column) -> bool:
    return 2 * len(set(column.cells)) <= len(column.cells)


def access_point_names(columns: list[Column]) -> list[str]:
    """AP2 for "AP2 RSS (dBm)". Columns keep their whole names where short ones would clash."""
    noise = r"(?i)(?<![^\W_])(?:rssi?|dbm|signal|strength|level)(?![^\W_])"
    short = [
        re.sub(r"[(\[\uff08]\s*[)\]\uff09]", "", re.sub(noise, "", c.name)).strip(" _-:/")
        for c in columns
    ]
    if len(columns) == 1:
        return [short[0] or "signal"]
    for names in (short, [column.name for column in columns]):
        if all(names) and len(set(names)) == len(names):
            return names
    return [f"{column.name or 'column'} {column.number}" for column in columns]
