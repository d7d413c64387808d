"""A replacement for `sys.stderr` that never waits for its reader."""

import atexit
import io
import os
import sys
import time
from collections.abc import Buffer, Callable

from overlay.observe.backlog import Backlog

BACKLOG_BYTES_MAX = 4 * 2**20
EXIT_WAIT_S = 2.0
# Linux keeps a write of up to this size whole, on a pipe that several processes share.
_BATCH_BYTES = 4096
_RETRY_S = 0.05


class QueuedOutput(io.RawIOBase):
    """Writes to a descriptor from a thread. `describe_gap` words the line about dropped lines."""

    name = "<stderr>"

    def __init__(self, descriptor: int, describe_gap: Callable[[int], str]) -> None:
        self._descriptor = descriptor
        self._exit_by_s: float | None = None
        self._backlog = Backlog(
            self._write_all,
            lambda lines: self._write_all([f"{describe_gap(lines)}\n".encode()]),
            size_max=BACKLOG_BYTES_MAX,
            batch_size=_BATCH_BYTES,
        )

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Buffer) -> int:
        if text := bytes(data):
            self._backlog.put(text, size=len(text), lines=text.count(b"\n"))
        if self._exit_by_s is not None:  # from an exit handler that runs after ours
            self._backlog.drain(self._exit_by_s)
        return len(text)

    def finish(self) -> None:
        """Give the reader a last, bounded chance."""
        self._exit_by_s = time.monotonic() + EXIT_WAIT_S
        self._backlog.drain(self._exit_by_s)

    def _write_all(self, parts: list[bytes]) -> None:
        rest = memoryview(b"".join(parts))
        while rest:
            try:
                rest = rest[os.write(self._descriptor, rest) :]
            except BlockingIOError:  # another process has made the shared pipe non-blocking
                time.sleep(_RETRY_S)


def queue_stderr(describe_gap: Callable[[int], str]) -> None:
    """Replace `sys.stderr`, unless the program or its test runner has done so."""
    real = sys.__stderr__
    if real is None or sys.stderr is not real:
        return
    output = QueuedOutput(real.fileno(), describe_gap)
    sys.stderr = io.TextIOWrapper(output, real.encoding, "backslashreplace", line_buffering=True)
    atexit.register(output.finish)
