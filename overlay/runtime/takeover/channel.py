"""The messages of a take-over. Two releases exchange them, so a change needs a new version.

Every call blocks until a deadline, because the old process must let no other task run meanwhile.
"""

import io
import os
import socket
import stat
import struct
import time
from array import array
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import msgspec

from overlay.util.handover import Handover

VERSION = 1
# Linux passes at most 253 descriptors in one message.
_DESCRIPTORS_AT_ONCE = 250
_LINE_BYTES_MAX = 4096
_CREDENTIALS = struct.Struct("iII")
READY, COMMIT = b"R", b"C"


class Broken(Exception):
    """The exchange cannot go on. The message says what the other process did."""


class Head(msgspec.Struct, frozen=True):
    """The line of JSON before an offer. The control socket's refusal reads as one too."""

    version: int = 0
    size: int = 0
    refused: str | None = None


class _Part(msgspec.Struct, frozen=True):
    name: str
    state: bytes
    # The descriptors follow the parts, in the order of these names.
    sockets: list[str]


def credentials(connection: socket.socket) -> tuple[int, int]:
    """The process id and the user at the other end, as the kernel knows them."""
    option = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, uid, _ = _CREDENTIALS.unpack(option)
    return pid, uid


class Channel:
    """Its methods raise Broken or OSError, which is a TimeoutError after the deadline."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self.pid, self.uid = credentials(connection)
        self._deadline_s = 0.0

    def allow(self, seconds: float) -> None:
        self._deadline_s = time.monotonic() + seconds

    def close(self) -> None:
        self.socket.close()

    def send_offer(self, handovers: Mapping[str, Handover]) -> None:
        parts = [_Part(name, each.state, list(each.sockets)) for name, each in handovers.items()]
        body = msgspec.msgpack.encode(parts)
        self._timed().sendall(msgspec.json.encode(Head(VERSION, len(body))) + b"\n" + body)
        files = [file.fileno() for each in handovers.values() for file in each.sockets.values()]
        for start in range(0, len(files), _DESCRIPTORS_AT_ONCE):
            self.send_mark(b"D", files[start : start + _DESCRIPTORS_AT_ONCE])

    def receive_head(self) -> Head:
        line = b""
        while not line.endswith(b"\n") and len(line) < _LINE_BYTES_MAX:
            line += self._receive(1)
        try:
            return msgspec.json.decode(line, type=Head)
        except msgspec.DecodeError:
            raise Broken("sent an answer that cannot be read") from None

    def receive_offer(self, head: Head) -> dict[str, Handover]:
        try:
            parts = msgspec.msgpack.decode(self._receive(head.size), type=list[_Part])
        except msgspec.DecodeError:
            raise Broken("sent an offer that cannot be read") from None
        count, files = sum(len(part.sockets) for part in parts), list[Any]()
        _allow_descriptors(count)
        with ExitStack() as undo:
            while len(files) < count:
                files += map(undo.enter_context, self.receive_mark(b"D"))
            undo.pop_all()
        left = iter(files)
        return {
            part.name: Handover(part.state, {name: next(left) for name in part.sockets})
            for part in parts
        }

    def send_mark(self, mark: bytes, descriptors: Sequence[int] = ()) -> None:
        """Send one byte with descriptors. If this raises, the other process has got neither."""
        rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array("i", descriptors))]
        self._timed().sendmsg([mark], rights if descriptors else [], socket.MSG_NOSIGNAL)

    def receive_mark(self, mark: bytes) -> list[Any]:
        """Wait for one byte, and return the sockets and files that came with it."""
        descriptors = array("i")
        room = socket.CMSG_SPACE(_DESCRIPTORS_AT_ONCE * descriptors.itemsize)
        got, ancillaries, flags, _ = self._timed().recvmsg(1, room, socket.MSG_CMSG_CLOEXEC)
        for _, _, rights in ancillaries:
            descriptors.frombytes(rights)
        if got == mark and not flags & socket.MSG_CTRUNC:
            return list(map(_as_file, descriptors))
        for descriptor in descriptors:
            os.close(descriptor)
        if got == mark:
            raise Broken("has more sockets than this process may open (see `ulimit -n`)")
        raise Broken("broke off")

    def _receive(self, size: int) -> bytes:
        got = bytearray()
        while len(got) < size:
            if not (more := self._timed().recv(min(size - len(got), 1 << 20))):
                raise Broken("broke off")
            got += more
        return bytes(got)

    def _timed(self) -> socket.socket:
        # What has arrived is still taken after the deadline, since it may be we who were paused.
        self.socket.settimeout(max(self._deadline_s - time.monotonic(), 1e-3))
        return self.socket


def _as_file(descriptor: int) -> socket.socket | io.FileIO:
    """Wrap a descriptor, and keep its blocking mode, which the old process shares."""
    import fcntl  # Windows has none

    if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
        blocking = os.get_blocking(descriptor)
        opened = socket.socket(fileno=descriptor)
        opened.setblocking(blocking)
        return opened
    access = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE
    return io.FileIO(descriptor, {os.O_RDONLY: "r", os.O_WRONLY: "w"}.get(access, "r+"))


def _allow_descriptors(count: int) -> None:
    """Raise this process's soft limit if the old one's sockets would take over half of it."""
    import resource  # Windows has none

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 2 * count > soft:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(soft + count, hard), hard))
