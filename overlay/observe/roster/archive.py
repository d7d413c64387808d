"""Keeps the roster's history on a disk that may fail. Every call blocks, and none raises."""

import itertools
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from overlay.observe.roster.queries import Query, answer
from overlay.observe.roster.records import Changes, Memory, Spell
from overlay.observe.roster.store import Moment, NotOurs, Store, check_header
from overlay_common.toml import show

MEMORY_BYTES_MAX = 4_000_000
# The reasons of its alarms.
DAMAGED = "roster-damaged"
REFUSED = "roster-refused"
UNWRITABLE = "roster-unwritable"
# SQLite's message quotes a damaged schema, and Python may then fail to decode that message.
_FAILURES = sqlite3.Error, OSError, UnicodeDecodeError


def inspect_roster(file: str) -> Iterator[str]:
    """Yield warnings for `overlay check`, without making or changing the file."""
    path = Path(file)
    try:
        check_header(path)
    except NotOurs as problem:
        yield _describe(path, str(problem))
    except FileNotFoundError:
        if not path.parent.is_dir():
            yield _describe(
                path, "cannot be made: its folder does not exist. Make that, unless systemd will."
            )
    except OSError as error:
        yield _describe(path, f"cannot be read by this user: {error.strerror}.")


def _describe(file: Path, problem: str) -> str:
    return f"file in [roster], {show(str(file))}, {problem}"


class Archive:
    """While no file is open, the history is kept in memory, and written to the file once it is."""

    def __init__(self, file: str | None, node: str, bytes_max: int) -> None:
        self._file = Path(file).absolute() if file else None
        self._node, self._bytes_max = node, bytes_max
        # A call that was abandoned may still be running.
        self._lock = threading.Lock()
        self._disk: Store | None = None
        self._memory: Store | None = None
        self._unsaved = Changes()
        # What went wrong, by the reason of its alarm. It is replaced whole, so any thread may read.
        self.problems: dict[str, str] = {}
        # Where the engine's clock lies on the file's line of time, once that is known.
        self.offset_s: float | None = None

    @property
    def needs_opening(self) -> bool:
        return self._file is not None and self._disk is None

    def open(self, started: Moment) -> Memory | None:
        """Try to open the file. Return what the last run has left in it, the first time."""
        with self._lock:
            for _ in range(2):  # a damaged file is set aside, and a new one is made
                try:
                    return self._open(started)
                except NotOurs as problem:
                    self._report(REFUSED, str(problem))
                    break
                except _FAILURES as error:
                    if not self._on_error(error):
                        break
            return None

    def save(self, changes: Changes, alive: Moment | None, stopped: bool = False) -> int:
        """Return how many changes had to be dropped, because too many wait for the disk."""
        with self._lock:
            if self._disk is None:
                self._in_memory().write(changes, None)
            if self._file is None:
                return 0
            dropped = self._unsaved.absorb(changes)
            if self._disk is not None:
                try:
                    self._disk.write(self._unsaved, alive, stopped=stopped)
                except _FAILURES as error:
                    self._on_error(error)
                else:
                    self._unsaved = Changes()
                    self._report(UNWRITABLE, None)
            return dropped

    def ask(self, query: Query, present: list[Spell], now_s: float) -> bytes | None:
        """The answer as JSON, or None if the file cannot be read."""
        with self._lock:
            try:
                store = self._disk or self._in_memory()
                return msgspec.json.encode(answer(store, query, present, now_s))
            except sqlite3.Error as error:
                self._on_error(error)
            except (ValueError, TypeError) as error:
                self._on_error(sqlite3.DataError(f"a row cannot be read: {error}"))
            return None

    def close(self) -> None:
        with self._lock:
            for store in filter(None, (self._disk, self._memory)):
                store.close()
            self._disk = self._memory = self._file = None

    def _open(self, started: Moment) -> Memory | None:
        self._disk = disk = Store(self._file, self._node, self._bytes_max)
        memory = None
        if self.offset_s is None:
            try:
                memory = disk.recall(started)
            except sqlite3.Error:
                self._close_disk()
                raise
            self.offset_s = disk.offset_s
        disk.offset_s = self.offset_s
        self._report(REFUSED, None)
        if self._memory is not None:
            self._memory.close()
            self._memory = None
        return memory

    def _in_memory(self) -> Store:
        if self._memory is None:
            self._memory = Store(None, self._node, MEMORY_BYTES_MAX)
        return self._memory

    def _on_error(self, error: Exception) -> bool:
        """Return whether the file was damaged, and has been set aside."""
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        damaged = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
        if damaged or isinstance(error, sqlite3.DataError | UnicodeDecodeError):
            try:
                self._report(DAMAGED, f"was damaged ({error}). It is kept as {self._set_aside()}.")
                return True
            except OSError as failure:
                error = failure
        elif code == sqlite3.SQLITE_READONLY and self._disk is not None:
            self._reconnect()
        reason = error.strerror if isinstance(error, OSError) else error
        self._report(UNWRITABLE, f"cannot be written: {reason}. The node keeps trying.")
        return False

    def _reconnect(self) -> None:
        """A connection stays read-only after the file is writable again, or has been replaced."""
        with suppress(NotOurs, *_FAILURES):
            fresh = Store(self._file, self._node, self._bytes_max)
            self._close_disk()
            self._disk, fresh.offset_s = fresh, self.offset_s or 0.0

    def _set_aside(self) -> str:
        assert self._file is not None
        self._close_disk()
        names = (Path(f"{self._file}.damaged-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        with suppress(FileNotFoundError):
            Path(f"{self._file}-journal").rename(f"{aside}-journal")
        self._file.rename(aside)
        return aside.name

    def _close_disk(self) -> None:
        if self._disk is not None:
            self._disk.close()
            self._disk = None

    def _report(self, reason: str, problem: str | None) -> None:
        problems = {key: text for key, text in self.problems.items() if key != reason}
        if problem is not None and self._file is not None:
            problems[reason] = _describe(self._file, problem)
        self.problems = problems
