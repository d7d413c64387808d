"""A node's services: the settings that each one is sent with, and its statistics."""

import re
from dataclasses import replace
from typing import Final

from overlay.core.events import ServiceStatistics
from overlay.core.settings import (
    INTERNAL,
    OTHER_SERVICES,
    SERVICES_MAX,
    Priority,
    ServiceSettings,
    Settings,
)
from overlay.util import lanes

GROUPS_SERVICE: Final = f"{INTERNAL}groups"
OUTCOMES_SERVICE: Final = f"{INTERNAL}outcomes"
RELEASE_SERVICE: Final = f"{INTERNAL}release"
REVOCATIONS_SERVICE: Final = f"{INTERNAL}revocations"
SPOOL_SERVICE: Final = f"{INTERNAL}spool"

DEFAULT: Final = ServiceSettings("")
_INTERNAL: Final = {
    GROUPS_SERVICE: ServiceSettings(GROUPS_SERVICE),
    OUTCOMES_SERVICE: ServiceSettings(OUTCOMES_SERVICE, Priority.CONTROL),
    RELEASE_SERVICE: ServiceSettings(RELEASE_SERVICE, Priority.CONTROL),
    REVOCATIONS_SERVICE: ServiceSettings(REVOCATIONS_SERVICE, Priority.BULK, duplicate=False),
    SPOOL_SERVICE: ServiceSettings(SPOOL_SERVICE, Priority.BULK, duplicate=False),
}
# The IP tunnel's lanes for packets that no rule has given a service. TCP takes reordering for
# loss, so a busy lane keeps its order. In a sparse one, no flow waits for another's lost packet.
_LANES: Final = {
    lanes.SPARSE_CONTROL: ServiceSettings(lanes.COUNTED_AS, Priority.CONTROL),
    lanes.SPARSE_NORMAL: ServiceSettings(lanes.COUNTED_AS),
    lanes.BUSY_NORMAL: ServiceSettings(lanes.COUNTED_AS, in_order=True),
    lanes.BUSY_BULK: ServiceSettings(lanes.COUNTED_AS, Priority.BULK, in_order=True),
}
# The name under which one client of a tunnel's forward travels.
_CLIENT: Final = re.compile(r"(.+)\.[0-9a-f]{12}")
_Figures = tuple[int, int, int, int, int, int, int]


class ServiceCounts:
    def __init__(self) -> None:
        self._sent = 0
        self._sent_bytes = 0
        self._expired = 0
        self._queued = 0
        self._delivered = 0
        self._delivered_bytes = 0
        self._unread = 0

    def on_sent(self, messages: int, size: int) -> None:
        self._sent += messages
        self._queued += messages
        self._sent_bytes += size

    def on_acked(self, messages: int) -> None:
        self._queued -= messages

    def on_expired(self, messages: int) -> None:
        self._queued -= messages
        self._expired += messages

    def on_delivered(self, size: int) -> None:
        self._delivered += 1
        self._delivered_bytes += size

    def on_unread(self, messages: int) -> None:
        self._unread += messages

    def statistics(self) -> ServiceStatistics:
        return ServiceStatistics(
            self._sent,
            self._sent_bytes,
            self._expired,
            self._queued,
            self._delivered,
            self._delivered_bytes,
            self._unread,
        )

    def save(self) -> _Figures:
        return (
            self._sent,
            self._sent_bytes,
            self._expired,
            self._queued,
            self._delivered,
            self._delivered_bytes,
            self._unread,
        )

    def restore(self, figures: _Figures) -> None:
        self._sent, self._sent_bytes, self._expired, self._queued = figures[:4]
        self._delivered, self._delivered_bytes, self._unread = figures[4:]


class Services:
    def __init__(self, settings: Settings) -> None:
        self._counts: dict[str, ServiceCounts] = {}
        self._unconfigured = 0
        self._configured: dict[str, ServiceSettings] = {}
        self._forwards: tuple[str, ...] = ()
        self._lanes: dict[str, ServiceSettings] = {}
        self._lifetime_ms = 0
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._configured = {service.name: service for service in settings.services}
        self._forwards, self._lifetime_ms = settings.forwards, settings.lifetime_ms
        self._lanes = dict(_LANES) if settings.tun else {}
        for service in settings.services if settings.tun else ():
            sparse, busy = lanes.lanes_of(service.name)
            self._lanes[sparse] = service
            self._lanes[busy] = replace(service, in_order=service.in_order or service.resend)

    def is_lane(self, name: str) -> bool:
        """A lane has a queue of its own, but shares its service's rate cap and statistics."""
        return name in self._lanes

    def family(self, name: str) -> str:
        """The service whose settings and queue this name shares. That is usually itself."""
        if self._forwards and name not in self._configured and name not in self._forwards:
            client = _CLIENT.fullmatch(name)
            if client is not None and client[1] in self._forwards:
                return client[1]
        return name

    def settings_of(self, family: str) -> ServiceSettings:
        return (
            self._lanes.get(family)
            or self._configured.get(family)
            or _INTERNAL.get(family, DEFAULT)
        )

    def lifetime_ms(self, name: str) -> int:
        """The lifetime of a message that is sent without one."""
        if not self._configured:
            return self._lifetime_ms
        return self.settings_of(self.family(name)).lifetime_ms or self._lifetime_ms

    def counts_of(self, name: str) -> ServiceCounts:
        counts = self._counts.get(name)
        if counts is not None:
            return counts
        family = self.family(name)
        if self._lanes and name.startswith(lanes.LANES) and family not in self._forwards:
            family = self._lanes[name].name if name in self._lanes else lanes.COUNTED_AS
        if family in self._counts:
            return self._counts[family]
        if family.startswith(INTERNAL):
            return ServiceCounts()  # the overlay's own messages are in no statistics
        if family not in self._configured and family not in self._forwards:
            if self._unconfigured >= SERVICES_MAX:
                return self._counts.setdefault(OTHER_SERVICES, ServiceCounts())
            self._unconfigured += 1
        counts = self._counts[family] = ServiceCounts()
        return counts

    def statistics(self) -> dict[str, ServiceStatistics]:
        return {name: counts.statistics() for name, counts in self._counts.items()}

    def save(self) -> dict[str, _Figures]:
        return {name: counts.save() for name, counts in self._counts.items()}

    def restore(self, state: dict[str, _Figures]) -> None:
        for name, figures in state.items():
            counts = self._counts[name] = ServiceCounts()
            counts.restore(figures)
        self._unconfigured = len(set(state) - {*self._configured, *self._forwards, OTHER_SERVICES})
