"""The header of a plain timetable: its words, its positions, and its several rows."""

import csv
import io
import re
from itertools import islice, zip_longest

from overlay_common.table import layout
from overlay_common.table.cells import METRES_PER_UNIT, tidy, words_of
from overlay_plan.timetable.runs import parse_clock

KM_PER_UNIT = {unit: metres / 1000 for unit, metres in METRES_PER_UNIT.items()}
_UNIT = r"(km|mi|miles?|m)"
_NUMBER = r"(\d+\+\d{3}|-?\d+(?:[.,]\d+)?)"  # 25+900 is km 25.9
_POSITIONS = (
    re.compile(rf"(?<![\w.,]){_NUMBER}[ _]?{_UNIT}(?![^\W_])", re.I),
    re.compile(rf"(?<![^\W_])(?=km|mi){_UNIT}[ _.:=]*{_NUMBER}", re.I),
)
TRAIN = {"train", "trip", "run", "service", "zug"}
POSITION = {"km", "position", "distance", "chainage", "kilometre", "kilometer", "mile", "miles"}
STATION = {"station", "stop", "place", "location"}
ARRIVAL = {"arr", "arrival", "arrive", "arrives", "an", "ankunft"}
DEPARTURE = {"dep", "departure", "depart", "departs", "ab", "abfahrt"}
_KIND = re.compile(rf"(?<![^\W_])(?:{'|'.join(ARRIVAL | DEPARTURE)})\W*$", re.I)


def with_one_header(text: str) -> str:
    """Station, km and "arr" may stand in rows of their own. Join them; no line changes number."""
    *lines, rest = text.split("\n", layout.SAMPLE_ROWS) if "\n" in text else (text, "")
    separator = layout.find_separator([line[:10_000] for line in lines])
    rows = list(islice(layout.split_rows(lines, separator), 30))
    timed = [
        (not any(":" in cell for cell in times), index)  # 40.25 may be a km, unlike 4:25
        for index, (_, cells) in enumerate(rows)
        if (times := [cell for cell in cells if parse_clock(cell) is not None])
        and tidy(cells[0]) not in POSITION
    ]
    above = rows[: min(timed)[1]] if timed else []
    for index, (_, cells) in enumerate(above):
        if _heads_columns_of_trains(cells):
            return text
        if sum(bool(position_in(cell)) for cell in cells) > 1:  # so no bare number below is a km
            above = above[: min(row for _, row in timed if row > index)]
            break
    heads = [row for row in above[-3:] if sum(map(bool, row[1][1:])) > 1]
    joined: list[list[str]] = []
    for _, cells in heads:
        unit = next((word for word in words_of(cells[0]) if word in KM_PER_UNIT), "km")
        joined.append([f"{c} {unit}" if re.fullmatch(_NUMBER, c) else c for c in cells])
    for cells in joined:  # a merged cell is saved as its first column only
        if any(map(position_in, cells)):
            kinds = [" ".join(filter(None, column)) for column in zip_longest(*joined)]
            cells += [""] * (len(kinds) - len(cells))
            for index in range(1, len(cells)):
                if not cells[index] and _KIND.fullmatch(kinds[index]):
                    cells[index] = cells[index - 1]
    header = [" ".join(filter(None, column)) for column in zip_longest(*joined)]
    if sum(bool(position_in(name)) for name in header) < 2 or separator == " ":
        return text
    line = io.StringIO()
    csv.writer(line, delimiter=separator, lineterminator="").writerow(
        " ".join(name.split()) for name in header
    )
    start = rows[len(above)][0] - 1
    return "\n".join([*[""] * (start - 1), line.getvalue(), *lines[start:], rest])


def _heads_columns_of_trains(cells: list[str]) -> bool:
    """As station,km,101,102 does. A row of km, such as km,0,22, starts with that word alone."""
    words = [set(words_of(cell)) for cell in cells if not position_in(cell)]
    places = [
        n for n, own in enumerate(words) if own & POSITION and own <= {*POSITION, *KM_PER_UNIT}
    ]
    return len(places) == 1 and (places[0] > 0 or any(own & STATION for own in words[1:]))


def is_ambiguous(name: str, separator: str) -> bool:
    """Pier 1 200 km, and 1,200 km among commas, may or may not group thousands."""
    grouped = re.search(
        rf"(?<![\w.,])\d{{1,3}} \d{{3}} ?{_UNIT}\b|km \d{{1,3}} \d{{3}}\b", name, re.I
    )
    commas = re.search(r"[1-9]\d{0,8},\d{3} ?(km|mi)|(km|miles?|mi)\W*[1-9]\d*,\d{3}\b", name, re.I)
    return bool(grouped or (commas and separator == ","))


def position_in(name: str) -> tuple[float, str] | None:
    """The km in a column's name, and the station's name that is left."""
    for pattern in _POSITIONS:
        if match := pattern.search(name):
            number, unit = sorted(match.groups(), key=str.isalpha)
            rest = _KIND.sub("", f"{name[: match.start()]} {name[match.end() :]}")
            rest = " ".join(re.sub(r"[(\[] *[)\]]", "", rest).split()).strip(" _,;:@-/")
            value = float(re.sub("[,+]", ".", number))
            # Nobody places a station to the millimetre: 9,500 m groups thousands.
            in_km = "+" in number or (unit.lower() == "m" and re.search(r"[.,]\d{3}$", number))
            return value * (1 if in_km else KM_PER_UNIT[unit.lower()]), rest
    return None
