"""The choice between two radios, given their signals by hand."""

import pytest

from overlay.core.multipath.handoff import NOT_HEARD, Handoff
from overlay.core.path.state import Trigger
from overlay.core.settings import HandoffSettings, PolicyTable
from overlay.core.timers import HANDOFF
from overlay.core.units import MS, NEVER, SECOND
from tests.support.parts import T0, Parts, bring_up


class Radios(Parts):
    def __init__(self, uses=("primary", "join-on-failure"), **settings):
        super().__init__()
        self.a, self.b, self.lte = map(
            self.path, ("a", "b", "lte"), (*uses, "standby"), strict=True
        )
        self.settings = HandoffSettings(paths=("a", "b"), **settings)
        self.handoff, self.now, self.active = Handoff(self.timers), T0, None
        self.handoff.set_paths(self.paths, self.settings)

    def update(self, after_ms=0):
        """Return the time until the next update is due, in ms."""
        self.now += after_ms * MS
        self.handoff.update(self.now, self.active, lambda path: path.state == "up", lambda _: False)
        due_us = self.timers.due[HANDOFF]
        return None if due_us == NEVER else (due_us - self.now) / MS

    def report(self, **snr_db):
        for name, value in snr_db.items():
            self.handoff.report(self.now, getattr(self, name), float(value))

    def hear(self, **snr_db):
        """Let one decision fall on these signals, and return the radios that are then held."""
        self.report(**snr_db)
        self.update(int(self.update()))
        return "".join(path.name for path in self.handoff.held)

    def weak(self):
        return sorted(path.name for path in self.handoff.weak)


@pytest.mark.parametrize(
    ("uses", "active", "held"),
    [
        (("primary", "primary"), None, "a"),
        (("standby", "primary"), None, "b"),
        (("primary", "standby"), "b", "b"),
        (("primary", "standby"), "lte", "a"),
    ],
)
def test_the_radio_in_use_is_held_first_or_else_the_primary(uses, active, held):
    radios = Radios(uses)
    radios.active = active and getattr(radios, active)
    assert radios.hear(a=30, b=30) == held


@pytest.mark.parametrize(("a", "b", "held"), [(20, 60, "a"), (19, 24, "a"), (19, 25, "ab")])
def test_the_other_radio_joins_when_the_held_one_is_weak_and_it_is_clearly_better(a, b, held):
    assert Radios().hear(a=a, b=b) == held


def test_the_old_radio_is_let_go_a_round_trip_after_the_new_one_is_up():
    radios = Radios()
    radios.active = radios.a
    assert radios.hear(a=10, b=30) == radios.hear(a=10, b=30) == "ab"
    bring_up(radios.b, radios.now, 80 * MS)
    assert radios.hear(a=10, b=30) == "ab"
    assert radios.hear(a=10, b=30) == "b" and radios.handoff.released is radios.a
    assert [radios.handoff.use(path) for path in radios.paths] == [
        "join-on-failure",
        "primary",
        "standby",
    ]
    radios.active = radios.b
    radios.update()
    assert radios.handoff.released is None


def test_a_handoff_is_called_off_if_the_old_radio_recovers_and_a_standby_stays_one():
    radios = Radios(("primary", "standby"))
    radios.active = bring_up(radios.a)
    assert (radios.hear(a=10, b=30), radios.hear(a=30, b=30)) == ("ab", "a")
    assert radios.handoff.released is None and radios.handoff.use(radios.b) == "standby"


def test_a_decision_waits_once_for_the_end_of_a_scan_and_the_rhythm_is_kept():
    radios = Radios()
    radios.report(a=30)
    assert radios.update() == 50
    radios.update(48)
    radios.report(a=30)
    assert radios.update(1) == 1
    radios.report(a=30)
    assert radios.update(1) == 1
    radios.report(b=30)
    assert radios.update(1) == 48
    assert radios.update(48) == 50


def test_the_pair_is_weak_only_if_both_are_and_any_other_path_by_itself():
    radios, seen = Radios(), []
    for a, b, lte in [(10, 20, 19), (19, 10, 24), (24, 10, 25), (25, 10, 20)]:
        radios.hear(a=a, b=b, lte=lte)
        seen.append(radios.weak())
    assert seen == [["lte"], ["a", "b", "lte"], ["a", "b"], []]


def test_reports_are_forgotten_after_a_second_and_the_configured_uses_return():
    radios = Radios()
    radios.report(lte=5)
    assert radios.update() == 1000
    assert radios.hear(a=1, b=9) == "ab" and radios.handoff.snr_db(radios.b) == 9
    assert radios.update(950) is None and radios.handoff.snr_db(radios.b) == NOT_HEARD
    assert radios.weak() == [] and radios.handoff.use(radios.b) == "join-on-failure"


@pytest.mark.parametrize(("window_bytes", "held"), [(100, "a"), (15_999, "a"), (16_000, "ab")])
def test_a_table_is_read_by_both_levels_and_the_window(window_bytes, held):
    stay = ("111", "111", "111")
    actions = {"1": (stay, ("111", "111", "1BB"), stay)}
    radios = Radios(table=PolicyTable(200, (5.0, 15.0), actions))
    radios.a.sender.controller.restart(window_bytes)
    assert radios.hear(a=15, b=15) == radios.hear(a=5, b=5) == "a" and radios.weak() == []
    assert radios.hear(a=4, b=4) == "a" and radios.weak() == ["a", "b"]
    assert radios.hear(a=5, b=15) == held and radios.update() == 200


def test_a_reload_and_a_take_over_keep_what_still_applies():
    old, new = Radios(), Radios()
    old.b.change(T0, Trigger.WANTED)
    old.active = old.b
    old.hear(a=1, b=2, lte=3)
    old.handoff.set_paths(old.paths, old.settings)
    new.handoff.restore(T0 + SECOND, old.handoff.save(), new.paths)
    assert new.handoff.held == (new.b,) and new.weak() == ["a", "b", "lte"]
    assert new.handoff.snr_db(new.lte) == 3 and new.timers.due[HANDOFF] == T0 + SECOND
    new.handoff.set_paths(new.paths[1:], HandoffSettings(paths=("lte", "b")))
    assert new.handoff.held == (new.b,) and new.weak() == []
    assert new.handoff.snr_db(new.a) == NOT_HEARD
