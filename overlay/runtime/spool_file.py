"""A spool's SQLite file. Only a worker thread touches it, so that no poll waits for a disk."""

import itertools
import os
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from overlay.config import Config
from overlay.config.errors import fail
from overlay.observe.log import log_warning
from overlay_common.toml import show

APPLICATION_ID = int.from_bytes(b"ROsp")
SCHEMA_VERSION = 1
_APPLICATION_ID_AT = 68  # the offset in SQLite's file header
# This is long enough for a process that was just killed to release the file's lock.
LOCK_WAIT_S = 1.0
JOURNAL_BYTES_MAX = 1 << 20
_SECTOR_BYTES = 512
_SQLITE_MAGIC = b"SQLite format 3\0"
_UNRECOGNISED = (
    "has a damaged header, or is not a spool. It is left as it is. "
    "If it is this node's, move it away, and the node will make a new one."
)
_NO_SPOOL = "is not a spool. Name another file."
_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {SCHEMA_VERSION}",
    "CREATE TABLE owner (name TEXT NOT NULL, authority BLOB NOT NULL)",
    # Each row has a checksum, because SQLite checks the structure of its pages but not their data.
    "CREATE TABLE items (key BLOB PRIMARY KEY, value BLOB NOT NULL, crc INTEGER NOT NULL)",
)


class DiskError(Exception):
    """The spool cannot be opened now, for a reason that may pass."""


class _Damaged(sqlite3.DatabaseError):
    sqlite_errorcode = sqlite3.SQLITE_CORRUPT


def inspect_spool(source: str, file: str) -> Iterator[str]:
    """Yield warnings for `overlay check`, without locking, creating or repairing the file."""
    path = Path(file)
    try:
        if path.is_dir() or (path.stat().st_size and not _has_spool_id(path)):
            if path.is_dir() or not _may_have_lost_its_header(path):
                fail(source, _describe(path, _NO_SPOOL))
            yield _describe(path, _UNRECOGNISED)
    except OSError as error:
        if not isinstance(error, FileNotFoundError):
            yield _describe(path, f"cannot be read by this user: {error.strerror}.")
        elif not path.parent.is_dir():
            yield _describe(
                path, "cannot be made: its folder does not exist. Make that, unless systemd will."
            )


def _has_spool_id(path: Path) -> bool:
    """Whether the file's header has a spool's application id."""
    with path.open("rb") as stream:
        stream.seek(_APPLICATION_ID_AT)
        return int.from_bytes(stream.read(4)) == APPLICATION_ID


def _may_have_lost_its_header(path: Path) -> bool:
    """Whether a file without a spool's id could be a spool whose first sector was damaged."""
    with path.open("rb") as stream:
        sector = stream.read(_SECTOR_BYTES)
    if sector.startswith(_SQLITE_MAGIC):
        return len(sector) < _SECTOR_BYTES  # a whole header shows another program's database
    return not any(sector) or path.stat().st_size % _SECTOR_BYTES == 0


def _describe(path: Path, problem: str) -> str:
    return f"file in [spool], {show(str(path))}, {problem}"


class SpoolFile:
    """Opens the file, reads it into `rows`, and holds its lock until `close`.

    `damaged` says whether any stored data was lost. Raises ConfigError if the file is plainly not
    this node's to use, and DiskError if it cannot be used for any other reason.
    """

    def __init__(self, config: Config, file: str) -> None:
        self._config = config
        self._file = Path(file).absolute()
        self._name = config.identity.member.name
        self._failing = False
        self.rows: dict[bytes, bytes] = {}
        self.damaged = False
        try:
            if self._file.is_dir():
                self._fail("cannot be used: it is a folder. Name a file.")
            try:
                self._open()
            except sqlite3.DatabaseError as error:
                if _result_code(error) not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                    raise
                self._set_aside()
                self._open()
        except (sqlite3.Error, OSError) as error:
            if _result_code(error) == sqlite3.SQLITE_BUSY:
                self._fail("is in use. Stop the other program, or give each node its own file.")
            reason = error.strerror if isinstance(error, OSError) else error
            raise DiskError(f"The file cannot be used: {reason}.") from error

    def write(self, changes: Mapping[bytes, bytes | None]) -> bool:
        """Apply the changes in one transaction. A value of None deletes its key.

        Returns True if they would now survive a power cut, and False if none was applied.
        """
        rows = [(k, v, zlib.crc32(k + v)) for k, v in changes.items() if v is not None]
        gone = [(key,) for key, value in changes.items() if value is None]
        try:
            self._db.execute("BEGIN IMMEDIATE")
            self._db.executemany("DELETE FROM items WHERE key = ?", gone)
            self._db.executemany("REPLACE INTO items VALUES (?, ?, ?)", rows)
            self._db.commit()
        except sqlite3.Error as error:
            with suppress(sqlite3.Error):
                self._db.rollback()
            if not self._failing:
                log_warning(self._name, "spool_unwritable", file=str(self._file), error=str(error))
            self._failing = True
        else:
            self._failing = False
        return not self._failing

    def close(self) -> None:
        self._db.close()

    def _open(self) -> None:
        # The file is private, because this node's own messages are stored unencrypted.
        with suppress(FileExistsError):
            os.close(os.open(self._file, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        self._db = db = sqlite3.connect(
            self._file, timeout=LOCK_WAIT_S, isolation_level=None, check_same_thread=False
        )
        try:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            db.execute("PRAGMA synchronous = FULL")
            db.execute("BEGIN EXCLUSIVE")
            self._check_owner()
            # SQLite opens a file read-only if it must, and says so only at the first write.
            db.execute("DELETE FROM items WHERE 0")
            self._read()
            db.commit()
            db.execute("PRAGMA journal_mode = WAL")
            db.execute(f"PRAGMA journal_size_limit = {JOURNAL_BYTES_MAX}")
        except UnicodeDecodeError:  # SQLite's message quotes a damaged schema
            db.close()
            raise _Damaged from None
        except BaseException:
            db.close()
            raise

    def _check_owner(self) -> None:
        """Set up an empty database, or check that an existing one is ours and is intact."""
        db, owner = self._db, (self._name, self._config.identity.authority.public_key)
        (application,) = db.execute("PRAGMA application_id").fetchone()
        if not application and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
            for statement in _SCHEMA:
                db.execute(statement)
            db.execute("INSERT INTO owner VALUES (?, ?)", owner)
        elif application != APPLICATION_ID:
            self._fail(_NO_SPOOL)
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version != SCHEMA_VERSION:
            self._fail(
                f"has version {version}, but this release reads version {SCHEMA_VERSION}. "
                "Upgrade railoverlay, or name another file."
            )
        if db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise _Damaged
        # The fleet may change its authority, so a second row names it by its overlay id.
        authorities = self._config.identity.authorities
        lasting = self._name, authorities[0].overlay_id.encode()
        rows = db.execute("SELECT name, authority FROM owner").fetchall()
        if lasting not in rows and any((self._name, a.public_key) in rows for a in authorities):
            db.execute("INSERT INTO owner VALUES (?, ?)", lasting)
        elif lasting not in rows:
            self._fail("is the spool of another node or fleet. Give each node its own file.")

    def _read(self) -> None:
        query = (
            "SELECT rowid, CAST(key AS BLOB), CAST(value AS BLOB), crc FROM items ORDER BY rowid"
        )
        self.rows = {}
        for rowid, key, value, crc in self._db.execute(query).fetchall():
            if key and value and zlib.crc32(key + value) == crc:
                self.rows[key] = value
            else:
                self._db.execute("DELETE FROM items WHERE rowid = ?", (rowid,))
                self.damaged = True

    def _set_aside(self) -> None:
        """Rename a damaged spool, so that the node can still start, with an empty one."""
        if not _has_spool_id(self._file):
            if _may_have_lost_its_header(self._file):
                raise DiskError(f"The file {_UNRECOGNISED}")
            self._fail(_NO_SPOOL)
        # The last damaged spool makes way, so that they cannot fill the disk. No other file does.
        names = (f"{self._file}.damaged{f'-{n}' if n else ''}" for n in itertools.count())
        aside = next(n for n in names if not os.path.lexists(n) or _has_spool_id(Path(n)))
        for suffix in ("-wal", ""):
            with suppress(FileNotFoundError):
                Path(f"{self._file}{suffix}").replace(f"{aside}{suffix}")
        log_warning(self._name, "spool_set_aside", file=aside)
        self.damaged = True

    def _fail(self, problem: str) -> NoReturn:
        fail(self._config.source, _describe(self._file, problem))


def _result_code(error: Exception) -> int:
    """SQLite's primary result code, or 0 for an error that is not SQLite's."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
