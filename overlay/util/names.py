"""Follows host names. No lookup runs on the event loop, or waits for the lookup of another name."""

import math
import socket
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import trio

from overlay.util.address import Address, ip_of
from overlay.util.threads import in_thread

# A name is looked up this often even while nothing uses it, so that it is right when it is needed.
# The system's resolver does not tell us a record's time to live.
REFRESH_INTERVAL_S = 5.0
# The least time between two lookups of a name, as after a failure.
RETRY_INTERVAL_S = 1.0
# Start-up waits this long for a name, which is enough for the hosts file and for a cache.
START_WAIT_S = 0.25
LOOKUP_S_MAX = 60.0

Target = tuple[socket.AddressFamily, Any]
# Takes a problem when it arises or changes, and None when it is over.
Report = Callable[[str | None], object]


def ignore(problem: str | None) -> None:
    """The `Report` of a caller that keeps no log."""


class _Lookup:
    """One lookup, shared by all who want that name meanwhile. A name thus takes one thread."""

    def __init__(self) -> None:
        self.done = trio.Event()
        self.rows: list[Any] = []
        self.problem = "no answer in time"

    async def run(self, address: Address) -> None:
        try:
            with trio.move_on_after(LOOKUP_S_MAX):
                self.rows = await _getaddrinfo(address)
        except (OSError, UnicodeError, RuntimeError) as error:  # the last: no thread can start
            self.problem = getattr(error, "strerror", None) or str(error)
        finally:
            del _lookups.get()[address.host]
            self.done.set()


_lookups = trio.lowlevel.RunVar[dict[str, _Lookup]]("overlay_lookups")


def _start_lookup(address: Address) -> _Lookup:
    lookups = _lookups.get({})
    _lookups.set(lookups)
    if address.host not in lookups:
        lookups[address.host] = lookup = _Lookup()
        trio.lowlevel.spawn_system_task(lookup.run, address)
    return lookups[address.host]


async def _getaddrinfo(address: Address) -> list[Any]:
    # Trio shows an application's own resolver only in exchange for another.
    custom = trio.socket.set_custom_hostname_resolver(None)
    trio.socket.set_custom_hostname_resolver(custom)
    if custom:
        return await trio.socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    # Trio's lookup would take one of the 40 threads that the disk and the application need too.
    return await in_thread(
        partial(socket.getaddrinfo, address.host, address.port, type=socket.SOCK_DGRAM)
    )


class Name:
    """The socket addresses that a configured address stands for now. It may be an IP address.

    `found` is called after each lookup that succeeds. After a failure the old addresses stay.
    """

    def __init__(
        self,
        address: Address,
        found: Callable[[], object] = lambda: None,
        report: Report = ignore,
        counters: Counter[str] | None = None,
    ) -> None:
        self.address = address
        self.targets: list[Target] = []
        self._found, self._report = found, report
        self._counters = Counter[str]() if counters is None else counters
        self._is_numeric = ip_of(address.host) is not None
        self._failing = False
        self._lookup: _Lookup | None = None
        self._wanted = trio.Event()

    def first(self, family: int = socket.AF_UNSPEC) -> Target | None:
        for target in self.targets:
            if family in (socket.AF_UNSPEC, target[0]):
                return target
        return None

    def assume(self, targets: list[Target]) -> None:
        """Start from what an earlier lookup found, if anything."""
        if targets:
            self.targets = list(targets)
            self._found()

    def read_numeric(self) -> None:
        """Fill `targets` if the host is an IP address, which needs no lookup."""
        if self._is_numeric:
            host, port = self.address.host, self.address.port
            try:
                rows = socket.getaddrinfo(
                    host, port, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST
                )
            except OSError:  # the interface of an IPv6 zone is missing
                self._fail("its interface is missing")
            else:
                self._take(rows)

    async def look_up(self, wait_s: float) -> None:
        """Look the name up. If that takes longer than `wait_s`, the next call goes on with it."""
        if self._is_numeric:
            self.read_numeric()
            return
        lookup = self._lookup = self._lookup or _start_lookup(self.address)
        with trio.move_on_after(wait_s):
            await lookup.done.wait()
        if not lookup.done.is_set():
            if not self.targets:
                self._warn("no answer yet")
            return
        self._lookup = None
        if lookup.rows:
            self._take(lookup.rows)
        else:
            self._fail(lookup.problem)

    def hurry(self) -> None:
        """Have the name looked up again as soon as the least interval allows."""
        self._wanted.set()

    async def follow(self) -> None:
        """Keep `targets` up to date, until cancelled."""
        is_constant = self._is_numeric and "%" not in self.address.host
        rest_s = math.inf if is_constant else max(0, REFRESH_INTERVAL_S - RETRY_INTERVAL_S)
        while True:
            if self.targets and not self._failing:
                with trio.move_on_after(rest_s):
                    await self._wanted.wait()
            self._wanted = trio.Event()
            await self.look_up(RETRY_INTERVAL_S)
            if self._lookup:
                await self.look_up(math.inf)
            await trio.sleep(RETRY_INTERVAL_S)

    def _take(self, rows: list[Any]) -> None:
        port = self.address.port
        fresh = dict.fromkeys((row[0], (row[4][0], port, *row[4][2:])) for row in rows)
        # Addresses that stay keep their place, since a name server may rotate its answers. Of the
        # new ones IPv4 comes first, so that every start chooses the same family.
        kept = [target for target in self.targets if target in fresh]
        new = [target for target in fresh if target not in kept]
        self.targets = kept + sorted(new, key=lambda target: target[0] != socket.AF_INET)
        if self._failing:
            self._failing = False
            self._report(None)
        self._found()

    def _fail(self, cause: str) -> None:
        self._counters["resolve_errors"] += 1
        self._warn(cause)

    def _warn(self, cause: str) -> None:
        if not self._failing:
            self._failing = True
            self._report(f"cannot resolve {self.address.host}: {cause}")
