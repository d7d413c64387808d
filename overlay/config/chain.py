"""The radios of `transport = "chain"`, and what their configuration must satisfy."""

from collections.abc import Iterator
from dataclasses import dataclass

from overlay.config.errors import fail, place_of
from overlay.config.model import CHAIN, Config, ListenConfig, PathConfig
from overlay.core.crypto.identity import Role
from overlay.core.wire.chain import PAYLOAD_BYTES_MAX
from overlay.util.address import Address, ip_of
from overlay_common.toml import show, suggest

LEFT, RIGHT, TOP = RELAY_RADIOS = ("left", "right", "top")
RADIOS_MAX = 8


@dataclass(frozen=True, slots=True)
class RadioConfig:
    address: Address
    remotes: tuple[Address, ...]
    interface: str | None


def path_radios(path: PathConfig) -> list[RadioConfig]:
    """A train's radios. Without an `address`, each receives at the address that it sends to."""
    channels = (
        [(path.address, path.remotes)]
        if path.address
        else [(remote, (remote,)) for remote in path.remotes]
    )
    return [
        RadioConfig(address, remotes, interface)
        for interface in (path.interface, *path.other_interfaces)
        for address, remotes in channels
    ]


def listen_radio(config: Config, listen: ListenConfig) -> RadioConfig:
    """Without a `remote`, a radio sends to its own address. A relay's top radio only receives."""
    silent = config.identity.member.role is Role.RELAY and listen.name == TOP
    remotes = () if silent else listen.remotes or (listen.address,)
    return RadioConfig(listen.address, remotes, listen.interface)


def radios_of(config: Config) -> Iterator[tuple[str, RadioConfig]]:
    """Yield each radio's place in the file, for errors, and the radio."""
    for index, path in enumerate(config.paths):
        if path.transport == CHAIN:
            for radio in path_radios(path):
                yield place_of("path", index, path.name), radio
    for index, listen in enumerate(config.listens):
        if listen.transport == CHAIN:
            yield place_of("listen", index, listen.name), listen_radio(config, listen)


def check_chain(config: Config) -> None:
    source = config.source
    for index, path in enumerate(config.paths):
        place = place_of("path", index, path.name)
        if path.transport != CHAIN:
            _refuse(source, place, address=path.address)
            if path.other_interfaces:
                fail(source, f'interface in {place} is a list, which needs transport = "chain".')
        elif path.source is not None:
            fail(source, f"source in {place} has no effect on a chain. Use interface instead.")
        elif (size := path.frame_bytes or config.overlay.frame_bytes) > PAYLOAD_BYTES_MAX:
            fail(
                source,
                f"frame_bytes for {place} is {size}, more than a frame of the chain holds. "
                f"Give that path a frame_bytes of at most {PAYLOAD_BYTES_MAX}.",
            )
        elif len(path_radios(path)) > RADIOS_MAX:
            fail(source, f"{place} has too many interfaces and addresses. Keep {RADIOS_MAX}.")
    for index, listen in enumerate(config.listens):
        if listen.transport != CHAIN:
            _refuse(source, place_of("listen", index, listen.name), remote=listen.remotes)
    if config.identity.member.role is Role.RELAY:
        _check_relay(config)
    for place, radio in radios_of(config):
        _check_radio(source, place, radio)
        if config.hop_key is None:
            fail(source, f"{place} needs the fleet's hop key. Load the configuration from a file.")


def _refuse(source: str, place: str, **values: object) -> None:
    for key, value in values.items():
        if value:
            fail(source, f'{key} in {place} is only for transport = "chain". Remove it.')


def _check_relay(config: Config) -> None:
    who = f"by its certificate {config.identity.member.name} is a relay"
    for index, listen in enumerate(config.listens):
        place = place_of("listen", index, listen.name)
        if listen.transport != CHAIN:
            fail(config.source, f'{who}, so {place} needs transport = "chain".')
        if listen.name not in RELAY_RADIOS:
            advice = suggest(listen.name, RELAY_RADIOS) or " Rename it."
            fail(config.source, f"{who}, whose radios are left, right and top: {place}.{advice}")
        if listen.name == TOP and listen.remotes:
            fail(config.source, f"remote in {place} has no effect: top only receives. Remove it.")
    for name in (LEFT, RIGHT):
        if all(listen.name != name for listen in config.listens):
            fail(config.source, f"{who}, which needs a [[listen]] named {show(name)}. Add one.")
    if config.forwards:
        fail(config.source, f"{who}, which has no messages of its own. Remove [[forward]].")


def _check_radio(source: str, place: str, radio: RadioConfig) -> None:
    if len(radio.remotes) > RADIOS_MAX:
        fail(source, f"remote in {place} has {len(radio.remotes)} addresses. Keep {RADIOS_MAX}.")
    versions = set()
    for address in (radio.address, *radio.remotes):
        ip, has = ip_of(address.host), f'{place} has the address "{address}"'
        if ip is None:
            fail(source, f"{has}, but a chain has no name server. Use an IP address.")
        if address.port == 0:
            fail(source, f"{has}, which no neighbour can find. Give a port.")
        if address.host == "255.255.255.255" and radio.interface is None:
            fail(source, f"{has}, which does not say by which radio. Add an interface.")
        versions.add(ip.version)
    if len(versions) > 1:
        fail(source, f"{place} has both IPv4 and IPv6 addresses. Use one kind for all.")
    for remote in radio.remotes:
        if remote.is_wildcard:
            fail(
                source,
                f'{place} would send to "{remote}", which nothing can be sent to. '
                "Give remote a broadcast or multicast address, or the neighbours' addresses.",
            )
