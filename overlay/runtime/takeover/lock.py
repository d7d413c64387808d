"""Which process serves a configuration file on this machine.

The lock is a name in Linux's abstract namespace of Unix sockets. The kernel gives a name to one
socket at a time, and frees it when the last descriptor of that socket closes. Unlike a lock on a
file, it cannot be deleted or replaced, and it needs no folder that two systemd units share.
"""

import errno
import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

import trio

from overlay.observe.control import location
from overlay.runtime.takeover.channel import credentials
from overlay.util.forks import close_in_children

# A waiting process looks again this often, if the kernel cannot tell it when the lock is free.
_LOOK_INTERVAL_S = 0.02


def supported() -> bool:
    return sys.platform == "linux" and location.supported()


def _name(config: Path, suffix: str) -> str:
    return f"\0railoverlay/{location.digest_of(config)}/{suffix}"


def _claim(name: str) -> socket.socket:
    claimed = socket.socket(socket.AF_UNIX)
    try:
        claimed.bind(name)
        claimed.listen(socket.SOMAXCONN)
    except OSError:
        claimed.close()
        raise
    close_in_children(claimed)
    return claimed


def connect(address: str) -> socket.socket:
    """Connect without waiting. Raises BlockingIOError if the listener's queue is full."""
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.setblocking(False)
        connection.connect(address)
    except OSError:
        connection.close()
        raise
    return connection


class Lock:
    def __init__(self, config: Path) -> None:
        self._name = _name(config, "lock")
        self.socket: socket.socket | None = None

    def take(self) -> bool:
        """Returns False if another holds it. Raises OSError if no lock can be made."""
        try:
            self.socket = self.socket or _claim(self._name)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
        return self.socket is not None

    def inherit(self, passed: socket.socket) -> None:
        self.socket = passed
        close_in_children(passed)
        passed.listen(socket.SOMAXCONN)  # from now on the kernel names us as the holder

    def holder(self) -> int | None:
        with suppress(OSError), connect(self._name) as connection:
            return credentials(connection)[0]
        return None

    async def wait(self) -> None:
        """Wait until the lock is ours. A holder that is frozen keeps it."""
        while not self.take():
            try:
                # Nobody accepts this connection. The kernel resets it as the lock comes free.
                with connect(self._name) as connection:
                    await trio.lowlevel.wait_readable(connection)
            except OSError:
                await trio.sleep(_LOOK_INTERVAL_S)

    def close(self) -> None:
        """This frees the lock, unless it has been passed on."""
        if self.socket:
            self.socket.close()
            self.socket = None


def serving(config: Path) -> dict[int, Path]:
    """The control sockets of the processes that serve this file, frozen or not. This blocks."""
    found = {}
    for path in location.sockets_of(config):
        pid = location.pid_of(path)
        assert pid is not None
        try:
            connect(os.fspath(path)).close()
        except BlockingIOError:
            pass
        except OSError:  # left by a node that was killed
            continue
        found[pid] = path
    return found
