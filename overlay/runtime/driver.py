"""Runs an engine under Trio. Sockets and the clock meet the core here and nowhere else."""

import math
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing
from contextvars import ContextVar
from typing import Protocol, TypeVar

import trio

from overlay.cluster import reach_gateways
from overlay.config import Config
from overlay.config.validate import to_settings
from overlay.core.engine import Engine, listen_endpoint
from overlay.core.spool.spool import DAMAGED, Spool
from overlay.core.units import NEVER, SECOND
from overlay.observe.monitor.launch import Monitor, listen
from overlay.runtime.key_watch import IdentityWatch
from overlay.runtime.reload import Reloader
from overlay.runtime.spool_file import SpoolFile
from overlay.runtime.transport_set import Endpoints, Slot
from overlay.transports.base import BATCH_DATAGRAMS_MAX, Endpoint
from overlay.transports.link_watch import LinkWatch
from overlay.util.nursery import open_plain_nursery

# Before the timers run, each socket is read this many times at most: a flood has no end.
DRAIN_BATCHES_MAX = 64

T = TypeVar("T")


class Driver(Protocol):
    """What a `Node` stands on: real sockets, or the simulator."""

    engine: Engine
    on_sockets: bool
    flushed: Callable[[], None]

    def now(self) -> int: ...

    def flush(self, now: int) -> None:
        """Flush the engine, move its datagrams, and call `flushed`."""

    def flush_soon(self) -> None:
        """Flush as soon as the calling task lets others run."""

    async def reload(self) -> Config:
        """Read the file again, and return what now runs. Raises ConfigError."""


def _deadline_s(deadline_us: int) -> float:
    return math.inf if deadline_us == NEVER else (deadline_us + 1) / SECOND


class SocketDriver:
    on_sockets = True

    def __init__(self, config: Config) -> None:
        self._clock = trio.lowlevel.current_clock().current_time
        self.engine = Engine(
            config.identity,
            to_settings(config),
            self.now(),
            random_bytes=os.urandom,
            calendar_s=time.time,
        )
        self.flushed: Callable[[], None] = lambda: None
        self.endpoints: dict[str, Endpoint] = {}
        self.links = LinkWatch()
        self._backlog_us: dict[str, int] = {}
        self._flush_owed = False
        self._flusher = trio.lowlevel.ParkingLot()
        self._sleep = trio.CancelScope()
        self._wake_us = NEVER
        self._disk_sleep = trio.CancelScope()
        self.monitor: Monitor | None = None
        self.transports = Endpoints(self)
        self.identity_watch = IdentityWatch(config, self.engine, self.now, self.flush)
        self.reloader = Reloader(self, config, self.transports, self.identity_watch)

    async def reload(self) -> Config:
        return await self.reloader.reload()

    def now(self) -> int:
        return int(self._clock() * SECOND)

    def flush(self, now: int) -> None:
        engine, self._flush_owed = self.engine, False
        engine.flush(now)
        while engine.reopens:
            self.endpoints[engine.reopens.pop()].reopen()
        self.write_datagrams()
        if (deadline_us := engine.deadline_us) < self._wake_us:
            self._wake_us = deadline_us
            self._sleep.deadline = (deadline_us + 1) / SECOND
        if engine.spool:
            self._disk_sleep.deadline = _deadline_s(engine.spool.shelf.write_us)
        if engine.events and self.monitor:
            self.monitor.note_events()
        self.flushed()

    def write_datagrams(self) -> None:
        for (name, address), datagram in self.engine.datagrams:
            self.endpoints[name].write(datagram, address)
        self.engine.datagrams.clear()

    def flush_soon(self) -> None:
        self._flush_owed = True
        if self._flusher:
            self._flusher.unpark()

    async def keep_flushing(self) -> None:
        while True:
            if self._flush_owed:
                self.flush(self.now())
            else:
                await self._flusher.park()

    def read(self, name: str) -> bool:
        """True if more may be waiting."""
        endpoint = self.endpoints.get(name)  # a reload may have removed it
        batch = endpoint.read() if endpoint else []
        if batch:
            now = self.now()  # after reading: the bound on age needs a time no earlier than arrival
            for datagram, address in batch:
                self.engine.receive(now, name, address, datagram)
            self.flush(now)
        if more := len(batch) >= BATCH_DATAGRAMS_MAX:
            self.engine.note_backlog(self.now(), self._backlog_us.setdefault(name, now))
        elif self._backlog_us:
            self._backlog_us.pop(name, None)
        return more

    def link_changed(self, path: str, up: bool) -> None:
        now = self.now()
        self.engine.link_changed(now, path, up=up)
        self.flush(now)

    def meter(self, path: str, size: int) -> None:
        if self.engine.meter(path, size):
            self.flush_soon()  # we may be inside a flush

    async def keep_time(self) -> None:
        while True:
            self._wake_us = self.engine.deadline_us
            with trio.CancelScope(deadline=_deadline_s(self._wake_us)) as self._sleep:
                await trio.sleep_forever()
            # If we were paused, the proof that a path is alive is waiting in its socket.
            drained_us = self.now()
            for name in list(self.endpoints):
                for _ in range(DRAIN_BATCHES_MAX):
                    if not self.read(name):
                        break
                    await trio.lowlevel.checkpoint()  # or a backlog would starve the application
            self.engine.handle_timers(drained_us)
            self.flush(self.now())

    async def keep_spool(self, spool: Spool, file: SpoolFile) -> None:
        if file.damaged:
            spool.counters["spool_damaged"] += 1
            spool.alarm(DAMAGED)
        try:
            while True:
                with trio.CancelScope(
                    deadline=_deadline_s(spool.shelf.write_us)
                ) as self._disk_sleep:
                    await trio.sleep_forever()
                await self._write_spool(spool, file)
                self.flush(self.now())
        finally:
            await self._write_spool(spool, file)

    async def _write_spool(self, spool: Spool, file: SpoolFile) -> None:
        done = await _in_thread(file.write, spool.shelf.take_changes(self.now()))
        spool.written(self.now(), failed=not done)


async def _in_thread(function: Callable[..., T], *arguments: object) -> T:
    """With a limiter of its own, so that it does not queue behind the application's threads."""
    with trio.CancelScope(shield=True):
        return await trio.to_thread.run_sync(function, *arguments, limiter=trio.CapacityLimiter(1))
    raise AssertionError("nothing cancels that scope")


@asynccontextmanager
async def _spool_file(config: Config) -> AsyncIterator[SpoolFile | None]:
    file = await _in_thread(SpoolFile, config, config.spool.file) if config.spool else None
    try:
        yield file
    finally:
        if file:
            await _in_thread(file.close)


@asynccontextmanager
async def open_sockets(config: Config) -> AsyncIterator[Driver]:
    to_settings(config)  # a bad value is reported before any file is made
    async with (
        reach_gateways(config) as backend,  # a standby waits here, and holds no file and no port
        _spool_file(config) as file,
        _run_driver(config, file) as driver,
    ):
        if backend:
            await driver.identity_watch.look()  # for what was revoked during the wait
            backend.count_in(driver.engine.counters)
            slot = Slot(driver, listen_endpoint("/redis"))
            slot.endpoint = backend
            driver.transports.use(slot)
        yield driver


@asynccontextmanager
async def _run_driver(config: Config, file: SpoolFile | None) -> AsyncIterator[SocketDriver]:
    driver = SocketDriver(config)
    if file and config.spool:
        size_mb, store_over_ms = config.spool.size_mb, config.spool.store_over_ms
        driver.engine.open_spool(driver.now(), file.rows, size_mb, store_over_ms)
        file.rows.clear()
    with closing(driver.transports), closing(driver.reloader), await listen(config) as port:
        await driver.transports.open_all(config)
        async with open_plain_nursery() as nursery:
            driver.transports.start(nursery)
            nursery.start_soon(driver.keep_time)
            nursery.start_soon(driver.keep_flushing)
            nursery.start_soon(driver.identity_watch.run)
            if port:
                driver.monitor = Monitor(port, driver.engine, driver.now)
                nursery.start_soon(driver.monitor.run)
            if file and driver.engine.spool:
                nursery.start_soon(driver.keep_spool, driver.engine.spool, file)
            yield driver
            nursery.cancel_scope.cancel()


Opener = Callable[[Config], AbstractAsyncContextManager[Driver]]
# The simulator sets this, which is how code written for `open_node` runs on it unchanged.
opener: ContextVar[Opener] = ContextVar("overlay_opener", default=open_sockets)
