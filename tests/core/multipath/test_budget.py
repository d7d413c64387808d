from overlay.core.multipath.budget import Budget
from overlay.core.settings import PathSettings, Use
from overlay.core.units import NEVER, SECOND
from tests.support.parts import T0

HOUR_US = 3600 * SECOND


def budget(size=1000, *, now=T0, before=None):
    settings = PathSettings("lte", "wayside", Use.STANDBY, budget_bytes=size, budget_hours=2)
    return Budget(now, settings, before)


def test_only_the_bytes_that_spend_a_budget_say_so():
    lte = budget()
    steps = [(lte.use(size), lte.is_half_spent(), lte.spent) for size in (499, 1, 500, 1)]
    assert steps == [(0, 0, 0), (0, 1, 0), (1, 1, 1), (0, 1, 1)] and lte.used_bytes == 1001


def test_without_a_limit_bytes_are_counted_for_ever():
    lte = budget(None, before=budget())
    assert not (lte.use(10**12) or lte.is_half_spent()) and lte.renew_us == NEVER


def test_periods_keep_their_rhythm_however_late_the_renewal_is_noticed():
    lte = budget()
    lte.use(1000)
    lte.renew(T0 + 2 * HOUR_US - 1)
    assert lte.spent
    lte.renew(T0 + 7 * HOUR_US)
    assert (lte.spent, lte.used_bytes, lte.renew_us) == (False, 0, T0 + 8 * HOUR_US)


def test_a_reload_neither_refills_a_budget_nor_prolongs_its_period():
    old = budget()
    old.use(600)
    new = budget(500, now=T0 + HOUR_US, before=old)
    assert (new.spent, new.used_bytes, new.renew_us) == (True, 600, T0 + 2 * HOUR_US)
