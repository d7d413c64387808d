"""Each property must be able to fail, so each test plants the bug that it is there to find."""

import pytest
from msgspec.structs import replace

from overlay.core import units
from overlay.core.delivery import inbox, outbox, range_set
from overlay.core.delivery.sender import Sender
from overlay.core.multipath import policy
from overlay.core.path import state
from overlay.core.peer.initiator import InitiatorPeer
from overlay.polling import line
from overlay.testing import faults
from overlay.testing.ledger import PropertyViolation
from overlay.testing.simulator import Simulator
from overlay_lab.studies.simulate.railway import Railway
from tests.support.scene import WIFI_ONLY, Scene, with_backup


def chatter(scene, *schedule, seconds=4, size=20):
    scene.advance(8)
    scene.sim.apply(schedule)
    for number in range(seconds * 10):
        scene.wayside.send("train-1", number.to_bytes(size))
        scene.advance(0.1)
    scene.sim.settle()


def broken(name):
    return pytest.raises(PropertyViolation, match=f"^{name}:")


def alter_reading(monkeypatch, change):
    read = inbox.Inbox.read
    monkeypatch.setattr(inbox.Inbox, "read", lambda *a: (m := read(*a)) and change(m))


def test_the_sound_core_passes_what_the_broken_ones_fail():
    scene = Scene()
    chatter(scene, faults.Cut("train-1/wifi", duration_s=3), faults.Stall("train-1/lte", at_s=9))
    assert len(scene.train.messages) == 40


def test_a_doubled_message_is_found(monkeypatch):
    monkeypatch.setattr(range_set.RangeSet, "is_duplicate", lambda *_: False)
    with broken("once"):
        chatter(Scene(with_backup("complete-redundancy")))


def test_an_altered_message_is_found(monkeypatch):
    alter_reading(monkeypatch, lambda message: replace(message, payload=message.payload + b"!"))
    with broken("authentic"):
        chatter(Scene())


def test_a_message_from_the_wrong_node_is_found(monkeypatch):
    alter_reading(monkeypatch, lambda message: replace(message, sender="train-2"))
    with broken("authentic"):
        chatter(Scene())


def test_an_age_that_is_too_low_is_found(monkeypatch):
    alter_reading(monkeypatch, lambda message: replace(message, age=0.004))
    with broken("age"):
        chatter(Scene())


@pytest.mark.parametrize("service", ["", "logs"])
def test_equal_payloads_with_different_lifetimes_raise_no_false_alarm(service):
    scene = Scene(WIFI_ONLY)
    scene.sim.link("train-1", "wifi").set(delay_ms=30, bandwidth_kbps=1000)
    scene.advance(2)
    for _ in range(10):
        for _ in range(100):
            assert scene.train.send("wayside", bytes(200), service=service, lifetime_ms=10_000)
        assert scene.train.send("wayside", bytes(200))
        scene.advance(0.1)
    scene.advance(5)
    assert len(scene.wayside.messages) == 1010


def test_a_stale_message_is_found(monkeypatch):
    monkeypatch.setattr(
        "overlay.core.delivery.receiver.narrow", lambda lifetime_us: 2 * lifetime_us
    )
    with broken("fresh"):
        chatter(Scene(WIFI_ONLY), faults.Stall("train-1/wifi", duration_s=1.15))


def test_a_loss_that_nobody_is_told_of_is_found(monkeypatch):
    monkeypatch.setattr(
        outbox, "MessageExpired", lambda peer, *_, **__: inbox.MessagesDropped(peer, 0)
    )
    with broken("told"):
        chatter(Scene(WIFI_ONLY), faults.Cut("train-1/wifi", duration_s=3))


def test_a_switchover_with_no_rescue_is_found(monkeypatch):
    monkeypatch.setattr(Sender, "load", lambda *_: None)
    with broken("delivered"):
        chatter(Scene(), faults.Cut("train-1/wifi", duration_s=3))


def test_a_backup_that_is_never_left_is_found(monkeypatch):
    monkeypatch.setattr(policy.Policy, "joins", lambda *_, **__: True)
    with broken("cold"):
        chatter(Scene(), seconds=10)


def test_a_path_that_never_rejoins_is_found(monkeypatch):
    monkeypatch.delitem(state.TRANSITIONS, (state.DOWN, state.Trigger.ANSWERED))
    with broken("rejoins"):
        chatter(Scene(), faults.Cut("train-1/wifi"))


def test_a_queue_past_its_bound_is_found(monkeypatch):
    monkeypatch.setattr(InitiatorPeer, "has_room", lambda *_: True)
    scene = Scene(WIFI_ONLY).joined()
    scene.wifi.cut()
    for _ in range(40):
        scene.train.send("wayside", bytes(60_000))
    with broken("bounded"):
        scene.advance(1)


def railway(trains):
    sim = Simulator()
    line = Railway(sim, sim.add_wayside())
    for index in range(trains):
        line.add(sim.add_train(f"train-{index + 1}"), -600.0 * index)
    return sim


def test_a_needless_halt_is_found(monkeypatch):
    sim = railway(1)
    sim.advance(10)
    monkeypatch.setattr("overlay.polling.Server.tick", lambda *_: [])
    monkeypatch.setattr("overlay.polling.Server.deadline_s", units.NEVER)
    with broken("polled"):
        sim.advance(3)


def test_overlapping_authorities_are_found(monkeypatch):
    monkeypatch.setattr(line, "MARGIN_M", -50)
    monkeypatch.setattr(line.Line, "_claimed_from_behind", lambda *_: False)
    with broken("apart"):
        railway(2).advance(10)


def restart_beside_silent_trains(*silent):
    sim = Simulator()
    wayside = sim.add_wayside()
    line = Railway(sim, wayside)
    trains = [line.add(sim.add_train(f"train-{n}"), -600.0 * n).node for n in range(3)]
    sim.advance(10)
    for number in silent:
        for path in trains[number].config.paths:
            sim.link(trains[number], path.name).cut()
    wayside.kill()
    wayside.start()
    return sim, line


def test_an_overlap_after_a_restart_is_found(monkeypatch):
    monkeypatch.setattr(line.Line, "recall", lambda *_: None)
    sim, _ = restart_beside_silent_trains(1)
    with broken("apart"):
        sim.advance(20)


def test_only_an_overlap_with_a_train_that_nobody_named_is_excused():
    sim, railway = restart_beside_silent_trains(0)
    sim.advance(20)
    assert not railway.counters["blind_overlaps"]
    railway.trains[1].node.kill()
    railway.control.node.kill()
    railway.trains[1].node.start()
    railway.control.node.start()
    sim.advance(20)
    assert railway.counters["blind_overlaps"] == 1


def test_a_violation_carries_the_timeline(monkeypatch):
    monkeypatch.setattr(Sender, "load", lambda *_: None)
    with broken("delivered") as caught:
        chatter(Scene(), faults.Cut("train-1/wifi", duration_s=3))
    (note,) = caught.value.__notes__
    assert "8.000 s  FAULT Cut" in note
    assert "train-1: Switchover peer=wayside old_path=wifi new_path=lte" in note


def test_overlapping_faults_end_one_by_one():
    scene = Scene().joined()
    link = "train-1/wifi"
    scene.sim.apply(
        [
            faults.Cut(link, duration_s=2),
            faults.Cut(link, at_s=1, duration_s=2, direction="up"),
            faults.Loss(link, 0.5, duration_s=4),
        ]
    )
    seen = []
    scene.advance(0.5)
    for _ in range(5):
        seen.append((scene.wifi.up.cut, scene.wifi.down.cut, scene.wifi.down.model.loss))
        scene.advance(1)
    assert seen == [(1, 1, 0.5), (1, 1, 0.5), (1, 0, 0.5), (0, 0, 0.5), (0, 0, 0)]


def test_a_fault_on_an_unknown_link_lists_the_links():
    with pytest.raises(ValueError, match=r"no link .wifi.\. Choose from train-1/wifi, train-1/lte"):
        Scene().sim.apply([faults.Cut("wifi")])
