"""The property `control` finds each way of starving polls, and the others allow for services."""

import pytest

from overlay import MessageExpired, Switchover
from overlay.core.congestion.delay_based import DelayBased
from overlay.core.delivery.flows import Flows
from overlay.core.multipath.lateness import Lateness
from overlay.testing import PropertyViolation, Simulator, faults
from overlay.testing.strategies import Scenario, Send, Setup

WIFI = "train-1/wifi"
NARROW = Setup(bandwidths_kbps={"wifi": (500, 500), "lte": (256, 256)})
POLLS = Send("wayside", "train-1", 200, count=60, at_s=5, service="poll", interval_s=0.2)
BULK = Send("wayside", "train-1", 1000, 600, 30_000, at_s=6, service="log", waits=True)
SLOW_PRIMARY = [
    faults.ClimbingDelay(WIFI, 1100, at_s=4, duration_s=14),
    faults.CrossTraffic(WIFI, 1.3, direction="down", at_s=4, duration_s=14),
]


def polls_read(sim):
    return sum(message.service == "poll" for message in sim.nodes["train-1"].messages)


def test_the_sound_core_passes_what_the_broken_ones_fail():
    assert polls_read(Scenario(NARROW, [POLLS, BULK], SLOW_PRIMARY[:1]).run()) == POLLS.count


def test_a_poll_that_finds_no_room_beside_bulk_is_found(monkeypatch):
    find = Flows.find
    monkeypatch.setattr(Flows, "find", lambda flows, *_: find(flows, "", 30_000))
    with pytest.raises(PropertyViolation, match=r"^control: wayside had no room"):
        Scenario(NARROW, [POLLS, BULK]).run()


def test_a_poll_that_goes_stale_behind_our_bulk_in_the_modem_is_found(monkeypatch):
    monkeypatch.setattr(DelayBased, "on_delay", lambda *_: None)
    setup = Setup(paths={"wifi": "primary"}, bandwidths_kbps={"wifi": (256, 256)})
    with pytest.raises(PropertyViolation, match=r"^control: .* though train-1/wifi worked"):
        Scenario(setup, [POLLS, BULK]).run()


@pytest.mark.parametrize("fault", SLOW_PRIMARY, ids=lambda fault: type(fault).__name__)
def test_a_slow_primary_that_keeps_its_traffic_is_found(monkeypatch, fault):
    monkeypatch.setattr(Lateness, "judge", lambda *_: False)
    with pytest.raises(PropertyViolation, match=r"^control: .* though train-1/lte worked"):
        Scenario(NARROW, [POLLS], [fault]).run()


def test_it_is_checked_only_in_a_test_that_asks_for_congestion(monkeypatch):
    monkeypatch.setattr(Lateness, "judge", lambda *_: False)
    steps = [faults.Delay(WIFI, 25 * n, at_s=4 + n / 10, duration_s=14) for n in range(45)]
    assert polls_read(Scenario(Setup(), [POLLS], steps).run()) < POLLS.count / 2
    with pytest.raises(PropertyViolation, match=r"^control:"):
        Scenario(Setup(), [POLLS], SLOW_PRIMARY[:1]).run()


def test_a_primary_that_is_too_slow_for_a_lifetime_may_keep_a_cold_backup_in_use():
    sim = Setup(settings={"failback_ms": 0}).build()
    sim.link("train-1", "wifi").set(delay_ms=60)
    Send("wayside", "train-1", 20, count=100, lifetime_ms=100, interval_s=0.2).apply(sim)
    sim.advance(20)
    assert [event.reason for event in sim.nodes["train-1"].events(Switchover)] == ["degraded"]


@pytest.mark.parametrize("rule", [{"paths": ["wifi"]}, {"resend": False}, {"rate_kbps": 8}])
def test_a_message_that_its_services_rules_hold_back_raises_no_false_alarm(rule):
    sim = Simulator()
    wayside, _ = sim.add_wayside(services=[{"name": "video", **rule}]), sim.add_train()
    sim.apply([faults.Cut(WIFI, at_s=6, duration_s=3)])
    Send("wayside", "train-1", 400, count=30, at_s=6, service="video", interval_s=0.1).apply(sim)
    sim.settle()
    assert wayside.events(MessageExpired)
