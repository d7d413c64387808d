"""The web server lets go of a client that leaves, whatever it had asked."""

import os
import socket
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


@pytest.mark.parametrize("asked", REQUESTS)
async def test_a_client_that_leaves_before_its_answer_holds_no_descriptor(asked, mock_clock):
    mock_clock.rate = 1
    heard, left = trio.Event(), trio.Event()

    async def fresh(_render):
        heard.set()
        await left.wait()
        return b"{}"

    port = socket.create_server(("127.0.0.1", 0))
    address, before = port.getsockname(), open_sockets()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(
            process._serve_pages, port.detach(), make_app(SimpleNamespace(fresh=fresh))
        )
        async with await trio.open_tcp_stream(*address) as client:
            await client.send_all(REQUESTS[asked])
            await until(heard.is_set)
        await trio.testing.wait_all_tasks_blocked(0.02)
        left.set()
        await trio.testing.wait_all_tasks_blocked(0.02)
        mock_clock.jump(2 * process.CLIENT_S_MAX)
        await until(lambda: open_sockets() <= before)
        nursery.cancel_scope.cancel()
