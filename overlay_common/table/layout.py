"""Where the table is in a spreadsheet's text: its separator, its header and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise, zip_longest

from overlay_common.table.cells import NO_SIGNAL_WORDS, NO_VALUE, is_value, parse_quantity, tidy
from overlay_common.text import Refuse

# On a tie the earlier one wins, since a comma may be a decimal mark and a space may be anywhere.
SEPARATORS = "\t;|, "
ONE_COLUMN = "\x1f"  # a separator that no file has
SAMPLE_ROWS = 200
COLUMNS_MAX = 1000

Row = tuple[int, list[str]]  # the number of its first line, and its cells

_RULE = re.compile(r"(?=.*[-=_]{3})[-=:+_| ]+")
_UNITS = re.compile(r"[(\[].*[)\]]|[ck]?m|mm|ft|feet|yd|mi|met(?:er|re)s|db[mi]?|m?s|%|-|", re.I)
# A spreadsheet's error, a name such as #12, or a column called #.
_HASHED_CELL = re.compile(r'"?#(?:N/?[AV]|[A-Z/0]+[!?]|\d+"?[,;\t]|"?[,;\t])')
_SUMMARY = re.compile(
    r"(?:grand )?(?:total|sum|summe|gesamt|average|avg|mean|median|mittel(?:wert)?|moyenne|count"
    r"|min|max|minimum|maximum|std|stdev)\b",
    re.I,
)


def is_comment(line: str) -> bool:
    return line.startswith(("#", '"#', "//")) and not _HASHED_CELL.match(line)


def split_rows(lines: list[str], separator: str, refuse: Refuse | None = None) -> Iterator[Row]:
    """The rows that hold anything, without comments and rules."""
    kept = (
        ""
        if is_comment(line) or _RULE.fullmatch(line)
        else (line.replace("\t", " ") if separator == " " else line)
        for line in lines
    )
    rows = read_rows(kept, separator, refuse, strict_quotes=False)
    return ((number, cells) for number, cells in rows if any(cells))


def read_rows(
    lines: Iterable[str],
    separator: str,
    refuse: Refuse | None = None,
    *,
    strict_quotes: bool,
    start: int = 1,
) -> Iterator[Row]:
    """Every row, also the empty ones. `start` is the number of the first line.

    With `strict_quotes`, any misplaced quotation mark is an error. Otherwise only one that hides
    rows of data is. Without `refuse`, an error just ends the rows, which suits a sample.
    """
    ended = ((line.strip() if separator == " " else line) + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict_quotes)
    number = start
    try:
        for row in reader:
            following = start + reader.line_num
            spans_lines = following > number + 1
            if refuse and not strict_quotes and spans_lines and _swallows_rows(row, separator):
                raise csv.Error("a quoted cell runs on over the rows below")
            yield number, [cell.strip() for cell in row]
            number = following
    except csv.Error as error:
        if refuse:
            refuse(f"line {number}: {error}. Check its quotation marks.")


def _swallows_rows(row: list[str], separator: str) -> bool:
    inner = (line.split(separator) for cell in row for line in cell.split("\n")[1:])
    return any(sum(map(is_value, cells)) > 1 for cells in inner)


def find_separator(lines: list[str]) -> str:
    sample = list(islice((line for line in lines if line and not is_comment(line)), SAMPLE_ROWS))
    counted = [line for line in sample if re.search(r"\d", line)] or sample
    shares = {}
    for separator in SEPARATORS:
        rows = [cells[:COLUMNS_MAX] for _, cells in split_rows(counted, separator)]
        split = sum(len(cells) > 1 and any(map(is_value, cells)) for cells in rows)
        shares[separator] = split / max(len(rows), 1)
    best = next((s for s in SEPARATORS if shares[s] > 0.5), max(shares, key=shares.__getitem__))
    whole = [line.strip() for line in counted if parse_quantity(line.strip())]
    if 2 * len(whole) > len(counted) and not (best == "," and _comma_separates(sample, whole)):
        spaced = best == " " and all(re.fullmatch(r"\d+ \d+", line) for line in whole)
        return best if spaced else ONE_COLUMN
    if not shares[best]:  # words only
        return max(ONE_COLUMN + SEPARATORS[:-1], key=lambda s: sum(s in line for line in sample))
    return best


def _comma_separates(sample: list[str], numbers: list[str]) -> bool:
    """Is 12,5 two cells? Yes under a header of two, or where the 12 or the 5 counts upward."""
    above = sample[: [line.strip() for line in sample].index(numbers[0])]
    if not all("," in line for line in numbers):
        return False
    if above and ("," in above[-1] or len(numbers) < 10):
        return "," in above[-1]
    halves = zip(*(map(parse_quantity, line.split(",", 1)) for line in numbers), strict=True)
    return any(all(a and b and a.value < b.value for a, b in pairwise(half)) for half in halves)


def find_header(rows: list[Row], lines: list[str], separator: str) -> tuple[list[str], int]:
    """The header, which is empty if there is none, and the index of the first row of data."""
    sample = [cells[:COLUMNS_MAX] for _, cells in rows[:SAMPLE_ROWS]]
    body = sample[len(sample) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    numeric = [
        index
        for index, column in enumerate(zip_longest(*body, fillvalue=""))
        if 2 * sum(map(is_value, column)) > sum(not NO_VALUE.fullmatch(cell) for cell in column)
    ]
    if not numeric:
        start = next((i for i, cells in enumerate(sample) if len(cells) >= width), 0)
        return sample[start], start + 1

    def is_data(cells: list[str]) -> bool:
        # Names of columns may be numbers, and readings may be words, but the first one tells.
        own = [cells[index] for index in numeric if index < len(cells)]
        lead = next((cell for cell in own if not NO_VALUE.fullmatch(cell)), "")
        return is_value(lead)

    def filled(cells: list[str]) -> int:
        return sum(map(bool, cells))

    data = [is_data(cells) for cells in sample]
    start = data.index(True)
    # Above the header may stand pairs such as "Frequency;2440": look for a fuller one below them.
    for index in range(start + 1, min(len(sample) // 2 + 1, len(sample) - 1, 30)):
        cells = sample[index]
        named = filled(cells) >= max(len(numeric), min(width, 2)) and not any(map(is_value, cells))
        titles = all(
            not all(map(is_value, filter(None, c))) or filled(c) == 1 for c in sample[:index]
        )
        if named and titles and data[index + 1] and cells not in sample[:index]:
            start = index + 1
    # A first reading with a slip in it is no header: it is refused later, with its line.
    while start and _is_slip(sample[:start], numeric):
        start -= 1
    if not start:
        return _commented_header(lines[: rows[0][0] - 1], separator, width), 0
    header = sample[start - 1]
    if (
        start > 1
        and 2 * sum(bool(cell and _UNITS.fullmatch(cell)) for cell in header) > filled(header)
        and filled(sample[start - 2]) >= filled(header)
    ):
        pairs = zip_longest(sample[start - 2], (u.strip("()[]-") for u in header), fillvalue="")
        return [f"{name} ({unit})" if unit else name for name, unit in pairs], start
    if separator == " " and len(header) != width:
        header = _spaced_header(lines[rows[start - 1][0] - 1], width)
    is_title = width > 1 and filled(header) == 1 and len(numeric) > 1 and bool(header[0])
    return [] if is_title else header, start


def _is_slip(rows: list[list[str]], numeric: list[int]) -> bool:
    """Is the last of these rows a reading, though it does not start with a value?"""
    *above, last = ([cells[i] if i < len(cells) else "" for i in numeric] for cells in rows)
    if any(quantity and quantity.value < 0 for quantity in map(parse_quantity, last)):
        return True
    blank = all(NO_VALUE.fullmatch(cell) or tidy(cell) in NO_SIGNAL_WORDS for cell in last)
    headed = any(all(cells) and not any(map(is_value, cells)) for cells in above)
    return headed and (blank or any(map(is_value, last)))


def _commented_header(above: list[str], separator: str, width: int) -> list[str]:
    """As numpy and gnuplot write it: "# distance rss"."""
    last = next((line for line in reversed(above) if line.strip()), "").lstrip("#/ ")
    cells = next(split_rows([last], separator), (0, []))[1]
    if separator == " " and len(cells) != width:
        cells = _spaced_header(last, width)
    return cells if len(cells) == width else []


def _spaced_header(line: str, width: int) -> list[str]:
    """Names may hold spaces, where wider gaps or units in brackets show their ends."""
    for gap in (r"\s{2,}|\t", r"(?<=[)\]])\s+", r"\s+(?![(\[])"):
        if len(cells := re.split(gap, line.strip())) == width:
            return cells
    return line.split()


def is_footer(cells: list[str], first: list[str]) -> bool:
    """A total or a remark, in words where the first row of data has a value or nothing."""
    index, lead = next((i, cell) for i, cell in enumerate(cells) if cell)
    if is_value(lead) or NO_VALUE.fullmatch(lead) or len(first) == 1:
        return False
    remark = sum(map(bool, cells)) == 1 or not any(map(is_value, cells))
    displaced = index >= len(first) or not first[index] or is_value(first[index])
    summary = _SUMMARY.fullmatch(lead.rstrip(":")) or (displaced and _SUMMARY.match(lead))
    return bool(summary) or (remark and (displaced or sum(map(bool, cells)) == 1))
