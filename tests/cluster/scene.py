"""Nodes and gateways in the test's own process, round a real Redis."""

from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace

import trio

import overlay
from overlay.cluster.gateway import Gateway
from overlay.config.gateway import load_gateway
from tests.support.waiting import PATIENCE_S, until


def config_of(site, name):
    """No message expires and no lease is long, however loaded the machine."""
    config = overlay.load_config(site.folder / f"{name}.toml")
    return replace(
        config,
        overlay=replace(config.overlay, lifetime_ms=PATIENCE_S * 1000),
        redis=config.redis and replace(config.redis, lease_ms=300),
    )


async def run_gateway(site, name, task_status):
    with ExitStack() as cleanup:
        gateway = Gateway(load_gateway(site.folder / f"{name}.toml"))
        await gateway.open(cleanup)
        task_status.started(gateway)
        await gateway.run()


class Member:
    """A node, once it is open, and all that it has received."""

    def __init__(self):
        self.node = None
        self.received = []
        self.scope = trio.CancelScope()
        self.lease_lost = False

    async def run(self, config):
        try:
            with self.scope:
                async with overlay.open_node(config) as self.node:
                    async for message in self.node:
                        self.received.append(message)
        except overlay.LeaseLost:
            self.lease_lost = True

    @property
    def payloads(self):
        return [message.payload for message in self.received]

    def count(self, name):
        return self.node.statistics().counters[name]

    def knows(self, peer):
        return self.node is not None and peer in self.node.peers()


class Scene:
    def __init__(self, site, nursery):
        self.site, self.nursery = site, nursery

    async def gateway(self, name="gateway-1"):
        return await self.nursery.start(run_gateway, self.site, name)

    def member(self, name):
        member = Member()
        self.nursery.start_soon(member.run, config_of(self.site, name))
        return member

    async def joined_pair(self):
        wayside, train = self.member("wayside"), self.member("train-1")
        await until(lambda: wayside.knows("train-1") and train.knows("wayside"))
        return wayside, train


@asynccontextmanager
async def open_scene(site):
    async with trio.open_nursery() as nursery:
        yield Scene(site, nursery)
        nursery.cancel_scope.cancel()


async def exchange(wayside, train, payload):
    assert await wayside.node.send(train.node.name, payload)
    assert await train.node.send("wayside", payload)
    await until(lambda: payload in wayside.payloads and payload in train.payloads)
