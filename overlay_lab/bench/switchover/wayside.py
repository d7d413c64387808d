"""The wayside's half: it offers messages to every train that joins, and echoes bare datagrams."""

import hmac
import secrets
from contextlib import suppress

import trio

import overlay
from overlay.util.address import Address
from overlay_lab.bench.switchover.exchange import (
    TOKEN_BYTES,
    Echo,
    Exchange,
    decode,
    next_tick_s,
    send_next,
)
from overlay_lab.bench.switchover.plan import MESSAGE_BYTES

# Until a train's first message names the trial's lifetime.
FIRST_LIFETIME_MS = 10_000


class EchoError(OSError):
    """Bare datagrams cannot be exchanged. The message names the cause and the fix."""


async def serve(
    config: overlay.Config,
    echo_port: int,
    relay: str | None = None,
    *,
    task_status: trio.TaskStatus[Echo] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Run until cancelled. The echo is on the host of the last listen; port 0 takes any.

    The train named `relay` takes no part in trials, and is offered nothing.
    """
    with await _bind(Address(config.listens[-1].address.host, echo_port)) as sock:
        echo = Echo(sock.getsockname()[1], secrets.token_bytes(TOKEN_BYTES))
        async with overlay.open_node(config) as node, trio.open_nursery() as nursery:
            responder = _Responder(node, echo, relay)
            nursery.start_soon(responder.receive)
            nursery.start_soon(_echo, sock, echo.token)
            nursery.start_soon(responder.offer, nursery)
            task_status.started(echo)
            await trio.sleep_forever()


class _Responder:
    def __init__(self, node: overlay.Node, echo: Echo, relay: str | None) -> None:
        self._node = node
        self._relay = relay
        self._echo = echo
        self._exchanges: dict[str, Exchange] = {}  # each train's latest trial

    async def receive(self) -> None:
        async for message in self._node:
            # One message for each turn of the event loop would fall behind several trains.
            with suppress(trio.WouldBlock):
                while True:
                    self._take(message)
                    message = self._node.receive_nowait()

    def _take(self, message: overlay.Message) -> None:
        if (note := decode(message.payload)) is None:
            return
        exchange = self._exchanges.get(message.sender)
        if exchange is None or exchange.trial_id != note.trial_id:
            exchange = Exchange(note.trial_id, note.lifetime_ms, self._echo)
            self._exchanges[message.sender] = exchange
        exchange.take(trio.current_time(), note)
        exchange.stage = exchange.peer_stage

    async def offer(self, nursery: trio.Nursery) -> None:
        """The clock ticks whether or not a train is there, so a join meets it at any phase."""
        first = Exchange(0, FIRST_LIFETIME_MS, self._echo)
        due_s = trio.current_time()
        while True:
            await trio.sleep_until(due_s)
            for peer in self._node.peers():
                if peer != self._relay:
                    send_next(nursery, self._node, peer, self._exchanges.get(peer, first))
            due_s = next_tick_s(due_s, trio.current_time())


async def _bind(address: Address) -> trio.socket.SocketType:
    sock = None
    try:
        found = await trio.socket.getaddrinfo(address.host, address.port)
        sock = trio.socket.socket(found[0][0], trio.socket.SOCK_DGRAM)
        await sock.bind(found[0][4])
    except OSError as error:
        if sock is not None:
            sock.close()
        raise EchoError(
            f"cannot echo on {address}: {error.strerror}. Check the host of the last [[listen]], "
            "or choose another port with --echo-port."
        ) from error
    return sock


async def _echo(sock: trio.socket.SocketType, token: bytes) -> None:
    """The token reaches trains only through the overlay, so this is no open reflector."""
    while True:
        with suppress(OSError):  # an ICMP error about an earlier datagram
            datagram, source = await sock.recvfrom(MESSAGE_BYTES)
            if hmac.compare_digest(datagram[:TOKEN_BYTES], token):
                await sock.sendto(datagram, source)
