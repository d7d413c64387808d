"""The train's choice of paths, with each path's state set by hand."""

import pytest

from overlay.core.multipath.policy import Policy
from overlay.core.path.state import Trigger
from overlay.core.settings import HandoffSettings, PathSettings, Settings
from overlay.core.timers import POLICY, SEND
from overlay.core.units import MS, NEVER, SECOND
from tests.support.parts import T0, Parts, bring_up, exchange

COLD = {"use": "join-on-failure"}


class Train(Parts):
    def __init__(self, heartbeat_ms=100, **rows):
        """Each keyword names a path, and gives its settings."""
        super().__init__()
        self.policy, self.rows = Policy(self.timers, self.counters, self.outbox), {}
        self.now, self.active = T0, None
        for name, keys in rows.items():
            keys = dict(keys)
            path = self.path(name, keys.pop("use", "primary"), heartbeat_ms=heartbeat_ms)
            self.rows[path] = PathSettings(name, "wayside", path.use, heartbeat_ms, **keys)
            setattr(self, name, path)
        self.reload()

    def reload(self):
        self.policy.set_paths(self.now, self.rows, Settings())

    def up(self, *paths):
        for path in paths:
            bring_up(path, self.now)
        return self.decide()

    def fail(self, path):
        path.change(self.now, Trigger.SILENCE)
        return self.decide()

    def decide(self, after_ms=0):
        """Return the active path's name and the reason, if either has changed."""
        self.now += after_ms * MS
        self.policy.update(self.now, self.active and self.active.path)
        for path in self.paths:
            path.set_carry(self.policy.carries(path))
        if chosen := self.policy.choose_active(self.active):
            self.active = chosen
            return chosen.path.name, chosen.reason
        return None

    def carrying(self):
        return [path.name for path in self.paths if self.policy.carries(path)]

    def joined(self, *, tested=False):
        return [path.name for path in self.paths if self.policy.joins(path, tested=tested)]

    def wakes_in_ms(self):
        return None if (due := self.timers.due[POLICY]) == NEVER else (due - self.now) / MS


def test_each_use_joins_and_carries_as_documented():
    train = Train(wifi={}, twin={"use": "complete-redundancy"}, warm={"use": "standby"}, cold=COLD)
    assert train.up(train.wifi, train.twin, train.warm) == ("wifi", "failback")
    assert (train.carrying(), train.joined()) == (["wifi", "twin"], ["wifi", "twin", "warm"])
    assert train.fail(train.wifi) == ("twin", "failure")
    assert train.carrying() == train.joined() == ["wifi", "twin", "warm", "cold"]


def test_a_backup_stays_active_through_the_hold_down_and_while_another_comes_up():
    train = Train(wifi={}, first=COLD, second=COLD)
    train.up(train.wifi)
    train.fail(train.wifi)
    assert train.up(train.second) == ("second", "failure")
    train.now += SECOND
    assert train.up(train.first, train.wifi) is None and train.wakes_in_ms() == 1000
    assert train.decide(1000) == ("wifi", "failback") and train.carrying() == ["wifi"]


@pytest.mark.parametrize("event", ["start", "reload", "new attachment"])
def test_primaries_that_are_only_just_joining_have_one_detection_time(event):
    train = Train(wifi={}, lte=COLD)
    if event != "start":
        train.now += 200 * MS
        train.reload() if event == "reload" else train.policy.start_afresh(train.now)
    assert train.decide() is None and train.wakes_in_ms() == 300 and train.joined() == ["wifi"]
    train.decide(300)
    assert train.up(train.lte) == ("lte", "failure")


def test_the_grace_ends_when_the_last_primary_loses_its_link():
    train = Train(front={}, rear={}, lte=COLD)
    for path, needed in [(train.front, False), (train.rear, True)]:
        path.change(T0, Trigger.WANTED)
        path.change(T0, Trigger.LINK_LOST)
        train.policy.on_link_lost()
        train.decide()
        assert train.policy.joins(train.lte, tested=False) is needed


@pytest.mark.parametrize(("answered", "joined"), [("wifi", ["wifi"]), ("lte", ["wifi", "lte"])])
def test_the_backups_are_left_when_a_restarted_peer_answers_on_a_primary(answered, joined):
    train = Train(wifi={}, lte=COLD)
    train.decide(300)
    train.policy.on_new_incarnation(train.now, getattr(train, answered))
    train.decide()
    assert train.joined() == joined


def test_a_requested_path_is_active_until_it_is_let_go_or_removed():
    train = Train(wifi={}, lte=COLD)
    train.up(train.wifi)
    train.policy.set_requested("lte", True)
    assert train.up(train.lte) == ("lte", "requested")
    train.policy.set_requested("lte", False)
    assert train.decide() == ("wifi", "failback")
    train.policy.set_requested("lte", True)
    train.policy.set_enabled(train.lte, False)
    train.policy.set_paths(T0, {train.wifi: train.rows[train.wifi]}, Settings())
    assert train.policy.save().requested == [] and not train.policy.disabled


def test_a_primary_out_of_service_gives_way_at_once_and_is_joined_only_for_a_test():
    train = Train(wifi={}, lte={"use": "standby"})
    train.up(train.wifi, train.lte)
    train.reload()
    train.policy.set_enabled(train.wifi, False)
    assert train.decide() == ("lte", "requested")
    assert (train.joined(), train.joined(tested=True)) == (["lte"], ["wifi", "lte"])


@pytest.mark.parametrize("stops", [False, True])
def test_a_spent_path_is_the_last_resort_unless_it_must_stop(stops):
    metered = {"use": "standby", "budget_bytes": 10, "budget_hours": 1, "stop_when_spent": stops}
    train = Train(wifi={}, sat=COLD, lte=metered)
    train.policy.budgets[train.lte].use(10)
    train.up(train.wifi, train.sat)
    assert train.joined() == ["wifi"] and ("lte" in train.joined(tested=True)) is not stops
    train.fail(train.wifi)
    assert train.carrying() == ["wifi", "sat"]
    train.fail(train.sat)
    assert ("lte" in train.carrying()) is not stops and train.wakes_in_ms() == 3_600_000
    train.decide(3_600_000)
    assert "lte" in train.carrying()


@pytest.mark.parametrize("limit", ["loss_max", "round_trip_ms_max"])
def test_a_path_over_its_limit_is_degraded_until_it_is_a_fifth_below(limit):
    train = Train(wifi={limit: 0.25 if limit == "loss_max" else 25}, lte={"use": "standby"})
    train.up(train.wifi, train.lte)
    assert train.policy.watches_frames and not Train(wifi={}).policy.watches_frames
    changes = []
    for figure in (25, 26, 21, 20, 26):
        train.wifi.rtt.restart(figure * MS)
        train.wifi.loss.start_afresh()
        train.wifi.loss.on_sent(0, 99 - figure)
        train.wifi.loss.on_received(0, figure)
        changed = train.policy.on_frame(train.now, train.wifi, has_messages=False)
        changes.append((changed, train.policy.is_degraded(train.wifi)))
    assert changes == [(0, 0), (1, 1), (0, 1), (1, 0), (1, 1)]
    assert train.decide() == ("lte", "degraded")
    train.reload()
    assert not train.policy.is_degraded(train.wifi)


def test_after_a_very_short_silence_the_switchover_waits_until_the_peer_is_known_to_run():
    train = Train(10, wifi={}, lte={"use": "standby"})
    train.up(train.wifi, train.lte)
    train.now += 30 * MS
    train.lte.on_sent(train.now)
    assert train.fail(train.wifi) is None and train.carrying() == ["wifi", "lte"]
    assert train.due(train.lte, SEND) == train.now and train.wakes_in_ms() == 10
    assert train.decide(10) is None
    exchange(train.lte, train.now)
    assert train.decide() is None and train.wakes_in_ms() == 30
    assert train.decide(30) == ("lte", "failure")


def test_a_successor_keeps_the_hold_down_the_budgets_and_the_requests():
    rows = {"wifi": {}, "lte": COLD | {"budget_bytes": 1000}, "sat": COLD}
    old, new = Train(**rows), Train(**rows)
    old.decide(300)
    old.up(old.wifi)
    old.policy.budgets[old.lte].use(400)
    old.policy.set_requested("sat", True)
    new.policy.restore(old.now, old.policy.save())
    assert new.policy.save() == old.policy.save() and new.carrying() == ["wifi", "lte", "sat"]


def test_a_handoff_makes_the_other_radio_the_primary_until_the_reports_stop():
    train = Train(a={}, b=COLD)
    train.policy.set_paths(T0, train.rows, Settings(handoff=HandoffSettings(paths=("a", "b"))))
    train.up(train.a)
    train.policy.handoff.report(T0, train.a, 10.0)
    train.policy.handoff.report(T0, train.b, 30.0)
    assert train.decide() is train.decide(50) is None and train.carrying() == ["a", "b"]
    train.up(train.b)
    assert train.decide(50) == ("b", "handoff") and train.joined() == ["b"]
    train.a.change(train.now, Trigger.LEFT)
    assert train.decide(900) == ("b", "failure") and train.joined() == ["a", "b"]


def test_a_stream_sets_the_timer_for_an_early_join_and_keeps_the_policys_own():
    train = Train(wifi={}, lte=COLD | {"join_early": True, "budget_bytes": 10, "budget_hours": 1})
    train.up(train.wifi)
    wakes = []
    for has_messages in [False] * 4 + [True] * 4:
        train.now += 40 * MS
        train.policy.on_frame(train.now, train.wifi, has_messages=has_messages)
        wakes.append(train.timers.due[POLICY])
    assert wakes == [T0 + 3600 * SECOND] * 7 + [train.now + 52 * MS]
    train.decide(52)
    assert train.decide(train.wifi.rtt.answer_us() // MS + 1) is None
    assert train.carrying() == ["wifi", "lte"]
    train.policy.start_afresh(train.now)
    assert train.carrying() == ["wifi"]


def test_the_wayside_is_told_when_the_signal_begins_to_hold_a_backup_that_was_active_already():
    train = Train(a={}, b=COLD)
    train.policy.set_paths(T0, train.rows, Settings(handoff=HandoffSettings(paths=("a", "b"))))
    train.decide(300)
    assert train.up(train.b) == ("b", "failure")
    train.policy.handoff.report(train.now, train.b, 30.0)
    assert [train.decide(), train.decide(50), train.decide()] == [None, ("b", "handoff"), None]


def test_a_primary_is_preferred_wherever_it_stands_in_the_file_unless_it_is_degraded():
    train = Train(twin={"use": "complete-redundancy"}, wifi={})
    train.decide(300)
    assert train.up(train.twin) == ("twin", "failure")
    train.up(train.wifi)
    assert train.decide(1000) == ("wifi", "failback")
    train.policy.handoff.report(train.now, train.wifi, 5.0)
    assert train.decide() == ("twin", "degraded")


def test_a_new_attachment_forgets_that_a_backup_was_needed():
    train = Train(wifi={}, lte=COLD)
    train.decide(300)
    train.policy.start_afresh(train.now)
    assert train.decide() is None and train.joined() == ["wifi"]
