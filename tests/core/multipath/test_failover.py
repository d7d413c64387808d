import pytest

from overlay.core.multipath.failover import Failover
from overlay.core.units import NEVER, SECOND
from tests.support.parts import T0


def hold_downs_s(failover, steady_s):
    """The primary fails, returns, and lasts for so long past its hold-down, time after time."""
    now, waits = T0, []
    for seconds in steady_s:
        assert failover.update(now, SECOND, primary_good=False) == NEVER
        over_us = failover.update(now, SECOND, primary_good=True)
        failover.update(over_us - 1, SECOND, primary_good=True)
        assert failover.needs_backup
        assert failover.update(over_us, SECOND, primary_good=True) == NEVER
        waits.append((over_us - now) / SECOND)
        now = over_us + seconds * SECOND
    return waits


def on_primary():
    failover = Failover()
    failover.update(0, SECOND, primary_good=True)
    return failover


def test_the_hold_down_doubles_while_a_primary_flaps_until_it_has_been_steady():
    assert hold_downs_s(on_primary(), [9, 9, 9, 9, 10, 9, 9]) == [1, 2, 4, 8, 8, 1, 2]


def test_a_primary_that_is_missing_at_the_start_has_not_failed_yet():
    assert hold_downs_s(Failover(), [1, 1, 1]) == [1, 1, 2]


@pytest.mark.parametrize("good_meanwhile", [False, True])
def test_a_grace_period_puts_off_the_backup_unless_the_primary_has_been_good(good_meanwhile):
    failover = Failover()
    failover.give_grace(T0 + SECOND)
    failover.update(T0, SECOND, primary_good=good_meanwhile)
    due_us = failover.update(T0 + 1, SECOND, primary_good=False)
    assert failover.needs_backup is good_meanwhile
    assert due_us == (NEVER if good_meanwhile else T0 + SECOND)


def test_a_successor_remembers_that_the_primary_flaps():
    old, new = on_primary(), Failover()
    hold_downs_s(old, [1, 1])
    new.restore(old.save())
    assert new.save() == old.save()
