"""Reads a survey's columns as positions in metres and signals in dBm."""

import math
import re

import numpy as np

from overlay_common.table.cells import (
    METRES_PER_UNIT,
    parse_quantity,
    tidy,
    words_of,
)
from overlay_plan.errors import PlanError
from overlay_plan.line.model import Floats
from overlay_plan.survey.columns import MARKERS_DBM, NOT_HEARD, POSITION_M_MAX, Layout
from overlay_plan.survey.sheet import Column, Sheet

MARKER_GAP_DB = 20
RSS_DBM_MIN, RSS_DBM_MAX = -500, 30


def metres_per_step(sheet: Sheet, column: Column, layout: Layout, notes: list[str]) -> float:
    """What a bare 1 in the column of positions stands for."""
    if layout.grid_step_m is not None:
        if layout.unit:
            raise PlanError("--unit and --grid-step-m say the same thing. Give one of them.")
        return layout.grid_step_m
    if layout.unit:
        if layout.unit not in METRES_PER_UNIT:
            raise PlanError(f"{layout.unit!r} is no unit of length. Use m, km, ft, yd, ch or mi.")
        return METRES_PER_UNIT[layout.unit]
    words = words_of(column.name)
    stated = {METRES_PER_UNIT[word] for word in words if word in METRES_PER_UNIT}
    stated = stated or ({METRES_PER_UNIT["inch"]} if words[-1:] == ["in"] else set())
    stated = stated or ({METRES_PER_UNIT["mi"]} if {"milepost", "mileage"} & {*words} else set())
    multiple = re.search(r"[(\[][^()\[\]]*\d", column.name)  # such as "(100 m)"
    if len(stated) == 1 and not multiple:
        return stated.pop()
    quantities = [q for q in map(parse_quantity, set(column.cells)) if q]
    in_cells = {METRES_PER_UNIT.get(q.unit, 1.0) for q in quantities if q.unit}
    if all(quantity.unit for quantity in quantities):
        return in_cells.pop() if len(in_cells) == 1 else 1.0
    in_titles = {w for title in sheet.titles for w in words_of(title)} & {
        "feet",
        "ft",
        "km",
        "miles",
    }
    kilometric = {"kp", "pk", "streckenkilometer", "kilometrierung"} & {*words}
    if stated or re.search(r"[(\[]", column.name) or in_cells - {1.0} or in_titles or kilometric:
        raise PlanError(
            f"{sheet.source}: the unit of column {column.label} is not clear. "
            "Give it with --unit (m, km, ft, yd, ch or mi), or give --grid-step-m."
        )
    notes.append(f"Column {column.label} has no unit and is read as metres; --unit changes that.")
    return 1.0


def read_positions_m(sheet: Sheet, column: Column, step_m: float) -> Floats:
    position_m = sheet.numbers(column, units=METRES_PER_UNIT, scale=step_m)
    if (wrong := np.abs(position_m) > POSITION_M_MAX).any():
        raise sheet.bad_cell(column, int(wrong.argmax()), "is too far for a position. Correct it.")
    return np.round(position_m, 9)  # so that 1.001 km and 1001 m are one place


def read_rss_dbm(sheet: Sheet, column: Column, layout: Layout, notes: list[str]) -> Floats:
    if odd := column.words & {"mw", "w", "dbw", "dbuv", "db\u03bcv", "\u03bcv", "%", "asu"}:
        raise PlanError(
            f"{sheet.source}: column {column.label} is in {min(odd)}. Convert it to dBm."
        )
    floors = {cell: -math.inf for cell in map(tidy, set(column.cells)) if cell.startswith("<")}
    values = sheet.numbers(column, units={"dbm": 1, "db": 1}, words=NOT_HEARD | floors)
    others = values[np.isfinite(values) & ~np.isin(values, MARKERS_DBM)]
    markers = [m for m in MARKERS_DBM if not (np.abs(others - m) <= MARKER_GAP_DB).any()]
    marked = np.isin(values, [*markers, *layout.not_heard_dbm])
    for marker in np.unique(values[marked])[:3]:
        notes.append(f"A signal of {marker:g} is taken to mean not heard.")
    if column.words & {"loss", "pathloss"} and (others > 0).any():
        notes.append(f"Column {column.label} is a loss, and is read as the signal from 0 dBm.")
        values = -np.abs(values)
    values[marked] = -math.inf
    if (wrong := np.isfinite(values) & (values < RSS_DBM_MIN)).any():
        raise sheet.bad_cell(
            column,
            int(wrong.argmax()),
            "is too weak for a signal in dBm. Correct it, or give --not-heard-dbm if it stands "
            "for no signal.",
        )
    heard = values[np.isfinite(values)]
    wrong = values > (0 if heard.size and np.median(heard) > 0 else RSS_DBM_MAX)
    if wrong.any():
        raise sheet.bad_cell(
            column,
            int(wrong.argmax()),
            "is too strong for a signal in dBm. Add its minus sign, name another column with "
            "--rss-column, or give --not-heard-dbm if it stands for no signal.",
        )
    return values
