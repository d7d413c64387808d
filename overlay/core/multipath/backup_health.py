"""Notices a spare path that has died. Nothing else would, until the day that it is needed."""

from collections.abc import Callable, Collection

from overlay.core.path.path import IDLE, UP, Path
from overlay.core.settings import Use
from overlay.core.units import NEVER, SECOND

BACKUP_DEAD, REDUNDANCY_LOST = "backup-dead", "redundancy-lost"
# Longer than a handover between access points, or than two paths differ in delay.
PATIENCE_US = 3 * SECOND
# Frames with messages that other paths bring meanwhile, so that plain loss raises no alarm.
MISSED_MIN = 6


class Spares:
    def __init__(self, raise_alarm: Callable[[str, str], None]) -> None:
        self._raise = raise_alarm
        self.alarms: dict[Path, str] = {}
        # The paths that are up and should each bring every message, if there are several.
        self.twins: list[Path] = []
        self._missed: dict[Path, tuple[int, int]] = {}  # since when, and how many
        self._down_us: dict[Path, int] = {}
        self.deadline_us = NEVER

    def review(self, now: int, paths: Collection[Path]) -> None:
        doubling = [path for path in paths if path.use in (Use.PRIMARY, Use.COMPLETE_REDUNDANCY)]
        doubling = doubling if len(doubling) > 1 else []
        twins = [path for path in doubling if path.state is UP and path.carry]
        self.twins = twins if len(twins) > 1 else []
        self._missed = {path: gap for path, gap in self._missed.items() if path in self.twins}
        reachable = any(path.state is UP for path in paths)
        before, self._down_us, self.deadline_us = self._down_us, {}, NEVER
        for path in paths:
            if path not in doubling and path.use is not Use.STANDBY:
                continue
            # With no path up it is the peer that is missing, which is no secret.
            if reachable and path.state not in (UP, IDLE):
                since_us = self._down_us[path] = before.get(path, now)
                if now >= since_us + PATIENCE_US:
                    self.alarm(path, REDUNDANCY_LOST if path in doubling else BACKUP_DEAD)
                else:
                    self.deadline_us = min(self.deadline_us, since_us + PATIENCE_US)
        for path in list(self.alarms):
            left = path not in paths or (path.state is IDLE and path.use is not Use.JOIN_ON_FAILURE)
            if left or (path.state is UP and path not in self._missed):
                del self.alarms[path]

    def brought(self, now: int, path: Path) -> None:
        """A path has brought a message in time, first or not. Heartbeats alone prove too little."""
        if self._missed.pop(path, None):
            self.alarms.pop(path, None)
        for other in self.twins:
            if other is not path:
                since_us, count = self._missed.get(other, (now, 0))
                self._missed[other] = since_us, count + 1
                if count >= MISSED_MIN and now >= since_us + PATIENCE_US:
                    self.alarm(other, REDUNDANCY_LOST)

    def alarm(self, path: Path, reason: str) -> None:
        if path not in self.alarms:
            self.alarms[path] = reason
            self._raise(reason, path.name)
