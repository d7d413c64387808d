"""Notices two live nodes with one identity. A restart looks the same, but only once:
a process that was displaced comes back only if it is still running.
"""

from collections import deque

from overlay.core.units import LONG_AGO, SECOND

PROCESSES_REMEMBERED = 8
ALARM_INTERVAL_US = 60 * SECOND


class Twins:
    def __init__(self) -> None:
        self._processes: deque[bytes] = deque(maxlen=PROCESSES_REMEMBERED)
        self._alarmed_us = LONG_AGO

    def alarming(self, now: int, process: bytes) -> bool:
        """Note the process behind a confirmed session."""
        if self._processes and self._processes[-1] == process:
            return False
        returned = process in self._processes
        self._processes.append(process)
        if not returned or now < self._alarmed_us + ALARM_INTERVAL_US:
            return False
        self._alarmed_us = now
        return True
