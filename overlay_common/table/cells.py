"""What one cell of a spreadsheet says: a number with its unit, a chainage, or words."""

import re
import unicodedata
from functools import lru_cache

from overlay_common.table.numbers import GROUPED, Quantity, last_mark, with_decimal_point

CELL_CHARS_MAX = 60  # of a number
FOOT_M = 0.3048
METRES_PER_UNIT = {
    name: metres
    for metres, names in {
        0.001: "mm",
        0.01: "cm",
        1.0: "m meter meters metre metres metri metros",
        1000.0: "km kilometer kilometers kilometre kilometres",
        0.0254: 'inch inches "',
        FOOT_M: "ft feet foot '",
        3 * FOOT_M: "yd yds yard yards",
        66 * FOOT_M: "ch chains",
        5280 * FOOT_M: "mi mile miles",
    }.items()
    for name in names.split()
}
NO_VALUE = re.compile(r"[-?.*/]*|n\.?/?a\.?|#n/?[av]|#nv|nan|null|nil|missing|no data|k\.a\.", re.I)
NO_SIGNAL_WORDS = (
    *("not heard", "unheard", "no signal", "no coverage", "out of range", "not detected"),
    *("none", "lost", "x", "nd", "n/d", "-inf", "-infinity", "-\u221e", "kein signal"),
)

_SIGNS = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | {"\u2019": "'"})
_QUANTITY = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?|[.,]?\d[\d.,]*)"
    r"(?P<power>e[-+]?\d{1,3})?(?P<minus>-?) ?(?P<unit>[^\W\d_]{1,10}|[%'\"])?\.?"
)
_CHAINAGE = re.compile(r"(?:[a-z]{1,3}\.? ?)?(\d+) ?\+ ?(\d{2,3})([.,]\d+)?")
_MILES_AND_CHAINS = re.compile(r"(\d+) ?mi? ?(\d+(?:\.\d+)?) ?ch")
_CLOCK_OR_DATE = re.compile(r"\d{1,3}:\d\d(?::\d\d)?(?![:\w]{2})|\d{1,4}[-/.]\d\d?[-/.]\d{2,4}")


def tidy(cell: str) -> str:
    """Lower case, with plain digits, spaces and minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
        cell = "".join(char for char in cell if unicodedata.category(char) != "Cf")
    if cell.startswith('="'):  # how a spreadsheet is told to leave a cell alone
        cell = cell[2:].removesuffix('"')
    return cell.strip().lower().removeprefix("'")


@lru_cache(maxsize=1 << 16)
def parse_quantity(cell: str) -> Quantity | None:
    if len(cell) > CELL_CHARS_MAX:
        return None
    text = tidy(cell)
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    if not (match := _QUANTITY.fullmatch(text)):
        return _parse_chainage(text)
    digits = match["digits"].replace(" ", "").replace("'", "")
    mark = last_mark(digits)
    if mark and digits.count(mark) > 1:
        if not GROUPED[mark].fullmatch(digits):
            return None
        digits, mark = digits.replace(mark, ""), ""
    whole = digits.partition(mark or ".")[0]
    other = "," if mark == "." else "."
    if other in whole and not GROUPED[other].fullmatch(whole):
        return None
    sign = match["minus"] or match["sign"]
    value = float(f"{sign}{with_decimal_point(digits)}{match['power'] or ''}")
    ambiguous = bool(mark and not match["power"] and GROUPED[mark].fullmatch(match["digits"]))
    return Quantity(value, match["unit"] or "", mark, ambiguous)


def _parse_chainage(text: str) -> Quantity | None:
    if match := _CHAINAGE.fullmatch(text):
        value = float(match[1] + match[2] + (match[3] or "").replace(",", "."))
        # 12+345 counts kilometres and metres; 12+34 counts American stations and feet.
        return Quantity(value, "m" if len(match[2]) == 3 else "ft")
    if match := _MILES_AND_CHAINS.fullmatch(text):
        return Quantity(80 * float(match[1]) + float(match[2]), "ch")
    return None


def is_value(cell: str) -> bool:
    """A number, a time or a date: what rows of data have, and titles and headers lack."""
    return parse_quantity(cell) is not None or _CLOCK_OR_DATE.match(cell) is not None


def words_of(name: str) -> list[str]:
    """The words rx, level and dbm for "RxLevel_dBm". Accents are dropped."""
    name = re.sub(r"(?i)dbm", " dbm ", name)
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+|%", plain.lower())


def quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")
