"""Reads a point cloud from XYZ text. A scan has millions of rows, so numpy parses them."""

import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from overlay_common.text import FileName, read_text
from overlay_common.toml import show
from overlay_plan.errors import PlanError
from overlay_plan.line.model import Floats

CLOUD_BYTES_MAX = 200_000_000
METRES_PER = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_HEAD_LINES_MAX = 200
_HEAD_CHARACTERS_MAX = 2000
_NAMES = (
    ("x", "e", "east", "easting"),
    ("y", "n", "north", "northing"),
    ("z", "h", "height", "elevation", "elev", "altitude"),
)
# Turns, not swaps: a mirror image would bend to the wrong side.
_UPRIGHT = {"z": [0, 1, 2], "x": [1, 2, 0], "y": [2, 0, 1]}
# A spreadsheet's #REF!, #N/A or #### in any language, and then the next cell: not a comment.
_SPOILT = re.compile(
    r'#(?:[^\sa-z,;|"#]{2,14}[!?]|\w/\w|NV|#{3,}(?=[,;|\t"]))[\s,;|"]+[-+\u2212#.\d]'
)
_EXAMPLE = 'Write each point on a line of its own, such as "12.50 3.10 4.00".'


@dataclass(frozen=True, slots=True)
class _Layout:
    separator: str | None  # None: any run of spaces and tabs
    columns: tuple[int, ...] = (0, 1, 2)

    def cells(self, line: str) -> list[str]:
        return [cell.strip() for cell in self.plain(line).split(self.separator)]

    def plain(self, text: str) -> str:
        """With no quotes and no thousands separators, and with decimal points."""
        if not text.isascii():
            text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
        if self.separator == ",":
            # Only a number in quotes can hold a comma of its own.
            text = re.sub(r'"[^"\n]*"', lambda cell: _ungrouped(cell[0], spaces=True), text)
        else:
            text = _ungrouped(text, spaces=self.separator is not None)
        return text.replace('"', "")

    def has_numbers(self, line: str, least: int) -> bool:
        cells = self.cells(line)
        return len(cells) > max(self.columns) and least <= sum(
            _is_number(cells[column]) for column in self.columns
        )

    def parse(self, lines: Sequence[str]) -> Floats:
        plain = self.plain("\n".join(lines)).split("\n")
        if any(line.lstrip().startswith("#") for line in plain):  # numpy would pass over it
            raise ValueError
        return np.loadtxt(plain, delimiter=self.separator, usecols=self.columns, ndmin=2)


def load_cloud(path: FileName, *, up: str = "z", unit: str = "m") -> Floats:
    """Read a point cloud. The result has rows of three coordinates in metres, the last upward."""
    name = os.fspath(path)
    lines = read_text(path, bytes_max=CLOUD_BYTES_MAX, error=PlanError, lenient=True).split("\n")
    first, layout = _find_layout(lines[:_HEAD_LINES_MAX], name)
    start = first
    while start and layout.has_numbers(lines[start - 1], 2):  # a spoilt point, not a title
        start -= 1
    numbers = [n for n in range(start, len(lines)) if _may_be_a_point(lines[n])]
    try:
        points = layout.parse([lines[n] for n in numbers])
    except ValueError:
        bad = _first_bad(lines, numbers, layout)
        raise PlanError(
            f"{name}: line {bad + 1} is {show(lines[bad].strip())}, which is not a point like "
            f"that on line {first + 1}. Correct it or remove it."
        ) from None
    # Scanners write nan for a pulse that did not come back.
    points = points[np.isfinite(points).all(axis=1)]
    return points[:, _UPRIGHT[up]] * METRES_PER[unit]


def _ungrouped(text: str, *, spaces: bool) -> str:
    """Where a number has both marks, the last is the decimal one."""
    if "," in text and "." in text:
        text = re.sub(r",(?=\d{3}(?:,\d{3}){0,3}\.)|\.(?=\d{3}(?:\.\d{3}){0,3},)", "", text)
    if spaces and " " in text:
        text = re.sub(r"(?<=\d) (?=\d{3}\b)", "", text)
    return text.replace(",", ".")


def _may_be_a_point(line: str) -> bool:
    line = line.strip(' \t\xa0,;|"')
    return bool(_SPOILT.match(line) if line.startswith(("#", "//")) else line)


def _find_layout(head: list[str], name: str) -> tuple[int, _Layout]:
    """The index of the first point, and how to read it. Titles and counts above are passed over."""
    named: dict[str | None, tuple[int, ...]] = {}
    for index, whole in enumerate(head):
        line = whole[:_HEAD_CHARACTERS_MAX]
        # Spaces before commas, since "1,5 2,5 3,5" has decimal commas; but "1, 2, 3" has none.
        spaced = not re.search(r",\s|\s,", line)
        for separator in (";", "|", "\t", *[None] * spaced, ","):
            cells = _Layout(separator).cells(line.lstrip("#/ "))
            if columns := _named_columns(cells):
                named[separator] = columns
            if not _may_be_a_point(line):
                continue
            filled = tuple(column for column, cell in enumerate(cells) if cell)
            columns = named.get(separator) or filled[:3]
            if len(columns) == 3 and (layout := _Layout(separator, columns)).has_numbers(line, 3):
                return index, layout
    raise PlanError(
        f"{name}: no point in its first {_HEAD_LINES_MAX} lines. {_EXAMPLE} "
        "If x, y and z are not the first three columns, name them in a header."
    )


def _named_columns(cells: list[str]) -> tuple[int, ...]:
    # Split at spaces, "X (m) Y (m)" has cells that are only units.
    words = [re.split("[^a-z]", cell.lower())[0] for cell in cells if cell[:1] not in ("(", "[")]
    found = [next((words.index(name) for name in names if name in words), -1) for names in _NAMES]
    return () if -1 in found else tuple(found)


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _first_bad(lines: list[str], numbers: list[int], layout: _Layout) -> int:
    while len(numbers) > 1:
        half = len(numbers) // 2
        try:
            layout.parse([lines[n] for n in numbers[:half]])
            numbers = numbers[half:]
        except ValueError:
            numbers = numbers[:half]
    return numbers[0]
