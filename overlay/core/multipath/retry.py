"""Keeps trying a train's paths that are wanted but not up, at growing intervals."""

from overlay.core.context import Environment
from overlay.core.path.path import Path
from overlay.core.path.state import DOWN
from overlay.core.settings import REOPEN_INTERVAL_US, RETRY_US_FIRST, RETRY_US_MAX
from overlay.core.timers import RETRY, Timers
from overlay.core.units import NEVER


class _Backoff:
    def __init__(self, now: int, path: Path) -> None:
        self.interval_us = min(path.heartbeat_us, RETRY_US_FIRST)
        self.reopen_us = now + REOPEN_INTERVAL_US


class Retries:
    def __init__(self, env: Environment, timers: Timers) -> None:
        self._env = env
        self._due = timers.due
        self.paths: dict[Path, _Backoff] = {}

    def start(self, now: int, path: Path) -> None:
        """Try this path at once, and start again from the shortest interval."""
        self.paths[path] = _Backoff(now, path)
        self._due[path.timers_start + RETRY] = now

    def stop(self, path: Path) -> None:
        if self.paths.pop(path, None) is not None:
            self._due[path.timers_start + RETRY] = NEVER

    def try_due(self, now: int) -> bool:
        """Have a Discover sent on each path whose time has come. Return whether there was one."""
        tried = False
        for path, backoff in self.paths.items():
            if now < self._due[path.timers_start + RETRY]:
                continue
            home = path.validator.home
            if path.state is DOWN and now >= backoff.reopen_us and home[1] is None:
                backoff.reopen_us = now + REOPEN_INTERVAL_US
                self._env.reopen(path.name)
            path.validator.use(home)
            path.send_discover(now)
            self._due[path.timers_start + RETRY] = now + self._env.jitter(backoff.interval_us)
            backoff.interval_us = min(backoff.interval_us * 3 // 2, RETRY_US_MAX)
            tried = True
        return tried
