"""Raises an alarm for a backup that has died, which nobody would notice until it was needed."""

from collections.abc import Collection, Mapping
from typing import Final

from overlay.core.context import Environment
from overlay.core.path.path import Path
from overlay.core.path.state import IDLE, UP
from overlay.core.settings import Use
from overlay.core.timers import BACKUP_HEALTH, Timers
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND

BACKUP_DEAD: Final = "backup-dead"
REDUNDANCY_LOST: Final = "redundancy-lost"
# Longer than a handover between access points takes, and than two paths differ in delay.
PATIENCE_US: Final = 3 * SECOND
# A redundant path must also have missed so many frames that other paths brought, so that ordinary
# loss raises no alarm.
MISSED_MIN: Final = 6
# What comes within this time counts as one miss. Otherwise the faster path would seem to have
# missed a whole burst, whose copies the slower one brought later.
BURST_US: Final = 100 * MS


class BackupHealth:
    def __init__(self, env: Environment, timers: Timers, peer: str) -> None:
        self._env = env
        self._due = timers.due
        self._peer = peer
        # The reason of each alarm that stands.
        self.alarms: dict[Path, str] = {}
        # The paths that are up and should each bring every message. Empty unless there are two.
        self.redundant: list[Path] = []
        # Since when each of those has brought no message, how many it has missed, and when last.
        self._missed: dict[Path, tuple[int, int, int]] = {}
        self._down_since_us: dict[Path, int] = {}

    def update(self, now: int, paths: Collection[Path]) -> None:
        doubling = [path for path in paths if path.use in (Use.PRIMARY, Use.COMPLETE_REDUNDANCY)]
        doubling = doubling if len(doubling) > 1 else []
        redundant = [path for path in doubling if path.state is UP and path.carry]
        self.redundant = redundant if len(redundant) > 1 else []
        self._missed = {path: gap for path, gap in self._missed.items() if path in self.redundant}
        reachable = any(path.state is UP for path in paths)
        before, self._down_since_us, due_us = self._down_since_us, {}, NEVER
        for path in paths:
            if path not in doubling and path.use is not Use.STANDBY:
                continue
            # If no path is up, it is the peer that is missing, and other events say so.
            if reachable and path.state not in (UP, IDLE):
                since_us = self._down_since_us[path] = before.get(path, now)
                if now >= since_us + PATIENCE_US:
                    self.raise_alarm(path, REDUNDANCY_LOST if path in doubling else BACKUP_DEAD)
                else:
                    due_us = min(due_us, since_us + PATIENCE_US)
        self._due[BACKUP_HEALTH] = due_us
        for path in list(self.alarms):
            left = path not in paths or (path.state is IDLE and path.use is not Use.JOIN_ON_FAILURE)
            if left or (path.state is UP and path not in self._missed):
                self.clear_alarm(path)

    def on_message(self, now: int, path: Path) -> None:
        """A path has brought a message in time, whether or not its copy was the first."""
        if self._missed.pop(path, None):
            self.clear_alarm(path)
        for other in self.redundant:
            if other is not path:
                since_us, count, last_us = self._missed.get(other, (now, 0, LONG_AGO))
                if now >= last_us + BURST_US:
                    self._missed[other] = since_us, count + 1, now
                if count >= MISSED_MIN and now >= since_us + PATIENCE_US:
                    self.raise_alarm(other, REDUNDANCY_LOST)

    def raise_alarm(self, path: Path, reason: str) -> None:
        if path not in self.alarms:
            self.alarms[path] = reason
            self._env.alarm(self._peer, reason, path.name)

    def clear_alarm(self, path: Path) -> None:
        self.alarms.pop(path, None)

    def save(self) -> dict[int, str]:
        return {path.id: reason for path, reason in self.alarms.items()}

    def restore(self, state: dict[int, str], paths: Mapping[int, Path]) -> None:
        self.alarms = {path: state[path.id] for path in paths.values() if path.id in state}
