import re
import signal
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import pytest
import trio
from click.testing import CliRunner

import overlay
from overlay.fleet.create import add_train, init_fleet
from overlay.testing import Simulator
from overlay.testing.faults import CrashToStandby
from overlay.testing.link import LinkModel
from overlay_lab.emulator.emulator import open_emulator
from overlay_lab.support.measuring import free_ports
from server_app import main as server_app
from tests.support.waiting import until
from vobc_app import main as vobc_app


@pytest.fixture
def fleet(tmp_path):
    init_fleet(tmp_path, trains=2, ports=free_ports(2))
    return tmp_path


@pytest.fixture
def start(fleet):
    processes = []

    def start(app, config, *options):
        command = [sys.executable, "-m", app, fleet / config, *options]
        processes.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


def wait_for(process, pattern):
    assert any(re.search(pattern, line) for line in process.stderr), f"never logged {pattern}"


def test_a_train_halts_when_the_server_dies_and_resumes_with_the_next_one(start):
    train = start("vobc_app", "train-1.toml")
    server = start("server_app", "wayside.toml", "--cycle-ms", "100")
    wait_for(server, "connected train=train-1")
    wait_for(train, "running")
    server.kill()
    wait_for(train, "halted")
    server.wait()
    server = start("server_app", "wayside.toml", "--cycle-ms", "100")
    wait_for(server, "connected train=train-1")
    wait_for(train, "running")

    for process, signum in [(train, signal.SIGINT), (server, signal.SIGTERM)]:
        process.send_signal(signum)
        assert "Traceback" not in process.stderr.read()
        assert process.wait() == 0


def test_the_server_and_the_train_go_on_where_the_processes_before_them_stopped(start):
    server = start("server_app", "wayside.toml", "--cycle-ms", "100")
    train = start("vobc_app", "train-1.toml", "--halt-after", "1000", "--position-m", "700")
    wait_for(train, "authority_end_m")
    successor = start("server_app", "wayside.toml", "--cycle-ms", "100", "--take-over")
    first = next(line for line in successor.stderr if "polling trains=" in line)
    assert int(re.search(r"replies=(\d+)", first)[1]) > 4
    successor = start("vobc_app", "train-1.toml", "--halt-after", "1000", "--take-over")
    first = next(line for line in successor.stderr if " polls=" in line)
    assert re.search(r"running .* position_m=[1-9]\d\d.* authority_end_m", first)
    assert (server.wait(), train.wait()) == (0, 0)


@pytest.mark.parametrize(("app", "file"), [("server_app", "wayside"), ("vobc_app", "train-1")])
async def test_a_state_that_cannot_be_read_leaves_the_old_process_running(fleet, start, app, file):
    async with overlay.open_node(fleet / f"{file}.toml") as node:
        node.on_take_over("polling", lambda: overlay.Handover(b"of a later release"))
        new = start(app, f"{file}.toml", "--take-over")
        await until(lambda: new.poll() is not None)
    assert new.returncode == 2
    assert re.search("state cannot be used.*Nothing was taken over", new.stderr.read())


async def test_a_zone_is_released_if_the_first_poll_after_a_take_over_ends_it(fleet, monkeypatch):
    class Released(vobc_app.Vobc):
        attached, deadline_s = ("wayside",), float("inf")

        def receive(self, *_, **__):
            self.attached = ()

    async def receive():
        await trio.lowlevel.checkpoint()
        return Mock(sender="wayside")

    monkeypatch.setattr(vobc_app, "Vobc", Released)
    node = Mock(config=overlay.load_config(fleet / "train-1.toml"), inherited=lambda name: None)
    node.name, node.receive = "train-1", receive
    node.events = lambda: trio.open_memory_channel(0)[1]
    with trio.CancelScope() as scope:
        await vobc_app.drive(node, observe=lambda _, vobc, __: vobc.attached or scope.cancel())
    node.release.assert_called_once_with("wayside")


@pytest.mark.parametrize(
    ("borders", "cause"),
    [("--next b nan", "finite"), ("--next b! 5", "name"), ("--previous a 9 --next b 5", "below")],
)
def test_impossible_borders_are_refused_before_the_file_is_read(borders, cause):
    result = CliRunner().invoke(server_app.main, ["missing.toml", *borders.split()])
    assert result.exit_code == 2
    assert cause in result.stderr


@pytest.mark.parametrize("broadcast", [False, True])
async def test_every_train_of_a_plain_fleet_gets_under_way(fleet, nursery, broadcast):
    configs = [fleet / "train-1.toml", fleet / "train-2.toml", add_train(fleet, "flying-scotsman")]
    seen = {}

    def observe(node, vobc, train):
        seen[node.name] = vobc, train

    wayside = fleet / "wayside.toml"
    nursery.start_soon(lambda: server_app.run(wayside, broadcast=broadcast, cycle_ms=50))
    for config in configs:
        nursery.start_soon(lambda config=config: vobc_app.run(config, observe=observe))
    await until(lambda: sum(train.speed_mps > 0 for _, train in seen.values()) == 3)
    assert len({round(train.position_m, -2) for _, train in seen.values()}) == 3
    if broadcast:
        assert all(vobc.counters["ignored"] for vobc, _ in seen.values())


async def test_missed_polls_switch_over_when_the_heartbeat_is_too_slow_to_notice(fleet, nursery):
    config = overlay.load_config(fleet / "train-1.toml")
    wifi, lte = config.paths
    seen = {}

    def observe(node, vobc, train):
        seen.update(node=node, vobc=vobc)

    def lte_carries():
        return seen["node"].statistics().peers["wayside"].paths["lte"].carrying

    async with (
        open_emulator(wifi.remote, LinkModel()) as wifi_link,
        open_emulator(lte.remote, LinkModel(delay_ms=20)) as lte_link,
    ):
        wifi = replace(wifi, remote=wifi_link.address, heartbeat_ms=10_000, misses=100)
        config = replace(config, paths=(wifi, replace(lte, remote=lte_link.address)))
        nursery.start_soon(lambda: server_app.run(fleet / "wayside.toml", cycle_ms=100))
        nursery.start_soon(lambda: vobc_app.run(config, switchover_after=2, observe=observe))
        await until(lambda: seen and seen["vobc"].counters["polls"] > 2 and not lte_carries())

        wifi_link.link.cut()
        polls = seen["vobc"].counters["polls"]
        await until(lambda: seen["vobc"].counters["polls"] > polls + 5)
        assert lte_carries()
        wifi_link.link.restore()
        await until(lambda: not lte_carries())
        assert not seen["vobc"].wants_backup


@pytest.mark.parametrize(
    ("app", "arguments", "cause"),
    [
        ("vobc_app", ["wayside.toml"], "not a train's file"),
        ("server_app", ["train-1.toml"], "not the wayside's file"),
        ("vobc_app", ["missing.toml"], "missing.toml"),
        ("server_app", ["missing.toml"], "missing.toml"),
    ],
)
def test_a_wrong_file_ends_with_status_2_and_its_cause(start, app, arguments, cause):
    process = start(app, *arguments)
    output = process.stderr.read()
    assert process.wait() == 2
    assert cause in output
    assert "Traceback" not in output


def test_a_position_must_be_a_finite_number():
    result = CliRunner().invoke(vobc_app.main, ["train-1.toml", "--position-m", "nan"])
    assert result.exit_code == 2
    assert "finite" in result.stderr


def test_a_train_asks_a_standby_to_poll_it_before_it_has_missed_a_poll():
    sim = Simulator(1)
    wayside, train = sim.add_wayside(), sim.add_train()
    counters = Counter()

    def observe(_, vobc, __):
        nonlocal counters
        counters = vobc.counters

    async def main():
        while counters["polls"] < 3:  # noqa: ASYNC110 (the clock is simulated)
            await trio.sleep(0.01)
        sim.apply([CrashToStandby("wayside", duration_s=0.2)])
        await trio.sleep(0.3)
        assert (counters["polls"], counters["missed_polls"]) == (4, 0)

    apps = [
        partial(server_app.run, wayside.config),
        partial(vobc_app.run, train.config, observe=observe),
    ]
    sim.run(main, apps=apps)
