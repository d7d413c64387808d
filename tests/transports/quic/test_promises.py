from collections import Counter
from dataclasses import replace

import pytest
import trio

import overlay
from overlay import Use
from overlay.config.validate import QUIC_FRAME_BYTES_MAX
from overlay.transports.quic import connection, listener, retry
from overlay.transports.quic.client import QuicPath


async def exchange(train, wayside, payload=b"poll", within_s=1):
    with trio.fail_after(within_s):
        assert await train.send("wayside", payload, lifetime_ms=5000)
        assert await wayside.send("train-1", payload, lifetime_ms=5000)
        for node in (train, wayside):
            while (await anext(aiter(node))).payload != payload:
                pass


def count(node, name):
    return node.statistics().counters.get(name, 0)


@pytest.mark.parametrize("round_trip_s", [0.02, 0.6])
async def test_a_cold_join_takes_one_round_trip_more_than_on_udp(
    network, autojump_clock, round_trip_s
):
    network.round_trip_s = round_trip_s
    start_s = trio.current_time()
    async with network.joined():
        # The wayside learns of it half a round trip after the train.
        assert trio.current_time() - start_s < 3.6 * round_trip_s


@pytest.mark.parametrize("round_trip_s", [2.5, 3.6])
async def test_a_join_that_takes_seconds_outlasts_the_changes_of_source_port(
    network, autojump_clock, round_trip_s
):
    network.round_trip_s = round_trip_s
    start_s = trio.current_time()
    async with network.joined():
        assert trio.current_time() - start_s < 5 * round_trip_s


@pytest.mark.parametrize("use", list(Use))
async def test_no_message_is_lost_or_doubled_in_a_switchover(network, autojump_clock, use):
    wifi, lte = network.train.paths
    config = replace(network.train, paths=(wifi, replace(lte, use=use)))
    received = []

    async def collect(node):
        async for message in node:
            received.append(message.payload[0])

    async with network.joined(config) as (train, wayside), trio.open_nursery() as nursery:
        nursery.start_soon(collect, train)
        for number in range(40):
            if number == 10:
                network.cut(network.wifi)
            await wayside.send("train-1", bytes([number]))
            await trio.sleep(0.03)
        await trio.sleep(1)
        nursery.cancel_scope.cancel()
    assert sorted(received) == list(range(40))


@pytest.mark.parametrize("goodbye_is_lost", [False, True])
async def test_a_cold_backup_carries_no_byte_before_or_after_its_use(
    network, autojump_clock, goodbye_is_lost
):
    async with network.joined(network.train) as (train, wayside):
        await trio.sleep(2)
        assert network.bytes[network.lte] == 0
        network.cut(network.wifi)
        await exchange(train, wayside)
        network.cuts.clear()
        if goodbye_is_lost:
            network.cut(network.lte)
        await trio.sleep(4)
        used_bytes = network.bytes[network.lte]
        await trio.sleep(connection.IDLE_S + 2)
        assert network.bytes[network.lte] == used_bytes > 0
        network.cuts.clear()
        network.cut(network.wifi)
        await exchange(train, wayside)


@pytest.mark.parametrize("directions", [("up", "down"), ("up",), ("down",)])
@pytest.mark.parametrize("blackout_s", [2, 13.1, 33.3])
async def test_a_path_recovers_within_a_second_and_brings_nothing_stale(
    network, autojump_clock, blackout_s, directions
):
    async with network.joined() as (train, wayside):
        network.cut(network.lte, directions)
        for _ in range(30):
            await train.send("wayside", bytes(1000))
            await wayside.send("train-1", bytes(1000))
        await trio.sleep(blackout_s)
        network.cuts.clear()
        await exchange(train, wayside, within_s=1)
        assert count(train, "messages_stale") == count(wayside, "messages_stale") == 0


async def test_a_silent_link_gets_each_further_handshake_only_once(network, autojump_clock):
    async with network.joined() as (train, _):
        network.cut(network.lte)
        await trio.sleep(2)
        sent_bytes, handshakes = network.bytes[network.lte], count(train, "quic_handshakes")
        await trio.sleep(10)
        handshakes = count(train, "quic_handshakes") - handshakes
        assert 0 < network.bytes[network.lte] - sent_bytes < 3000 * handshakes


@pytest.mark.parametrize("silently", [False, True])
async def test_the_wayside_restarts(network, autojump_clock, silently):
    async with overlay.open_node(network.quic_only()) as train:
        for _ in range(2):
            async with overlay.open_node(network.wayside) as wayside:
                network.cuts.clear()
                with trio.fail_after(1):
                    await wayside.wait_for_peer("train-1")
                    await train.wait_for_peer("wayside")
                await exchange(train, wayside)
                if silently:
                    network.cut(network.lte)


async def test_the_train_restarts(network, autojump_clock):
    async with overlay.open_node(network.wayside) as wayside:
        for _ in range(2):
            network.cuts.clear()
            async with overlay.open_node(network.quic_only()) as train:
                with trio.fail_after(0.2):
                    await train.wait_for_peer("wayside")
                await exchange(train, wayside)
                network.cut(network.lte)


async def test_a_connection_outlives_a_nat_rebinding(network, autojump_clock):
    async with network.joined() as (train, wayside):
        await exchange(train, wayside)
        (socket,) = (socket for socket in network.sockets.values() if socket.remote)
        socket.bind(("198.51.100.7", 9))
        await exchange(train, wayside, within_s=0.5)
        assert count(wayside, "address_changes") == 1
        assert count(wayside, "quic_handshakes") == 1


async def test_the_largest_frames_and_messages_fit(network, autojump_clock):
    config = network.quic_only()
    config = replace(config, overlay=replace(config.overlay, frame_bytes=QUIC_FRAME_BYTES_MAX))
    async with network.joined(config) as (train, wayside):
        await exchange(train, wayside, bytes(range(256)) * 256, within_s=3)
        assert count(train, "quic_frames_dropped") == count(wayside, "quic_frames_dropped") == 0


async def test_what_cannot_leave_now_never_leaves(network, autojump_clock, monkeypatch):
    monkeypatch.setattr(connection, "WINDOW_BYTES", 12_000)
    counters = Counter()
    async with overlay.open_node(network.wayside), trio.open_nursery() as nursery:
        path = QuicPath(network.client_socket("198.51.100.1"), counters)
        nursery.start_soon(path.watch, path.read)
        path.write(b"", None)
        await trio.sleep(1)
        for _ in range(100):
            path.write(bytes(1000), None)
        sent_bytes = network.bytes[network.lte]
        await trio.sleep(1)
        path.write(b"fresh", None)
        nursery.cancel_scope.cancel()
    assert counters["quic_frames_dropped"] > 80
    assert network.bytes[network.lte] - sent_bytes < 2000


def start_stranger(network, nursery, host):
    path = QuicPath(network.client_socket(host), Counter())
    nursery.start_soon(path.watch, path.read)
    path.write(b"?", None)


async def test_a_busy_host_is_limited_and_a_train_still_joins(network, autojump_clock):
    async with overlay.open_node(network.wayside) as wayside, trio.open_nursery() as nursery:
        for _ in range(40):
            start_stranger(network, nursery, "198.51.100.1")
        await trio.sleep(0.01)
        async with overlay.open_node(network.quic_only()) as train:
            with trio.fail_after(4.1 * network.round_trip_s):
                await train.wait_for_peer("wayside")
            assert count(wayside, "quic_retries") > 30
            paid_for = retry.UNPROVEN[1] + retry.PROVEN_PER_HOST[1]
            assert count(wayside, "quic_handshakes") <= paid_for + 2
        nursery.cancel_scope.cancel()


async def test_strangers_evict_only_each_other(network, autojump_clock, monkeypatch):
    monkeypatch.setattr(listener, "NEWCOMERS_MAX", 3)
    async with network.joined() as (train, wayside), trio.open_nursery() as nursery:
        for number in range(10):
            start_stranger(network, nursery, f"198.51.100.{number}")
            await trio.sleep(0.2)
        await exchange(train, wayside)
        assert count(wayside, "quic_evictions") == 10 - 3
        assert count(train, "quic_handshakes") == 1
        nursery.cancel_scope.cancel()


async def test_noise_is_counted_and_harms_nobody(network, autojump_clock):
    async with network.joined() as (train, wayside):
        socket = network.client_socket("198.51.100.1")
        for first in range(256):
            socket.write(bytes([first, 0, 0, 0, 1, 8]) + bytes([first]) * (5 * first), None)
        await exchange(train, wayside)
        assert count(wayside, "quic_packets_dropped") > 200


async def test_a_connection_that_acknowledges_nothing_is_replaced(
    network, autojump_clock, monkeypatch
):
    monkeypatch.setattr(connection, "UNACKNOWLEDGED_PACKETS_MAX", 20)
    async with network.joined() as (train, wayside):
        network.cut(network.lte, ["up"])
        for _ in range(30):
            await wayside.send("train-1", b"unanswered")
            await trio.sleep(0.005)
        assert count(wayside, "quic_evictions") == 1
        network.cuts.clear()
        await exchange(train, wayside, within_s=1.5)
