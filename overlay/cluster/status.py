"""A gateway's `/status` and `/metrics`.

It does not use the node's monitor, which is a child process of 60 MB, needs Hypercorn and
Starlette, and is fed by an engine. A gateway has no engine, and only a few counters to show.
"""

import json
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import TCPServer
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from overlay.cluster.gateway import Gateway
from overlay.config.errors import fail
from overlay.core.counters import describe
from overlay.observe.addresses import address_log
from overlay.util.address import Address, explain_bind_error
from overlay.util.names import Target
from overlay.util.port import Port

JSON_VERSION = 1
CLIENT_S_MAX = 2.0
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


class _Server(TCPServer):
    allow_reuse_address = True
    timeout = 1.0  # how soon the thread notices that the socket has closed
    gateway: Gateway

    def serve_until_closed(self) -> None:
        with suppress(ValueError, OSError):
            while self.fileno() >= 0:
                self.handle_request()

    def handle_error(self, request: object, client_address: object) -> None:
        self.gateway.counters["monitor_errors"] += 1


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = CLIENT_S_MAX

    def do_GET(self) -> None:
        status, page = status_of(self.server.gateway), self.path.partition("?")[0]
        if page == "/metrics":
            kind = "text/plain; version=0.0.4; charset=utf-8"
            body = generate_latest(_Families(status))
        elif page in ("/", "/status"):
            kind, body = "application/json", json.dumps(status).encode()
        else:
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Do not log requests, since Prometheus makes one every few seconds."""


async def serve_status(gateway: Gateway, source: str, address: Address, cleanup: ExitStack) -> Port:
    """Serve the pages from one thread, one client at a time, so that clients cannot pile up.

    The caller must run the result's `follow`.
    """
    current = cleanup.enter_context(ExitStack())

    def bind(target: Target) -> None:
        class Server(_Server):
            address_family = target[0]

        server = Server(target[1], _Handler)
        server.gateway = gateway
        current.close()
        current.enter_context(server)
        # The thread is a daemon and is never joined, because a slow client could delay the exit.
        threading.Thread(target=server.serve_until_closed, daemon=True).start()

    port = Port(address, bind, address_log(gateway.name, "monitor"), gateway.counters)
    try:
        await port.open()
    except OSError as error:
        fail(source, f"address in [monitor]: {explain_bind_error(address, error)}")
    return port
