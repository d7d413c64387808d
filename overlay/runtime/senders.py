"""The tasks that wait in a call that sends: for room, for the disk, or for a verdict."""

from collections.abc import Callable

import trio
from trio.lowlevel import ParkingLot

from overlay.core.engine import Outputs, Stored, Ticket, Verdict
from overlay.runtime.driver import Driver


class _AwaitedVerdict:
    def __init__(self) -> None:
        self.ended = trio.Event()
        self.verdict: Verdict | None = None


class WaitingSenders:
    """`check_open` raises the node's own error once the node has closed."""

    def __init__(self, driver: Driver, check_open: Callable[[], None]) -> None:
        self._driver = driver
        self._engine = driver.engine
        self._check_open = check_open
        # By the arguments of `Engine.can_send`: the message's peer, size, lifetime and service.
        self._for_room: dict[tuple[str, int, int | None, str], ParkingLot] = {}
        self._for_disk: dict[Stored, ParkingLot] = {}
        self._for_verdict: dict[int, _AwaitedVerdict] = {}
        # The stored messages that `close` has taken back.
        self._withdrawn: set[Stored] = set()

    async def wait_for_room(
        self, peer: str, payload_bytes: int, lifetime_ms: int | None, service: str
    ) -> None:
        """Return when it is worth trying again, or when the node closes."""
        key = peer, payload_bytes, lifetime_ms, service
        await self._for_room.setdefault(key, ParkingLot()).park()

    async def wait_for_disk(self, stored: Stored) -> None:
        """If the wait is cut short, the message is taken back, so that `send` has done nothing."""
        self._for_disk[stored] = lot = ParkingLot()
        try:
            await lot.park()
        except BaseException:
            if self._for_disk.pop(stored, None) is not None:
                self._engine.withdraw(stored)
                self._driver.flush(self._driver.now())
            raise
        if stored in self._withdrawn:
            self._check_open()

    async def wait_for_verdict(self, ticket: Ticket) -> Verdict:
        """Send the ticket's message off, and wait. It stays on its way if the wait is cut short."""
        self._for_verdict[ticket.id] = awaited = _AwaitedVerdict()
        try:
            # This comes after the ticket is noted, since the verdict may be in this very flush.
            self._driver.flush(self._driver.now())
            await awaited.ended.wait()
        finally:
            if not awaited.ended.is_set():
                del self._for_verdict[ticket.id]
                self._engine.forget(ticket)
        if awaited.verdict is None:
            self._check_open()
        assert awaited.verdict is not None
        return awaited.verdict

    def wake(self, outputs: Outputs) -> None:
        """Wake the tasks that can go on after this flush."""
        if self._for_room:
            for key, lot in list(self._for_room.items()):
                if not lot or self._engine.can_send(*key):
                    self._for_room.pop(key).unpark_all()
        if self._for_disk:
            for stored in map(Stored, outputs.stored):
                if stored in self._for_disk:
                    self._for_disk.pop(stored).unpark_all()
        if self._for_verdict:
            for verdict in outputs.verdicts:
                if awaited := self._for_verdict.pop(verdict.ticket, None):
                    awaited.verdict = verdict
                    awaited.ended.set()

    def close(self) -> None:
        """End every wait, and take back what is not on disk yet. Call it before `Engine.close`."""
        self._withdrawn = set(self._for_disk)
        for stored in self._for_disk:
            self._engine.withdraw(stored)
        for lot in (*self._for_room.values(), *self._for_disk.values()):
            lot.unpark_all()
        for awaited in self._for_verdict.values():
            awaited.ended.set()
        self._for_room, self._for_disk, self._for_verdict = {}, {}, {}
