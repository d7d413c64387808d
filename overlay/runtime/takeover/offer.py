"""The node's own part of an offer: the engine's snapshot, and the transports' sockets."""

from collections.abc import Callable
from typing import Protocol

import msgspec

from overlay.config import Config
from overlay.config.errors import fail
from overlay.config.model import CHAIN
from overlay.config.validate import to_settings
from overlay.core.engine import Engine
from overlay.transports.base import Endpoint, Removed
from overlay.transports.stock import SocketStock
from overlay.util.handover import Handover, Handovers

ENGINE, TRANSPORTS = "/engine", "/transports"


class Running(Protocol):
    engine: Engine
    endpoints: dict[str, Endpoint]
    stock: SocketStock
    now: Callable[[], int]


class _Layout(msgspec.Struct, frozen=True):
    """The transport and the addresses of each path and listener, by name.

    The file may have changed between two processes, and a snapshot holds each peer's address in the
    form of the socket that it came from.
    """

    paths: dict[str, list[str]]
    listens: dict[str, list[str]]
    # The engine's names of all transports.
    endpoints: list[str]


def _layout_of(driver: Running, config: Config) -> _Layout:
    return _Layout(
        {p.name: [p.transport, p.source or "", *map(str, p.remotes)] for p in config.paths},
        {each.name: [each.transport, str(each.address)] for each in config.listens},
        list(driver.endpoints),
    )


def save_node(driver: Running, config: Config) -> dict[str, Handover]:
    layout = msgspec.msgpack.encode(_layout_of(driver, config))
    return {
        ENGINE: Handover(driver.engine.snapshot(driver.now())),
        TRANSPORTS: Handover(layout, driver.stock.save()),
    }


def inherit(driver: Running, config: Config, handovers: Handovers) -> set[str]:
    """Restore the node before its transports open, and seal nothing. Raises ConfigError.

    Returns the paths that now have other addresses, for `leave_moved`.
    """
    engine, transports = handovers.inherited(ENGINE), handovers.inherited(TRANSPORTS)
    if engine is None or transports is None:
        fail(config.source, "the running node has sent no snapshot.")
    driver.stock.inherit(transports.sockets)
    try:
        old = msgspec.msgpack.decode(transports.state, type=_Layout)
        driver.engine.restore(driver.now(), engine.state)
    except ValueError as error:
        why = str(error).rstrip(".")
        fail(config.source, f"the running node's snapshot cannot be used: {why}.")
    new = _layout_of(driver, config)
    for name, wanted in new.listens.items():
        before = old.listens.get(name, wanted)
        if before != wanted and not before[0] == wanted[0] == CHAIN:
            fail(
                config.source,
                f'[[listen]] "{name}" has another address or transport than in the running node. '
                "Undo that, give the listener a new name, or restart the node.",
            )
    driver.endpoints.update(dict.fromkeys(old.endpoints, Removed()))
    return {name for name, row in new.paths.items() if old.paths.get(name, row) != row}


def leave_moved(driver: Running, config: Config, moved: set[str]) -> None:
    """After the commit point, have these paths join again at their new addresses."""
    if moved:
        driver.engine.update_paths(now := driver.now(), to_settings(config), moved)
        driver.engine.take_output(now)  # these Goodbyes are for sockets that we no longer have
