"""What one run is made of: its links, its bulk and its length."""

from dataclasses import dataclass, replace
from enum import StrEnum

from overlay.core.settings import Settings
from overlay.testing.trace import Trace

POLL_BYTES = 200
POLL_INTERVAL_S = 0.1
DEFAULT_LIFETIME_MS = Settings().lifetime_ms
# One way, on every simulated link.
DELAY_MS = 20
# A deep queue holds this much time at the link's rate, and never less than a small modem's buffer.
QUEUE_S = 2
QUEUE_BYTES_MIN = 150_000
# Polls and bulk flow for this long before delays and rates are measured.
WARM_UP_S = 1.0
# Where the primary is cut, that happens this long after the traffic has started.
CUT_S = 2.05
WAYS = ("up", "down")
BARE_UDP = "bare udp"


class Kind(StrEnum):
    """Each kind of run has its own targets and its own table."""

    STEADY = "steady"
    RECORDING = "recording"
    FLAPPING = "flapping"
    THIN_BACKUP = "thin-backup"
    FAST_BACKUP = "fast-backup"
    SHAPED = "tbf"
    BESIDE_TCP = "tcp"


@dataclass(frozen=True, slots=True)
class Bulk:
    direction: str
    message_bytes: int
    waits: bool
    lifetime_ms: int
    # The payload offered in each direction. With None, it goes as fast as `send` takes it.
    offered_kbps: float | None = None

    @property
    def ways(self) -> tuple[str, ...]:
        return WAYS if self.direction == "both" else (self.direction,)

    def __str__(self) -> str:
        sender = "waiting" if self.waits else "nowait"
        return f"{self.message_bytes} B {self.direction}, {sender}, {self.lifetime_ms / 1000:g} s"


@dataclass(frozen=True, slots=True)
class Scenario:
    kind: Kind
    # The primary's rate. For a recording it is the mean over the measured time, if that is known.
    kbps: float
    seconds: float
    bulk: Bulk | None = None
    trace: Trace | None = None
    backup_kbps: float | None = None
    transport: str = "udp"
    # Whether a CUBIC upload runs on the same link.
    cubic: bool = False

    @property
    def end_s(self) -> float:
        """When the senders stop, counted from their start."""
        return WARM_UP_S + self.seconds

    @property
    def cuts_primary(self) -> bool:
        return self.kind in (Kind.THIN_BACKUP, Kind.FAST_BACKUP)

    @property
    def in_namespaces(self) -> bool:
        return self.kind in (Kind.SHAPED, Kind.BESIDE_TCP)

    @property
    def link(self) -> str:
        return self.trace.name if self.trace else f"{self.kbps:,.0f} kbit/s"

    @property
    def baseline(self) -> Scenario:
        """The same run with polls alone."""
        if self.in_namespaces:
            # These runs take real time, and an idle link's delay is known after a few polls.
            return Scenario(Kind.SHAPED, self.kbps, min(self.seconds, 2), transport=self.transport)
        return replace(self, bulk=None)

    def __str__(self) -> str:
        return f"{self.kind}, {self.link}, {self.transport}, {self.bulk or 'no bulk'}"


def queue_bytes(kbps: float) -> int:
    return max(QUEUE_BYTES_MIN, round(QUEUE_S * kbps * 125))
