"""What dies or stalls here is a real process."""

import json
import signal
import subprocess
import sys
from collections import Counter

import pytest
import trio

from tests.cluster.scene import exchange, open_scene
from tests.support.waiting import until


async def test_killing_a_gateway_under_load_loses_and_doubles_nothing(site):
    site.make_fleet(trains=4)
    site.start("redis-1", "gateway-1")
    async with open_scene(site) as scene:
        await scene.gateway("gateway-2")
        wayside = scene.member("wayside")
        await until(lambda: wayside.node and wayside.count("gateways_up") == 2)
        trains = {f"train-{number}": scene.member(f"train-{number}") for number in range(1, 5)}
        await until(lambda: all(wayside.knows(n) and t.knows("wayside") for n, t in trains.items()))
        first = trains["train-1"]
        await until(lambda: first.node.statistics().peers["wayside"].paths["wifi"].carrying)
        handshakes = wayside.count("handshakes")

        sent = [str(number).encode() for number in range(200)]
        for payload in sent:
            for name, train in trains.items():
                await wayside.node.send(name, payload)
                await train.node.send("wayside", payload)
            if payload == b"80":
                site.kill("gateway-1")
            await trio.sleep(0.002)
        for train in trains.values():
            await until(lambda train=train: set(train.payloads) == set(sent))
        await until(lambda: len(wayside.received) >= 4 * len(sent))
        await exchange(wayside, first, b"end")

        assert Counter(wayside.payloads) == {**dict.fromkeys(sent, 4), b"end": 1}
        for train in trains.values():
            assert sorted(set(train.payloads)) == sorted(train.payloads)
        assert first.received[-1].path == "lte"
        assert wayside.count("handshakes") == handshakes


def test_the_command_kills_a_gateway_and_no_train_halts(site, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    code = "from overlay_lab.cli import main; main()"
    options = "--trains", "10", "--seconds", "3.6", "--json"
    done = subprocess.run(
        [sys.executable, "-c", code, "gateways", *options], capture_output=True, check=True
    )
    run = json.loads(done.stdout)
    assert (run["killed"], run["halts"]) == ("gateway-1", 0)
    assert run["switchovers"] >= 5 and run["polls"] > 0
    assert list(tmp_path.iterdir()) == []


async def test_all_resumes_when_redis_is_killed_and_restarted(site):
    site.make_fleet(trains=1, gateways=1)
    site.start("redis-1")
    async with open_scene(site) as scene:
        gateway = await scene.gateway()
        wayside, train = await scene.joined_pair()
        site.kill("redis-1")
        await until(lambda: not gateway.connections[0].up and not wayside.count("redis_servers_up"))
        await wayside.node.send("train-1", b"meanwhile")
        site.start("redis-1")
        await until(lambda: train.payloads)
        await exchange(wayside, train, b"after")
        assert train.payloads == [b"meanwhile", b"after"]
        assert wayside.count("handshakes") == 1


@pytest.mark.parametrize("stall_s", [0.5, 1.3], ids=["connection kept", "connection given up"])
async def test_nothing_stale_comes_out_of_a_stalled_redis(site, stall_s):
    site.make_fleet(trains=1, gateways=1)
    site.start("redis-1")
    async with open_scene(site) as scene:
        await scene.gateway()
        wayside, train = await scene.joined_pair()
        await exchange(wayside, train, b"before")
        site.processes["redis-1"].send_signal(signal.SIGSTOP)
        await trio.sleep(0.01)  # for the signal to take effect
        await wayside.node.send("train-1", b"stale", lifetime_ms=200)
        await train.node.send("wayside", b"stale", lifetime_ms=200)
        await train.node.send("wayside", b"patient")
        await trio.sleep(stall_s)
        site.processes["redis-1"].send_signal(signal.SIGCONT)
        await until(lambda: b"patient" in wayside.payloads)
        await exchange(wayside, train, b"after")
        assert wayside.payloads == [b"before", b"patient", b"after"]
        assert train.payloads == [b"before", b"after"]


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
async def test_one_of_three_redis_servers_may_die_or_stall(site, fault):
    site.make_fleet(trains=1, gateways=1, servers=3)
    site.start("redis-1", "redis-2", "redis-3")
    async with open_scene(site) as scene:
        gateway = await scene.gateway()
        wayside, train = await scene.joined_pair()
        await until(lambda: all(each.up for each in gateway.connections))
        await exchange(wayside, train, b"before")
        site.processes["redis-1"].send_signal(fault)
        await exchange(wayside, train, b"after")
        assert train.payloads == wayside.payloads == [b"before", b"after"]


async def test_a_standby_takes_over_from_a_frozen_server_which_then_stands_by(site):
    site.make_fleet(trains=1, gateways=1)
    site.start("redis-1", "server-1")
    async with open_scene(site) as scene:
        await scene.gateway()
        train = scene.member("train-1")
        await until(lambda: train.knows("wayside"))
        standby = scene.member("wayside")
        site.processes["server-1"].send_signal(signal.SIGSTOP)
        await until(lambda: standby.knows("train-1") and train.count("handshakes") >= 2)
        await exchange(standby, train, b"taken over")

        site.processes["server-1"].send_signal(signal.SIGCONT)
        await until(lambda: site.log("server-1").count("lease_awaited") == 2)
        assert "lease_lost" in site.log("server-1")
        site.processes["server-1"].terminate()
        await until(lambda: site.processes["server-1"].poll() is not None)
        assert site.processes["server-1"].returncode == 0
        assert "Traceback" not in site.log("server-1")


async def test_a_standby_waits_in_open_node_until_the_holder_closes(site):
    site.make_fleet(trains=1, gateways=1)
    site.start("redis-1")
    async with open_scene(site) as scene:
        await scene.gateway()
        holder, train = await scene.joined_pair()
        standby = scene.member("wayside")
        await until(lambda: holder.count("standbys_up") == 1)
        await trio.sleep(0.6)  # two leases; both are in this process, so a pause holds both
        assert standby.node is None
        holder.scope.cancel()
        await until(lambda: standby.knows("train-1") and train.count("handshakes") >= 2)
        await exchange(standby, train, b"taken over")
        assert not holder.lease_lost
