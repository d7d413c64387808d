"""Measures how late polls reach a fleet while its wayside is scraped: measure_monitor.py [TRAINS]

The wayside and its monitor share one core. The trains and the clients share another.
"""

import gc
import multiprocessing
import os
import socket
import sys
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection
from multiprocessing.sharedctypes import Synchronized
from multiprocessing.synchronize import Event
from pathlib import Path
from statistics import quantiles

from overlay import load_config
from overlay.core.units import MS, SECOND
from overlay.fleet.create import init_fleet
from overlay_lab.bench.fleet.command import _allow_sockets, _on_first_core
from overlay_lab.bench.fleet.process import WaysideProcess
from overlay_lab.bench.fleet.trains import Member, Trains, now_us
from overlay_lab.support.measuring import LOOPBACK, free_ports

CYCLE_US = 500 * MS
JOIN_S, TURN_S, TURNS = 12, 6, 3
EAGER, STALLED = 8, 200


def clients(port: int, scraping: Event, answers: "Synchronized[int]") -> None:
    def ask(page: str) -> None:
        while scraping.wait():
            with closing(HTTPConnection(LOOPBACK, port)) as connection, suppress(OSError):
                connection.request("GET", page, headers={"Accept-Encoding": "gzip"})
                answer = connection.getresponse()
                if answer.read() and answer.status == 200:
                    with answers.get_lock():
                        answers.value += 1

    os.nice(10)  # or they would hold up the trains, which is not what is measured
    for page in ["/status", "/metrics"] * (EAGER // 2):
        threading.Thread(target=ask, args=[page]).start()
    while scraping.wait():
        with ExitStack() as stalled:
            for index in range(STALLED):
                sock = stalled.enter_context(socket.create_connection((LOOPBACK, port)))
                sock.sendall(b"GET /status HTTP/1.1\r\nHost: a\r\n" + b"\r\n" * (index % 2))
            while scraping.is_set():
                time.sleep(0.1)


def measure(folder: Path, port: int, size: int, core: int) -> None:
    polled_us: dict[Member, int] = {}
    errors_ms: defaultdict[str, list[float]] = defaultdict(list)
    missed: defaultdict[str, int] = defaultdict(int)
    answers, scraping, load = multiprocessing.Value("i"), multiprocessing.Event(), "joining"
    multiprocessing.Process(target=clients, args=[port, scraping, answers], daemon=True).start()

    def polled(member: Member) -> None:
        before_us, polled_us[member] = polled_us.get(member, 0), now_us()
        errors_ms[load].append(abs(polled_us[member] - before_us - CYCLE_US) / MS)

    def run(seconds: int) -> None:
        before = trains.counters["missed_polls"]
        trains.run(seconds * SECOND)
        missed[load] += trains.counters["missed_polls"] - before
        missed[load] += sum(report.missed_cycles for report in wayside.reports())

    with (
        closing(WaysideProcess(folder / "wayside.toml", core, 0)) as wayside,
        closing(Trains()) as trains,
    ):
        trains.on_poll = polled
        trains.start([trains.add(load_config(folder / f"train-{n + 1}.toml")) for n in range(size)])
        gc.disable()
        run(JOIN_S)
        for _ in range(TURNS):
            load = "no client"
            run(TURN_S)
            load = "scraped"
            scraping.set()
            run(TURN_S)
            scraping.clear()
    print(f"{len(polled_us)} trains, {answers.value} pages read; ms by which polls were off beat")
    for load in ("no client", "scraped"):
        cuts = quantiles(errors := errors_ms[load], n=100)
        print(
            f"{load:10} {len(errors)} polls: median {cuts[49]:.2f}, p99 {cuts[98]:.1f}, "
            f"most {max(errors):.1f}; {missed[load]} missed cycles"
        )


def main(size: int = 1000) -> None:
    _allow_sockets(size)
    with tempfile.TemporaryDirectory() as name, _on_first_core() as core:
        folder = Path(name) / "fleet"
        init_fleet(folder, trains=size, host=LOOPBACK, ports=free_ports(2))
        [port] = free_ports(1)
        with (folder / "wayside.toml").open("a") as file:
            file.write(f'\n[monitor]\naddress = "{LOOPBACK}:{port}"\n')
        measure(folder, port, size, core)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
