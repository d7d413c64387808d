"""A chain's nodes in one Trio run, and messages that must all arrive."""

import random
import socket
from contextlib import ExitStack

import trio

import overlay
from overlay.fleet.create import init_chain
from overlay.fleet.layouts import ChainLayout
from tests.support.waiting import PATIENCE_S


def free_ports(count):
    """The first of `count` in a row, below those that the system hands out."""
    while True:
        first = random.SystemRandom().randrange(10_000, 30_000)
        with ExitStack() as held:
            try:
                for port in range(first, first + count):
                    held.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(
                        ("127.255.255.255", port)
                    )
            except OSError:
                continue
        return first


def make_chain(folder, relays, trains=1, **layout):
    """Its timings are so long that a loaded machine takes no path down and lets nothing expire."""
    layout = ChainLayout(relays, free_ports(relays + 5), **layout)
    init_chain(folder, trains=trains, layout=layout)
    for file in folder.glob("*.toml"):
        text = file.read_text().replace("lifetime_ms = 1000", "lifetime_ms = 60000")
        file.write_text(text.replace("misses = 3", "misses = 100"))
    return layout


class Nodes(dict):
    """The running nodes, by name."""

    def __init__(self, folder, nursery):
        self.folder, self._nursery, self._stops = folder, nursery, {}

    async def start(self, *names):
        for name in names:
            await self.start_from(self.folder / f"{name}.toml")

    async def start_from(self, config):
        async def run(task_status):
            stopped = trio.Event()
            with trio.CancelScope() as scope:
                async with overlay.open_node(config) as node:
                    self[node.name], self._stops[node.name] = node, (scope, stopped)
                    task_status.started()
                    await trio.sleep_forever()
            stopped.set()

        await self._nursery.start(run)

    async def kill(self, *names):
        for name in names:
            scope, stopped = self._stops.pop(name)
            scope.cancel()
            await stopped.wait()

    def count(self, name, counter):
        return self[name].statistics().counters[counter]

    async def exchange(self, train="train-1", count=5, size=20):
        """New messages go both ways. Each must arrive, and no earlier one again."""
        paths = set()
        with trio.fail_after(PATIENCE_S):
            for sender, receiver in ((train, "wayside"), ("wayside", train)):
                await self[sender].wait_for_peer(receiver)
                sent = [random.randbytes(size) for _ in range(count)]
                for payload in sent:
                    assert await self[sender].send(receiver, payload)
                arrived = [await self[receiver].receive() for _ in sent]
                assert sorted(message.payload for message in arrived) == sorted(sent)
                assert {message.sender for message in arrived} == {sender}
                paths |= {message.path for message in arrived}
        return paths


def relays(numbers):
    return [f"relay-{number}" for number in numbers]
