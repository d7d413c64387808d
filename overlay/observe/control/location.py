"""Where a node's admin socket is. The node and the commands both work that out here.

The socket's name starts with a digest of the configuration file's real path. It is thus short
however long that path is, and nothing has to be written beside the file. Each node adds its process
id and a random suffix, so that no node can replace another's socket.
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
# $TMPDIR and $XDG_RUNTIME_DIR are not used, because they often differ between the operator's shell
# and the node.
TMP = Path("/tmp")
_BACKLOG = 16
_NAME = re.compile(r"[0-9a-f]{16}-([0-9]{1,9})-[0-9a-f]{6}\.sock")


def supported() -> bool:
    return hasattr(socket, "AF_UNIX") and hasattr(os, "geteuid")


def pid_of(path: Path) -> int | None:
    """The process id in an admin socket's name, or None if `path` is not named like one."""
    match = _NAME.fullmatch(path.name)
    return int(match[1]) if match else None


def digest_of(config: str | Path) -> str:
    return hashlib.sha256(os.fsencode(os.path.realpath(config))).hexdigest()[:16]


def standby_key(config: str | Path) -> Path:
    """What a standby's socket is named after, so that nobody takes it for a node's that serves."""
    return Path(os.path.realpath(config), "standby")


def _own_folder(uid: int) -> Path:
    return TMP / f"railoverlay-{uid}"


def _named_folders() -> list[Path]:
    named = os.environ.get(FOLDER_VARIABLE)
    return [Path(named).absolute()] if named else []


def folders_to_serve() -> list[Path]:
    """The folders in which a node may put its socket, best first.

    A runtime directory from systemd is included only if `sockets_of` would search it.
    """
    given = map(Path, os.environ.get("RUNTIME_DIRECTORY", "").split(":"))
    runtime = [folder for folder in given if folder.parent in (RUN, RUN / "railoverlay")]
    return [*_named_folders(), *runtime, _own_folder(os.geteuid())]


def _owner(folder: Path) -> int | None:
    """The user who alone can write to `folder`.

    None if it is a symbolic link or others can write.
    """
    found = folder.lstat()
    shared = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return found.st_uid if stat.S_ISDIR(found.st_mode) and not shared else None


def listen(folder: Path, config: str | Path) -> tuple[socket.socket, Path]:
    """Create a node's admin socket in `folder`, and return it with its path. Raises OSError."""
    with contextlib.suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    if _owner(folder) != os.geteuid():
        raise PermissionError("not a folder that this user owns and alone may write to")
    _remove_stale_sockets(folder)
    path = folder / f"{digest_of(config)}-{os.getpid()}-{os.urandom(3).hex()}.sock"
    with contextlib.ExitStack() as undo:
        listener = undo.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(os.fspath(path))
        undo.callback(path.unlink, missing_ok=True)
        # Nobody can connect before `listen`, so the mode that the umask gave it does no harm.
        path.chmod(0o600)
        listener.listen(_BACKLOG)
        undo.pop_all()
    return listener, path


@cache  # This runs once for each folder, since one process may open a thousand nodes.
def _remove_stale_sockets(folder: Path) -> None:
    """Remove the sockets that killed nodes have left."""
    for path in folder.iterdir():
        if (pid := pid_of(path)) is not None and _is_stale(path, pid):
            path.unlink(missing_ok=True)


def _is_stale(path: Path, pid: int) -> bool:
    # A socket whose pid is another live process is kept. Otherwise only a refused connection shows
    # that it is stale: in a container every run has the same pid, and the pid of a node in another
    # container does not exist here.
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
    """Yield each folder with the user who must own it, or None if any owner will do.

    Root accepts any owner under /run, because only root can have made a folder there.
    """
    me = os.geteuid()
    for folder in (*_named_folders(), *_entries(RUN), *_entries(RUN / "railoverlay")):
        yield folder, me or None
    yield _own_folder(me), me
    # Anybody can make a folder in /tmp, so there root trusts only the folder of the user who owns
    # the configuration file.
    with contextlib.suppress(OSError):
        if me == 0:
            owner = config.stat().st_uid
            yield _own_folder(owner), owner


def sockets_of(config: Path, *, standby: bool = False) -> list[Path]:
    """The sockets of the nodes, or the standbys, that run from this file. Some may be stale."""
    prefix, found = digest_of(standby_key(config) if standby else config), []
    for folder, wanted in dict.fromkeys(_folders_to_search(config)):
        with contextlib.suppress(OSError):
            if (owner := _owner(folder)) is not None and wanted in (None, owner):
                found += [path for path in _entries(folder) if path.name.startswith(prefix)]
    return [path for path in dict.fromkeys(found) if pid_of(path) is not None]
