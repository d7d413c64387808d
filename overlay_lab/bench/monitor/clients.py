"""The process of the clients that read the monitor's pages, or connect and then stall."""

import os
import socket
import threading
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection, HTTPException
from multiprocessing.connection import Connection

from overlay_lab.support.measuring import LOOPBACK

EAGER_CLIENTS = 8
STALLED_CLIENTS = 200
PAGES = ("/status", "/metrics")


def _read_page(port: int, page: str) -> bool:
    with closing(HTTPConnection(LOOPBACK, port)) as connection, suppress(OSError, HTTPException):
        connection.request("GET", page, headers={"Accept-Encoding": "gzip"})
        answer = connection.getresponse()
        return bool(answer.read()) and answer.status == 200
    return False


def run_clients(port: int, pipe: Connection) -> None:
    """Each message on the pipe starts or stops the clients. Each page read is reported on it."""
    scraping, sending = threading.Event(), threading.Lock()

    def read_eagerly(page: str) -> None:
        with suppress(OSError):  # the benchmark has ended
            while scraping.wait():
                if _read_page(port, page):
                    with sending:
                        pipe.send(page)

    os.nice(10)  # or the clients would hold up the trains, which is not what is measured
    for page in PAGES * (EAGER_CLIENTS // len(PAGES)):
        threading.Thread(target=read_eagerly, args=[page], daemon=True).start()
    with suppress(EOFError, ConnectionError):  # the benchmark or the wayside has ended
        while True:
            pipe.recv()
            scraping.set()
            with ExitStack() as stalled:
                for index in range(STALLED_CLIENTS):
                    client = stalled.enter_context(socket.create_connection((LOOPBACK, port)))
                    # Half of them never finish the request, and half never read the answer.
                    client.sendall(b"GET /status HTTP/1.1\r\nHost: a\r\n" + b"\r\n" * (index % 2))
                pipe.recv()
                scraping.clear()
