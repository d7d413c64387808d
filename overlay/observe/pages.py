"""`/status` and `/metrics` for a process that runs no node: a gateway, or a standby.

A node's monitor is a child process of 60 MB, needs Hypercorn and Starlette, and is fed by an
engine. These have only a few counters to show. One thread serves one client at a time, so that
clients cannot pile up.
"""

import socket
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import TCPServer

from overlay.util.names import Target

CLIENT_S_MAX = 2.0


class Pages:
    """`status` renders JSON, and `metrics` Prometheus's text. Both are called in the thread."""

    def __init__(
        self, status: Callable[[], bytes], metrics: Callable[[], bytes], counters: Counter[str]
    ) -> None:
        self.status, self.metrics, self.counters = status, metrics, counters
        self._server: _Server | None = None

    def bind(self, target: Target) -> None:
        """Start to serve, or move to another address. Raises OSError."""

        class Server(_Server):
            address_family = target[0]

        server = Server(target[1], _Handler)
        server.pages = self
        self.close()
        self._server = server
        # The thread is a daemon and is never joined, because a slow client could delay the exit.
        threading.Thread(target=server.serve_until_closed, daemon=True).start()

    def close(self) -> None:
        if server := self._server:
            self._server = None
            # Otherwise the port would stay in use until the thread wakes.
            with suppress(OSError):
                server.socket.shutdown(socket.SHUT_RDWR)
            server.server_close()


class _Server(TCPServer):
    allow_reuse_address = True
    timeout = 1.0  # how soon the thread notices that the socket has closed
    pages: Pages

    def serve_until_closed(self) -> None:
        with suppress(ValueError, OSError):
            while self.fileno() >= 0:
                self.handle_request()

    def handle_error(self, request: object, client_address: object) -> None:
        self.pages.counters["monitor_errors"] += 1


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = CLIENT_S_MAX

    def do_GET(self) -> None:
        pages, page = self.server.pages, self.path.partition("?")[0]
        if page == "/metrics":
            kind = "text/plain; version=0.0.4; charset=utf-8"
            body = pages.metrics()
        elif page in ("/", "/status"):
            kind, body = "application/json", pages.status()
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
