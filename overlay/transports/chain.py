"""The `chain` transport: a radio that receives at one address, and sends to all in range."""

from collections import Counter
from collections.abc import Callable, Sequence

import trio

from overlay.transports.adhoc import AdhocListener, AdhocPath
from overlay.transports.link_watch import LinkWatch
from overlay.transports.socket_options import Binding
from overlay.util.address import Address

_ECHOES_MAX = 256


class Radio:
    """One radio of a chain. With no `remotes` it only receives.

    It reports no source addresses, because a chain frame names its origin itself.
    """

    def __init__(
        self,
        counters: Counter[str],
        remotes: Sequence[Address],
        *,
        binding: Binding,
        links: LinkWatch,
        meter: Callable[[int], object] = lambda size: None,
        link_changed: Callable[[], object] = lambda: None,
    ) -> None:
        self.up = True
        self._link_changed = link_changed
        self._receiver = AdhocListener(counters, binding=binding, links=links)
        self._sender = AdhocPath(
            counters,
            *remotes,
            binding=binding,
            links=links,
            meter=meter,
            link_changed=self._on_link_changed,
        )
        # The datagrams that we sent last. The system loops a broadcast back to its sender, and
        # these must be filtered out, or they would be counted as duplicates.
        self._echoes: dict[bytes, None] = {}

    @property
    def listening(self) -> bool:
        return self._receiver.listening

    async def open(self, address: Address) -> None:
        """Raises OSError if it cannot listen at `address`. A missing interface is waited for."""
        await self._receiver.open(address)
        await self._sender.open()

    async def watch(self, readable: Callable[[], object]) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._receiver.watch, readable)
            # The sender's socket must be drained too, though only ICMP errors arrive on it.
            nursery.start_soon(self._sender.watch, self._sender.read)

    def read(self) -> tuple[list[bytes], int]:
        """Return the datagrams from other nodes, and how many were read, echoes included."""
        batch, heard = self._receiver.read(), []
        for datagram, _ in batch:
            if datagram in self._echoes:
                del self._echoes[datagram]
            else:
                heard.append(datagram)
        return heard, len(batch)

    def send(self, datagram: bytes) -> None:
        self._echoes[datagram] = None
        if len(self._echoes) > _ECHOES_MAX:
            del self._echoes[next(iter(self._echoes))]
        self._sender.write(datagram, None)

    def close(self) -> None:
        self._receiver.close()
        self._sender.close()

    def _on_link_changed(self, up: bool) -> None:
        self.up = up
        self._link_changed()
