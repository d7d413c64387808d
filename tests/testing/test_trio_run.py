import random
from dataclasses import replace
from functools import partial

import pytest
import trio
from click.testing import CliRunner

import overlay
from overlay.cli.main import main as overlay_command
from overlay.polling import VobcState
from overlay.testing import LinkModel, PropertyViolation, Simulator
from overlay.testing.faults import Cut, Pause, Restart
from server_app.main import run as run_server
from vobc_app.main import run as run_vobc


def pair(seed=0, **options):
    sim = Simulator(seed, **options)
    return sim, sim.add_wayside(), sim.add_train()


async def collect(config, got):
    async with overlay.open_node(config) as node:
        async for message in node:
            got.append((trio.current_time(), message.payload))


async def count(config, upto=10**6):
    async with overlay.open_node(config) as node:
        await node.wait_for_peer("wayside")
        for number in range(upto):
            await node.send("wayside", b"%d" % number)
            await trio.sleep(0.5)


def test_the_sample_applications_ride_through_a_wifi_cut_from_their_files(tmp_path):
    fleet = tmp_path / "fleet"
    assert CliRunner().invoke(overlay_command, ["init", str(fleet), "--trains", "2"]).exit_code == 0
    sim, seen = Simulator(3), {"train-1": [], "train-2": []}

    def observe(node, vobc, train):
        path = node.statistics().peers["wayside"].active_path
        seen[node.name].append((sim.now, vobc.state, path, vobc.counters["polls"]))

    async def main():
        await trio.sleep(5)
        sim.apply([Cut("train-1/wifi", duration_s=10)])
        await trio.sleep(25)

    apps = [partial(run_server, fleet / "wayside.toml", rng=random.Random(0))] + [
        partial(run_vobc, str(fleet / f"{name}.toml"), rng=random.Random(name), observe=observe)
        for name in seen
    ]
    sim.run(main, apps=apps)

    for steps in seen.values():
        assert {state for at_s, state, *_ in steps if at_s > 4} == {VobcState.RUNNING}
        assert steps[-1][2] == "wifi"
        assert steps[-1][3] >= 54
    assert {path for at_s, _, path, _ in seen["train-1"] if 6 < at_s < 15} == {"lte"}
    assert sim.links["train-2/lte"].bytes == 0


def test_the_seed_decides_the_order_of_tasks_and_every_byte():
    def story(seed):
        sim, wayside, train = pair(seed, link=LinkModel(delay_ms=5, loss=0.1))
        wire, got = [], []
        sim.links["train-1/wifi"].tap = lambda *datagram: wire.append(datagram)

        async def main():
            async with overlay.open_node(train.config) as node, trio.open_nursery() as nursery:
                await node.wait_for_peer("wayside")
                for number in range(20):
                    nursery.start_soon(node.send, "wayside", b"%d" % number)
            return random.random()

        drawn = sim.run(main, apps=[partial(collect, wayside.config, got)])
        return wire, got, drawn

    assert story(1) == story(1) != story(2)


def test_another_seed_gives_another_order_of_tasks():
    async def race():
        order = []

        async def runner(number):
            order.append(number)

        async with trio.open_nursery() as nursery:
            for number in range(8):
                nursery.start_soon(runner, number)
        return tuple(order)

    state = random.getstate()
    assert len({Simulator(seed).run(race) for seed in [1, 2, 3] * 3}) == 3
    assert random.getstate() == state


def test_trio_and_the_simulator_share_one_clock():
    sim = Simulator()
    sim.advance(2)

    async def main():
        woken = trio.Event()
        sim.after(0.123, woken.set)
        await woken.wait()
        first = trio.current_time()
        await trio.sleep(600)
        return first, trio.current_time()

    assert sim.run(main) == pytest.approx((2.123, 602.123), abs=2e-6)
    assert sim.now == pytest.approx(602.123, abs=2e-6)


@pytest.mark.parametrize("duration_s", [0, 2])
@pytest.mark.parametrize("goodbye", [False, True])
def test_a_restart_runs_an_app_afresh(duration_s, goodbye):
    sim, wayside, train = pair()
    sim.apply([Restart("train-1", at_s=1.2, duration_s=duration_s, goodbye=goodbye)])

    sim.run(trio.sleep, 2 + duration_s, apps=[partial(count, train.config)])

    assert wayside.payloads == [b"0", b"1", b"2", b"0", b"1"]
    assert wayside.events(overlay.PeerLeft)[0].reason == ("goodbye" if goodbye else "restarted")


def test_an_app_waits_for_a_node_that_is_down_from_the_start():
    sim, wayside, train = pair()
    sim.apply([Restart("train-1", duration_s=3)])
    sim.run(trio.sleep, 3.2, apps=[partial(count, train.config)])
    assert wayside.payloads == [b"0"]


def test_main_runs_on_while_its_node_restarts():
    sim, wayside, train = pair()
    sim.apply([Restart("train-1", at_s=1.2, duration_s=1)])
    sim.run(count, train.config, 7)
    assert wayside.payloads == [b"0", b"1", b"2", b"5", b"6"]


def test_a_paused_node_hears_nothing_until_it_wakes():
    sim, wayside, train = pair()
    got = []
    sim.apply([Pause("wayside", at_s=0.4, duration_s=0.3)])
    sim.run(count, train.config, 2, apps=[partial(collect, wayside.config, got)])
    assert got[1] == (0.7, b"1")


def test_a_closed_node_stays_closed_until_it_is_opened_again():
    sim, wayside, train = pair()
    sim.apply([Restart("train-1", at_s=2)])

    async def main():
        await count(train.config, 1)
        await trio.sleep(5)
        assert not train.running
        await count(replace(train.config, overlay=replace(train.config.overlay, misses=4)), 1)

    sim.run(main)
    assert wayside.payloads == [b"0", b"0"]
    assert train.config.overlay.misses == 4


def test_a_node_cannot_be_open_twice():
    sim, _, train = pair()

    async def main():
        async with overlay.open_node(train.config), overlay.open_node(train.config):
            pass

    with pytest.raises(overlay.ConfigError, match="train-1 is open already"):
        sim.run(main)


def test_the_error_of_an_app_comes_out_bare_with_the_timeline():
    sim, _, _ = pair(7)
    sim.apply([Cut("train-1/wifi", at_s=1)])

    async def app():
        await trio.sleep(2)
        raise KeyError("mine")

    with pytest.raises(KeyError, match=r"(?s)Seed 7, at 2.000 s.*1.000 s  FAULT Cut"):
        sim.run(trio.sleep_forever, apps=[app])


def test_the_properties_are_checked_under_trio():
    sim, _, train = pair()

    async def main():
        async with overlay.open_node(train.config) as node:
            await node.wait_for_peer("wayside")
            sim.links["train-1/wifi"].up.transmit = lambda *_: []  # behind the monitor's back
            await node.send("wayside", b"lost")
            await trio.sleep(60)

    with pytest.raises(PropertyViolation):
        sim.run(main)


def test_code_that_waits_for_ever_is_stopped_and_may_still_clean_up():
    sim, cleaned = Simulator(), []

    async def app():
        try:
            await trio.sleep_forever()
        finally:
            with trio.CancelScope(shield=True):
                await trio.sleep(1)
            cleaned.append(sim.now)

    with pytest.raises(TimeoutError, match="after 5 simulated seconds"):
        sim.run(trio.sleep_forever, apps=[app], limit_s=5)
    assert cleaned == [6]
