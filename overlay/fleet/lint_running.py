"""Finds out whether a port is held by the node that runs from the file which is being checked."""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from overlay.observe.control import location

_PROC = Path("/proc")


def holds_port(source: str, port: int) -> bool:
    """Where the system does not show a process's sockets, a running node is taken to hold it."""
    for pid in _nodes_of(source):
        ports = _ports_of(pid)
        if not ports or port in ports:
            return True
    return any(port in _ports_of(pid) for pid in _gateways_of(source))


def _nodes_of(source: str) -> Iterator[int]:
    for path in location.sockets_of(Path(source)) if location.supported() else ():
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            try:
                probe.connect(os.fspath(path))
            except BlockingIOError:
                pass  # it is busy
            except OSError:
                continue  # left by a node that was killed
        yield location.pid_of(path) or 0


def _gateways_of(source: str) -> Iterator[int]:
    """A gateway has no admin socket, so it is known by its command line."""
    file = os.path.realpath(source)
    for process in _PROC.glob("[0-9]*"):
        with suppress(OSError):
            words = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
            if "gateway" in words and any(
                os.path.realpath(process / "cwd" / word) == file for word in words
            ):
                yield int(process.name)


def _ports_of(pid: int) -> set[int]:
    process, files, ports = _PROC / str(pid), set(), set()
    with suppress(OSError):
        for descriptor in (process / "fd").iterdir():
            with suppress(OSError):
                files.add(os.readlink(descriptor))
    for table in ("udp", "udp6", "tcp", "tcp6"):
        with suppress(OSError):
            for line in (process / "net" / table).read_text().splitlines()[1:]:
                fields = line.split()
                if f"socket:[{fields[9]}]" in files:
                    ports.add(int(fields[1].rpartition(":")[2], 16))
    return ports
