"""A gateway's `/status` and `/metrics`."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from overlay.cluster.gateway import Gateway
from overlay.config.errors import fail
from overlay.core.counters import describe
from overlay.observe.addresses import address_log
from overlay.observe.pages import Pages
from overlay.util.address import Address, explain_bind_error
from overlay.util.port import Port

JSON_VERSION = 1
# These counters are exported from the start, at 0, because Prometheus's increase() misses the step
# with which a series first appears.
_FROM_START = (
    "frames_fenced",
    "frames_malformed",
    "redis_disconnections",
    "redis_frames_received",
    "redis_frames_sent",
    "redis_frames_unsent",
    "redis_frames_unserved",
    "redis_receive_overflows",
    "redis_send_overflows",
)


def status_of(gateway: Gateway) -> dict[str, Any]:
    return {
        "version": JSON_VERSION,
        "gateway": gateway.name,
        "control_server": gateway.served,
        "redis": {str(each.address): each.up for each in gateway.connections},
        "counters": dict.fromkeys(_FROM_START, 0) | dict(gateway.counters),
    }


class _Families(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        labels = {"gateway": status["gateway"]}
        redis = Metric("overlay_gateway_redis_up", "1 if that Redis server answers.", "gauge")
        for address, up in status["redis"].items():
            redis.add_sample(redis.name, {**labels, "address": address}, up)
        yield redis
        served = Metric("overlay_gateway_control_server_up", "1 if one holds the lease.", "gauge")
        served.add_sample(served.name, labels, status["control_server"])
        yield served
        for name, count in status["counters"].items():
            family = Metric(f"overlay_gateway_{name}", describe(name), "counter")
            family.add_sample(f"{family.name}_total", labels, count)
            yield family


async def serve_status(gateway: Gateway, source: str, address: Address, cleanup: ExitStack) -> Port:
    """The caller must run the result's `follow`."""
    pages = Pages(
        lambda: json.dumps(status_of(gateway)).encode(),
        lambda: generate_latest(_Families(status_of(gateway))),
        gateway.counters,
    )
    cleanup.callback(pages.close)
    port = Port(address, pages.bind, address_log(gateway.name, "monitor"), gateway.counters)
    try:
        await port.open()
    except OSError as error:
        fail(source, f"address in [monitor]: {explain_bind_error(address, error)}")
    return port
