"""Where a node's control socket is, as the node and the commands both work it out.

The name is a digest of the configuration's real path, so it is short whatever that path is, and
nothing is written beside the file. Each node adds its own suffix, so none can displace another.
"""

import contextlib
import hashlib
import os
import re
import socket
import stat
from collections.abc import Iterator
from functools import cache
from pathlib import Path

FOLDER_VARIABLE = "OVERLAY_CONTROL_DIR"
RUN = Path("/run")
# Not $TMPDIR or $XDG_RUNTIME_DIR: the operator's shell and the node seldom agree on those.
TMP = Path("/tmp")
_BACKLOG = 16
_NAME = re.compile(r"[0-9a-f]{16}-([0-9]{1,9})-[0-9a-f]{6}\.sock")


def supported() -> bool:
    return hasattr(socket, "AF_UNIX") and hasattr(os, "geteuid")


def pid_of(path: Path) -> int | None:
    """None if this is no name of a control socket."""
    match = _NAME.fullmatch(path.name)
    return int(match[1]) if match else None


def _digest(config: str | Path) -> str:
    return hashlib.sha256(os.fsencode(os.path.realpath(config))).hexdigest()[:16]


def _own_folder(uid: int) -> Path:
    return TMP / f"railoverlay-{uid}"


def _named_folders() -> list[Path]:
    named = os.environ.get(FOLDER_VARIABLE)
    return [Path(named).absolute()] if named else []


def folders_to_serve() -> list[Path]:
    """Best first. Of systemd's folders, only those in which `sockets_of` looks."""
    given = map(Path, os.environ.get("RUNTIME_DIRECTORY", "").split(":"))
    runtime = [folder for folder in given if folder.parent in (RUN, RUN / "railoverlay")]
    return [*_named_folders(), *runtime, _own_folder(os.geteuid())]


def _owner(folder: Path) -> int | None:
    """Who alone can have put a socket there. None for a link, or if others could have."""
    found = folder.lstat()
    shared = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return found.st_uid if stat.S_ISDIR(found.st_mode) and not shared else None


def listen(folder: Path, config: str | Path) -> tuple[socket.socket, Path]:
    """Raises OSError."""
    with contextlib.suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    if _owner(folder) != os.geteuid():
        raise PermissionError("not a folder that this user owns and alone may write to")
    _sweep(folder)
    path = folder / f"{_digest(config)}-{os.getpid()}-{os.urandom(3).hex()}.sock"
    with contextlib.ExitStack() as undo:
        listener = undo.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(os.fspath(path))
        undo.callback(path.unlink, missing_ok=True)
        path.chmod(0o600)  # nobody can connect before `listen`, whatever the umask
        listener.listen(_BACKLOG)
        undo.pop_all()
    return listener, path


@cache  # once in a process, which may open a thousand nodes
def _sweep(folder: Path) -> None:
    """Remove the sockets that killed nodes have left."""
    for path in folder.iterdir():
        if (pid := pid_of(path)) is not None and _is_stale(path, pid):
            path.unlink(missing_ok=True)


def _is_stale(path: Path, pid: int) -> bool:
    # In a container each run has the same pid, and a pid of another container means nothing here.
    with contextlib.suppress(OSError):
        if pid != os.getpid():
            os.kill(pid, 0)
            return False
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(os.fspath(path))
        except OSError as error:
            return isinstance(error, ConnectionRefusedError)
    return False


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError:
        return []


def _folders_to_search(config: Path) -> Iterator[tuple[Path, int | None]]:
    """Each with the user who must own it. Only root can make a folder under /run."""
    me = os.geteuid()
    for folder in (*_named_folders(), *_entries(RUN), *_entries(RUN / "railoverlay")):
        yield folder, me or None
    yield _own_folder(me), me
    # Anybody can make a folder in /tmp, so root believes only the owner of the configuration.
    with contextlib.suppress(OSError):
        if me == 0:
            owner = config.stat().st_uid
            yield _own_folder(owner), owner


def sockets_of(config: Path) -> list[Path]:
    """The sockets of nodes that were opened from this file. Some may be stale."""
    prefix, found = _digest(config), []
    for folder, wanted in dict.fromkeys(_folders_to_search(config)):
        with contextlib.suppress(OSError):
            if (owner := _owner(folder)) is not None and wanted in (None, owner):
                found += [path for path in _entries(folder) if path.name.startswith(prefix)]
    return [path for path in dict.fromkeys(found) if pid_of(path) is not None]
