"""Whether a train needs its backups, as its primaries fail and come back."""

from enum import Enum, auto
from typing import Final

from overlay.core.snapshot import saved
from overlay.core.units import LONG_AGO, NEVER, SECOND

# Each time a primary fails again soon, its hold-down doubles, up to this many times.
HOLD_DOWN_DOUBLINGS_MAX: Final = 3
# A primary that has lasted this long past its hold-down was not flapping.
STEADY_US: Final = 10 * SECOND


class FailoverState(Enum):
    STARTING = auto()  # the primaries are joining, and the backups are not wanted yet
    ON_PRIMARY = auto()
    ON_BACKUP = auto()
    HOLD_DOWN = auto()  # a primary is back, but the backups carry until it has proved steady


class FailoverTrigger(Enum):
    PRIMARY_GOOD = auto()
    PRIMARY_FAILED = auto()
    HOLD_DOWN_OVER = auto()
    PEER_RETURNED = auto()


# A pair that is not listed changes nothing.
TRANSITIONS: Final = {
    (FailoverState.STARTING, FailoverTrigger.PRIMARY_GOOD): FailoverState.ON_PRIMARY,
    (FailoverState.STARTING, FailoverTrigger.PRIMARY_FAILED): FailoverState.ON_BACKUP,
    (FailoverState.ON_PRIMARY, FailoverTrigger.PRIMARY_FAILED): FailoverState.ON_BACKUP,
    (FailoverState.ON_BACKUP, FailoverTrigger.PRIMARY_GOOD): FailoverState.HOLD_DOWN,
    (FailoverState.ON_BACKUP, FailoverTrigger.PEER_RETURNED): FailoverState.STARTING,
    (FailoverState.HOLD_DOWN, FailoverTrigger.PRIMARY_FAILED): FailoverState.ON_BACKUP,
    (FailoverState.HOLD_DOWN, FailoverTrigger.HOLD_DOWN_OVER): FailoverState.ON_PRIMARY,
    (FailoverState.HOLD_DOWN, FailoverTrigger.PEER_RETURNED): FailoverState.ON_PRIMARY,
}


class Failover:
    def __init__(self) -> None:
        self.state = FailoverState.STARTING
        self._good_since_us = LONG_AGO
        # How many times in a row the primaries have failed without a steady spell between.
        self._failures = 0
        # Until this time, primaries that are not good do not count as failed.
        self._grace_until_us = LONG_AGO

    @property
    def needs_backup(self) -> bool:
        return self.state is FailoverState.ON_BACKUP or self.state is FailoverState.HOLD_DOWN

    def give_grace(self, until_us: int) -> None:
        self._grace_until_us = until_us

    def end_grace(self) -> None:
        self._grace_until_us = LONG_AGO

    def on_peer_returned(self) -> None:
        """It was the peer that was away, and not the link, so there is no hold-down.

        If a whole fleet waited one out, it would double the load on a wayside that has restarted.
        """
        self._change(FailoverTrigger.PEER_RETURNED)

    def update(self, now: int, failback_us: int, *, primary_good: bool) -> int:
        """Return when the state will next change by itself, or NEVER."""
        hold_down_us = failback_us << min(max(self._failures - 1, 0), HOLD_DOWN_DOUBLINGS_MAX)
        if primary_good:
            self.end_grace()
            if self._change(FailoverTrigger.PRIMARY_GOOD):
                self._good_since_us = now
            if now >= self._good_since_us + hold_down_us:
                self._change(FailoverTrigger.HOLD_DOWN_OVER)
            return self._good_since_us + hold_down_us if self.needs_backup else NEVER
        if now < self._grace_until_us:
            return self._grace_until_us
        was_starting = self.state is FailoverState.STARTING
        if self._change(FailoverTrigger.PRIMARY_FAILED) and not was_starting:
            brief = now - self._good_since_us < hold_down_us + STEADY_US
            self._failures = self._failures + 1 if brief else 1
        return NEVER

    def save(self) -> saved.Failover:
        return saved.Failover(self.state.name, self._good_since_us, self._failures)

    def restore(self, state: saved.Failover) -> None:
        self.state = FailoverState[state.state]
        self._good_since_us, self._failures = state.good_since_us, state.failures

    def _change(self, trigger: FailoverTrigger) -> bool:
        before, self.state = self.state, TRANSITIONS.get((self.state, trigger), self.state)
        return self.state is not before
