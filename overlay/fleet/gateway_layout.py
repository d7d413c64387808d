"""Where `overlay init --gateways` puts the gateways, and which of them each train uses."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from overlay.config import ConfigError
from overlay.config.table import show
from overlay.util.address import Address

GATEWAYS_MAX = 100
REDIS_DEFAULT = "127.0.0.1:6379"


@dataclass(frozen=True, slots=True)
class GatewayLayout:
    """Each gateway has a host and two ports: for Wi-Fi and for LTE."""

    hosts: tuple[str, ...]
    ports: tuple[tuple[int, ...], ...]
    redis: tuple[Address, ...]

    @classmethod
    def parse(cls, gateways: str, redis: str, host: str, ports: Sequence[int]) -> Self:
        """Gateways that share a host take the ports after those of the one before."""
        if re.fullmatch(r"[-+]?[0-9]{1,9}", gateways.strip()):
            hosts = [host] * min(int(gateways), GATEWAYS_MAX + 1)
        else:
            hosts = [part.strip() for part in gateways.split(",")]
        if not 1 <= len(hosts) <= GATEWAYS_MAX:
            raise ConfigError(f"--gateways is {show(gateways)}. Ask for 1 to {GATEWAYS_MAX}.")
        step = max(ports) - min(ports) + 1
        shifts = [step * hosts[:index].count(each) for index, each in enumerate(hosts)]
        try:
            servers = tuple(dict.fromkeys(Address.parse(part) for part in redis.split(",")))
        except ValueError as error:
            raise ConfigError(f"--redis cannot be used: {error}") from None
        return cls(tuple(hosts), tuple(tuple(p + by for p in ports) for by in shifts), servers)

    def gateway_for(self, train: int, path: int) -> int:
        """All count from 0. The primaries are spread, and a backup ends at another gateway."""
        count = len(self.hosts)
        # The trains of one gateway fall back on all the others, so that none gets twice its load.
        return (train + path * (1 + train // count % max(count - 1, 1))) % count
