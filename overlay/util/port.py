"""Keeps a socket at a configured address, which may appear late, or be a name that moves."""

import errno
import socket
from collections import Counter
from collections.abc import Callable

from overlay.util.address import Address, explain_bind_error
from overlay.util.names import START_WAIT_S, Name, Report, Target, ignore

_NOT_YET = (errno.EADDRNOTAVAIL, errno.ENODEV)


class Port:
    """Calls `bind` whenever the socket should be opened or moved.

    `bind` either replaces its owner's socket, or raises OSError and keeps the old one. `family`
    says which of a name's addresses will do.
    """

    def __init__(
        self,
        address: Address,
        bind: Callable[[Target], object],
        report: Report = ignore,
        counters: Counter[str] | None = None,
        family: Callable[[], int] = lambda: socket.AF_UNSPEC,
    ) -> None:
        self._name = Name(address, self.check, report, counters)
        self._bind, self._report, self._family = bind, report, family
        self._bound: Target | None = None
        self._problem: str | None = None
        self._starting = False

    def assume(self, targets: list[Target]) -> None:
        """Bind at what an earlier lookup of the name found, if anything."""
        self._name.assume(targets)

    def open_numeric(self) -> None:
        """As `open`, but a host name is left for later."""
        self._starting = True
        try:
            self._name.read_numeric()
        finally:
            self._starting = False

    async def open(self) -> None:
        """Bind if that is possible now. Raises OSError for a fault such as a port in use."""
        self._starting = True
        try:
            await self._name.look_up(START_WAIT_S)
        finally:
            self._starting = False

    async def follow(self) -> None:
        """Run until cancelled. Every fault is now a warning, since the node is serving."""
        await self._name.follow()

    def bind_again(self) -> None:
        """The owner has closed its socket, and wants a new one."""
        self._bound = None
        self.check()

    def check(self) -> None:
        """Bind, unless the socket is at one of the name's addresses already."""
        if not self._name.targets:
            return
        family, address = self._family(), self._name.address
        targets = [each for each in self._name.targets if family in (socket.AF_UNSPEC, each[0])]
        if self._bound in targets:
            self._note(None)
            return
        problem = f"{address.host} has no address of the IP version that is needed here."
        for target in targets:
            try:
                self._bind(target)
            except OSError as error:
                problem = explain_bind_error(address, error)
                if error.errno in _NOT_YET:
                    continue
                if self._starting:
                    raise
                break
            self._bound = target
            self._note(None)
            return
        self._note(problem)
        self._name.hurry()

    def _note(self, problem: str | None) -> None:
        if problem != self._problem:
            self._problem = problem
            self._report(problem)
