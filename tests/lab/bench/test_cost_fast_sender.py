"""A sender faster than its link is slowed down, and loses nothing."""

from dataclasses import replace

import pytest
import trio

import overlay
from overlay.testing import LinkModel, Simulator
from overlay_lab.emulator.emulator import open_emulator
from overlay_lab.support.measuring import local_fleet


def numbered(count, size):
    return [number.to_bytes(4) + bytes(size - 4) for number in range(count)]


def simulated(kbps, delay_ms=25):
    sim = Simulator(link=LinkModel(delay_ms=delay_ms, bandwidth_kbps=kbps))
    return sim, sim.add_wayside(), sim.add_train(paths={"wifi": "primary"})


def flood(sim, train, payloads):
    """How long the sending took."""

    async def main():
        async with overlay.open_node(train.config) as node:
            await node.wait_for_peer("wayside")
            start_s = trio.current_time()
            for payload in payloads:
                assert await node.send("wayside", payload)
            taken_s = trio.current_time() - start_s
            await trio.sleep(2)
            return taken_s

    return sim.run(main)


@pytest.mark.parametrize(
    ("kbps", "size"),
    [
        *((64, size) for size in (16, 64, 512, 2000)),
        *((256, size) for size in (64, 512, 8000)),
        *((1000, size) for size in (64, 1000, 16_000)),
        *((5000, size) for size in (1000, overlay.MESSAGE_BYTES_MAX)),
    ],
)
def test_with_the_default_lifetime_it_goes_at_the_pace_of_the_link(kbps, size):
    sim, wayside, train = simulated(kbps)
    link_s = 3
    payloads = numbered(link_s * kbps * 125 // size, size)

    taken_s = flood(sim, train, payloads)

    assert train.events(overlay.MessageExpired) == []
    assert sorted(wayside.payloads) == payloads
    assert link_s - 1 < taken_s < 2 * link_s


@pytest.mark.parametrize("delay_ms", [100, 200])
def test_a_long_round_trip_does_not_keep_it_at_a_crawl(delay_ms):
    sim, wayside, train = simulated(1000, delay_ms)
    payloads = numbered(500, 1000)  # 4 s of this link

    assert flood(sim, train, payloads) < 12
    assert sorted(wayside.payloads) == payloads


def test_after_the_link_slows_down_it_finds_the_new_pace():
    sim, wayside, train = simulated(1000)
    sim.after(2, lambda: sim.link(train, "wifi").set(bandwidth_kbps=250))
    payloads = numbered(800, 512)

    flood(sim, train, payloads)

    assert set(payloads[-200:]) <= set(wayside.payloads)


@pytest.mark.parametrize(("kbps", "size", "count"), [(1000, 512, 200), (4000, 20_000, 25)])
async def test_on_real_sockets_it_is_held_back_and_everything_arrives(kbps, size, count):
    # The lifetime is long, so that a stalled machine expires nothing.
    wayside_config, (config,) = local_fleet(1)
    payloads, queued = numbered(count, size), []
    link = LinkModel(delay_ms=5, bandwidth_kbps=kbps)
    with trio.fail_after(60):
        async with (
            overlay.open_node(wayside_config) as wayside,
            open_emulator(wayside_config.listens[0].address, link) as emulator,
        ):
            config = replace(
                config,
                overlay=replace(config.overlay, misses=100),
                paths=(replace(config.paths[0], remote=emulator.address),),
            )
            async with overlay.open_node(config) as train:
                await train.wait_for_peer("wayside")
                for payload in payloads:
                    assert await train.send("wayside", payload, lifetime_ms=60_000)
                    queued.append(train.statistics().peers["wayside"].queued)
                received = [(await wayside.receive()).payload for _ in payloads]

    assert sorted(received) == payloads
    assert max(queued) < count
