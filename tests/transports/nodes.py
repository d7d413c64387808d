"""Nodes on real sockets, whose broadcasts are kept to loopback."""

from contextlib import AsyncExitStack, asynccontextmanager

import pytest
import trio

import overlay
from overlay.transports import socket_options
from overlay.util.address import Address
from tests.support.fleets import free_ports
from tests.support.waiting import PATIENCE_S

linux_only = pytest.mark.skipif(
    not socket_options.is_linux(), reason="loopback carries no broadcast"
)
HOME = "127.0.0.1"


def free_address(host=HOME):
    return Address(host, free_ports(host)[0])


@asynccontextmanager
async def running(*configs):
    async with AsyncExitStack() as stack:
        stack.enter_context(trio.fail_after(PATIENCE_S))
        yield [await stack.enter_async_context(overlay.open_node(each)) for each in configs]


async def exchange(one, other):
    """Returns the name of the path that `one` was answered on."""
    await one.wait_for_peer(other.name)
    assert await one.send(other.name, b"question" * 500)
    question = await other.receive()
    assert (question.sender, question.payload) == (one.name, b"question" * 500)
    assert await other.send(one.name, b"answer")
    answer = await one.receive()
    assert (answer.sender, answer.payload) == (other.name, b"answer")
    return answer.path
