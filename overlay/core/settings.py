"""What the core is told about a node. `overlay.config` checks the values first."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Final

from overlay.core.units import MS, SECOND

HEARTBEAT_MS_MIN: Final = 5
HEARTBEAT_MS_MAX: Final = 10_000
# If one miss were enough, the ordinary wait for the next heartbeat would count as a failure.
MISSES_MIN: Final = 2
MISSES_MAX: Final = 100
# A handshake and a path that is not up are both tried again at intervals between these two.
RETRY_US_FIRST: Final = 100 * MS
RETRY_US_MAX: Final = 500 * MS
# A NAT or a firewall may have dropped our source port for good, so a path that stays down gets a
# new one this often.
REOPEN_INTERVAL_US: Final = 3 * SECOND
RELEASE_US_MAX: Final = 30 * SECOND
# An end that has nothing left to send gives a release up when no path has been up for this long.
RELEASE_SILENT_US: Final = 5 * SECOND
LIFETIME_MS_MIN: Final = 1
LIFETIME_MS_MAX: Final = 600_000
PATHS_PER_PEER_MAX: Final = 16
#: The longest payload of a message is 65,536 bytes.
MESSAGE_BYTES_MAX: Final = 65_536
# A queue takes one more message while it is below its limit, so it may pass that by this much.
BOUND_SLACK_BYTES: Final = 4 * MESSAGE_BYTES_MAX
# Leaves room within 1,200 bytes for what may wrap a frame, such as QUIC or a relay.
FRAME_BYTES: Final = 1120
FRAME_BYTES_MIN: Final = 256
# What one Ethernet frame holds over IPv4.
FRAME_BYTES_MAX: Final = 1472
# What is left of FRAME_BYTES inside a neighbour's frame, beside the longest route.
ROUTED_FRAME_BYTES: Final = 900
RELAYS: Final = 4
RELAYS_MAX: Final = 8
RELAY_KBPS: Final = 1000
GROUPS_MAX: Final = 32
# So many services can be configured, and so many others have statistics of their own.
SERVICES_MAX: Final = 64
# The name under which all further services are counted together. No service can have it.
OTHER_SERVICES: Final = "(other)"
# Inside the core, a prefix marks the name of a group, or of one of the overlay's own services.
GROUP: Final = "#"
INTERNAL: Final = "!"
# The target of a broadcast.
EVERYONE: Final = "*"
# Names reach logs, file names and metrics, so they are kept plain. Use with `fullmatch`.
NAME_PATTERN: Final = r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}"
# Which of its two paths a handoff holds, as a policy table writes it.
FIRST: Final = "1"
SECOND_PATH: Final = "2"
BOTH: Final = "B"


class Use(StrEnum):
    """When a path is joined, and when it carries messages."""

    #: It is always joined, and always carries messages.
    PRIMARY = "primary"
    #: It is always joined, and carries a copy of each message.
    COMPLETE_REDUNDANCY = "complete-redundancy"
    #: It is always joined, and carries messages while no primary is up.
    STANDBY = "standby"
    #: It is joined only while no primary is up.
    JOIN_ON_FAILURE = "join-on-failure"


@dataclass(frozen=True, slots=True)
class PathSettings:
    name: str
    peer: str
    use: Use
    heartbeat_ms: int = 100
    misses: int = 3
    frame_bytes: int = FRAME_BYTES
    # Past either of these a path counts as degraded.
    loss_max: float | None = None
    round_trip_ms_max: int | None = None
    budget_bytes: int | None = None
    budget_hours: int = 24
    stop_when_spent: bool = False
    # Whether the path leads through other nodes, and through how many at most.
    routed: bool = False
    relays_max: int = RELAYS
    test_interval_s: int | None = None
    join_early: bool = False


class Priority(StrEnum):
    """A message leaves only when none of a higher priority is waiting."""

    CONTROL = "control"
    NORMAL = "normal"
    BULK = "bulk"


@dataclass(frozen=True, slots=True)
class ServiceSettings:
    """How a node sends the messages of one service. The defaults hold for a service with none."""

    name: str
    priority: Priority = Priority.NORMAL
    # For a message that is sent without a lifetime. None means the node's own default.
    lifetime_ms: int | None = None
    # The train's names of the only paths that it may use. If this is empty, it may use any.
    paths: tuple[str, ...] = ()
    duplicate: bool = True
    resend: bool = True
    in_order: bool = False
    rate_kbps: int | None = None


@dataclass(frozen=True, slots=True)
class PolicyTable:
    """A handoff policy, as `overlay-plan policy` writes it.

    `actions[paths held][signal level of the first][signal level of the second]` is a string. It
    has one character for each size of congestion window, which names the paths to hold next.
    """

    epoch_ms: int
    levels_db: tuple[float, ...]
    actions: Mapping[str, tuple[tuple[str, ...], ...]] = field(hash=False, repr=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class HandoffSettings:
    """The two `paths` take turns. The `table` decides when, or else the threshold does."""

    paths: tuple[str, ...] = ()
    table: PolicyTable | None = None
    threshold_db: float = 20
    hysteresis_db: float = 5
    # Thermal noise in 20 MHz, and a noise figure of 6 dB.
    noise_dbm: float = -95


@dataclass(frozen=True, slots=True)
class Settings:
    paths: tuple[PathSettings, ...] = ()
    lifetime_ms: int = 1000
    failback_ms: int = 1000
    in_order: bool = False
    frame_bytes: int = FRAME_BYTES
    # The transports at which neighbours may join. A node that has any is a relay.
    adhoc_listens: tuple[str, ...] = ()
    relay_kbps: int = RELAY_KBPS
    listens: tuple[str, ...] = ()  # the names of all listeners
    handoff: HandoffSettings = HandoffSettings()
    services: tuple[ServiceSettings, ...] = ()
    # The services of the tunnel's forwards. A client of the forward `x` travels as `x.TAG`, and
    # shares the settings, the queue and the statistics of `x`.
    forwards: tuple[str, ...] = ()
    # Whether the node carries IP packets, and so has the lanes of `overlay.util.lanes`.
    tun: bool = False
    # The peers that are joined only between `attach` and `release`.
    on_demand: tuple[str, ...] = ()
