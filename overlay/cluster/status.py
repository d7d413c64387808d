"""A gateway's `/status` and `/metrics`.

It does not use the node's monitor, which is a child process of 60 MB, needs Hypercorn and
Starlette, and is fed by an engine. A gateway has no engine, and only a few counters to show.
"""

import json
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack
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
from overlay.util.address import Address, explain_bind_error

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
    gateway: Gateway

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


def serve_status(gateway: Gateway, source: str, address: Address, cleanup: ExitStack) -> None:
    """Serve the pages from one thread, one client at a time, so that clients cannot pile up."""

    class Server(_Server):
        address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET

    try:
        server = cleanup.enter_context(Server((address.host, address.port), _Handler))
    except OSError as error:
        fail(source, f"address in [monitor]: {explain_bind_error(address, error)}")
    server.gateway = gateway
    # The thread is a daemon and is never joined, because a slow client could delay the exit.
    threading.Thread(target=server.serve_forever, args=(None,), daemon=True).start()
