"""Finds the table of round trips in a logger's file: its separator, header and first row.

The search in `overlay_common.table.layout` goes by where the numbers are. That is not enough for a
ride, whose column of round trips may be mostly blanks and words for a lost reply, and may quote
the output of ping. So this one prefers a header that names a round trip.
"""

import re
from dataclasses import dataclass
from statistics import median

from overlay.testing.trace import columns as names
from overlay.testing.trace.cells import SECONDS_PER_UNIT, parse_quantities
from overlay_common.table.clock import find_clock
from overlay_common.table.layout import SAMPLE_ROWS, SEPARATORS, Row, read_rows

COLUMNS_MAX = 500
NO_REPLY = re.compile(
    r"^(?:\W*|x|na|n/a|#n/[av]|#nv|nan|null|nil|none|-?inf(?:inity)?|false)$|timed?[ _-]?out|lost"
    r"|loss|fail|err|drop|unreach|miss|offline|no[ _-]?(?:reply|resp|answer|signal|service|data)"
    r"|berschreitung|verloren|verlust|fehler|keine|perdu|perdido",
    re.I,
)
RULE = re.compile(r"(?=.{5})[-=:+_]+")


@dataclass(frozen=True)
class Table:
    separator: str
    header: list[str]  # empty if there is none
    first_line: int  # the number of the first line of data, counted from 1

    def names_round_trip(self) -> bool:
        if len(self.header) == 1:
            # Every word must fit, or a title such as "Ping log" would pass for a header.
            words = [w for w in names.words_of(self.header[0]) if w not in SECONDS_PER_UNIT]
            known = names.ROUND_TRIP_WORDS | {"time"}
            return bool(words) and words[0] != "time" and set(words) <= known
        return self.separator != " " and any(map(names.names_round_trip, self.header))


def find_table(lines: list[str]) -> Table | None:
    """Find the separator, and the header beneath any titles."""
    samples = {
        mark: list(read_rows(lines[:SAMPLE_ROWS], mark, strict_quotes=False)) for mark in SEPARATORS
    }
    tables = [_find_header(mark, rows) for mark, rows in samples.items()]

    def merit(table: Table) -> tuple[bool, bool, int]:
        rows = [row for number, row in samples[table.separator] if number >= table.first_line]
        wide = sum(len(row) > 1 and holds_data(row) for row in rows)
        # Under a header of one name, a comma is a decimal mark and does not split the row.
        if len(table.header) == 1 and table.separator == SEPARATORS[0]:
            wide = len(rows)
        fits = 2 * sum(len(row) == len(table.header) for row in rows) > len(rows)
        return table.names_round_trip() and wide > 0, fits and len(table.header) > 1, wide

    return max(filter(None, tables), key=merit, default=None)


def _find_header(separator: str, rows: list[Row]) -> Table | None:
    rows = [(number, row) for number, row in rows if any(row) and not RULE.fullmatch("".join(row))]
    is_data = [holds_data(row) and not row[0].startswith("#") for _, row in rows]
    if not any(is_data):
        return None
    tables = []
    for index, (number, row) in enumerate(rows[:-1]):
        if is_data[index] or holds_data(row):
            continue
        below_number, below = rows[index + 1]
        if _is_units(below) and len(below) <= len(row):
            units = below + [""] * (len(row) - len(below))
            row = [f"{name} {unit}".strip() for name, unit in zip(row, units, strict=True)]
            number = below_number
        elif not (is_data[index + 1] or below[0].startswith("#") or NO_REPLY.fullmatch(below[0])):
            continue
        header = [row[0].lstrip("# ") or row[0], *row[1:]]
        tables.append(Table(separator, header, number + 1))
    width = median(len(row) for (_, row), data in zip(rows, is_data, strict=True) if data)
    first = next(n for (n, row), data in zip(rows, is_data, strict=True) if data)
    tables = [t for t in tables if t.names_round_trip() or t.first_line <= first or width > 1]
    best = max(
        tables,
        key=lambda t: (t.names_round_trip(), sum(map(bool, t.header)), -t.first_line),
        default=None,
    )
    if best is None or (not best.names_round_trip() and sum(map(bool, best.header)) < 2):
        return Table(separator, [], first)
    return best


def holds_data(row: list[str]) -> bool:
    cells = [cell for cell in row[:COLUMNS_MAX] if cell]
    return any(parse_quantities(cells)) or any(
        find_clock(cell) and cell[0].isdigit() | (len(cells) > 1) for cell in cells
    )


def _is_units(row: list[str]) -> bool:
    return not holds_data(row) and any(
        cell.strip("()[]").lower() in SECONDS_PER_UNIT or (cell[:1] + cell[-1:]) in ("()", "[]")
        for cell in row
    )
