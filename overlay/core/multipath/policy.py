"""The train's decision: which paths are joined, which carry messages, and which one leads."""

from collections.abc import Mapping

from overlay.core.multipath.budget import Budget
from overlay.core.multipath.handoff import Handoff
from overlay.core.path.path import DOWN, UP, Path
from overlay.core.settings import PathSettings, Settings, Use
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND

# A primary that fails again waits twice as long each time, up to this many doublings.
FAILBACK_DOUBLINGS_MAX = 3
# A primary that has lasted this long past its wait was not flapping.
STEADY_US = 10 * SECOND
# A path that was over a limit is good again below this share of it.
RECOVERED_SHARE = 0.8
# A busy host keeps a process waiting for up to this long, so a shorter silence proves little.
PAUSE_US_MAX = 100 * MS


class Policy:
    def __init__(self) -> None:
        self._paths: Mapping[Path, PathSettings] = {}
        self._primaries: list[Path] = []
        self._failback_us = 0
        self.budgets: dict[Path, Budget] = {}
        self.barred: set[Path] = set()  # out of service
        self.requested: set[str] = set()
        self.degraded: set[Path] = set()
        self.handoff = Handoff()
        self._need_backup = False
        self._last_resort = False
        self._primary_up_us: int | None = None
        self._flaps = 0
        self._failed_before = False
        self._grace_us = LONG_AGO
        # When each briefly silent primary is blamed: NEVER until the peer answers elsewhere.
        self._blame_us: dict[Path, int] = {}
        self._excused: set[Path] = set()
        self.deadline_us = NEVER

    def set_paths(self, now: int, paths: Mapping[Path, PathSettings], settings: Settings) -> None:
        self._paths, self._failback_us = paths, settings.failback_ms * MS
        self.handoff.set_paths(paths, settings.handoff)
        self._find_primaries()
        self.budgets = {
            path: Budget(now, row, self.budgets.get(path)) for path, row in paths.items()
        }
        self.requested &= {path.name for path in paths}
        self.barred &= set(paths)
        self.degraded.clear()
        self._blame_us.clear()
        self._excused.clear()
        self.give_grace(now)

    def give_grace(self, now: int) -> None:
        """The primaries are just joining: give them one detection time before a backup."""
        self._grace_us = now + max((path.detection_us for path in self._primaries), default=0)

    def start_afresh(self, now: int) -> None:
        """A new run of the peer has answered on a primary: the peer was away, and not the link.

        A whole fleet that waited out a failback would double the load on a wayside that restarts.
        """
        self._need_backup = False
        self.give_grace(now)

    def end_grace(self) -> None:
        self._grace_us = LONG_AGO

    def judge(self, path: Path) -> bool:
        """Hold a path against its limits. True if the verdict has changed."""
        limits = self._paths[path]
        if limits.loss_max is None and limits.round_trip_ms_max is None:
            return False
        was_degraded = path in self.degraded
        share = RECOVERED_SHARE if was_degraded else 1
        degraded = (
            limits.loss_max is not None and path.traffic.loss > share * limits.loss_max
        ) or (
            limits.round_trip_ms_max is not None
            and path.round_trip.smoothed_us > share * limits.round_trip_ms_max * MS
        )
        if degraded is not was_degraded:
            self.degraded ^= {path}
        return degraded is not was_degraded

    def is_degraded(self, path: Path) -> bool:
        return path in self.degraded or path in self.handoff.weak

    def update(self, now: int, lead: Path | None) -> None:
        for budget in self.budgets.values():
            budget.renew(now)
        held = self.handoff.held
        self.handoff.update(now, lead, self._is_usable, self._is_withdrawn)
        if held != self.handoff.held:
            self._find_primaries()
        self.deadline_us = min(budget.renew_us for budget in self.budgets.values())
        self.deadline_us = min(self.deadline_us, self.handoff.deadline_us)
        if any(self._is_good(path) for path in self._primaries):
            if self._primary_up_us is None:
                self._primary_up_us = now
            self._grace_us = LONG_AGO
            if self._need_backup:
                failback_us = self._primary_up_us + self._hold_us()
                self._need_backup = now < failback_us
                if self._need_backup:
                    self.deadline_us = min(self.deadline_us, failback_us)
        elif now < self._grace_us:
            self.deadline_us = min(self.deadline_us, self._grace_us)
        else:
            if self._primary_up_us is not None:
                brief = now - self._primary_up_us < self._hold_us() + STEADY_US
                self._flaps = self._flaps + 1 if brief and self._failed_before else 0
                self._failed_before = True
            self._need_backup, self._primary_up_us = True, None
        self._last_resort = self._need_backup and not any(
            path.state is UP and not budget.spent for path, budget in self.budgets.items()
        )
        for path in self._primaries:
            if self._may_be_a_pause(now, path):
                self._excused.add(path)
            else:
                self._excused.discard(path)

    def _find_primaries(self) -> None:
        self._primaries = [path for path in self._paths if self.handoff.use(path) is Use.PRIMARY]
        self._excused.intersection_update(self._primaries)

    def _may_be_a_pause(self, now: int, primary: Path) -> bool:
        """A paused peer is silent on every path, and then answers on all of them in any order.

        The backups carry at once in either case. Only the lead waits, until the peer has answered
        on another path and the primary has had a round trip's time to do the same.
        """
        silent = primary.changed_us - primary.echoed_us >= primary.detection_us
        if primary.state is not DOWN or not silent or primary.detection_us >= PAUSE_US_MAX:
            self._blame_us.pop(primary, None)
            return False
        others = [path for path in self._paths if path.state is UP]
        if primary not in self._blame_us:
            self._blame_us[primary] = NEVER
            for path in others:
                path.ask, path.send_us = True, now
        if self._blame_us[primary] == NEVER:
            if any(path.echoed_us >= primary.changed_us for path in others):
                self._blame_us[primary] = now + primary.round_trip.timeout_us
            elif others:  # an echo on a path that is up causes no review
                self.deadline_us = min(self.deadline_us, now + primary.heartbeat_us)
        if now >= self._blame_us[primary]:
            return False
        self.deadline_us = min(self.deadline_us, self._blame_us[primary])
        return True

    def joins(self, path: Path, *, tested: bool) -> bool:
        budget = self.budgets[path]
        if tested and not (budget.spent and budget.stops):
            return True
        cold = self.handoff.use(path) is Use.JOIN_ON_FAILURE or budget.spent
        return not (cold or path in self.barred) or self.carries(path)

    def carries(self, path: Path) -> bool:
        budget = self.budgets[path]
        if path in self.barred:
            return False
        if budget.spent:
            return not budget.stops and (self._last_resort or path.name in self.requested)
        always = path in self._primaries or path.use is Use.COMPLETE_REDUNDANCY
        return always or self._need_backup or path.name in self.requested

    def lead(self, current: Path | None) -> tuple[Path, str] | None:
        """The path that traffic is said to be on, and why it would be a switchover."""
        up = [path for path in self._paths if path.state is UP and path.carry]
        up.sort(key=lambda path: (self.is_degraded(path), path is not current))
        if requested := [path for path in up if path.name in self.requested]:
            return requested[0], "requested"
        if not (self._need_backup and up and up[0] is current) or current is self.handoff.released:
            up.sort(key=lambda path: (self.is_degraded(path), path not in self._primaries))
        if not up or not (self._need_backup or up[0] in self._primaries):
            return None
        if up[0] in self.handoff.held and current is not None:
            if current is self.handoff.released:
                return up[0], "handoff"
            if current in self.handoff.held and current.state is DOWN:
                return up[0], "failure"
        if up[0] in self._primaries:
            return up[0], "failback"
        if current in self.barred or (current and current not in self._paths):
            return up[0], "requested"
        if current in self._excused:
            return None
        return up[0], "degraded" if current in up and self.is_degraded(current) else "failure"

    def _is_good(self, path: Path) -> bool:
        return self._is_usable(path) and path not in self.handoff.weak

    def _is_usable(self, path: Path) -> bool:
        return path.state is UP and not (path in self.degraded or self._is_withdrawn(path))

    def _is_withdrawn(self, path: Path) -> bool:
        return path in self.barred or self.budgets[path].spent

    def _hold_us(self) -> int:
        return self._failback_us << min(self._flaps, FAILBACK_DOUBLINGS_MAX)
