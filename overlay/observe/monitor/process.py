"""The monitor's child process.

Its arguments are two file descriptors: the listening TCP socket, and the socket to the node.
"""

import logging
import os
import resource
import select
import socket
import sys
import threading
from contextlib import suppress

import trio
from starlette.types import ASGIApp, Receive, Scope, Send

# Clients beyond this limit wait in the kernel's backlog.
DESCRIPTORS_MAX = 1024
# A client that sends no request, or takes no byte of the answer, for so long is dropped.
CLIENT_S_MAX = 10
# The process exits, and the node restarts it, if it has had no free descriptor for this long.
FULL_S_MAX = 60


def _end_with_node(node_fd: int) -> None:
    """Exit as soon as the node is gone, since the node needs the port when it starts again.

    This runs in a thread, so it works even while the server is busy or still starting.
    """
    poll = select.poll()
    poll.register(node_fd, select.POLLHUP)
    poll.poll()
    os._exit(0)


async def _end_when_full(node_fd: int) -> None:
    """Exit if the descriptors stay used up. This guards against leaks that `_bounded` misses."""
    free_s = trio.current_time()
    while trio.current_time() - free_s < FULL_S_MAX:
        await trio.sleep(CLIENT_S_MAX)
        with suppress(OSError):
            os.close(os.dup(node_fd))
            free_s = trio.current_time()
    os._exit(1)


def _bounded(app: ASGIApp) -> ASGIApp:
    """Wrap `app` to end two waits in which Hypercorn would keep a client's descriptor for ever.

    Hypercorn can wait to send an HTTP/2 response to a client that has left, and it can wait to
    queue a request body that the page never reads.
    """

    async def discard(receive: Receive) -> None:
        while True:
            await receive()

    async def exchange(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await app(scope, receive, send)
            return
        with trio.move_on_after(2 * CLIENT_S_MAX):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(discard, receive)
                await app(scope, receive, send)
                nursery.cancel_scope.cancel()

    return exchange


async def _serve_pages(port_fd: int, app: ASGIApp) -> None:
    from hypercorn.config import Config
    from hypercorn.trio import serve

    with suppress(AttributeError, OSError), socket.socket(fileno=os.dup(port_fd)) as port:
        port.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, CLIENT_S_MAX * 1000)
    config = Config()
    config.bind, config.backlog = [f"fd://{port_fd}"], DESCRIPTORS_MAX
    config.keep_alive_timeout = CLIENT_S_MAX
    # This ends the wait for a request body that never comes. It is doubled, because it also runs
    # while the response is being sent.
    config.read_timeout = 2 * CLIENT_S_MAX
    config.include_server_header = False
    config.errorlog = None
    await serve(_bounded(app), config)  # type: ignore[arg-type]


async def _serve(port_fd: int, node_fd: int) -> None:
    from overlay.observe.monitor.collector import Collector
    from overlay.observe.monitor.web import make_app

    collector = Collector(trio.SocketStream(trio.socket.socket(fileno=node_fd)))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_serve_pages, port_fd, make_app(collector))
        nursery.start_soon(_end_when_full, node_fd)
        await collector.run()
        os._exit(0)


def main(port_fd: int, node_fd: int) -> None:
    threading.Thread(target=_end_with_node, args=[node_fd], daemon=True).start()
    logging.disable()  # stderr is the node's log, and a client must not be able to fill it
    with suppress(ValueError, OSError):  # the limit is lower already
        resource.setrlimit(resource.RLIMIT_NOFILE, (DESCRIPTORS_MAX, DESCRIPTORS_MAX))
    trio.run(_serve, port_fd, node_fd)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
