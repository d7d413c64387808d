"""The forms of a plain timetable, read into each train's calls."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

from overlay_common.table.cells import NO_VALUE, tidy, words_of
from overlay_common.text import FileName
from overlay_plan.errors import PlanError
from overlay_plan.survey.sheet import Column, Sheet, parse_sheet, plain_text, read_sheet_text
from overlay_plan.timetable.plain.header import (
    ARRIVAL,
    DEPARTURE,
    KM_PER_UNIT,
    POSITION,
    STATION,
    TRAIN,
    is_ambiguous,
    position_in,
    with_one_header,
)
from overlay_plan.timetable.runs import check_size, parse_clock

_IDENTIFIER = {"id", "name", "no", "nr", "number", "code"}
_PASSES = ("|", "x", "pass", "\u2193", "\u2191", "\u2026")
_FORMS = (
    "Give a row for each train, with columns such as 'Tver 167 km arr'; a column for each train, "
    "beside one of km; or a row for each call, with the columns train, km, arrival and departure."
)


class Call(NamedTuple):
    """An arrival or a departure."""

    km: float
    time_s: float
    line: int


class Train(NamedTuple):
    name: str
    calls: list[Call]
    in_order: bool = False  # if not, they may be listed from the last to the first


class Table(NamedTuple):
    trains: list[Train]
    stations: dict[float, str]  # by km; a name may be empty
    notes: Sequence[str]


def read_table(path: FileName) -> Table:
    sheet = parse_sheet(with_one_header(read_sheet_text(path)), os.fspath(path))
    if sum(bool(position_in(column.name)) for column in sheet.columns) > 1:
        return _read_wide(sheet)
    return _read_by_station(sheet)


def _times_s(sheet: Sheet, column: Column) -> list[float | None]:
    times_s = {cell: parse_clock(cell) for cell in dict.fromkeys(column.cells)}
    for cell, time_s in times_s.items():
        if time_s is None and not NO_VALUE.fullmatch(tidy(cell)) and tidy(cell) not in _PASSES:
            problem = "is not a time. Write HH:MM or HH:MM:SS, or empty the cell."
            raise sheet.bad_cell(column, column.cells.index(cell), problem)
    return [times_s[cell] for cell in column.cells]


def _read_wide(sheet: Sheet) -> Table:
    check_size(sheet.source, len(sheet.lines), 0)
    others = [column for column in sheet.columns if not position_in(column.name)]
    for column in others:
        if any(":" in cell and parse_clock(cell) is not None for cell in column.cells) and (
            not column.words & {"duration", "journey", "total"}
        ):
            raise PlanError(
                f"{sheet.source}: column {column.label} has times but no position. Add its km to "
                "the header, as in 'Tver 167 km arr', or remove the column."
            )
    names = next((c for c in others if c.words & TRAIN), others[0] if others else None)
    trains = [
        Train((plain_text(names.cells[row]) if names else "") or f"line {line}", [])
        for row, line in enumerate(sheet.lines)
    ]
    stations: dict[float, str] = {}
    notes = list(sheet.notes)
    arrival: tuple[float, str] | None = None
    for column in sheet.columns:
        if position := position_in(column.name):
            if is_ambiguous(column.name, sheet.separator):
                raise PlanError(
                    f"{sheet.source}: column {column.label} can be read in two ways. Write its "
                    "position in brackets, with no separator of thousands: 'Pier 1 (1200 km)'."
                )
            km, station = position
            same = arrival and arrival[1] and station in ("", arrival[1])
            if arrival and same and column.words & DEPARTURE and km != arrival[0]:
                km, station = arrival
                notes.append(f"Column {column.label} is taken to be at {station}, km {km:g}.")
            arrival = position if column.words & ARRIVAL else None
            stations[km] = stations.get(km) or station
            for row, time_s in enumerate(_times_s(sheet, column)):
                if time_s is not None:
                    trains[row].calls.append(Call(km, time_s, sheet.lines[row]))
    return Table(trains, stations, notes)


def _find(sheet: Sheet, words: set[str]) -> Column | None:
    found = [column for column in sheet.columns if column.words & words]
    exact = [column for column in found if column.words <= words | {"id", "name", "time"}]
    return next(iter(exact + found), None)


def _find_trains(sheet: Sheet) -> Column | None:
    """Of a train's type and its number, or its service and its trip, the finer."""
    found = [column for column in sheet.columns if column.words & TRAIN]
    exact = [column for column in found if column.words <= TRAIN | _IDENTIFIER]
    return max(exact or found, key=lambda column: len(set(column.cells)), default=None)


def _has_times(column: Column) -> bool:
    return any(parse_clock(cell) is not None for cell in column.cells)


def _read_by_station(sheet: Sheet) -> Table:
    """Each row is at a km. Its times are of one train, or in a column for each."""
    names, places, stops = _find_trains(sheet), _find(sheet, POSITION), _find(sheet, STATION)
    found = (_find(sheet, ARRIVAL), _find(sheet, DEPARTURE))
    clocks = [column for column in (found if any(found) else [_find(sheet, {"time"})]) if column]
    timed = [c for c in sheet.columns if c not in (places, stops) and _has_times(c)]
    by_columns = bool(timed) and not any(column in timed for column in clocks)
    by_columns &= names is None or names in timed
    if not places or not (by_columns or (names and clocks)):
        lacking = "km" if timed and not places else "trains" if timed and not names else "times"
        raise PlanError(f"{sheet.source}: no column of {lacking} among {sheet.listing}. {_FORMS}")
    scale = next((KM_PER_UNIT[w] for w in words_of(places.name) if w in KM_PER_UNIT), 1.0)
    rows_km = sheet.numbers(places, units=KM_PER_UNIT, scale=scale).round(6).tolist()
    stations: dict[float, str] = {}
    for row, km in enumerate(rows_km):
        station = plain_text(stops.cells[row]) if stops and stops is not places else ""
        if math.isnan(km) and by_columns and row and station in ("", stations[rows_km[row - 1]]):
            km = rows_km[row] = rows_km[row - 1]  # the departures, below the arrivals
        if math.isnan(km):
            raise sheet.bad_cell(places, row, "gives no value. Fill it in.")
        stations[km] = stations.get(km) or station
    if names and not by_columns:
        return Table(_trains_of_rows(sheet, names, clocks, rows_km), stations, sheet.notes)
    trains = []
    for column in timed:
        rows = zip(rows_km, _times_s(sheet, column), sheet.lines, strict=True)
        calls = [Call(km, time_s, line) for km, time_s, line in rows if time_s is not None]
        trains.append(Train(column.name or f"column {column.number}", calls))
    return Table(trains, stations, sheet.notes)


def _trains_of_rows(
    sheet: Sheet, names: Column, clocks: list[Column], rows_km: list[float]
) -> list[Train]:
    trains: list[Train] = []
    latest: dict[str, Train] = {}
    arrived: set[str] = set()  # their last row had an arrival alone
    name = ""
    for row, times_s in enumerate(zip(*(_times_s(sheet, c) for c in clocks), strict=True)):
        name = plain_text(names.cells[row]) or name  # it may stand in a train's first row only
        if not name:
            raise sheet.bad_cell(names, row, "gives no value. Fill it in.")
        if not (
            calls := [Call(rows_km[row], t, sheet.lines[row]) for t in times_s if t is not None]
        ):
            continue
        # A train whose first row has a departure alone starts there.
        starts, train = times_s[0] is None, latest.get(name)
        if not train or (starts and name in arrived and _lies_behind(rows_km[row], train)):
            trains.append(train := Train(name, [], starts))
            latest[name] = train
        train.calls.extend(calls)
        (arrived.add if times_s[-1] is None else arrived.discard)(name)
    return trains


def _lies_behind(km: float, train: Train) -> bool:
    """Then a start from there is another train of that name."""
    first, last = train.calls[0].km, train.calls[-1].km
    return train.in_order and (km - last) * (last - first) < 0
