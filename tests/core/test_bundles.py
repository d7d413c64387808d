"""Messages of a burst share frames, and each keeps every promise."""

import pytest
import trio
import trio.testing

import overlay
from overlay import MessageExpired, MessagesDropped
from overlay.core.engine import BATCHED, QUEUED
from overlay.core.wire.frames import DATA
from overlay.testing import Simulator
from tests.support.inside import peer_of, size_of
from tests.support.scene import WIFI_ONLY, Scene


def numbered(count, size=64):
    return [number.to_bytes(size) for number in range(count)]


@pytest.mark.parametrize(("size", "frames"), [(64, 6), (512, 30), (1, 1)])
def test_a_burst_is_packed(size, frames):
    scene = Scene(WIFI_ONLY).joined()
    kinds = []
    scene.wifi.tap = lambda way, frame: way == "up" and kinds.append(frame[0])
    scene.train.send_burst("wayside", numbered(60, size), None)
    while scene.train.statistics().peers["wayside"].queued:
        scene.advance(0.001)
    assert kinds.count(DATA) <= frames + 1 and scene.sim.now < 2.06
    assert scene.wayside.payloads == numbered(60, size)
    assert scene.train.totals()["messages_sent"] == 60
    assert scene.wayside.totals()["messages_delivered"] == 60


@pytest.mark.parametrize("in_order", [False, True])
def test_bundles_are_rescued_onto_a_path_with_smaller_frames(in_order):
    scene = Scene(path_keys={"lte": {"frame_bytes": 256}}, in_order=in_order).joined()
    scene.wifi.cut()
    scene.train.send_burst("wayside", [*numbered(60), b"", b""], None)
    assert scene.train.statistics().peers["wayside"].queued == 62
    scene.advance(1)
    assert sorted(scene.wayside.payloads) == [b"", b"", *numbered(60)]
    assert peer_of(scene.train, "wayside").outbox.held_bytes == 0
    assert size_of(scene.wayside, "inbox") == 0


def test_each_message_of_a_bundle_is_reported_if_it_expires_or_goes_unread():
    scene = Scene(WIFI_ONLY).joined()
    scene.wayside.reading = False
    scene.train.send_burst("wayside", numbered(5), None)
    scene.advance(0.1)
    scene.wifi.cut()
    scene.train.send_burst("wayside", numbered(3, 8), None)
    scene.advance(2)
    scene.wayside.reading = True
    scene.wifi.restore()
    scene.advance(2)
    assert [event.payload for event in scene.train.events(MessageExpired)] == numbered(3, 8)
    assert scene.wayside.events(MessagesDropped) == [MessagesDropped("train-1", 5)]


def test_a_batch_for_a_peer_that_has_just_left_is_reported():
    scene = Scene(WIFI_ONLY).joined()
    engine, now = scene.wayside.engine, scene.wayside.now()
    assert engine.send(now, "train-1", b"first", more=True) is QUEUED
    assert engine.send(now, "train-1", b"late", more=True) is BATCHED
    peer_of(scene.wayside, "train-1").leave(now, "goodbye")
    scene.wayside.flush(now)
    assert scene.wayside.events(MessageExpired) == [
        MessageExpired("train-1", payload, "unconfirmed") for payload in (b"first", b"late")
    ]


def on_a_train(main):
    sim = Simulator(1)
    wayside, train = sim.add_wayside(), sim.add_train()

    async def run():
        async with overlay.open_node(train.config) as node:
            await node.wait_for_peer("wayside")
            await trio.sleep(1)
            await main(node, sim.link(train, "wifi"))

    sim.run(run)
    return wayside


def test_a_few_messages_leave_inside_their_calls_and_the_rest_of_a_burst_at_the_next_turn():
    async def main(node, link):
        for payload in numbered(4):
            before = link.up.datagrams
            node.send_nowait("wayside", payload)
            assert link.up.datagrams == before + 1
        for payload in numbered(12)[4:]:
            node.send_nowait("wayside", payload)
        assert link.up.datagrams == before + 1
        await trio.sleep(1e-5)
        assert link.up.datagrams == before + 2

    assert on_a_train(main).payloads == numbered(12)


def test_a_burst_keeps_services_and_lifetimes_apart():
    async def main(node, link):
        for number in range(40):
            await node.send("wayside", bytes([number]), service="ab"[number // 10 % 2])
        for lifetime_ms in (1000, 1, 1000):
            await node.send("wayside", b"%d" % lifetime_ms, lifetime_ms=lifetime_ms)

    messages = on_a_train(main).messages
    assert "".join(message.service for message in messages) == 2 * (10 * "a" + 10 * "b")
    assert [message.payload for message in messages[40:]] == [b"1000", b"1000"]


def test_an_endless_burst_lets_other_tasks_run_and_can_be_cancelled():
    async def main(node, link):
        with trio.testing.assert_checkpoints():
            await node.send("wayside", b"alone")
        sent = 0
        async with trio.open_nursery() as nursery:
            nursery.start_soon(stop_after, 12, nursery.cancel_scope)
            while True:
                await node.send("wayside", b"")
                sent += 1
        assert 100 < sent < 10_000

    async def stop_after(turns, scope):
        for _ in range(turns):
            await trio.lowlevel.checkpoint()
        scope.cancel()

    on_a_train(main)


def test_a_message_that_has_waited_for_room_keeps_its_age_among_the_bursts_of_others():
    sim = Simulator(1)
    wayside, train = sim.add_wayside(), sim.add_train()

    async def send_bursts(node, pause_s):
        while True:
            for _ in range(8):
                await node.send("wayside", b"%100.6f" % trio.current_time())
            await trio.sleep(pause_s)

    async def run():
        async with (
            overlay.open_node(wayside.config) as receiver,
            overlay.open_node(train.config) as sender,
            trio.open_nursery() as nursery,
        ):
            await sender.wait_for_peer("wayside")
            for number in range(12):
                nursery.start_soon(send_bursts, sender, number / 1000)
            for _ in range(3000):
                message = await receiver.receive()
                assert message.age >= trio.current_time() - float(message.payload)
            nursery.cancel_scope.cancel()

    sim.run(run)


def test_what_a_burst_has_queued_leaves_before_the_goodbye():
    sim = Simulator(1)
    wayside, train = sim.add_wayside(), sim.add_train()

    async def run():
        with pytest.raises(KeyError):
            async with overlay.open_node(train.config) as node:
                await node.wait_for_peer("wayside")
                for payload in numbered(30):
                    node.send_nowait("wayside", payload)
                raise KeyError
        await trio.sleep(0.1)

    sim.run(run)
    assert wayside.payloads == numbered(30)
