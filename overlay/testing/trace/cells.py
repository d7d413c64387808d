"""The numbers in a column of a logged ride, each with its unit of time if it has one."""

import re
from collections.abc import Sequence

from overlay_common.table.numbers import GROUPED, parse_number

SECONDS_PER_UNIT = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "usec", "µs", "μs", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1e-9),
}
CELL_LENGTH_MAX = 64

QUANTITY = re.compile(r"[<>~]?\s*+(.*?[0-9])\s*([a-zµμ]*)", re.I)
WITH_THOUSANDS = {
    mark: re.compile(rf"{GROUPED[mark].pattern}(?:[.,]\d+)?", re.ASCII) for mark in GROUPED
}


def parse_quantities(cells: Sequence[str]) -> list[tuple[float, float | None] | None]:
    """Each cell's number, and the seconds in its unit if it has one."""
    matches = [QUANTITY.fullmatch(c) if len(c) <= CELL_LENGTH_MAX else None for c in cells]
    mark = _thousands_mark([match[1] for match in matches if match])
    quantities: list[tuple[float, float | None] | None] = []
    for match in matches:
        value = parse_number(match[1].replace(mark, "")) if match else None
        if match is None or value is None or match[2].lower() not in ("", *SECONDS_PER_UNIT):
            quantities.append(None)
        else:
            quantities.append((value, SECONDS_PER_UNIT.get(match[2].lower())))
    return quantities


def _thousands_mark(numbers: list[str]) -> str:
    """The mark that groups thousands in this column, or nothing.

    A cell such as 1,250 is taken for a late reply if most cells lack its mark, or if some have the
    other mark. Otherwise it is taken for a quick one, of 1.25.
    """
    for mark, other in (",.", ".,"):
        marked = [number for number in numbers if mark in number]
        if (
            marked
            and all(WITH_THOUSANDS[mark].fullmatch(number) for number in marked)
            and (2 * len(marked) <= len(numbers) or any(other in number for number in numbers))
        ):
            return mark
    return ""
