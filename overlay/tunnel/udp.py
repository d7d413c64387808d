"""Carries local programs' datagrams over a node, as the `[[forward]]` tables say."""

import re
import socket
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial

import trio

from overlay.config import Config, ForwardConfig
from overlay.config.table import fail, place_of
from overlay.core.events import Message
from overlay.observe.log import log_warning
from overlay.runtime.node import Node
from overlay.tunnel.local import Resolved, resolve
from overlay.tunnel.udp_ends import MAIN, TAG_BYTES, ListenEnd, TargetEnd
from overlay.util.address import Address, explain_bind_error

# For each target.
SOCKETS_MAX = 8192
# Kept for the node's own sockets and files.
FILES_SPARE = 128
REPORT_INTERVAL_S = 5.0
_CARRIED = ("sent", "delivered")
_TAGGED = re.compile(rf"(.+)\.([0-9a-f]{{{2 * TAG_BYTES}}})")


class Forwarder:
    """Binds its ports at once, or raises ConfigError. `counters` says what became of datagrams."""

    def __init__(self, config: Config) -> None:
        self.counters: Counter[str] = Counter(dict.fromkeys(_CARRIED, 0))
        self._source = config.source
        # By service and peer. A target serves every peer, so it has None.
        self._ends: dict[tuple[str, str | None], ListenEnd | TargetEnd] = {}
        sockets_max = _sockets_for_each_target(config)
        with ExitStack() as cleanup:
            for index, forward in enumerate(config.forwards):
                place = place_of("forward", index, forward.service)
                end = self._open(forward, place, sockets_max, cleanup)
                self._ends[forward.service, forward.peer] = end
            self.close = cleanup.pop_all().close

    async def run(self, node: Node) -> None:
        """Nothing here waits for a peer or a program, so none can hold up another."""
        async with trio.open_nursery() as nursery:
            for (service, _), end in self._ends.items():
                end.start(nursery, partial(self._send, node, service))
            nursery.start_soon(self._report_drops, node.name)
            async for message in node:
                self._deliver(message)
            nursery.cancel_scope.cancel()

    def _send(self, node: Node, service: str, peer: str, tag: str, datagram: bytes) -> None:
        service = service if tag == MAIN else f"{service}.{tag}"
        try:
            outcome = "sent" if node.send_nowait(peer, datagram, service=service) else "no_peer"
        except trio.WouldBlock:
            outcome = "queue_full"
        self.counters[outcome] += 1

    def _deliver(self, message: Message) -> None:
        readings = [(message.service, MAIN)]
        if tagged := _TAGGED.fullmatch(message.service):
            readings.append((tagged[1], tagged[2]))
        for service, tag in readings:
            if end := self._ends.get((service, message.sender)) or self._ends.get((service, None)):
                end.deliver(message.sender, tag, message.payload)
                return
        self.counters["unknown_service"] += 1

    async def _report_drops(self, name: str) -> None:
        reported: Counter[str] = Counter()
        while True:
            await trio.sleep(REPORT_INTERVAL_S)
            fresh, reported = self.counters - reported, self.counters.copy()
            if drops := {key: count for key, count in fresh.items() if key not in _CARRIED}:
                log_warning(name, "forward_dropped", **drops)

    def _open(
        self, forward: ForwardConfig, place: str, sockets_max: int, cleanup: ExitStack
    ) -> ListenEnd | TargetEnd:
        if forward.target:
            target = self._resolve(f"target in {place}", forward.target)
            end = cleanup.enter_context(closing(TargetEnd(target, sockets_max, self.counters)))
            for peer, address in forward.sources:
                key = f"sources.{peer} in {place}"
                with self._binding(key, address):
                    end.fix(peer, self._resolve(key, address, target.family).address)
            return end
        assert forward.listen and forward.peer
        listen, client = self._resolve(f"listen in {place}", forward.listen), None
        if forward.client:
            client = self._resolve(f"client in {place}", forward.client, listen.family).address
        with self._binding(f"listen in {place}", forward.listen):
            return cleanup.enter_context(
                closing(ListenEnd(forward.peer, listen, client, self.counters))
            )

    def _resolve(
        self, key: str, address: Address, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> Resolved:
        try:
            return resolve(address, family)
        except OSError:
            kind = {socket.AF_INET: "IPv4", socket.AF_INET6: "IPv6"}.get(family)
            if kind:
                problem = f"is not {kind}, as the forward's other address is. Use one kind for both"
            else:
                problem = "this machine cannot resolve. Correct it, or use an IP address"
            fail(self._source, f'{key} is "{address}", which {problem}.')

    @contextmanager
    def _binding(self, key: str, address: Address) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            fail(self._source, f"{key}: {explain_bind_error(address, error)}")


def _sockets_for_each_target(config: Config) -> int:
    """Each train takes a socket, and the usual limit of 1,024 open files is too low for a fleet."""
    targets = sum(forward.target is not None for forward in config.forwards)
    if sys.platform == "win32" or not targets:
        return SOCKETS_MAX
    import resource

    taken = FILES_SPARE + sum(1 + len(forward.sources) for forward in config.forwards)
    wanted = taken + targets * SOCKETS_MAX
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if not 0 <= soft < wanted:
        return SOCKETS_MAX
    with suppress(ValueError, OSError):
        raised = min(wanted, hard) if hard >= 0 else wanted
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    return max(1, (soft - taken) // targets)
