"""Opens a transport for each path and listener of a configuration, and swaps them later."""

from contextlib import ExitStack
from functools import partial
from typing import Protocol

import trio

from overlay.config import Config, ConfigError, ListenConfig, PathConfig
from overlay.config.model import CHAIN
from overlay.core.engine import Engine, listener_transport
from overlay.observe.addresses import address_log
from overlay.observe.log import log_warning
from overlay.runtime.bindings import binding_of, refuse_unsupported
from overlay.runtime.chain_radios import open_chain_listens, open_chain_path
from overlay.runtime.loop import DriveLoop
from overlay.transports.adhoc import AdhocListener, AdhocPath
from overlay.transports.base import Endpoint
from overlay.transports.link_watch import LinkWatch
from overlay.transports.stock import SocketStock
from overlay.transports.udp import UdpListener, UdpPath
from overlay.util.address import explain_bind_error

PORT_WAIT_S = 3.0


class Owner(Protocol):
    """What the transports need of the driver."""

    engine: Engine
    endpoints: dict[str, Endpoint]
    links: LinkWatch
    loop: DriveLoop
    stock: SocketStock

    def read(self, name: str) -> bool: ...

    def link_changed(self, path: str, up: bool) -> None: ...


class Slot:
    """Holds one transport. The driver hears from it only while it is `live`."""

    endpoint: Endpoint

    def __init__(self, driver: Owner, name: str) -> None:
        self.name = name
        self.live = False
        self.cleanup = ExitStack()
        self._driver = driver
        self._scope = trio.CancelScope()

    def hold(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.cleanup.callback(endpoint.close)

    def meter(self, size: int) -> None:
        if self.live:
            self._driver.loop.count_bytes(self.name, size)

    def link_changed(self, up: bool) -> None:
        if self.live:
            self._driver.link_changed(self.name, up)

    async def watch(self) -> None:
        with self._scope:
            await self.endpoint.watch(partial(self._driver.read, self.name))
        self.endpoint.close()  # a name lookup that ended just then may have opened a socket

    def close(self) -> None:
        self.live = False
        self._scope.cancel()
        self.cleanup.close()


class TransportSet:
    """Fills the driver's `endpoints`.

    Opening a transport and putting it to use are two steps, so that a reload which fails half-way
    can be given up with nothing changed.
    """

    def __init__(self, driver: Owner) -> None:
        self._driver = driver
        self._slots: dict[str, Slot] = {}
        self._nursery: trio.Nursery | None = None
        self._watches_links = False

    async def open_all(self, config: Config, *, patient: bool = False) -> None:
        """If `patient`, a port that is in use is waited for, as a killed process may hold it."""
        refuse_unsupported(config)
        driver = self._driver
        driver.stock.patience_s = PORT_WAIT_S if patient else 0
        if any(listen.transport == CHAIN for listen in config.listens):
            # No name has a slash, so this differs from every other listener's.
            name = listener_transport("/chain")
            slot = self._slots[name] = Slot(driver, name)
            driver.endpoints[name] = slot.endpoint = await open_chain_listens(
                config, driver.engine.counters, driver.links, driver.stock, slot.cleanup
            )
        for listen in config.listens:
            if listen.transport != CHAIN:
                self.use(await self.open(config, listen))
        for path in config.paths:
            self.use(await self.open(config, path))
        driver.stock.patience_s = 0

    async def open(self, config: Config, row: PathConfig | ListenConfig) -> Slot:
        """Raises ConfigError. The caller must `use` or close the result."""
        driver, callbacks = self._driver, self._driver.links.callbacks
        is_path, known = isinstance(row, PathConfig), len(callbacks)
        slot = Slot(driver, row.name if is_path else listener_transport(row.name))
        with ExitStack() as undo:
            undo.callback(slot.close)
            try:
                if isinstance(row, PathConfig):
                    await _open_path(driver, config, row, slot)
                else:
                    await _open_listener(driver, config, row, slot)
            finally:
                for callback in callbacks[known:]:  # it would open a closed socket again
                    slot.cleanup.callback(callbacks.remove, callback)
            undo.pop_all()
        return slot

    def use(self, slot: Slot) -> None:
        if old := self._slots.get(slot.name):
            old.close()
        self._slots[slot.name], self._driver.endpoints[slot.name] = slot, slot.endpoint
        slot.live = True
        if self._nursery:
            self._watch(self._nursery, slot)
            self._driver.links.check_soon()

    def remove_path(self, name: str) -> None:
        self._slots.pop(name).close()
        del self._driver.endpoints[name]

    def remove_listener(self, name: str) -> None:
        """The closed transport stays in `endpoints`, since its paths send until they time out."""
        self._slots.pop(listener_transport(name)).close()

    def start(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        for slot in self._slots.values():
            self._watch(nursery, slot)

    def close(self) -> None:
        with ExitStack() as cleanup:
            for slot in self._slots.values():
                cleanup.callback(slot.close)

    def _watch(self, nursery: trio.Nursery, slot: Slot) -> None:
        nursery.start_soon(slot.watch)
        if self._driver.links.callbacks and not self._watches_links:
            self._watches_links = True
            nursery.start_soon(self._driver.links.run)


async def _open_listener(driver: Owner, config: Config, listen: ListenConfig, slot: Slot) -> None:
    counters = driver.engine.counters
    kind = AdhocListener if listen.transport == "adhoc" else UdpListener
    report = address_log(config.identity.member.name, f"listen.{listen.name}")
    listener = kind(
        counters,
        binding=binding_of(config, listen, driver.stock),
        links=driver.links,
        report=report,
    )
    slot.hold(listener)
    try:
        await listener.open(listen.address)
    except OSError as error:
        cause = explain_bind_error(listen.address, error)
        raise ConfigError(f'{config.source}: [[listen]] "{listen.name}" {cause}') from None
    if listen.transport == "quic":
        from overlay.transports.quic.listener import QuicListener  # an extra

        slot.hold(
            QuicListener(listener, counters, partial(driver.engine.inspect.remotes_on, slot.name))
        )
    if listen.interface and not listener.listening:
        node = config.identity.member.name
        log_warning(node, "interface_awaited", listen=listen.name, interface=listen.interface)


async def _open_path(driver: Owner, config: Config, path: PathConfig, slot: Slot) -> None:
    counters, links = driver.engine.counters, driver.links
    meter, changed = slot.meter, slot.link_changed
    if path.transport == CHAIN:
        slot.endpoint = await open_chain_path(
            config,
            path,
            counters,
            links,
            driver.stock,
            slot.cleanup,
            meter=meter,
            link_changed=changed,
        )
        return
    kind = AdhocPath if path.transport == "adhoc" else UdpPath
    binding = binding_of(config, path, driver.stock)
    transport = kind(
        counters,
        *path.remotes,
        binding=binding,
        links=links,
        meter=meter,
        link_changed=changed,
        report=address_log(config.identity.member.name, f"path.{path.name}"),
    )
    slot.hold(transport)
    await transport.open()
    if path.transport == "quic":
        from overlay.transports.quic.client import QuicPath  # an extra

        slot.hold(QuicPath(transport, counters))
