"""The values of a configuration. Each class is one table of the file, with the same names."""

from dataclasses import KW_ONLY, dataclass, field

from overlay.config.forward import ForwardConfig
from overlay.config.handoff import HandoffConfig, check_handoff
from overlay.config.hop_keys import HopKeyFile
from overlay.config.identity import IdentityFiles
from overlay.config.monitor import MonitorConfig, check_monitor
from overlay.config.redis import RedisConfig, check_control_server
from overlay.config.spool import SpoolConfig, check_spool
from overlay.config.validate import check
from overlay.core.chain.pacer import GAP_US
from overlay.core.crypto.identity import Identity
from overlay.core.engine import listen_endpoint
from overlay.core.settings import (
    FRAME_BYTES,
    RELAY_KBPS,
    RELAYS,
    ROUTED_FRAME_BYTES,
    PathSettings,
    Settings,
    Use,
)
from overlay.util.address import Address


@dataclass(frozen=True, slots=True)
class OverlayConfig:
    heartbeat_ms: int = 100
    misses: int = 3
    lifetime_ms: int = 1000
    failback_ms: int = 1000
    in_order: bool = False
    _: KW_ONLY
    frame_bytes: int = FRAME_BYTES
    dscp: int = 0
    chain_gap_us: int = GAP_US


@dataclass(frozen=True, slots=True)
class PathConfig:
    """One way to a peer. Where [overlay] has the same setting, None follows that."""

    name: str
    peer: str
    transport: str
    remote: Address
    use: Use
    heartbeat_ms: int | None = None
    misses: int | None = None
    _: KW_ONLY
    # In the file, `remote` is then a list.
    other_remotes: tuple[Address, ...] = ()
    interface: str | None = None
    source: str | None = None
    dscp: int | None = None
    frame_bytes: int | None = None
    loss_percent_max: float | None = None
    round_trip_ms_max: int | None = None
    budget_mb: float | None = None
    budget_hours: int = 24
    when_spent: str = "last-resort"
    relays_max: int | None = None
    test_interval_s: int | None = None
    # On a chain: where the train hears, and its further radios if `interface` is a list.
    address: Address | None = None
    other_interfaces: tuple[str, ...] = ()

    @property
    def remotes(self) -> tuple[Address, ...]:
        return self.remote, *self.other_remotes


@dataclass(frozen=True, slots=True)
class ListenConfig:
    name: str
    transport: str
    address: Address
    _: KW_ONLY
    interface: str | None = None
    dscp: int | None = None
    relay_kbps: int | None = None
    # On a chain: where this radio sends. In the file it is `remote`.
    remotes: tuple[Address, ...] = ()


@dataclass(frozen=True, slots=True)
class Config:
    """`source` names the file in errors. Derive variations with `dataclasses.replace`."""

    source: str
    identity: Identity
    overlay: OverlayConfig = field(default_factory=OverlayConfig)
    paths: tuple[PathConfig, ...] = ()
    listens: tuple[ListenConfig, ...] = ()
    _: KW_ONLY
    forwards: tuple[ForwardConfig, ...] = ()
    handoff: HandoffConfig = field(default_factory=HandoffConfig)
    spool: SpoolConfig | None = None
    monitor: MonitorConfig | None = None
    redis: RedisConfig | None = None
    hop_key: HopKeyFile | None = None
    files: IdentityFiles | None = field(default=None, compare=False, repr=False)

    def settings(self) -> Settings:
        """Return what the core needs. Values changed in code get the checks that a file gets."""
        check_control_server(self)
        check(self)
        check_handoff(self)
        check_spool(self.source, self.spool)
        check_monitor(self.source, self.monitor)
        overlay = self.overlay
        adhoc = [listen for listen in self.listens if listen.transport == "adhoc"]
        return Settings(
            tuple(self._path_settings(path) for path in self.paths),
            overlay.lifetime_ms,
            overlay.failback_ms,
            overlay.in_order,
            overlay.frame_bytes,
            handoff=self.handoff,
            listens=tuple(listen.name for listen in self.listens),
            adhoc_listens=tuple(listen_endpoint(listen.name) for listen in adhoc),
            relay_kbps=sum(listen.relay_kbps or RELAY_KBPS for listen in adhoc) or RELAY_KBPS,
        )

    def _path_settings(self, path: PathConfig) -> PathSettings:
        routed, frame_bytes = (
            path.transport == "adhoc",
            path.frame_bytes or self.overlay.frame_bytes,
        )
        return PathSettings(
            path.name,
            path.peer,
            Use(path.use),
            path.heartbeat_ms or self.overlay.heartbeat_ms,
            path.misses or self.overlay.misses,
            min(frame_bytes, ROUTED_FRAME_BYTES) if routed else frame_bytes,
            loss_max=path.loss_percent_max and path.loss_percent_max / 100,
            round_trip_ms_max=path.round_trip_ms_max,
            budget_bytes=None if path.budget_mb is None else round(path.budget_mb * 1e6),
            budget_hours=path.budget_hours,
            stop_when_spent=path.when_spent == "stop",
            routed=routed,
            test_interval_s=path.test_interval_s,
            relays_max=RELAYS if path.relays_max is None else path.relays_max,
        )
