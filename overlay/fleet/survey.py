"""Reads from the files in a fleet's directory where its zones are."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from overlay.config import ConfigError, ListenConfig
from overlay.config.document import read_document
from overlay.config.load import read_listens
from overlay.config.model import GatewayKeys
from overlay.fleet.zones import Door, Zone, shifted


def find_zone(folder: Path, name: str) -> Zone | None:
    """How trains reach a wayside, or None if neither its file nor its gateways' files say so."""
    rows = [listens for owner, listens in _listeners(folder) if owner == name]
    doors = [Door(own[0].address.host, own) for own in rows if _is_reachable(own)]
    return Zone(name, tuple(doors)) if doors else None


def on_free_ports(folder: Path, zone: Zone) -> Zone:
    """Raise the zone's ports until no other file in the folder listens on one of them."""
    taken = {listen.address for _, listens in _listeners(folder) for listen in listens}
    anywhere = {address.port for address in taken if address.is_wildcard}
    used = {address.port for address in taken}
    while any(
        address in taken or address.port in (used if address.is_wildcard else anywhere)
        for address in (listen.address for door in zone.doors for listen in door.listens)
    ):
        zone = shifted(zone, [len(door.listens) for door in zone.doors])
    return zone


def _is_reachable(listens: tuple[ListenConfig, ...]) -> bool:
    """Whether the listeners are all at one host that a train's file could name."""
    return len({listen.address.host for listen in listens}) == 1 and all(
        listen.transport in ("udp", "quic") and not listen.address.is_wildcard for listen in listens
    )


def _listeners(folder: Path) -> Iterator[tuple[str, tuple[ListenConfig, ...]]]:
    """The listeners of each file that can be read, after the name of the node that they serve."""
    for file in sorted(folder.glob("*.toml")):
        with suppress(ConfigError, OSError):
            document, owner = read_document(file), file.stem
            if "gateway" in document:
                owner = Path(document.table("gateway").read(GatewayKeys).wayside).stem
            yield owner, read_listens(document)
