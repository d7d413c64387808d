"""The `overlay` command, and traffic on real sockets."""

from contextlib import AsyncExitStack, asynccontextmanager

import trio
from click.testing import CliRunner

import overlay
from overlay.cli.main import main
from tests.support.waiting import until


def invoke(*words):
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


def run(*words):
    result = invoke(*words)
    assert result.exit_code == 0, result.output
    return result.output


def refusal(*words):
    result = invoke(*words)
    assert (result.exit_code, result.stdout) == (2, "")
    return result.stderr


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def identity(folder, name):
    return overlay.load_config(folder / f"{name}.toml").identity


class Polls:
    """A train asks, and waits for each answer: a lost or doubled message fails the test."""

    def __init__(self, train):
        self.train, self.count = train, 0

    async def run(self):
        while True:
            poll = self.count.to_bytes(8)
            assert await self.train.send("wayside", poll)
            assert (await self.train.receive()).payload == poll
            self.count += 1
            await trio.sleep(0.002)

    async def go_on(self, count=20):
        goal = self.count + count
        await until(lambda: self.count >= goal)


async def echo(wayside):
    async for message in wayside:
        await wayside.send(message.sender, message.payload)


@asynccontextmanager
async def railway(folder):
    """The wayside and train-1, which polls all the while and must never leave."""
    async with AsyncExitStack() as stack:
        wayside = await stack.enter_async_context(overlay.open_node(folder / "wayside.toml"))
        train = await stack.enter_async_context(overlay.open_node(folder / "train-1.toml"))
        nursery = await stack.enter_async_context(trio.open_nursery())

        async def stays(events, peer):
            async for event in events:
                assert not (isinstance(event, overlay.PeerLeft) and event.peer == peer)

        nursery.start_soon(stays, wayside.events(), "train-1")
        nursery.start_soon(stays, train.events(), "wayside")
        nursery.start_soon(echo, wayside)
        await until(train.peers)
        polls = Polls(train)
        nursery.start_soon(polls.run)
        await polls.go_on()
        yield wayside, polls
        await polls.go_on()
        nursery.cancel_scope.cancel()
