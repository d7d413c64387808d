"""The active path: the one that a peer's traffic is said to be on.

Several paths may carry messages at once, so this is a matter of reporting. The train's policy
chooses it, and the wayside follows what the train's frames say.
"""

from collections.abc import Mapping
from dataclasses import replace
from enum import StrEnum
from typing import Final

from overlay.core.context import Environment
from overlay.core.events import PathStatistics, Switchover
from overlay.core.path.path import Path
from overlay.core.path.state import UP
from overlay.core.settings import Use
from overlay.core.snapshot import saved
from overlay.core.wire import frames


class Reason(StrEnum):
    """Why a path became the active one. The value is the `reason` of a `Switchover`."""

    FAILURE = "failure"
    REQUESTED = "requested"
    FAILBACK = "failback"
    DEGRADED = "degraded"
    HANDOFF = "handoff"


_REASONS: Final = {code: Reason(name) for code, name in frames.ACTIVE_REASONS.items()}
_CODES: Final = {reason: code for code, reason in _REASONS.items()}


def reason_in(flags: int) -> Reason | None:
    """The reason that a frame's flags give, if they mark its path as the active one."""
    return _REASONS.get((flags >> frames.ACTIVE_SHIFT) & frames.ACTIVE_MASK)


class ActivePath:
    def __init__(self, path: Path, reason: Reason) -> None:
        self.path = path
        self.reason = reason
        # The flags that tell the wayside of this choice.
        self.flags = _CODES[reason] << frames.ACTIVE_SHIFT
        # Whether the path is active because of its signal, whatever its configured use.
        self.by_signal = reason is Reason.HANDOFF or (
            reason is Reason.FAILBACK and path.use is not Use.PRIMARY
        )


class SwitchoverLog:
    """Holds a peer's active path, and reports each change of it."""

    def __init__(self, env: Environment, peer: str) -> None:
        self._env = env
        self._peer = peer
        self.active: ActivePath | None = None
        self.count = 0
        self.last: Switchover | None = None
        self.last_us = 0

    def record(self, now: int, active: ActivePath) -> None:
        before, self.active = self.active, active
        if before is None or before.path is active.path:
            return
        old, new, handoff = before.path, active.path, active.reason is Reason.HANDOFF
        if old.use is Use.PRIMARY and new.use is Use.PRIMARY and not handoff:
            return  # both carried all along
        switchover = Switchover(self._peer, old.name, new.name, active.reason.value)
        if handoff:  # these are routine, and would look like flapping among the switchovers
            self._env.counters["handoffs"] += 1
        else:
            self.count, self.last, self.last_us = self.count + 1, switchover, now
            self._env.counters["switchovers"] += 1
        self._env.emit(switchover)

    def forget_active(self) -> None:
        self.active = None

    def save(self) -> saved.Switchovers:
        active, last = self.active, self.last
        return saved.Switchovers(
            None if active is None else (active.path.id, active.reason.value),
            self.count,
            None if last is None else (last.old_path, last.new_path, last.reason),
            self.last_us,
        )

    def restore(self, state: saved.Switchovers, paths: Mapping[int, Path]) -> None:
        if state.active is not None and state.active[0] in paths:
            self.active = ActivePath(paths[state.active[0]], Reason(state.active[1]))
        if state.last is not None:
            self.last = Switchover(self._peer, *state.last)
        self.count, self.last_us = state.count, state.last_us

    def with_present_use(self, path: Path, figures: PathStatistics) -> PathStatistics:
        """After a handoff the two radios have swapped roles, and the figures say so.

        By their configured uses, the train would seem to be on its last path.
        """
        if self.active is None or not self.active.by_signal:
            return figures
        if path is self.active.path:
            return replace(figures, use=Use.PRIMARY)
        left = path.use is Use.PRIMARY and path.state is not UP
        return replace(figures, use=Use.JOIN_ON_FAILURE) if left else figures
