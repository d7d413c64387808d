"""The drive loop, which carries out what an engine asks for.

The Trio driver, the simulator and the fleet benchmark all use it. Each of them supplies a `Host`.
"""

from typing import Protocol

from overlay.core.engine import Address, DiskChanges, Engine, Outputs
from overlay.core.units import NEVER


class Host(Protocol):
    """The sockets, the disk, the clock and the application around one engine.

    Only `deliver` may call the engine. A write to a socket reports its bytes with `count_bytes`.
    """

    def reopen(self, path: str) -> None:
        """Give a path a new source port."""

    def transmit(self, datagrams: list[tuple[Address, bytes]]) -> None: ...

    def write_disk(self, changes: DiskChanges) -> None:
        """Start a write, and call `Engine.handle_disk_written` when it has ended."""

    def deliver(self, outputs: Outputs) -> None:
        """Hand over the events, and wake whoever waits to read or to send."""

    def wake_by(self, deadline_us: int) -> None:
        """Call `Engine.handle_timeout`, and then flush, no later than this."""

    def flush_soon(self) -> None: ...


class DriveLoop:
    def __init__(self, engine: Engine, host: Host) -> None:
        self._engine = engine
        self._host = host
        self._bytes_used: dict[str, int] = {}
        self.deadline_us = NEVER

    def count_bytes(self, path: str, size: int) -> None:
        """Note bytes on a path's link. The engine is told between two of its turns."""
        self._bytes_used[path] = self._bytes_used.get(path, 0) + size

    def flush(self, now: int) -> None:
        """Call this after giving the engine any input."""
        if self._bytes_used:
            self._report_bytes()
        self.carry_out(self._engine.poll_output(now))

    def carry_out(self, outputs: Outputs) -> None:
        host = self._host
        self.deadline_us = outputs.deadline_us
        for path in outputs.reopens:
            host.reopen(path)
        if outputs.datagrams:
            host.transmit(outputs.datagrams)
            if self._bytes_used:
                self._report_bytes()
                if self._engine.poll_due:  # those datagrams have spent a budget
                    host.flush_soon()
        if outputs.disk_changes is not None:
            host.write_disk(outputs.disk_changes)
        host.deliver(outputs)
        # If the application has sent something meanwhile, a later flush has moved the deadline.
        host.wake_by(self.deadline_us)

    def _report_bytes(self) -> None:
        for path, size in self._bytes_used.items():
            self._engine.handle_bytes_used(path, size)
        self._bytes_used.clear()
