"""A control server is replaced behind its gateways."""

import time
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest
import trio

import overlay
from overlay.cluster.backend import Backend
from overlay.cluster.gateway import Gateway
from overlay.cluster.messages import Batch, Claim
from overlay.config import Address, ListenConfig
from overlay.config.gateway import load_gateway
from overlay.core.wire import frames
from overlay.runtime.takeover import lock
from overlay.util.handover import Handovers
from overlay_lab.support.measuring import free_ports
from overlay_lab.support.process import python
from tests.cluster.scene import config_of, open_scene
from tests.support.waiting import until

GATEWAY = b"G" * 8
ECHO = """
import sys, trio, overlay

async def echo(node):
    async for message in node:
        node.send_nowait(message.sender, message.payload, lifetime_ms=60_000)

overlay.log_to_stderr()
trio.run(lambda: overlay.serve("wayside.toml", echo, take_over=len(sys.argv) > 1))
"""


async def test_the_new_process_goes_on_as_the_same_holder(site):
    site.make_fleet(trains=1, gateways=1)
    site.edit("lease_ms = 400", "lease_ms = 3000")  # so that load alone never ends it
    site.start("redis-1")
    site.launch("old", python("-c", ECHO))
    async with open_scene(site) as scene:
        gateway = await scene.gateway()
        train = scene.member("train-1")
        await until(lambda: train.knows("wayside"))
        standby, holder, sent = scene.member("wayside"), gateway._holder, []

        async def speak():
            sent.append(b"%d" % len(sent))
            assert await train.node.send("wayside", sent[-1])
            await trio.sleep(0.005)

        site.launch("new", python("-c", ECHO, "--take-over"))
        while site.processes["old"].poll() is None and site.processes["new"].poll() is None:
            await speak()
        assert site.processes["old"].poll() == 0, site.log("new")
        await speak()
        await until(lambda: len(train.payloads) >= len(sent))
        assert sorted(train.payloads) == sorted(sent)
        assert (gateway._holder, gateway._follower.term, standby.node) == (holder, 1, None)
        assert not gateway.counters["frames_fenced"]
        assert site.log("new").count("standby_joined") <= 1
        assert "Traceback" not in site.log("old") + site.log("new")


async def test_a_standby_does_not_take_the_pause_for_a_death(site):
    site.make_fleet(trains=1, gateways=1)
    site.start("redis-1")
    async with open_scene(site) as scene:
        gateway = await scene.gateway()
        config = config_of(site, "wayside")
        async with overlay.open_node(config) as node:
            site.launch("standby", python("-c", ECHO))
            await until(lambda: node.statistics().counters["standbys_up"] == 1)
            async with node._driver.backend.pausing(30):
                time.sleep(0.9)  # noqa: ASYNC251 (a take-over blocks like this)
            await trio.sleep(0.1)
            assert "lease_taken" not in site.log("standby") and gateway._follower.term == 1


async def test_each_batch_goes_to_one_process_only(site, autojump_clock):
    site.make_fleet(trains=1, gateways=1)
    config, passed, inherited = config_of(site, "wayside"), Handovers(), Handovers()
    old, new = Backend(config, config.redis, passed), Backend(config, config.redis, inherited)
    old._lease.may_claim = new.connections[0].up = True
    while not old.taken.is_set():
        old.round_trip(0)
    new.round_trip(0)
    await new.overhear()
    new.hear(0, Claim(old.id, 1, 300))
    assert old.subscriptions[-1] in new.subscriptions
    batches = [Batch(GATEWAY, [("host", b"route", b"%d" % n)], n) for n in range(1, 7)]

    def hear(backend, some):
        for batch in some:
            backend.hear(0, batch)

    def read(backend):
        return [int(frame) for frame, _ in backend.read()]

    hear(old, batches[:1])
    assert read(old) == [1]
    hear(old, batches[1:3])  # these stay unread
    hear(new, batches[:2])  # it is behind the old process, and goes on hearing after the commit
    inherited.inherit({name: save() for name, save in passed.savers.items()})
    new.read_handover()
    hear(new, batches[2:5])
    assert read(new) == []
    new.succeed()
    hear(new, [batches[2], batches[5]])
    assert read(new) == [2, 3, 4, 5, 6]
    assert new.beacon() == old.beacon()
    passed.in_charge = False
    with closing(old):
        assert not isinstance(old.beacon()[1], Claim)


async def test_a_process_that_cannot_reach_redis_takes_nothing_over(site, monkeypatch):
    monkeypatch.setattr("overlay.cluster.backend.REACH_S", 0.2)
    site.make_fleet(trains=1, gateways=1)
    site.start("redis-1")
    config = config_of(site, "wayside")
    async with overlay.open_node(config):
        wrong = replace(config, redis=replace(config.redis, password="mistyped"))
        with pytest.raises(overlay.ConfigError, match="cannot reach Redis"):
            async with overlay.open_node(wrong, take_over=True):
                pass


async def test_a_file_that_has_lost_its_redis_takes_nothing_over(site):
    site.make_fleet(trains=1, gateways=1)
    site.start("redis-1")
    site.launch("old", python("-c", ECHO))
    await until(lambda: lock.serving(site.folder / "wayside.toml"))
    listen = ListenConfig(
        name="wifi", transport="udp", address=Address("127.0.0.1", *free_ports(1))
    )
    plain = replace(config_of(site, "wayside"), redis=None, listens=(listen,))
    with pytest.raises(overlay.ConfigError, match="Removing it needs a restart"):
        async with overlay.open_node(plain, take_over=True):
            pass
    assert site.processes["old"].poll() is None


async def test_a_redis_on_which_the_holder_is_not_heard_is_refused(site, autojump_clock):
    site.make_fleet(trains=1, gateways=1)
    config, passed, inherited = config_of(site, "wayside"), Handovers(), Handovers()
    old, new = Backend(config, config.redis, passed), Backend(config, config.redis, inherited)
    old._track(GATEWAY)
    new.connections[0].address = Address("127.0.0.2", 45999)
    inherited.inherit({name: save() for name, save in passed.savers.items()})
    with pytest.raises(overlay.ConfigError, match="another Redis"):
        new.read_handover()


async def test_a_new_holder_gets_each_trains_latest_frame_and_a_successor_does_not(
    site, autojump_clock
):
    site.make_fleet(trains=1, gateways=1)
    gateway, passed = Gateway(load_gateway(site.folder / "gateway-1.toml")), []
    gateway.connections[0].send = lambda channel, item: passed.append(item[2][-1:])

    def arrive(*rows):
        batch = [(bytes([frames.DISCOVER]) * 64 + mark, ("127.0.0.1", at)) for at, mark in rows]
        gateway._listeners = [SimpleNamespace(read=lambda: batch)]
        gateway._read(0)

    gateway.hear(0, Claim(b"A" * 8, 1, 400))
    arrive((1, b"a"))
    await trio.sleep(2)
    arrive((2, b"b"), (2, b"c"), (3, b"d"))
    gateway.hear(0, Claim(b"A" * 8, 1, 400))
    assert passed == [b"a"]
    gateway.hear(0, Claim(b"B" * 8, 2, 400))
    assert passed == [b"a", b"c", b"d"]
