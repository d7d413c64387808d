"""Connects a chain's radios to its forwarding code, so that the engine sees one endpoint."""

import math
import os
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import trio

from overlay.config import Config, ListenConfig, PathConfig
from overlay.config.chain import LEFT, RIGHT, RadioConfig, listen_radio, path_radios
from overlay.config.errors import fail, place_of
from overlay.config.model import CHAIN
from overlay.core.chain.forwarding import End, Relay
from overlay.core.chain.pacer import Pacer
from overlay.core.crypto.identity import Role
from overlay.core.units import NEVER, SECOND
from overlay.core.wire.chain import OVERHEAD_BYTES, RUN_BYTES, Direction, HopKeys, address_of
from overlay.observe.log import log_warning
from overlay.runtime.bindings import binding_of
from overlay.runtime.key_watch import watch_hop_key
from overlay.transports.base import BATCH_DATAGRAMS_MAX, Endpoint
from overlay.transports.chain import Radio
from overlay.transports.link_watch import LinkWatch
from overlay.transports.sockets import Batch
from overlay.transports.stock import SocketStock
from overlay.util.address import explain_bind_error, ip_of

# Most datagrams that a train or a wayside receives are duplicates, or are meant for other trains.
# It therefore reads each radio up to this many times to fill one batch.
_ROUNDS_MAX = 8
_HEADER_BYTES = {4: 20 + 8, 6: 40 + 8}


class _Radios:
    """The radios and hop keys of a node on a chain. Relays, waysides and trains each extend it."""

    def __init__(
        self, config: Config, counters: Counter[str], links: LinkWatch, stock: SocketStock
    ) -> None:
        assert config.hop_key is not None
        self._config, self._counters, self._links = config, counters, links
        self._stock = stock
        self._keys = HopKeys(config.hop_key.by_epoch(), config.hop_key.epoch)
        self._radios: list[Radio] = []

    async def watch(self, readable: Callable[[], object]) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch_hop_key, self._config, self._keys)
            for radio in self._radios:
                nursery.start_soon(radio.watch, self._on_readable(radio, readable))

    def reopen(self) -> None:
        """Do nothing. Neighbours ignore our source port, so a new one would not help."""

    def close(self) -> None:
        for radio in self._radios:
            radio.close()

    def _on_readable(self, radio: Radio, readable: Callable[[], object]) -> Callable[[], object]:
        return readable

    async def _open_radio(
        self,
        row: PathConfig | ListenConfig,
        wanted: RadioConfig,
        meter: Callable[[int], object] = lambda size: None,
        link_changed: Callable[[], object] = lambda: None,
    ) -> Radio:
        config, kind = self._config, "path" if isinstance(row, PathConfig) else "listen"
        radio = Radio(
            self._counters,
            wanted.remotes,
            binding=replace(binding_of(config, row, self._stock), interface=wanted.interface),
            links=self._links,
            meter=meter,
            link_changed=link_changed,
        )
        self._radios.append(radio)
        try:
            await radio.open(wanted.address)
        except OSError as error:
            cause = explain_bind_error(wanted.address, error)
            fail(config.source, f"{place_of(kind, 0, row.name)} {cause}")
        if not radio.listening:
            fields = {kind: row.name, "interface": wanted.interface}
            log_warning(config.identity.member.name, "interface_awaited", **fields)
        return radio

    async def open_listens(self) -> dict[str, Radio]:
        return {
            listen.name: await self._open_radio(listen, listen_radio(self._config, listen))
            for listen in self._config.listens
            if listen.transport == CHAIN
        }


class _RelayRadios(_Radios):
    """A relay's radios. Datagrams are forwarded as they arrive, and never reach the engine."""

    def __init__(
        self, config: Config, counters: Counter[str], links: LinkWatch, stock: SocketStock
    ) -> None:
        super().__init__(config, counters, links, stock)
        self._relay = Relay(self._keys)
        self._relay.counters = counters
        self._sides: dict[Direction, Radio] = {}

    async def open_listens(self) -> dict[str, Radio]:
        radios = await super().open_listens()
        self._sides = {Direction.LEFT: radios[LEFT], Direction.RIGHT: radios[RIGHT]}
        return radios

    def read(self) -> Batch:
        return []

    def write(self, datagram: bytes, address: Hashable) -> None:
        raise AssertionError("a relay has no peer to write to")

    def _on_readable(self, radio: Radio, readable: Callable[[], object]) -> Callable[[], object]:
        return partial(self._forward, radio)

    def _forward(self, radio: Radio) -> None:
        for heard in radio.read()[0]:
            for side, datagram in self._relay.receive(heard):
                self._sides[side].send(datagram)


class _EndRadios(_Radios):
    """The radios of a train or a wayside, where frames enter and leave the chain.

    Each frame is sent on every radio, and the first copy that any radio receives goes to the
    engine. The engine sees the frame's origin as its source address, so a train keeps the same
    address as it moves from relay to relay.
    """

    def __init__(
        self,
        config: Config,
        counters: Counter[str],
        links: LinkWatch,
        stock: SocketStock,
        name: str,
    ) -> None:
        super().__init__(config, counters, links, stock)
        self._end = End(name, self._keys, os.urandom(RUN_BYTES))
        self._end.counters = counters
        self._pacer: Pacer[bytes] = Pacer(counters, config.overlay.chain_gap_us)
        self._clock = trio.lowlevel.current_clock().current_time
        self._sleep = trio.CancelScope()

    async def watch(self, readable: Callable[[], object]) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(super().watch, readable)
            while True:
                with trio.CancelScope() as self._sleep:
                    self._send_due()
                    await trio.sleep_forever()

    def close(self) -> None:
        """Send what the pacer still holds without delay, since that includes the Goodbyes."""
        while self._pacer.deadline_us != NEVER:
            self._send(self._pacer.deadline_us)
        super().close()

    def read(self) -> Batch:
        batch: Batch = []
        busy = self._radios
        for _ in range(_ROUNDS_MAX):
            radios, busy = busy, []
            for radio in radios:
                heard, count = radio.read()
                batch += [(got[1], got[0]) for got in map(self._end.unwrap, heard) if got]
                if count >= BATCH_DATAGRAMS_MAX:
                    busy.append(radio)
            if not busy or len(batch) >= BATCH_DATAGRAMS_MAX:
                break
        return batch

    def write(self, datagram: bytes, address: Hashable) -> None:
        assert isinstance(address, bytes)
        for _, wrapped in self._end.wrap(address, datagram):
            self._pacer.add(wrapped)
        self._send_due()

    def _send_due(self) -> None:
        """Send what the pacer allows now, and have `watch` wake when it allows more."""
        self._send(int(self._clock() * SECOND))
        due_us = self._pacer.deadline_us
        self._sleep.deadline = math.inf if due_us == NEVER else (due_us + 1) / SECOND

    def _send(self, now: int) -> None:
        for datagram in self._pacer.take(now):
            for radio in self._radios:
                radio.send(datagram)


class _PathRadios(_EndRadios):
    """The radios of one of a train's paths, which exchange frames with that path's peer only."""

    def __init__(
        self,
        config: Config,
        counters: Counter[str],
        links: LinkWatch,
        stock: SocketStock,
        path: PathConfig,
        meter: Callable[[int], object],
    ) -> None:
        # Each path has a chain address of its own. Otherwise a train's front radios would accept
        # frames that are meant for the path of its rear radios.
        super().__init__(
            config, counters, links, stock, f"{config.identity.member.name}/{path.name}"
        )
        self._peer, self._meter = address_of(path.peer), meter
        ip = ip_of(path.remote.host)
        self._overhead_bytes = OVERHEAD_BYTES + _HEADER_BYTES[ip.version if ip else 4]

    async def open_path(self, path: PathConfig, link_changed: Callable[[bool], object]) -> None:
        def report_link() -> None:
            link_changed(any(radio.up for radio in self._radios))

        for wanted in path_radios(path):
            await self._open_radio(path, wanted, self._meter, report_link)

    def read(self) -> Batch:
        frames = [frame for frame, origin in super().read() if origin == self._peer]
        if frames:
            self._meter(sum(len(frame) + self._overhead_bytes for frame in frames))
        return [(frame, None) for frame in frames]

    def write(self, datagram: bytes, address: Hashable) -> None:
        super().write(datagram, self._peer)


async def open_chain_listens(
    config: Config, counters: Counter[str], links: LinkWatch, stock: SocketStock, cleanup: ExitStack
) -> Endpoint:
    """Open all the node's chain listeners as one endpoint.

    A wayside that is connected to both ends of the chain thus has one path to each train, not two.
    """
    member = config.identity.member
    radios = (
        _RelayRadios(config, counters, links, stock)
        if member.role is Role.RELAY
        else _EndRadios(config, counters, links, stock, member.name)
    )
    cleanup.callback(radios.close)
    await radios.open_listens()
    return radios


async def open_chain_path(
    config: Config,
    path: PathConfig,
    counters: Counter[str],
    links: LinkWatch,
    stock: SocketStock,
    cleanup: ExitStack,
    *,
    meter: Callable[[int], object],
    link_changed: Callable[[bool], object],
) -> Endpoint:
    radios = _PathRadios(config, counters, links, stock, path, meter)
    cleanup.callback(radios.close)
    await radios.open_path(path, link_changed)
    return radios
