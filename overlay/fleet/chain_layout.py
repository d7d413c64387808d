"""The radios that `overlay init --chain` gives each node."""

import re
from dataclasses import dataclass

from overlay.config import ConfigError, ListenConfig, PathConfig
from overlay.config.chain import CHAIN, LEFT, RELAY_RADIOS, RIGHT, TOP
from overlay.config.table import show
from overlay.config.validate import INTERFACE_PATTERN
from overlay.core.settings import Use
from overlay.transports.calls import EVERY_HOST
from overlay.util.address import PORT_MAX, Address

CHAIN_PORT = 47100
RELAYS_MAX = 1000
_LOOPBACK_BROADCAST = "127.255.255.255"


@dataclass(frozen=True, slots=True)
class ChainLayout:
    """With `radios`, the interfaces left, right and top, every node broadcasts on one port, and
    the antennas settle who hears it.

    Without, ports on loopback stand in for the air. Channel N is what relay N hears from the top:
    the right radio of the relay before it, and the left radio of the one after.
    """

    relays: int
    port: int = CHAIN_PORT
    radios: tuple[str, ...] = ()
    both_ends: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.relays <= RELAYS_MAX:
            raise ConfigError(f"cannot make {self.relays} relays. Ask for 1 to {RELAYS_MAX}.")
        port_max = PORT_MAX if self.radios else PORT_MAX - self.relays - 1
        if not 0 < self.port <= port_max:
            raise ConfigError(f"the chain's port is {self.port}. Use 1 to {port_max}.")
        sound = {name for name in self.radios if re.fullmatch(INTERFACE_PATTERN, name)}
        if self.radios and not len(sound) == len(self.radios) == len(RELAY_RADIOS):
            raise ConfigError(
                f"the radios are {show(self.radios)}. Name three interfaces as `ip link` does."
            )
        if self.radios and self.both_ends:
            raise ConfigError(
                "--both-ends is for loopback. With --radios, add a [[listen]] for the far end "
                "to wayside.toml."
            )

    def relay(self, number: int) -> tuple[ListenConfig, ...]:
        if self.radios:
            return self._on_interfaces(RELAY_RADIOS)
        channels = {LEFT: number - 1, RIGHT: number + 1, TOP: number}
        return tuple(ListenConfig(name, CHAIN, self._channel(n)) for name, n in channels.items())

    def wayside(self) -> tuple[ListenConfig, ...]:
        """It reaches two relays at an end, so that it depends on neither."""
        if self.radios:
            return self._on_interfaces(("radio-1", "radio-2", "radio-3"))
        channels = [0, 1, self.relays, self.relays + 1] if self.both_ends else [0, 1]
        return tuple(
            ListenConfig(f"channel-{n}", CHAIN, self._channel(n)) for n in dict.fromkeys(channels)
        )

    def train_path(self, peer: str, number: int, trains: int) -> PathConfig:
        """On loopback the first train stands at the far end, and the rest are spread out."""
        if self.radios:
            remotes = [Address(EVERY_HOST, self.port)]
        else:
            beside = self.relays - (number - 1) * self.relays // trains
            remotes = [self._channel(beside + step) for step in (-1, 0, 1)]
        return PathConfig(
            CHAIN,
            peer,
            CHAIN,
            remotes[0],
            Use.PRIMARY,
            other_remotes=tuple(remotes[1:]),
            interface=self.radios[0] if self.radios else None,
            other_interfaces=self.radios[1:],
        )

    def _channel(self, number: int) -> Address:
        return Address(_LOOPBACK_BROADCAST, self.port + number)

    def _on_interfaces(self, names: tuple[str, ...]) -> tuple[ListenConfig, ...]:
        return tuple(
            ListenConfig(name, CHAIN, Address(EVERY_HOST, self.port), interface=interface)
            for name, interface in zip(names, self.radios, strict=True)
        )
