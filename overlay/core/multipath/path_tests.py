"""Tests a train's paths, on request or at intervals. A test passes when the peer echoes a frame."""

from collections.abc import Mapping
from typing import Final

from overlay.core.context import Environment
from overlay.core.path.path import Path
from overlay.core.path.state import IDLE, UP
from overlay.core.settings import PathSettings
from overlay.core.timers import PATH_TEST, Timers
from overlay.core.units import MS, NEVER, SECOND

# Enough for a sleeping modem to wake, or for a search for neighbours, and then for a few tries.
TEST_US: Final = 3 * SECOND
# An echo on a path that is up wakes nobody, so a running test looks for it this often.
LOOK_US: Final = 10 * MS


class PathTests:
    def __init__(self, env: Environment, timers: Timers) -> None:
        self._env = env
        self._due = timers.due
        # When each running test began.
        self.running: dict[Path, int] = {}
        self._intervals_us: dict[Path, int] = {}
        self._next_us: dict[Path, int] = {}

    def set_paths(self, now: int, paths: Mapping[Path, PathSettings]) -> None:
        before, self._intervals_us = self._intervals_us, {}
        for path, settings in paths.items():
            if settings.test_interval_s:
                interval_us = self._intervals_us[path] = settings.test_interval_s * SECOND
                if before.get(path) != interval_us:
                    self._next_us[path] = now + self._env.jitter(interval_us)
        self._next_us = {path: self._next_us[path] for path in self._intervals_us}

    def start(self, now: int, path: Path) -> None:
        self.running.setdefault(path, now)
        if path.state is UP:
            path.request_echo(now)

    def stop(self) -> list[Path]:
        """Give up the tests that are running, and return their paths."""
        paths, self.running = list(self.running), {}
        self._due[PATH_TEST] = NEVER
        return paths

    def update(self, now: int, *, skip: set[Path]) -> list[tuple[Path, float | None]]:
        """Start the tests that are due, except on `skip`, and return those that have ended.

        Each comes with its round trip in ms, or with None if it has failed.
        """
        for path, next_us in self._next_us.items():
            if now >= next_us:
                self._next_us[path] = now + self._env.jitter(self._intervals_us[path])
                if path.state is IDLE and path not in skip:
                    self.start(now, path)
        ended: list[tuple[Path, float | None]] = []
        for path, since_us in list(self.running.items()):
            answered = path.state is UP and path.echoed_us >= since_us
            if answered or now >= since_us + TEST_US:
                del self.running[path]
                ended.append((path, path.rtt.latest_us / MS if answered else None))
        look_us = now + LOOK_US if self.running else NEVER
        self._due[PATH_TEST] = min([look_us, *self._next_us.values()])
        return ended

    def save(self) -> dict[str, int]:
        return {path.name: next_us for path, next_us in self._next_us.items()}

    def restore(self, state: dict[str, int]) -> None:
        """Otherwise a node that is often replaced would never test its backups."""
        self._next_us = {
            path: min(next_us, state.get(path.name, NEVER))
            for path, next_us in self._next_us.items()
        }
