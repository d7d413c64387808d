"""Decimal points, decimal commas and grouped thousands, in one number and in a column of them."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

# Digits in groups of three, by the mark that stands between the groups.
GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
AMBIGUITY_FIX = (
    "Save the column without separators of thousands, "
    "or with a number of decimals other than three."
)

_NUMBER = re.compile(r"[-+]?(?:[0-9]{1,20}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?")
_DIGIT_GAPS = re.compile("(?<=[0-9])[ '\u00a0\u202f\u2019](?=[0-9]{3}(?![0-9]))")


class Quantity(NamedTuple):
    value: float
    unit: str = ""
    mark: str = ""  # the decimal mark, if it has one
    ambiguous: bool = False  # as 1,250 is: the mark may be there to group thousands


class Ambiguity(NamedTuple):
    """What a mark most likely means in a column's cells such as 1,250."""

    mark: str
    cell: str  # the first such cell
    groups_thousands: bool
    is_settled: bool  # by the rest of the table; if not, `groups_thousands` is a guess


def last_mark(digits: str) -> str:
    """The point or the comma, whichever comes last. Only that one can be the decimal mark."""
    return max(("", ".", ","), key=lambda mark: digits.rfind(mark) if mark else -1)


def with_decimal_point(digits: str) -> str:
    """Turn the last kind of mark into a point, and drop the other kind."""
    if last_mark(digits) == ",":
        return digits.replace(".", "").replace(",", ".")
    return digits.replace(",", "")


def parse_number(text: str) -> float | None:
    """A bare number. With no column to judge by, a single point or comma is a decimal mark."""
    text = with_decimal_point(_DIGIT_GAPS.sub("", text).replace("\u2212", "-"))
    return float(text) if _NUMBER.fullmatch(text) else None


def find_ambiguities(
    column: Mapping[str, Quantity | None], table: Iterable[Quantity | None], separator: str
) -> list[Ambiguity]:
    """Judge each mark that is ambiguous in `column`, which maps its cells to their quantities.

    The evidence, from strongest to weakest, is the column's other numbers, a sample of the whole
    `table`, and the separator of its cells.
    """
    found = {cell: quantity for cell, quantity in column.items() if quantity}
    first_cells = {q.mark: cell for cell, q in reversed(found.items()) if q.ambiguous}
    if not first_cells:
        return []
    decimal = _decimal_marks(found.values()) or _decimal_marks(table)
    # Beside a number such as 950, 1.000 looks like a thousand.
    hundreds = any(not q.mark and abs(q.value) >= 100 for q in found.values())
    ambiguities = []
    for mark, cell in first_cells.items():
        if decimal:
            groups, settled = mark not in decimal, len(decimal) == 1
        elif separator == ",":  # whoever separates cells with commas writes decimal points
            groups, settled = mark == ",", mark == "." or hundreds
        else:
            groups, settled = False, not hundreds and (mark == "." or separator == ";")
        ambiguities.append(Ambiguity(mark, cell, groups, settled))
    return ambiguities


def _decimal_marks(quantities: Iterable[Quantity | None]) -> set[str]:
    return {q.mark for q in quantities if q and q.mark and not q.ambiguous}
