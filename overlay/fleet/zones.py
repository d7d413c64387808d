"""A zone: where its wayside listens, its files, and the paths that lead to it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from overlay.config import ConfigError, ListenConfig, PathConfig
from overlay.config.model import RedisConfig
from overlay.config.validate import check_redis
from overlay.core.settings import Use
from overlay.fleet.layouts import GatewayLayout
from overlay.fleet.templates import gateway_toml, redis_table, wayside_toml
from overlay.util.address import PORT_MAX, Address, ip_of, parse_host
from overlay_common.toml import show

WAYSIDE = "wayside"
ZONES_MAX = 100
HOST_DEFAULT = "127.0.0.1"
PORTS_DEFAULT = (47001, 47002)

_LISTEN_NAMES = ("wifi", "lte")
# The longest name that a path or a gateway may have.
_NAME_LENGTH_MAX = 63


@dataclass(frozen=True, slots=True)
class Door:
    """A process to which trains send: a wayside itself, or one of its gateways."""

    host: str
    listens: tuple[ListenConfig, ...]


@dataclass(frozen=True, slots=True)
class Zone:
    """A wayside. With `redis` it stands behind gateways, and each door is one of them."""

    name: str
    doors: tuple[Door, ...]
    redis: tuple[Address, ...] = ()

    def train_paths(self, train: int) -> list[PathConfig]:
        """The paths of a train, which counts from 0. The first is the primary."""
        paths = []
        for index in range(min(len(door.listens) for door in self.doors)):
            door = self.doors[_door_for(train, index, len(self.doors))]
            listen = door.listens[index]
            use = Use.JOIN_ON_FAILURE if index else Use.PRIMARY
            paths.append(self._path(self._prefixed(listen.name), door, listen, use))
        return paths

    def neighbour_paths(self) -> list[PathConfig]:
        """Another wayside's paths to this one. Behind gateways, they outlast the loss of one."""
        names, uses = ("link", "link-2"), (Use.PRIMARY, Use.STANDBY)
        return [
            self._path(_joined(self.name, name), door, door.listens[0], use)
            for name, use, door in zip(names, uses, self.doors, strict=False)
        ]

    def gateway_names(self) -> list[str]:
        count = len(self.doors) if self.redis else 0
        return [self._prefixed(f"gateway-{number}") for number in range(1, count + 1)]

    def toml(self, paths: Sequence[PathConfig] = ()) -> str:
        """The wayside's file, with `paths` to other waysides."""
        if self.redis:
            return wayside_toml(self.name, (), paths) + redis_table(self.redis)
        return wayside_toml(self.name, self.doors[0].listens, paths)

    def gateway_files(self) -> dict[str, str]:
        return {
            f"{name}.toml": gateway_toml(name, self.name, self.redis, door.listens)
            for name, door in zip(self.gateway_names(), self.doors, strict=False)
        }

    def _prefixed(self, name: str) -> str:
        return name if self.name == WAYSIDE else _joined(self.name, name)

    def _path(self, name: str, door: Door, listen: ListenConfig, use: Use) -> PathConfig:
        remote = Address(door.host, listen.address.port)
        return PathConfig(name, self.name, listen.transport, remote, use)


def zone_at(name: str, host: str, ports: Sequence[int]) -> Zone:
    return Zone(name, (_door_at(host, ports),))


def zone_behind(name: str, layout: GatewayLayout) -> Zone:
    check_redis("--redis", RedisConfig(layout.redis))
    doors = (_door_at(*place) for place in zip(layout.hosts, layout.ports, strict=True))
    return Zone(name, tuple(doors), layout.redis)


def line_of(
    count: int,
    hosts: str = HOST_DEFAULT,
    ports: Sequence[int] = PORTS_DEFAULT,
    gateways: str | None = None,
    redis: str = "",
) -> list[Zone]:
    """Read the options of `overlay init`. Processes on one host take consecutive port ranges."""
    if not 1 <= count <= ZONES_MAX:
        raise ConfigError(f"cannot make {count} zones. Ask for 1 to {ZONES_MAX}.")
    listed = hosts.split(",") if count > 1 else [hosts]
    if len(listed) not in (1, count):
        raise ConfigError(
            f"--host names {len(listed)} hosts for {count} zones. Give one for all, or one each."
        )
    zones, used = [], Counter[str]()
    for index in range(count):
        name, host = f"zone-{index + 1}" if index else WAYSIDE, listed[index % len(listed)]
        zone = plan_zone(name, host, ports, gateways, redis)
        step = max(ports) - min(ports) + 1
        zones.append(shifted(zone, [step * used[door.host] for door in zone.doors]))
        used.update(door.host for door in zone.doors)
    return zones


def plan_zone(name: str, host: str, ports: Sequence[int], gateways: str | None, redis: str) -> Zone:
    """Read the options that describe one zone."""
    if gateways is None:
        return zone_at(name, host, ports)
    return zone_behind(name, GatewayLayout.parse(gateways, redis, host, ports))


def shifted(zone: Zone, shifts: Sequence[int]) -> Zone:
    """The same zone, with the ports of each door raised by that door's shift."""
    doors = (
        _door_at(door.host, [listen.address.port + shift for listen in door.listens])
        for door, shift in zip(zone.doors, shifts, strict=True)
    )
    return replace(zone, doors=tuple(doors))


def _joined(zone: str, suffix: str) -> str:
    if len(name := f"{zone}-{suffix}") > _NAME_LENGTH_MAX:
        raise ConfigError(
            f"{show(zone)} is too long for a wayside, since the names of its paths and gateways "
            f"begin with it. Take {len(name) - _NAME_LENGTH_MAX} or more characters off it."
        )
    return name


def _door_for(train: int, path: int, count: int) -> int:
    """Which of `count` gateways a train's path uses. All three count from 0.

    Primary paths are spread evenly over the gateways. A train's backup uses another gateway than
    its primary, if there is more than one.
    """
    # The backups of one gateway's trains are spread over all the other gateways, so that a failure
    # does not double the load on any one of them.
    return (train + path * (1 + train // count % max(count - 1, 1))) % count


def _door_at(host: str, ports: Sequence[int]) -> Door:
    host = _checked_host(host)
    if (
        not len(ports)
        == len({port for port in ports if 0 < port <= PORT_MAX})
        == len(_LISTEN_NAMES)
    ):
        raise ConfigError(f"the ports are {show(ports)}. Give two different ones, 1 to {PORT_MAX}.")
    # For a host name, listen on every address. A host's own name often resolves to loopback on that
    # host, where no train could reach it.
    own = host if ip_of(host) or host == "localhost" else "0.0.0.0"
    named = zip(_LISTEN_NAMES, ports, strict=True)
    return Door(host, tuple(ListenConfig(name, "udp", Address(own, port)) for name, port in named))


def _checked_host(text: str) -> str:
    try:
        host = parse_host(text.strip())
    except ValueError as error:
        raise ConfigError(
            f"the host is {show(text)}, but {error} Give the wayside's, without a port."
        ) from None
    if Address(host, 0).is_wildcard:
        raise ConfigError(f"no train can send to {host}. Give an address of the wayside.")
    return host
