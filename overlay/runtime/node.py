"""The node that applications hold: Trio's way of waiting, round an engine that never waits."""

import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Self

import trio
from trio.lowlevel import ParkingLot, checkpoint_if_cancelled

from overlay.config import Config, load_config
from overlay.core.engine import QueueFull
from overlay.core.events import Event, Message, Statistics
from overlay.core.spool.store import Share
from overlay.observe.control.server import serve_admin_socket
from overlay.observe.events import Publisher
from overlay.runtime.burst import BATCH_CALLS, Burst, Turn
from overlay.runtime.driver import Driver, opener

# How long a node that closes waits for its last messages to be acknowledged.
LINGER_S_MAX = 1.0
_LINGER_POLL_S = 0.005

Bytes = bytes | bytearray | memoryview


def _frozen(payload: Bytes) -> bytes:
    if type(payload) is bytes:
        return payload
    if isinstance(payload, str):
        raise TypeError("a payload is bytes, not str: encode it first")
    return bytes(memoryview(payload))


class Node:
    """One member of an overlay. `open_node` makes it; use it from that Trio run only."""

    def __init__(self, config: Config, driver: Driver) -> None:
        self.config = config
        self.name = config.identity.member.name
        self.role: str = config.identity.member.role
        self._driver = driver
        self._engine = driver.engine
        self._now = driver.now
        self._closed = False
        self._burst, self._turn = Burst(), Turn()
        self._publisher = Publisher(self.name, driver.engine.counters, driver.now)
        self._readers = ParkingLot()
        # Of stored messages: those that wait for room, by size, and for the disk, by key.
        self._storers: dict[int, ParkingLot] = {}
        self._writes: dict[bytes, ParkingLot] = {}
        self._senders: dict[tuple[str, int, int | None], ParkingLot] = {}
        driver.flushed = self._wake

    def __repr__(self) -> str:
        return f"<overlay.Node {self.name}>"

    def peers(self) -> list[str]:
        """The peers that `send` takes messages for."""
        return self._engine.joined()

    async def wait_for_peer(self, peer: str) -> None:
        """Wait until a path to `peer` is up. A train seeks another train meanwhile."""
        await trio.lowlevel.checkpoint()
        self._check_open()
        if self._engine.reaches(peer):
            return
        self._engine.seek(self._now(), peer, waiting=True)
        try:
            self._flush()
            while not self._engine.reaches(peer):
                await self._publisher.changed.park()
                self._check_open()
        finally:
            self._engine.seek(self._now(), peer, waiting=False)

    async def send(
        self, peer: str, payload: Bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> bool:
        """Queue a message, waiting while the link is behind. False: no such peer.

        The message's age counts from this call, the wait included. One with a long lifetime
        goes to the spool, and is on disk when this returns.
        """
        await checkpoint_if_cancelled()
        if type(payload) is not bytes:
            payload = _frozen(payload)
        called_us, batch = self._now(), self._engine.batch
        if batch is not None and batch.add(called_us, peer, payload, lifetime_ms, service):
            return True
        in_burst = batch is not None or self._burst.continues(called_us)
        if lifetime_ms is not None and self._engine.stores(lifetime_ms):
            return await self._store(called_us, peer, payload, lifetime_ms, service)
        while True:
            try:
                if self._engine.keeps_pace(peer, len(payload), lifetime_ms):
                    queued = self._send(called_us, peer, payload, lifetime_ms, service, in_burst)
                    break
            except QueueFull:
                pass
            self._check_open()
            await self._senders.setdefault((peer, len(payload), lifetime_ms), ParkingLot()).park()
        if not self._turn.lasts(called_us, 1 if batch is None else BATCH_CALLS):
            await trio.lowlevel.cancel_shielded_checkpoint()
            self._burst.last_us = now = self._now()
            self._turn.begin(now)
        return queued

    def send_nowait(
        self, peer: str, payload: Bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> bool:
        """As `send`, but raises `trio.WouldBlock` if the peer's queue is full."""
        if type(payload) is not bytes:
            payload = _frozen(payload)
        now, batch = self._now(), self._engine.batch
        if batch is not None and batch.add(now, peer, payload, lifetime_ms, service):
            return True
        in_burst = batch is not None or self._burst.continues(now)
        try:
            return self._send(now, peer, payload, lifetime_ms, service, in_burst)
        except QueueFull:
            raise trio.WouldBlock from None

    async def broadcast(self, payload: Bytes, *, lifetime_ms: int | None = None) -> int:
        """Queue a copy for each peer whose queue has room, and return how many that was.

        A train also seeks the other trains, and each gets its copy as it is found.
        """
        return await self._cast(
            lambda now: self._engine.broadcast(now, _frozen(payload), lifetime_ms)
        )

    async def multicast(self, group: str, payload: Bytes, *, lifetime_ms: int | None = None) -> int:
        """As `broadcast`, to the members of a group. The sender need not be one."""
        return await self._cast(
            lambda now: self._engine.multicast(now, group, _frozen(payload), lifetime_ms)
        )

    def join_group(self, group: str) -> None:
        self._check_open()
        self._engine.post.set_member(self._now(), group, member=True)
        self._flush()

    def leave_group(self, group: str) -> None:
        self._check_open()
        self._engine.post.set_member(self._now(), group, member=False)
        self._flush()

    async def receive(self) -> Message:
        if self._engine.inbox.arrivals and self._turn.lasts(now := self._now()):
            await checkpoint_if_cancelled()
            if message := self._read(now):
                return message
        # Yielding comes first: a message taken before a long turn of other tasks could go stale.
        if self._engine.readable:
            await trio.lowlevel.checkpoint()
        while (message := self._read(now := self._now())) is None:
            await self._readers.park()
        self._turn.begin(now)
        return message

    def receive_nowait(self) -> Message:
        """As `receive`, but raises `trio.WouldBlock` if no message is waiting."""
        message = self._read(self._now())
        if message is None:
            raise trio.WouldBlock
        return message

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        try:
            return await self.receive()
        except trio.ClosedResourceError:
            raise StopAsyncIteration from None

    def events(self) -> AsyncIterator[Event]:
        """Every event from this call on. Each call gives a stream of its own."""
        return self._publisher.open_stream()

    def statistics(self) -> Statistics:
        return self._engine.statistics(self._now())

    def join_path(self, name: str) -> None:
        """Make a path carry messages, whatever its use, until `leave_path`."""
        self._check_open()
        self._engine.request_path(name, wanted=True)
        self._flush()

    def leave_path(self, name: str) -> None:
        """Undo `join_path`: the path's use decides again."""
        self._check_open()
        self._engine.request_path(name, wanted=False)
        self._flush()

    def report_signal(
        self, name: str, *, snr_db: float | None = None, rss_dbm: float | None = None
    ) -> None:
        """Say how well a path's radio hears, joined or not. A report counts for one second."""
        self._check_open()
        self._engine.report_signal(self._now(), name, snr_db, rss_dbm)
        self._flush()

    async def reload(self) -> None:
        """Read the file again and take its paths and listeners, losing no message.

        Raises ConfigError, and changes nothing, if it is broken or needs a restart.
        """
        self._check_open()
        self.config = await self._driver.reload()

    def _send(
        self,
        called_us: int,
        peer: str,
        payload: bytes,
        lifetime_ms: int | None,
        service: str,
        in_burst: bool,
    ) -> bool:
        """A burst leaves in batches, and the last of them when this task waits."""
        if self._closed:
            self._check_open()
        engine = self._engine
        if engine.touched or engine.batch is not None:
            self._flush()
        queued = engine.send(called_us, peer, payload, lifetime_ms, service)
        if in_burst and queued and not (lifetime_ms and engine.stores(lifetime_ms)):
            engine.open_batch(self._now(), peer, lifetime_ms, service)
            self._driver.flush_soon()
        else:
            self._flush()
        self._burst.last_us = self._now()
        return queued

    async def _cast(self, queue_copies: Callable[[int], int]) -> int:
        await checkpoint_if_cancelled()
        self._check_open()
        copies = queue_copies(self._now())
        self._flush()
        await trio.lowlevel.cancel_shielded_checkpoint()
        return copies

    async def _store(
        self, called_us: int, peer: str, payload: bytes, lifetime_ms: int, service: str
    ) -> bool:
        while True:
            self._check_open()
            try:
                key = self._engine.store(called_us, peer, payload, lifetime_ms, service)
                break
            except QueueFull:
                await self._storers.setdefault(len(payload), ParkingLot()).park()
        spool = self._engine.spool
        if key is None or spool is None:
            self._flush()
            await trio.lowlevel.cancel_shielded_checkpoint()
            return False
        self._writes[key] = lot = ParkingLot()
        spool.shelf.after_write(lambda: self._closed or self._writes.pop(key, lot).unpark_all())
        self._flush()
        try:
            await lot.park()
        except BaseException:
            if self._writes.pop(key, None) is not None and not self._closed:
                spool.withdraw(key)
                self._flush()
            raise
        if key in self._writes:  # woken by `_close`, which has withdrawn it
            self._check_open()
        return True

    def _read(self, now: int) -> Message | None:
        if self._closed:
            self._check_open()
        inbox = self._engine.inbox
        report_us = inbox.deadline_us
        message = self._engine.read(now)
        if inbox.deadline_us != report_us:  # stale messages were dropped, which is to be reported
            self._flush()
        elif self._engine.spool and (message is None or self._engine.events):
            self._flush()  # a stored message may now wait for the disk
        return message

    def _flush(self) -> None:
        self._driver.flush(self._now())

    def _check_open(self) -> None:
        if self._closed:
            raise trio.ClosedResourceError(f"the node {self.name} is closed")

    def _wake(self) -> None:
        engine = self._engine
        if engine.events:
            self._publisher.publish(engine.events)
        if self._readers and engine.readable:
            self._readers.unpark_all()
        if self._senders:
            for key, lot in list(self._senders.items()):
                if not lot or (engine.has_room(*key[:2]) and engine.keeps_pace(*key)):
                    self._senders.pop(key).unpark_all()
        if self._storers and engine.spool:
            for size, lot in list(self._storers.items()):
                if not lot or engine.spool.shelf.has_room(Share.SENT, size):
                    self._storers.pop(size).unpark_all()

    async def _linger(self) -> None:
        self._flush()
        with trio.move_on_after(LINGER_S_MAX):
            while self._engine.awaits_acks():  # noqa: ASYNC110 (once, and no event marks it)
                await trio.sleep(_LINGER_POLL_S)

    def _close(self) -> None:
        self._flush()
        self._closed = True
        if spool := self._engine.spool:
            for key in self._writes:
                spool.withdraw(key)
        self._engine.close(self._now())
        self._flush()
        waiting = *self._senders.values(), *self._storers.values(), *self._writes.values()
        for lot in (self._readers, *waiting):
            lot.unpark_all()
        self._publisher.close()


@asynccontextmanager
async def open_node(config: Config | str | os.PathLike[str]) -> AsyncIterator[Node]:
    """Run a node for as long as the `async with` block lasts. Raises ConfigError."""
    if not isinstance(config, Config):
        config = load_config(config)
    async with opener.get()(config) as driver:
        node = Node(config, driver)
        try:
            node._flush()
            async with serve_admin_socket(config, driver, node._publisher.recorder, node.events):
                yield node
            await node._linger()
        finally:
            node._close()
