"""Keeps on disk the revocations that a node has learned, in a file apart from the operator's."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import trio

from overlay.config import keyfiles
from overlay.config.keyfiles import KeyFileError
from overlay.config.model import IdentityFiles
from overlay.core.crypto.identity import Identity, RevocationList, verify_revocations
from overlay.core.engine import Engine
from overlay.observe.log import log_info, log_warning
from overlay.util.threads import in_thread

LOOK_INTERVAL_S = 0.5
RETRY_S = 10.0
# How long a disk that hangs may hold up the start, and the end.
RECALL_S_MAX = 3.0
LAST_WRITE_S_MAX = 1.0
FILE_BYTES_MAX = keyfiles.AUTHORITIES_MAX * keyfiles.REVOCATIONS_BYTES_MAX

Lists = tuple[RevocationList, ...]


def learned_file(files: IdentityFiles) -> Path:
    """systemd names a unit's state directories in STATE_DIRECTORY, with colons between them."""
    state = os.environ.get("STATE_DIRECTORY", "").split(os.pathsep)[0]
    folder = Path(state).absolute() if state else files.certificate.parent
    return folder / f"{files.loaded.member.name}.learned.crl"


def _read(path: Path, identity: Identity) -> tuple[Lists, str | None]:
    """Blocks. Returns the lists that can be used, and what is wrong with the file."""
    if not os.path.isfile(path):
        return (), None
    try:
        blocks = keyfiles.read_pem(path, keyfiles.REVOCATIONS_LABEL, FILE_BYTES_MAX)
    except KeyFileError as error:
        return (), str(error)
    lists = []
    for der in blocks:
        with suppress(ValueError):  # it is damaged, or its authority has been retired
            lists.append(verify_revocations(identity.authorities, der))
    return tuple(lists), None if lists else f"{path}: it holds no list of this fleet."


def _write(path: Path, identity: Identity, lists: Lists) -> None:
    """Blocks. The file loses no revocation, and a power cut leaves the old one or the new."""
    before = replace(identity, revocations=_read(path, identity)[0])
    after = before.with_revocations(lists)
    if after is before:
        return
    text = "".join(keyfiles.pem(keyfiles.REVOCATIONS_LABEL, each.der) for each in after.revocations)
    descriptor, draft = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a directory
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class LearnedLists:
    def __init__(
        self,
        files: IdentityFiles,
        engine: Engine,
        now: Callable[[], int],
        given: Callable[[], Lists],
    ) -> None:
        """`given` returns the lists that the operator's file holds now."""
        self._path = learned_file(files)
        self._engine, self._now, self._given = engine, now, given
        self._name = files.loaded.member.name
        self._kept: Lists = ()
        self._failing = False

    async def recall(self) -> None:
        """Put the file's lists in force. Call it before any peer can join."""
        engine = self._engine
        lists: Lists = ()
        problem: str | None = f"{self._path}: the disk does not answer."
        with trio.move_on_after(RECALL_S_MAX):
            lists, problem = await in_thread(_read, self._path, engine.identity)
        if problem:
            log_warning(self._name, "identity_file_ignored", problem=problem)
        if lists:
            self._kept = lists
            engine.update_identity(self._now(), engine.identity.with_revocations(lists))

    async def run(self) -> None:
        try:
            while True:
                await trio.sleep(RETRY_S if self._failing else LOOK_INTERVAL_S)
                await self._keep()
        finally:
            with trio.move_on_after(LAST_WRITE_S_MAX, shield=True):
                await self._keep()

    async def _keep(self) -> None:
        identity, safe = self._engine.identity, (*self._kept, *self._given())
        held = tuple(filter(identity.authority_of, identity.revocations))
        new = tuple(each for each in held if each not in safe)
        if not new:
            return
        try:
            await in_thread(_write, self._path, identity, new)
        except OSError as error:
            if not self._failing:
                problem = f"{self._path}: {error.strerror}."
                advice = "make room, or name a writable folder in STATE_DIRECTORY"
                log_warning(self._name, "revocations_not_kept", problem=problem, advice=advice)
            self._failing = True
            return
        self._kept = (*(each for each in self._kept if each in held), *new)
        self._failing = False
        count = len(replace(identity, revocations=self._kept).revoked)
        log_info(self._name, "revocations_kept", certificates=count, file=str(self._path))
