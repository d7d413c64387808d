import pytest

from overlay.core.multipath.path_tests import TEST_US, PathTests
from overlay.core.settings import PathSettings, Use
from overlay.core.timers import PATH_TEST, SEND
from overlay.core.units import MS, NEVER, SECOND
from tests.support.parts import T0, Parts, bring_up, exchange


class Tested(Parts):
    __test__ = False

    def __init__(self, interval_s=None):
        super().__init__()
        self.lte, self.tests = self.path("lte", "join-on-failure"), PathTests(self.env, self.timers)
        self.configure(T0, interval_s)

    def configure(self, now, interval_s):
        row = PathSettings("lte", "wayside", Use.JOIN_ON_FAILURE, test_interval_s=interval_s)
        self.tests.set_paths(now, {self.lte: row})
        return self.update(now)

    def update(self, now, skip=()):
        self.ended = self.tests.update(now, skip=set(skip))
        return self.timers.due[PATH_TEST]


def test_a_test_passes_with_the_echo_of_a_frame_that_left_after_it_began():
    parts = Tested()
    bring_up(parts.lte)
    parts.tests.start(T0, parts.lte)
    assert parts.due(parts.lte, SEND) == T0
    assert parts.update(T0) == T0 + 10 * MS and parts.ended == []
    exchange(parts.lte, T0 + 25 * MS, 25 * MS)
    assert parts.update(T0 + 30 * MS) == NEVER and parts.ended == [(parts.lte, 25)]


def test_a_test_fails_three_seconds_after_it_was_first_asked_for():
    parts = Tested()
    parts.tests.start(T0, parts.lte)
    parts.tests.start(T0 + SECOND, parts.lte)
    parts.update(T0 + TEST_US - 1)
    assert parts.ended == []
    parts.update(T0 + TEST_US)
    assert parts.ended == [(parts.lte, None)]


def test_stopping_gives_up_the_running_tests():
    parts = Tested()
    parts.tests.start(T0, parts.lte)
    parts.update(T0)
    assert parts.tests.stop() == [parts.lte]
    assert not parts.tests.running and parts.timers.running() == {}


@pytest.mark.parametrize("obstacle", [None, "skipped", "in use"])
def test_a_periodic_test_runs_only_on_an_idle_path_that_may_be_used(obstacle):
    parts = Tested(100)
    first_us = parts.update(T0)
    assert 75 * SECOND <= first_us - T0 <= 100 * SECOND
    if obstacle == "in use":
        bring_up(parts.lte)
    parts.update(first_us, [parts.lte] * (obstacle == "skipped"))
    assert bool(parts.tests.running) is (obstacle is None)
    assert 75 * SECOND <= parts.update(first_us + TEST_US) - first_us <= 100 * SECOND


def test_the_schedule_outlasts_a_reload_and_a_take_over_unless_the_interval_changes():
    parts, successor = Tested(100), Tested(1000)
    first_us = parts.update(T0)
    assert parts.configure(T0 + 50 * SECOND, 100) == first_us
    successor.tests.restore(parts.tests.save())
    assert successor.update(T0) == first_us
    assert parts.configure(T0, 1000) >= T0 + 750 * SECOND
    assert parts.configure(T0, None) == NEVER
