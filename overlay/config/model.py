"""The values of a configuration, and the one declaration of each key.

Each class is one table of the file, and each field is one of its keys. The annotation gives the
key's type, its `Limits`, and a `Key` where the file differs from the class. `Takes` tells type
checkers what else a program may give for the field, which `table` then converts.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from itertools import compress
from pathlib import Path
from typing import Annotated, Self

from overlay.config import keyfiles
from overlay.config.errors import fail
from overlay.config.hop_keys import HOP_KEY_FILE, HopKeyFile
from overlay.config.policy import load_policy
from overlay.config.values import EMPTY, NONE, FirstOf, LoadedBy, Takes, table
from overlay.core import settings
from overlay.core.chain.pacer import GAP_US
from overlay.core.crypto.identity import Identity, Member
from overlay.core.settings import FRAME_BYTES, PolicyTable, Priority, Use
from overlay.util.address import Address
from overlay_common.toml import Key

CHAIN = "chain"
TRANSPORTS = ("udp", "quic", "adhoc", CHAIN)
WHEN_SPENT = ("last-resort", "stop")
ON_DEMAND = "on-demand"
ATTACH = ("always", ON_DEMAND)
PRIORITIES = tuple(priority.value for priority in Priority)
INTERFACE_PATTERN = r"[^\s/\x00]{1,15}"
FAILBACK_MS_MAX = 3_600_000
# The numbers in an IP header for each `protocol` of a [[tun.rule]]. ICMP has one for each version.
PROTOCOLS = {"tcp": (6,), "udp": (17,), "icmp": (1, 58), "sctp": (132,), "gre": (47,), "esp": (50,)}


@dataclass(frozen=True, slots=True)
class Limits:
    """The range of a number. For the error, `harm` says what goes wrong below the least."""

    least: float
    most: float
    harm: str = ""


_Transport = Annotated[str, Key(choices=TRANSPORTS, default="udp")]
_HeartbeatMs = Annotated[
    int,
    Limits(
        settings.HEARTBEAT_MS_MIN, settings.HEARTBEAT_MS_MAX, "no host keeps so short an interval"
    ),
]
_Misses = Annotated[
    int,
    Limits(
        settings.MISSES_MIN,
        settings.MISSES_MAX,
        "the ordinary wait for a heartbeat would take a path down",
    ),
]
_FrameBytes = Annotated[
    int,
    Limits(
        settings.FRAME_BYTES_MIN,
        settings.FRAME_BYTES_MAX,
        "headers would leave too little for messages",
    ),
]
_Dscp = Annotated[int, Limits(0, 63, "a code point is not negative")]
_LifetimeMs = Annotated[
    int, Limits(1, settings.LIFETIME_MS_MAX, "every message would expire before it left")
]
_LossPercent = Annotated[
    float, Limits(1, 99, "it is in percent, and one lost frame would exceed it")
]
_RoundTripMs = Annotated[int, Limits(1, 60_000, "every round trip would exceed it")]
_BudgetMb = Annotated[float, Limits(0.001, 1_000_000_000, "joining alone would spend it")]
_Relays = Annotated[int, Limits(0, settings.RELAYS_MAX, "a count is not negative")]
_TestIntervalS = Annotated[int, Limits(5, 30 * 86_400, "one test would run into the next")]
_RelayKbps = Annotated[int, Limits(16, 1_000_000, "not even one train could be polled")]
_RateKbps = Annotated[int, Limits(1, 10_000_000, "nothing would ever be sent")]

_File = os.PathLike[str]
_Addresses = Address | str | Iterable[Address | str]
_CORE_HANDOFF = settings.HandoffSettings()


@table()
class OverlayConfig:
    """The table [overlay]: the node's timing, and the defaults of its paths and services."""

    heartbeat_ms: _HeartbeatMs = 100
    misses: _Misses = 3
    lifetime_ms: _LifetimeMs = 1000
    failback_ms: Annotated[int, Limits(0, FAILBACK_MS_MAX, "a wait cannot be negative")] = 1000
    in_order: bool = False
    _: KW_ONLY
    frame_bytes: _FrameBytes = FRAME_BYTES
    dscp: _Dscp = 0
    chain_gap_us: Annotated[int, Limits(0, 100_000, "a wait cannot be negative")] = GAP_US


@table()
class PathConfig:
    """One way to a peer. A setting that [overlay] also has takes its value from there if None."""

    name: str
    peer: str
    transport: _Transport
    remote: Takes[Annotated[Address, FirstOf("other_remotes")], str | Sequence[Address | str]]
    use: Takes[Use, str]
    heartbeat_ms: _HeartbeatMs | None = None
    misses: _Misses | None = None
    _: KW_ONLY
    # If the file gives `remote` as a list, these are the addresses after the first.
    other_remotes: Takes[Annotated[tuple[Address, ...], Key(names=())], _Addresses] = EMPTY
    interface: Takes[Annotated[str, FirstOf("other_interfaces")] | None, Sequence[str]] = NONE
    source: str | None = None
    dscp: _Dscp | None = None
    frame_bytes: _FrameBytes | None = None
    loss_percent_max: _LossPercent | None = None
    round_trip_ms_max: _RoundTripMs | None = None
    budget_mb: _BudgetMb | None = None
    budget_hours: Annotated[int, Limits(1, 366 * 24, "a budget lasts an hour at least")] = 24
    when_spent: Annotated[str, Key(choices=WHEN_SPENT)] = "last-resort"
    relays_max: _Relays | None = None
    test_interval_s: _TestIntervalS | None = None
    join_early: bool = False
    # Only on a chain: the address at which the train receives.
    address: Takes[Address | None, str] = NONE
    # Only on a chain: if the file gives `interface` as a list, these are the ones after the first.
    other_interfaces: Takes[Annotated[tuple[str, ...], Key(names=())], Iterable[str]] = EMPTY

    @property
    def remotes(self) -> tuple[Address, ...]:
        """`remote`, and then `other_remotes`."""
        return self.remote, *self.other_remotes


@table()
class PeerConfig:
    """When a train joins one wayside: from its start, or only between `attach` and `release`."""

    name: str
    attach: Annotated[str, Key(choices=ATTACH)] = "always"


@table()
class ListenConfig:
    """An address at which this node listens."""

    name: str
    transport: _Transport
    address: Takes[Address, str]
    _: KW_ONLY
    interface: str | None = None
    dscp: _Dscp | None = None
    relay_kbps: _RelayKbps | None = None
    # Only on a chain: the addresses to which this radio sends.
    remotes: Takes[Annotated[tuple[Address, ...], Key(names=("remote",))], _Addresses] = EMPTY


@table()
class ServiceConfig:
    """How this node sends the messages of one service. With no `paths`, it may use any path."""

    name: str
    _: KW_ONLY
    priority: Annotated[str, Key(choices=PRIORITIES)] = "normal"
    lifetime_ms: _LifetimeMs | None = None
    paths: Takes[tuple[str, ...], Iterable[str]] = EMPTY
    duplicate: bool = True
    resend: bool = True
    in_order: bool = False
    rate_kbps: _RateKbps | None = None


@table()
class ProgramConfig:
    """A program that may use a local socket of `overlay run`. With no `user`, it is the node's."""

    name: str
    socket: Takes[str, _File]
    _: KW_ONLY
    user: str | None = None
    services: Takes[tuple[str, ...], Iterable[str]] = EMPTY
    controls: Takes[tuple[str, ...], Iterable[str]] = EMPTY


@table()
class ForwardConfig:
    """One end of a tunnel for UDP.

    The end where a local program sends has `listen` and `peer`, and may have `client`. The end
    where a server listens has `target`, and may have `sources`, an address for each peer's name.
    """

    service: str
    _: KW_ONLY
    peer: str | None = None
    listen: Takes[Address | None, str] = NONE
    client: Takes[Address | None, str] = NONE
    target: Takes[Address | None, str] = NONE
    sources: Takes[tuple[tuple[str, Address], ...], Mapping[str, Address | str]] = EMPTY
    # Where a multicast group is heard and sent to. If None, routing chooses.
    interface: str | None = None


@table(kw_only=True)
class TunRule:
    """Gives the packets that it matches to a service, or denies them.

    A key that is left out matches every packet. Ports and addresses match at either end, so that
    one rule serves both directions. The properties parse the fields anew at each call.
    """

    protocol: Annotated[str, Key(choices=tuple(PROTOCOLS))] | None = None
    ports: Takes[tuple[int | str, ...], Iterable[int | str]] = EMPTY
    addresses: Takes[tuple[str, ...], Iterable[str]] = EMPTY
    dscp: _Dscp | None = None
    service: str | None = None
    deny: bool = False

    @property
    def protocol_numbers(self) -> tuple[int, ...]:
        """The numbers that stand for `protocol` in an IP header."""
        return PROTOCOLS[self.protocol] if self.protocol else ()

    @property
    def port_ranges(self) -> tuple[range, ...]:
        """`ports`, as ranges."""
        bounds = (str(each).split("-") for each in self.ports)
        return tuple(range(int(each[0]), int(each[-1]) + 1) for each in bounds)

    @property
    def networks(self) -> tuple[IPv4Network | IPv6Network, ...]:
        """`addresses`, as networks."""
        return tuple(map(ip_network, self.addresses))


@table(kw_only=True)
class TunConfig:
    """The TUN device through which `overlay run` carries IP packets."""

    name: str = "rail0"
    # IPv6's least, 1280, already takes two frames, and Ethernet's 1500 takes no more. So no host
    # behind a node has to discover a smaller MTU.
    mtu: Annotated[int, Limits(1280, 9000, "IPv6 needs more")] = 1500
    groups: Takes[tuple[str, ...], Iterable[str]] = EMPTY
    between_trains: bool = False
    train_routes: bool = False
    rules: Takes[Annotated[tuple[TunRule, ...], Key(names=("rule",))], Iterable[TunRule]] = EMPTY

    @property
    def group_addresses(self) -> tuple[IPv4Address | IPv6Address, ...]:
        """`groups`, as addresses."""
        return tuple(map(ip_address, self.groups))


@table(kw_only=True)
class HandoffConfig:
    """The two `paths` take turns. The `table` decides when, or else the threshold does."""

    paths: Takes[tuple[str, ...], Iterable[str]] = EMPTY
    table: Takes[Annotated[PolicyTable, LoadedBy(load_policy)] | None, str | _File] = NONE
    threshold_db: float = _CORE_HANDOFF.threshold_db
    hysteresis_db: float = _CORE_HANDOFF.hysteresis_db
    noise_dbm: float = _CORE_HANDOFF.noise_dbm


@table()
class SpoolConfig:
    """Where messages that can wait are stored."""

    file: Takes[str, _File]
    _: KW_ONLY
    # The limit is low because a node keeps a copy of its spool in memory.
    size_mb: Annotated[int, Limits(1, 300)] = 30
    store_over_ms: Annotated[int, Limits(settings.LIFETIME_MS_MIN, settings.LIFETIME_MS_MAX)] = (
        settings.LIFETIME_MS_MAX
    )


@table()
class MonitorConfig:
    """Where a node serves its dashboard, status and metrics."""

    address: Takes[Address, str]


@table()
class RosterConfig:
    """Where a node remembers its peers and their outages."""

    file: Takes[str, _File]
    _: KW_ONLY
    size_mb: Annotated[int, Limits(10, 2000)] = 100


@table()
class RedisConfig:
    """The servers through which gateways and the control server reach each other."""

    addresses: Takes[Annotated[tuple[Address, ...], Key(names=("address",))], _Addresses]
    _: KW_ONLY
    username: str | None = None
    password: Annotated[str, Key(names=("password", "password_file"))] | None = field(
        default=None, repr=False
    )
    tls: bool = False
    tls_authority: Takes[str | None, _File] = NONE
    tls_certificate: Takes[str | None, _File] = NONE
    tls_key: Takes[str | None, _File] = NONE
    lease_ms: Annotated[int, Limits(300, 60_000)] = 1000


@dataclass(frozen=True, slots=True)
class IdentityKeys:
    """[identity] as the file has it. Where a name is None, it is derived from other names."""

    authority: str = keyfiles.AUTHORITY_CERTIFICATE
    certificate: str | None = None
    key: str | None = None
    peers: tuple[str, ...] | None = None
    revoked: str = keyfiles.REVOCATIONS
    trust_clock: bool = False
    hop_key: str = HOP_KEY_FILE


@dataclass(frozen=True, slots=True)
class IdentityFiles:
    """An identity as it was loaded, and where a running node looks for changes to it."""

    loaded: Identity
    authority: Path
    certificate: Path
    key: Path
    peers: tuple[Path, ...]
    revoked: Path
    revoked_optional: bool


@table()
class Config:
    """A node's whole configuration, as `load_config` returns it.

    Each field holds the tables of one kind, and `source` names the file in errors. Derive a
    variation with `dataclasses.replace`.
    """

    source: Takes[str, _File]
    identity: Identity
    overlay: OverlayConfig = field(default_factory=OverlayConfig)
    paths: Takes[tuple[PathConfig, ...], Iterable[PathConfig]] = EMPTY
    listens: Takes[tuple[ListenConfig, ...], Iterable[ListenConfig]] = EMPTY
    _: KW_ONLY
    peers: Takes[tuple[PeerConfig, ...], Iterable[PeerConfig]] = EMPTY
    services: Takes[tuple[ServiceConfig, ...], Iterable[ServiceConfig]] = EMPTY
    forwards: Takes[tuple[ForwardConfig, ...], Iterable[ForwardConfig]] = EMPTY
    programs: Takes[tuple[ProgramConfig, ...], Iterable[ProgramConfig]] = EMPTY
    tun: TunConfig | None = None
    handoff: HandoffConfig = field(default_factory=HandoffConfig)
    spool: SpoolConfig | None = None
    monitor: MonitorConfig | None = None
    roster: RosterConfig | None = None
    redis: RedisConfig | None = None
    hop_key: HopKeyFile | None = None
    files: IdentityFiles | None = field(default=None, compare=False, repr=False)

    def with_peer(self, certificate: str | _File) -> Self:
        """A copy that also knows the peer in a certificate file, so that a path may lead there."""
        file = Path(certificate).absolute()
        try:
            peer = keyfiles.read_member(file, self.identity.authorities)
        except keyfiles.KeyFileError as error:
            fail(self.source, f"with_peer: {error} Name a peer's certificate from this fleet.")
        kept = [each.name != peer.name for each in self.identity.peers]
        identity = replace(self.identity, peers=(*compress(self.identity.peers, kept), peer))
        files = self.files
        if files and files.loaded == self.identity:  # a running node then follows this file too
            files = replace(files, loaded=identity, peers=(*compress(files.peers, kept), file))
        return replace(self, identity=identity, files=files)


@dataclass(frozen=True, slots=True)
class GatewayKeys:
    """[gateway] as the file has it. With no `name`, a gateway is called after its file."""

    name: str | None = None
    authority: str = keyfiles.AUTHORITY_CERTIFICATE
    wayside: str = "wayside.crt"


@dataclass(frozen=True, slots=True)
class GatewayConfig:
    source: str
    name: str
    wayside: Member
    redis: RedisConfig
    listens: tuple[ListenConfig, ...]
    monitor: MonitorConfig | None = None
