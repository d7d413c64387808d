"""What `overlay check` says of ad-hoc settings that load, but by which no neighbour is found."""

from collections.abc import Iterator

from overlay.config import Config
from overlay.config.table import place_of
from overlay.transports.calls import is_broadcast, is_group, names_no_link
from overlay.util.address import Address, ip_of


def adhoc_warnings(config: Config) -> Iterator[str]:
    yield from _calls_on_other_transports(config)
    yield from _unnamed_radios(config)
    yield from _deaf_listens(config)


def _is_call(address: Address) -> bool:
    return is_group(address.host) or is_broadcast(address.host)


def _calls_on_other_transports(config: Config) -> Iterator[str]:
    for index, path in enumerate(config.paths):
        if path.transport in ("udp", "quic") and (call := next(filter(_is_call, path.remotes), 0)):
            yield (
                f'remote in {place_of("path", index, path.name)} is "{call}", a broadcast or '
                f'multicast address, but {path.transport} is for one host. Set transport = "adhoc".'
            )


def _unnamed_radios(config: Config) -> Iterator[str]:
    for index, path in enumerate(config.paths):
        unnamed = path.transport == "adhoc" and not (path.interface or path.source)
        if unnamed and any(names_no_link(remote.host) for remote in path.remotes):
            yield (
                f"{place_of('path', index, path.name)} names no radio, so it would call on every "
                "interface, and a modem may charge for that. Set interface to the ad-hoc radio."
            )


def _deaf_listens(config: Config) -> Iterator[str]:
    """Trains of a fleet are set up alike, so a relay should hear a call like its own."""
    listens = [(i, row) for i, row in enumerate(config.listens) if row.transport == "adhoc"]
    remotes = (r for path in config.paths if path.transport == "adhoc" for r in path.remotes)
    calls = list(filter(_is_call, remotes))
    for call in calls:
        if listens and not any(_hears(listen.address, call) for _, listen in listens):
            index, listen = listens[0]
            yield (
                f'address in {place_of("listen", index, listen.name)} is "{listen.address}", which '
                f'does not hear a train that calls "{call}" as this one does. Use "{call}" in both.'
            )
    if not calls:
        for index, listen in listens:
            if listen.address.is_wildcard:
                yield (
                    f'address in {place_of("listen", index, listen.name)} is "{listen.address}", '
                    "which hears calls by address and by broadcast, but joins no multicast group. "
                    "If the trains call a group, write that group here."
                )


def _hears(address: Address, call: Address) -> bool:
    if address.port != call.port:
        return False
    if address.is_wildcard:
        return ":" in address.host or ":" not in call.host
    return ip_of(address.host.partition("%")[0]) == ip_of(call.host.partition("%")[0])
