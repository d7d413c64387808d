"""Outcomes where they are hardest to know. The checker judges each one as it is given."""

import itertools
from collections import Counter

import pytest
import trio

import overlay
from overlay import Outcome
from overlay.core.engine import Engine, Verdict
from overlay.testing import PropertyViolation
from overlay.testing.faults import (
    Cut,
    Delay,
    Drift,
    Duplicate,
    Loss,
    Pause,
    Reorder,
    Restart,
    Stall,
)
from tests.core.mesh.line import Line
from tests.support.scene import WIFI_ONLY, Scene

READ, DROPPED, UNKNOWN = Outcome.READ, Outcome.DROPPED, Outcome.UNKNOWN
WIFI = "train-1/wifi"
SIZES_BYTES = (20, 900, 4000)
NUMBERS = itertools.count()


def confirm(sim, sender, receiver, *, count=30, each=lambda: None, **options):
    """Send ten messages a second, hold each outcome against what was read, and count them."""
    sent = {}
    for _, size in zip(range(count), itertools.cycle(SIZES_BYTES)):
        each()
        payload = next(NUMBERS).to_bytes(size)
        sent[payload] = sender.send_confirmed(receiver.name, payload, **options)
        sim.advance(0.1)
    while any(pending.outcome is None for pending in sent.values()):
        sim.advance(0.5)
    receiver.reading = True
    sim.advance(1.5)
    read = set(receiver.payloads)
    for payload, pending in sent.items():
        assert pending.outcome in (UNKNOWN, READ if payload in read else DROPPED)
    return Counter(pending.outcome for pending in sent.values())


def ends(scene, way):
    return (scene.train, scene.wayside) if way == "up" else (scene.wayside, scene.train)


# The faults on the only path, and the outcomes that must all occur, with no other.
HARD_TIMES = {
    "loss": ([Loss(WIFI, 0.6, at_s=0.5, duration_s=8)], {READ, DROPPED}),
    "nothing comes down": ([Cut(WIFI, direction="down", at_s=1, duration_s=5)], {READ, DROPPED}),
    "nothing goes up": ([Cut(WIFI, direction="up", at_s=1, duration_s=5)], {READ, DROPPED}),
    "a long outage": ([Cut(WIFI, at_s=1.003, duration_s=40)], {READ, DROPPED}),
    "a stall": ([Stall(WIFI, at_s=1, duration_s=1.5)], {READ, DROPPED}),
    "a trip of about the lifetime": (
        [Delay(WIFI, 950, 100, at_s=1, duration_s=4), Reorder(WIFI, 0.3, duration_s=5)],
        {READ, DROPPED},
    ),
    "copies": ([Duplicate(WIFI, 0.5, duration_s=4), Reorder(WIFI, 0.3, duration_s=4)], {READ}),
    "a pause of each end": (
        [Pause("wayside", at_s=0.503, duration_s=1.2), Pause("train-1", at_s=2.007, duration_s=3)],
        {READ, DROPPED},
    ),
}


@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize("way", ["up", "down"])
@pytest.mark.parametrize("name", HARD_TIMES)
def test_every_outcome_is_known_and_true(name, way, in_order):
    faults, expected = HARD_TIMES[name]
    scene = Scene(WIFI_ONLY, in_order=in_order).joined()
    scene.sim.apply(faults)
    assert set(confirm(scene.sim, *ends(scene, way))) == expected


@pytest.mark.parametrize("way", ["up", "down"])
def test_a_switchover_drops_nothing(way):
    scene = Scene().joined()
    scene.sim.apply([Cut(WIFI, at_s=1.007, duration_s=10)])
    assert confirm(scene.sim, *ends(scene, way)) == {READ: 30}


def test_a_reader_that_stops_and_starts_again():
    scene = Scene().joined()
    scene.sim.after(0.95, setattr, scene.wayside, "reading", False)
    scene.sim.after(2.85, setattr, scene.wayside, "reading", True)
    assert confirm(scene.sim, scene.train, scene.wayside, count=40) == {READ: 30, DROPPED: 10}


@pytest.mark.parametrize("ppm", [-500, 500])
def test_a_reader_at_the_very_end_of_the_lifetime_on_a_drifting_clock(ppm):
    scene = Scene(WIFI_ONLY).joined()
    scene.sim.apply([Drift("train-1", ppm, duration_s=99), Drift("wayside", -ppm, duration_s=99)])
    scene.wayside.reading = False
    sent = []
    for number in range(60):
        sent.append(scene.train.send_confirmed("wayside", b"%d" % number, lifetime_ms=20_000))
        scene.advance(0.002)
    # Each end allows for drift, so the last few milliseconds of a lifetime are in doubt.
    scene.advance(19.92)
    scene.wayside.reading = True
    scene.wayside.flush(scene.wayside.now())
    scene.advance(1)
    read = [b"%d" % number for number, pending in enumerate(sent) if pending.outcome is READ]
    assert {pending.outcome for pending in sent} == {READ, DROPPED}
    assert read == scene.wayside.payloads


@pytest.mark.parametrize("service", ["tsr", "upload"])
def test_a_thin_link_that_is_full_of_bulk_both_ways(service):
    scene = Scene(WIFI_ONLY).joined()
    scene.wifi.set(bandwidth_kbps=400)

    def bulk():
        for sender, receiver in ends(scene, "up"), ends(scene, "down"):
            for _ in range(8):
                sender.send(receiver.name, next(NUMBERS).to_bytes(1000), service="upload")

    outcomes = confirm(scene.sim, scene.train, scene.wayside, each=bulk, service=service)
    assert set(outcomes) == ({READ} if service == "tsr" else {READ, DROPPED})


@pytest.mark.parametrize("goodbye", [False, True])
@pytest.mark.parametrize("restarted", ["train-1", "wayside"])
@pytest.mark.parametrize("way", ["up", "down"])
def test_a_restart_leaves_unknown_only_what_was_in_doubt(way, restarted, goodbye):
    scene = Scene(WIFI_ONLY).joined()
    # The message of 1 s has been read by then, and its receipt has not come back.
    scene.sim.apply([Cut(WIFI, at_s=1.003, duration_s=0.1)])
    scene.sim.apply([Restart(restarted, goodbye, at_s=1.09, duration_s=0.2)])
    outcomes = confirm(scene.sim, *ends(scene, way))
    assert outcomes[UNKNOWN] >= 1
    assert outcomes[READ] >= 20


def test_a_peer_that_is_never_heard_again_leaves_it_unknown():
    scene = Scene(WIFI_ONLY).joined()
    scene.wifi.cut("down")
    assert confirm(scene.sim, scene.train, scene.wayside, count=1) == {UNKNOWN: 1}


@pytest.mark.parametrize("pair", ["aw", "wa", "ac"])
def test_through_lossy_relays_and_between_trains(pair):
    line = Line("abc", "ab bc")
    line.cut_wifi("ab")
    line.a.seek("c")
    line.advance(4)
    line.sim.apply([Loss("a~b", 0.1, duration_s=5), Cut("b~c", at_s=1.003, duration_s=1.5)])
    nodes = {"a": line.a, "c": line.c, "w": line.wayside}
    assert set(confirm(line.sim, *(nodes[name] for name in pair))) == {READ, DROPPED}


def test_equal_payloads_with_different_fates_raise_no_false_alarm():
    scene = Scene().joined()
    scene.wayside.reading = False
    scene.train.send("wayside", b"same")
    sent = [scene.train.send_confirmed("wayside", b"same", lifetime_ms=ms) for ms in (100, 900)]
    scene.advance(0.5)
    scene.wayside.reading = True
    scene.advance(1)
    assert [pending.outcome for pending in sent] == [DROPPED, READ]


def test_a_simulated_node_asks_and_answers():
    scene = Scene().joined()
    train, wayside = scene.train, scene.wayside
    wayside.subscribe("route", lambda message: wayside.reply(message, b"platform 2"))
    answered = train.request("wayside", b"route?", service="route")
    ignored = train.request("wayside", b"anybody?", timeout=0.5)
    assert answered.outcome is None
    scene.advance(1)
    assert (answered.outcome, answered.reply.payload, answered.failure) == (READ, b"platform 2", "")
    assert (ignored.outcome, ignored.reply, ignored.failure) == (UNKNOWN, None, "timeout")
    assert (wayside.payloads, train.payloads) == ([b"anybody?"], [])
    assert wayside.request("nobody", b"").failure == "no-peer"


def test_a_reply_from_before_a_restart_answers_no_later_request():
    scene = Scene().joined()
    scene.train.request("wayside", b"old", lifetime_ms=9000)
    scene.advance(0.1)
    scene.train.restart()
    scene.advance(2)
    pending = scene.train.request("wayside", b"new")
    scene.advance(0.1)
    for message in scene.wayside.messages:
        scene.wayside.reply(message, message.payload)
        scene.advance(0.1)
    assert (pending.reply.payload, scene.train.payloads) == (b"new", [])


# Each property must be able to fail.


def falsify(monkeypatch, change):
    """Have every engine give the verdicts that `change` makes of each true one."""
    take_output = Engine.take_output

    def falsified(*arguments):
        outputs = take_output(*arguments)
        outputs.verdicts = [false for true in outputs.verdicts for false in change(true)]
        return outputs

    monkeypatch.setattr(Engine, "take_output", falsified)


def say(outcome):
    return lambda verdict: [Verdict(verdict.ticket, outcome, None, "")]


@pytest.mark.parametrize("in_trio", [False, True])
@pytest.mark.parametrize(
    ("change", "reading", "complaint"),
    [
        (say(READ), False, "outcome: train-1 was told READ"),
        (say(DROPPED), True, "outcome: train-1 was told DROPPED"),
        (say(UNKNOWN), True, "known: train-1 was told UNKNOWN"),
        (lambda _: [], True, "known: train-1 was told nothing"),
    ],
)
def test_a_false_outcome_is_found(monkeypatch, change, reading, complaint, in_trio):
    falsify(monkeypatch, change)
    scene = Scene(WIFI_ONLY, heartbeat_ms=1000)
    scene.wayside.reading = reading

    async def main():
        async with overlay.open_node(scene.train.config) as node:
            await trio.sleep(3)
            await node.send_confirmed("wayside", b"limit 25")

    with pytest.raises(PropertyViolation, match=complaint):
        if in_trio:
            scene.sim.run(main)
        else:
            scene.advance(3)
            scene.train.send_confirmed("wayside", b"limit 25")
            scene.advance(80)


def test_a_message_that_is_read_after_it_was_said_to_be_dropped_is_found():
    scene = Scene().joined()
    scene.wayside.reading = False
    scene.train.send_confirmed("wayside", b"limit 25")
    outputs = scene.train.engine.poll_output(scene.train.now())
    (ticket,) = scene.sim.checker.outcomes.open_tickets("train-1")
    outputs.verdicts = [Verdict(ticket, DROPPED, None, "")]
    scene.train.deliver(outputs)
    scene.wayside.reading = True
    with pytest.raises(PropertyViolation, match="outcome: wayside read 8 bytes"):
        scene.advance(1)


def test_an_unknown_long_after_an_outage_is_found(monkeypatch):
    withheld = []
    falsify(monkeypatch, lambda verdict: withheld.append(verdict) or [])
    scene = Scene(WIFI_ONLY).joined()
    scene.sim.apply([Cut(WIFI, duration_s=3)])
    scene.train.send_confirmed("wayside", b"limit 25")
    scene.advance(25)
    outputs = scene.train.engine.take_output(scene.train.now())
    outputs.verdicts = say(UNKNOWN)(*withheld)
    with pytest.raises(PropertyViolation, match="known: train-1 was told UNKNOWN"):
        scene.train.deliver(outputs)


def test_a_session_between_trains_lasts_while_a_message_waits_to_be_read():
    scene = Scene(WIFI_ONLY, heartbeat_ms=1000)
    other = scene.sim.add_train("train-2", WIFI_ONLY, heartbeat_ms=1000)
    scene.advance(2)
    scene.train.send("train-2", b"this starts the search")
    scene.advance(2)
    other.reading = False
    assert confirm(scene.sim, scene.train, other, count=1, lifetime_ms=70_000) == {DROPPED: 1}
