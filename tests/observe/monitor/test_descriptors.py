"""The web server lets go of a client that leaves, whatever it had asked.

These tests also guard our use of Hypercorn's undocumented `TCPServer`, `WorkerContext` and
`ASGIWrapper`. Run them before raising its upper bound.
"""

import os
import socket
import struct
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from overlay.observe.monitor import process
from overlay.observe.monitor.web import make_app
from tests.support.waiting import until

GET = b"GET /status HTTP/1.1\r\nHost: a\r\n"
REQUESTS = {
    "plain": GET + b"\r\n",
    "three at once": (GET + b"\r\n") * 3,
    # As `curl --http2` asks.
    "upgrade to HTTP/2": GET + b"Connection: Upgrade\r\nUpgrade: h2c\r\nHTTP2-Settings: \r\n\r\n",
    "a body in many pieces": GET + b"Transfer-Encoding: chunked\r\n\r\n" + b"1\r\na\r\n" * 30,
}


def open_sockets():
    links = [os.path.realpath(entry) for entry in Path("/proc/self/fd").iterdir()]
    return {link for link in links if "socket:" in link}


@asynccontextmanager
async def client_of(fresh):
    """Serve the pages, and yield a client and a check that all connections are closed."""
    port = socket.create_server(("127.0.0.1", 0))
    address, before = port.getsockname(), open_sockets()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(
            process._serve_pages, port.detach(), make_app(SimpleNamespace(fresh=fresh))
        )
        async with await trio.open_tcp_stream(*address) as client:
            yield client, lambda: open_sockets() <= before
        nursery.cancel_scope.cancel()


@pytest.mark.parametrize("leaving", ["close", "reset"])
@pytest.mark.parametrize("asked", REQUESTS)
async def test_a_client_that_leaves_before_its_answer_holds_no_descriptor(
    asked, leaving, mock_clock
):
    mock_clock.rate = 1
    heard, left = trio.Event(), trio.Event()

    async def fresh(_render):
        heard.set()
        await left.wait()
        return b"{}"

    async with client_of(fresh) as (client, all_closed):
        await client.send_all(REQUESTS[asked])
        await until(heard.is_set)
        if leaving == "reset":  # so that the server's very first write fails
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        await client.aclose()
        await trio.testing.wait_all_tasks_blocked(0.02)
        left.set()
        await trio.testing.wait_all_tasks_blocked(0.02)
        mock_clock.jump(process.REQUEST_S_MAX)
        await until(all_closed)


async def test_a_client_that_keeps_asking_keeps_its_connection(mock_clock):
    async def fresh(_render):
        return b"{}"

    async with client_of(fresh) as (client, _):
        for _ in range(2 * process.REQUEST_S_MAX // 5):
            await client.send_all(REQUESTS["plain"])
            answer = b""
            while not answer.endswith(b"{}"):
                piece = await client.receive_some()
                assert piece, "the server closed the connection"
                answer += piece
            await trio.testing.wait_all_tasks_blocked()
            mock_clock.jump(5)
