"""`[monitor]`: where a node serves its dashboard, status and metrics."""

from dataclasses import dataclass

from overlay.config.table import Table, fail, show
from overlay.util.address import PORT_MAX, Address


@dataclass(frozen=True, slots=True)
class MonitorConfig:
    address: Address


def read_monitor(document: Table) -> MonitorConfig | None:
    if "monitor" not in document:
        return None
    return MonitorConfig(document.table("monitor").address("address"))


def check_monitor(source: str, monitor: MonitorConfig | None) -> None:
    if monitor is not None and not 1 <= monitor.address.port <= PORT_MAX:
        fail(
            source,
            f"address in [monitor] is {show(str(monitor.address))}, but its port must be from 1 "
            f'to {PORT_MAX}. Name one, as in "127.0.0.1:9470".',
        )
