"""Writes sets of files so that an error leaves no partial set, and no file is read half made."""

import contextlib
import os
import stat
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

PRIVATE_SUFFIXES = (".key", ".hopkey")
_PRIVATE_MODE = 0o600
_PUBLIC_MODE = 0o644


def create_files(directory: Path, texts: Mapping[str, str]) -> None:
    """Create a new file for each text. On any exception, even Ctrl-C, remove all that were made."""
    with contextlib.ExitStack() as undo:
        for name, text in texts.items():
            path = directory / name
            _make_folder(path.parent, undo)
            # O_EXCL also refuses a symbolic link. Setting the mode here keeps a key private from
            # the moment that its file exists.
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _mode_of(name))
            undo.callback(path.unlink, missing_ok=True)
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(text)
        undo.pop_all()


def replace_files(directory: Path, texts: Iterable[tuple[str, str]]) -> None:
    """Write every text to a temporary file, and only then rename each into place, in order."""
    with contextlib.ExitStack() as undo:
        drafts = []
        for name, text in texts:
            _make_folder((directory / name).parent, undo)
            path = Path(os.path.realpath(directory / name))
            descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
            undo.callback(Path(draft).unlink, missing_ok=True)
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(descriptor)
            _inherit_access(Path(draft), path, _mode_of(name))
            drafts.append((Path(draft), path))
        for source, path in drafts:
            source.replace(path)
            _sync_folder(path.parent)
        undo.pop_all()


def _mode_of(name: str) -> int:
    return _PRIVATE_MODE if name.endswith(PRIVATE_SUFFIXES) else _PUBLIC_MODE


def _inherit_access(draft: Path, path: Path, mode: int) -> None:
    """Give the new file the old one's owner and mode, limited to `mode` plus group read.

    A node that runs as its own user must still be able to read a file that root has renewed.
    """
    if path.exists():
        old = path.stat()
        mode = stat.S_IMODE(old.st_mode) & (mode | stat.S_IRGRP)
        if os.name == "posix":
            with contextlib.suppress(PermissionError):
                os.chown(draft, old.st_uid, old.st_gid)
    draft.chmod(mode)


def _sync_folder(folder: Path) -> None:
    # Where the system supports it, this keeps the renames in order through a power cut.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _make_folder(folder: Path, undo: contextlib.ExitStack) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent, undo)
        folder.mkdir()
        undo.callback(_remove_folder, folder)


def _remove_folder(folder: Path) -> None:
    # Somebody else may have put a file there since.
    with contextlib.suppress(OSError):
        folder.rmdir()
