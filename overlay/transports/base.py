"""What the driver needs of a transport."""

from collections.abc import Callable, Hashable
from typing import Protocol

# A flood on one endpoint must not keep the driver from the others, or from its timers.
BATCH_DATAGRAMS_MAX = 64


class Endpoint(Protocol):
    """One socket's worth of a transport. No method but `watch` waits, and none raises for
    anything that a network does: a datagram that cannot be moved is dropped and counted.
    """

    async def watch(self, readable: Callable[[], object]) -> None:
        """Call `readable` whenever `read` may have something, until cancelled."""

    def read(self) -> list[tuple[bytes, Hashable]]:
        """Up to BATCH_DATAGRAMS_MAX waiting datagrams, each with its source address."""

    def write(self, datagram: bytes, address: Hashable) -> None:
        """An address of None means the configured remote."""

    def reopen(self) -> None:
        """The path has stayed down: start again, from another source port."""

    def close(self) -> None: ...
