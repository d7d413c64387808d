import pytest

from overlay import Alarm
from overlay.core.multipath.backup_health import BURST_US, MISSED_MIN, PATIENCE_US, BackupHealth
from overlay.core.path.state import Trigger
from overlay.core.timers import BACKUP_HEALTH
from overlay.core.units import NEVER, SECOND
from tests.support.parts import T0, Parts, bring_up, exchange, take_events


class Watched(Parts):
    def __init__(self, use):
        super().__init__()
        self.wifi, self.lte = bring_up(self.path()), bring_up(self.path("lte", use))
        self.wifi.set_carry(True)
        self.lte.set_carry(True)
        self.health = BackupHealth(self.env, self.timers, "wayside")
        self.update(T0)

    def update(self, now):
        self.health.update(now, self.paths)
        return self.timers.due[BACKUP_HEALTH]

    def alarms(self):
        return [event for event in take_events(self.env) if isinstance(event, Alarm)]


@pytest.mark.parametrize(
    ("use", "reason"), [("standby", "backup-dead"), ("complete-redundancy", "redundancy-lost")]
)
@pytest.mark.parametrize("end", ["answers", "is left", "is removed"])
def test_a_backup_that_stays_down_has_one_alarm_for_as_long_as_that_lasts(use, reason, end):
    parts = Watched(use)
    parts.lte.change(T0, Trigger.SILENCE)
    assert parts.update(T0) == parts.update(T0 + SECOND) == T0 + PATIENCE_US
    assert parts.alarms() == []
    assert parts.update(T0 + PATIENCE_US) == parts.update(T0 + 2 * PATIENCE_US) == NEVER
    assert parts.alarms() == [Alarm("wayside", reason, "lte")]
    assert parts.health.save() == {1: reason}
    if end == "answers":
        exchange(parts.lte, T0 + 9 * SECOND)
    elif end == "is left":
        parts.lte.change(T0, Trigger.LEFT)
    else:
        parts.paths.pop()
    parts.update(T0 + 9 * SECOND)
    assert parts.health.alarms == {}


@pytest.mark.parametrize(
    ("use", "down"), [("join-on-failure", [1]), ("standby", [0]), ("standby", [0, 1])]
)
def test_a_cold_backup_a_sole_primary_and_a_missing_peer_are_not_watched(use, down):
    parts = Watched(use)
    for index in down:
        parts.paths[index].change(T0, Trigger.SILENCE)
    assert parts.update(T0) == NEVER


def test_the_alarm_of_a_failed_test_stands_while_its_path_is_cold():
    parts = Watched("join-on-failure")
    parts.lte.change(T0, Trigger.LEFT)
    parts.health.raise_alarm(parts.lte, "backup-dead")
    parts.update(T0)
    assert parts.health.alarms == {parts.lte: "backup-dead"}


@pytest.mark.parametrize(
    ("count", "lasted_us", "raised"),
    [(MISSED_MIN, PATIENCE_US, 1), (MISSED_MIN - 1, PATIENCE_US, 0), (25, PATIENCE_US - 1, 0)],
)
def test_a_redundant_path_must_miss_many_messages_for_long(count, lasted_us, raised):
    parts = Watched("complete-redundancy")
    for now in [*(T0 + n * BURST_US for n in range(count)), T0 + lasted_us]:
        parts.health.on_message(now, parts.wifi)
    parts.update(T0 + lasted_us)
    assert parts.health.alarms == ({parts.lte: "redundancy-lost"} if raised else {})
    parts.health.on_message(T0 + lasted_us, parts.lte)
    assert parts.health.alarms == {}


def test_the_slower_copies_of_one_burst_raise_no_alarm_at_the_next_burst():
    parts = Watched("complete-redundancy")
    for path in parts.lte, parts.wifi:
        for _ in range(20):
            parts.health.on_message(T0, path)
    parts.health.on_message(T0 + 2 * PATIENCE_US, parts.wifi)
    assert parts.health.alarms == {}


def test_a_path_that_does_not_carry_misses_nothing():
    parts = Watched("complete-redundancy")
    assert parts.health.redundant == parts.paths
    parts.lte.set_carry(False)
    parts.update(T0)
    assert parts.health.redundant == []


def test_what_a_path_missed_before_it_went_down_is_forgotten():
    parts = Watched("complete-redundancy")
    for number in range(MISSED_MIN):
        parts.health.on_message(T0 - (MISSED_MIN - number) * BURST_US, parts.wifi)
    parts.lte.change(T0, Trigger.SILENCE)
    parts.update(T0)
    exchange(parts.lte, T0 + PATIENCE_US)
    parts.update(T0 + PATIENCE_US)
    parts.health.on_message(T0 + PATIENCE_US, parts.wifi)
    assert parts.health.alarms == {}
