"""Tests of a train's paths: on request, or now and then for a cold one."""

from collections.abc import Iterator, Mapping

from overlay.core.context import Context
from overlay.core.path.path import IDLE, UP, Path
from overlay.core.settings import PathSettings
from overlay.core.units import MS, NEVER, SECOND

# Enough for a sleeping modem, or for a search for neighbours, and a few tries.
TEST_US = 3 * SECOND
# An echo on a path that is up causes no review, so a test looks for it.
LOOK_US = 10 * MS


class PathTests:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.running: dict[Path, int] = {}  # since when
        self._intervals_us: dict[Path, int] = {}
        self._due_us: dict[Path, int] = {}
        self.deadline_us = NEVER

    def set_paths(self, now: int, paths: Mapping[Path, PathSettings]) -> None:
        before, self._intervals_us = self._intervals_us, {}
        for path, settings in paths.items():
            if settings.test_interval_s:
                interval_us = self._intervals_us[path] = settings.test_interval_s * SECOND
                if before.get(path) != interval_us:
                    self._due_us[path] = now + self._context.jitter(interval_us)
        self._due_us = {path: self._due_us[path] for path in self._intervals_us}

    def start(self, now: int, path: Path) -> None:
        self.running.setdefault(path, now)
        if path.state is UP:
            path.ask, path.send_us = True, now

    def review(self, now: int, *, excused: set[Path]) -> Iterator[tuple[Path, float | None]]:
        """Each test that ends now, with its round trip in ms. No `excused` one starts by itself."""
        for path, due_us in self._due_us.items():
            if now >= due_us:
                self._due_us[path] = now + self._context.jitter(self._intervals_us[path])
                if path.state is IDLE and path not in excused:
                    self.start(now, path)
        for path, since_us in list(self.running.items()):
            answered = path.state is UP and path.echoed_us >= since_us
            if answered or now >= since_us + TEST_US:
                del self.running[path]
                yield path, path.round_trip.latest_us / MS if answered else None
        self.deadline_us = min([now + LOOK_US if self.running else NEVER, *self._due_us.values()])
