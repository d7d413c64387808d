import json
import os
import pty
import select
import signal
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest
import trio

import overlay
from overlay.core.multipath import path_tests
from overlay.core.units import SECOND
from overlay.observe.control import location, server
from tests.support.waiting import PATIENCE_S, until


@pytest.fixture(autouse=True)
def _patient_tests(monkeypatch):
    monkeypatch.setattr(path_tests, "TEST_US", 25 * SECOND)
    monkeypatch.setattr(server, "DISK_WAIT_S", PATIENCE_S)  # or a node opens before its socket


@asynccontextmanager
async def joined(fleet):
    async with (
        overlay.open_node(fleet / "wayside.toml") as wayside,
        overlay.open_node(fleet / "train-1.toml") as train,
    ):
        with trio.fail_after(PATIENCE_S):
            await train.wait_for_peer("wayside")
            await wayside.wait_for_peer("train-1")
            yield wayside, train


def paths(train):
    return train.statistics().peers["wayside"].paths


async def test_status_shows_each_path_as_a_table_and_as_json(fleet, command):
    async with joined(fleet):
        table = await command("status", fleet / "train-1.toml")
        status = json.loads(await command("status", fleet / "wayside.toml", "--json"))
    wifi, lte = (line.split() for line in table.splitlines()[-2:])
    assert wifi[:6] == ["wayside", "ok", "wifi", "*", "up", "primary"]
    assert lte == ["wayside", "ok", "lte", "idle", "join-on-failure", "-", "-", "0", "B", "0", "B"]
    assert (status["version"], status["node"]) == (1, "wayside")
    assert status["peers"]["train-1"]["paths"]["wifi"]["bytes_received"] > 0


async def test_ping_tests_a_cold_path_and_leaves_it_cold(fleet, command):
    async with joined(fleet) as (_, train):
        report = json.loads(await command("ping", fleet / "train-1.toml", "--json"))
        await until(lambda: paths(train)["lte"].state == "idle")
        assert paths(train)["lte"].bytes_received > 0
        assert train.statistics().peers["wayside"].switchovers == 0
        assert "on the train" in await command("ping", fleet / "wayside.toml", status=2)
        assert "wifi, lte" in await command("ping", fleet / "train-1.toml", "ltee", status=2)
    assert report["ok"]
    assert [(p["path"], p["result"]) for p in report["paths"]] == [("wifi", "ok"), ("lte", "ok")]
    assert all(p["round_trip_ms"] > 0 for p in report["paths"])


async def test_a_dead_backup_fails_ping_and_keeps_the_primary_in(fleet, command, monkeypatch):
    config = fleet / "train-1.toml"
    monkeypatch.setattr(path_tests, "TEST_US", SECOND // 10)
    async with joined(fleet) as (_, train):
        await command("disable", fleet / "wayside.toml", "lte")
        assert "no-answer" in await command("ping", config, "lte", status=1)
        assert "BACKUP-DEAD" in await command("status", config)
        assert "last path that works" in await command("disable", config, "wifi", status=2)
        assert paths(train)["wifi"].in_service


async def test_a_path_goes_out_of_service_and_comes_back_with_no_loss(fleet, command):
    config, sent = fleet / "train-1.toml", []

    async def keep_sending():
        while True:
            sent.append(b"secret %d" % len(sent))
            train.send_nowait("wayside", sent[-1])
            await trio.sleep(0.005)

    async with joined(fleet) as (wayside, train):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(keep_sending)
            assert "is now out" in await command("disable", config, "wifi")
            await until(lambda: train.statistics().peers["wayside"].active_path == "lte")
            assert "was already out" in await command("disable", config, "wifi")
            assert "wifi > lte, requested" in await command("status", config)
            assert "out-of-service" in await command("ping", config)
            assert " ok " in await command("ping", config, "wifi")
            assert "is back" in await command("enable", config, "wifi")
            await until(lambda: train.statistics().peers["wayside"].active_path == "wifi")
            nursery.cancel_scope.cancel()
        assert sorted([(await wayside.receive()).payload for _ in sent]) == sorted(sent)
        await command("events", config, "-o", fleet / "incident.json")
        assert "never overwritten" in await command("events", config, "-o", config, status=2)
        assert "cannot be written" in await command("events", config, "-o", config / "x", status=2)
    recording = json.loads((fleet / "incident.json").read_text())
    told = [e["event"] for e in recording["events"] if "able" in e["event"] or "new_path" in e]
    assert told == ["path_disabled", "switchover", "path_enabled", "switchover"]
    times = [event["time"] for event in recording["events"]]
    assert times == sorted(times)
    assert times[-1] <= recording["written"]
    assert (recording["version"], recording["node"], recording["dropped"]) == (1, "train-1", 0)


@pytest.mark.parametrize("node", ["train-1", "wayside"])
async def test_the_last_one_goes_only_by_force(fleet, command, node):
    config = fleet / f"{node}.toml"
    async with overlay.open_node(config):
        await command("disable", config, "lte")
        assert "--force" in await command("disable", config, "wifi", status=2)
        assert "Out of service: lte\n" in await command("status", config)
        await command("disable", config, "wifi", "--force")
        assert "Out of service: lte, wifi\n" in await command("status", config)
        for name in ("\x1b[2J", "\udcff"):
            refusal = await command("enable", config, name, status=2)
            assert "this node has: wifi, lte" in refusal
            assert name not in refusal


async def test_with_no_node_each_command_says_so(fleet, command):
    for name, *rest in (["status"], ["ping"], ["events"], ["disable", "lte"], ["enable", "lte"]):
        assert "no node is running" in await command(name, fleet / "train-1.toml", *rest, status=1)
    assert "no such file" in await command("status", fleet / "train-9.toml", status=2)
    (fleet / "gateway.toml").write_text("[gateway]\n")
    assert "[monitor]" in await command("status", fleet / "gateway.toml", "--watch", status=2)
    assert "directory" in await command("status", fleet, status=2)
    await command("status", fleet / "train-1.toml", "--watch", "--interval-s", "nan", status=2)


async def test_watch_redraws_a_terminal_and_outlasts_the_node(fleet, machine, monkeypatch):
    monkeypatch.setenv(location.FOLDER_VARIABLE, str(machine / "own"))
    config = fleet / "train-1.toml"
    ours, theirs = pty.openpty()
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from overlay.cli.main import main; main()"
    )
    watcher = await trio.lowlevel.open_process(
        [sys.executable, "-c", code, "status", config, "--watch", "--interval-s", "0.1"],
        stdin=subprocess.DEVNULL,
        stdout=theirs,
        env={**os.environ, "TERM": "xterm"},
    )

    async def shows(text):
        seen = bytearray()

        def look():
            while select.select([ours], [], [], 0)[0]:
                seen.extend(os.read(ours, 65536))
            return text in seen.rpartition(b"\x1b[H")[2]

        await until(look)

    try:
        for _ in range(2):
            async with overlay.open_node(config):
                await shows(b"train-1 (train)")
            await shows(b"no node is running")
        watcher.send_signal(signal.SIGINT)
        assert await watcher.wait() == 0
    finally:
        watcher.kill()
        os.close(ours)
        os.close(theirs)
