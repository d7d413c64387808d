"""The tables of a GTFS feed, streamed from a zip or a folder. Nothing is unpacked to disk.

partridge and gtfs-kit are not used, since their memory grows with the whole feed.
"""

import csv
import io
import os
import re
import zipfile
import zlib
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import IO

from overlay_common.table.cells import quote
from overlay_common.text import FileName, decode, encodings
from overlay_plan.errors import PlanError
from overlay_plan.progress import Progress

TABLE_BYTES_MAX = 4_000_000_000
PACKING_MAX = 200  # unpacked size over packed size; a timetable reaches about 20
PACKING_FREE_BYTES = 1_000_000
LINE_CHARS_MAX = 100_000
ROWS_KEPT_MAX = 2_000_000
FILES_MAX = 10_000
_TITLE_LINES_MAX = 10
_UNREADABLE = (OSError, EOFError, UnicodeError, NotImplementedError, zipfile.BadZipFile, zlib.error)


@contextmanager
def open_feed(path: FileName) -> Iterator[Feed]:
    source = os.fspath(path)
    if os.path.isdir(source):
        yield Feed(source, None, _files_under(source))
        return
    try:
        archive = zipfile.ZipFile(source)
    except _UNREADABLE as error:
        if isinstance(error, OSError) and not os.access(source, os.R_OK):
            raise PlanError(
                f"{source}: cannot be read: {error.strerror}. Check the name."
            ) from None
        raise PlanError(
            f"{source}: not a zip, or cut short. Give a GTFS feed's zip or its folder; "
            "a plain table goes with --timetable."
        ) from None
    with archive:
        yield Feed(source, archive, archive.namelist())


def _files_under(folder: str) -> list[str]:
    if any(name.lower() == "stop_times.txt" for name in next(os.walk(folder), ("", [], []))[2]):
        return os.listdir(folder)
    found = (Path(top, name) for top, _, names in os.walk(folder) for name in names)
    return [path.relative_to(folder).as_posix() for path in islice(found, FILES_MAX)]


class Feed:
    def __init__(self, source: str, archive: zipfile.ZipFile | None, names: list[str]) -> None:
        self.source = source
        self._archive = archive
        paths = {PurePosixPath(name.replace("\\", "/")): name for name in names}
        folders = {
            path.parent
            for path in paths
            if path.name.lower() == "stop_times.txt" and "__MACOSX" not in path.parts
        }
        if not folders:
            zips = any(path.suffix.lower() == ".zip" for path in paths)
            fix = "Give one of the zips in it." if zips else "Give a GTFS Schedule feed."
            raise PlanError(f"{source}: there is no stop_times.txt in it. {fix}")
        folder = min(folders, key=lambda path: len(path.parts))
        if len(peers := sorted(str(f) for f in folders if len(f.parts) == len(folder.parts))) > 1:
            raise PlanError(
                f"{source}: holds several feeds: {', '.join(map(quote, peers[:10]))}. "
                "Give the folder of one."
            )
        self._names = {p.name.lower(): name for p, name in paths.items() if p.parent == folder}

    def has(self, table: str) -> bool:
        return table in self._names

    def bad_cell(self, table: str, line: int, column: str, cell: str, problem: str) -> PlanError:
        return PlanError(f"{self.source}: {table}, line {line}, {column}: {quote(cell)} {problem}")

    def rows(
        self,
        table: str,
        columns: Sequence[str],
        optional: Sequence[str] = (),
        *,
        keys: Container[str] | None = None,
        needed: bool = True,
        progress: Progress | None = None,
    ) -> Iterator[tuple[int, list[str]]]:
        """Each row's line and cells. With `keys`, only rows whose first column is one of them."""
        place = f"{self.source}: {table}"
        if not self.has(table):
            if needed:
                raise PlanError(f"{place} is missing. Give the whole feed.")
            return
        try:
            file, size_bytes = self._open(table, place)
            with file:
                lines = _lines(file, size_bytes, place, progress)
                yield from _rows(lines, place, columns, optional, keys, needed)
        except _UNREADABLE as error:
            raise PlanError(f"{place} cannot be read: {error}. Fetch the feed again.") from None

    def _open(self, table: str, place: str) -> tuple[IO[bytes], int]:
        if not self._archive:
            path = Path(self.source, self._names[table])
            if not path.is_file():
                raise PlanError(f"{place} is not a file. Give the feed as it was published.")
            size_bytes = _checked_size(path.stat().st_size, place)
            return path.open("rb"), size_bytes
        # zipfile stops at the declared size, but bounds its memory only for these two methods.
        info = self._archive.getinfo(self._names[table])
        locked = info.flag_bits & 1
        if locked or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            how = "has a password" if locked else "is packed by an unusual method"
            raise PlanError(f"{place} {how}. Unpack the zip, and give the folder.")
        packed_bytes = min(info.compress_size, os.path.getsize(self.source))
        if info.file_size > max(PACKING_FREE_BYTES, PACKING_MAX * packed_bytes):
            raise PlanError(
                f"{place} unpacks to {info.file_size:,} bytes, more than the limit of "
                f"{PACKING_MAX} times its packed size. If you trust it, give it unpacked."
            )
        size_bytes = _checked_size(info.file_size, place)
        return self._archive.open(info), size_bytes


def _checked_size(size_bytes: int, place: str) -> int:
    if size_bytes > TABLE_BYTES_MAX:
        raise PlanError(
            f"{place} is larger than the limit of {TABLE_BYTES_MAX:,} bytes. "
            "Give the feed of one agency."
        )
    return size_bytes


def _lines(
    file: IO[bytes], size_bytes: int, place: str, progress: Progress | None
) -> Iterator[str]:
    encoding = encodings(file.read(4096))[0]
    file.seek(0)
    # Bytes that are not UTF-8 pass through, and `_mended` reads them in the cells that are kept.
    with io.TextIOWrapper(file, encoding, errors="surrogateescape") as text:
        number = 0
        while line := text.readline(LINE_CHARS_MAX):
            number += 1
            if len(line) == LINE_CHARS_MAX:
                raise PlanError(
                    f"{place}, line {number} is longer than the limit of {LINE_CHARS_MAX:,} "
                    "characters. Give the feed as it was published."
                )
            if progress and not number % 50_000:
                progress(file.tell() / size_bytes)
            yield line


def _rows(
    lines: Iterator[str],
    place: str,
    columns: Sequence[str],
    optional: Sequence[str],
    keys: Container[str] | None,
    needed: bool,
) -> Iterator[tuple[int, list[str]]]:
    top = [line.lstrip("\ufeff") for line in islice(lines, _TITLE_LINES_MAX)]
    if not needed and not "".join(top).strip():
        return
    above, separator, header = _find_header(top, place, columns)
    key, *_ = indices = [header.index(c) if c in header else -1 for c in (*columns, *optional)]
    reader = csv.reader(chain(top[above:], lines), delimiter=separator, skipinitialspace=True)
    last, kept = above, 0
    try:
        for row in reader:
            number, last = last + 1, above + reader.line_num
            if last > number and any(cell.count(separator) >= len(header) for cell in row):
                raise csv.Error("a quoted cell runs on over the rows below")
            name = row[key].strip() if key < len(row) else ""
            if not name.isascii():
                name = _mended(name, place)
            if not name.strip("\x1a") or name == columns[0] or not (keys is None or name in keys):
                continue
            if (kept := kept + 1) > ROWS_KEPT_MAX:
                raise PlanError(
                    f"{place} has more than the limit of {ROWS_KEPT_MAX:,} rows for these routes. "
                    "Give fewer routes, or a feed of a shorter period."
                )
            cells = [row[index].strip() if 0 <= index < len(row) else "" for index in indices]
            yield number, [cell if cell.isascii() else _mended(cell, place) for cell in cells]
    except csv.Error as error:
        raise PlanError(f"{place}, near line {last}: {error}. Check its quotation marks.") from None


def _mended(cell: str, place: str) -> str:
    return decode(
        cell.encode("utf-8", "surrogateescape"), place, error=PlanError, lenient=True
    ).strip()


def _find_header(top: list[str], place: str, columns: Sequence[str]) -> tuple[int, str, list[str]]:
    """The header's line from 1, its separator and its names."""
    missing = list(columns)
    for number, line in enumerate(top, 1):
        separator = max(",;\t|", key=line.count)
        header = ["_".join(re.findall(r"[a-z0-9]+", c.lower())) for c in line.split(separator)]
        if not (lacking := [name for name in columns if name not in header]):
            return number, separator, header
        missing = min(missing, lacking, key=len)
    raise PlanError(f"{place} has no column {', '.join(missing)}. GTFS needs it in the first line.")
