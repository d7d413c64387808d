"""One process of the demo: a sample application that reports to its parent in JSON lines."""

import gc
import math
import os
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import msgspec
import trio

import overlay
from overlay.config import ListenConfig, MonitorConfig
from overlay.polling import Border, Server, Vobc, VobcState
from overlay.util.address import Address
from overlay_lab.demo import traffic
from overlay_lab.demo.line import FIRST, SECOND, PacedTrain, link_of
from server_app import main as server_app
from vobc_app import main as vobc_app
from vobc_app.train import Train

REPORT_INTERVAL_S = 0.1
# The name of the path through a neighbour, and its transport.
ADHOC = "adhoc"


class Order(msgspec.Struct, frozen=True):
    """What a process is to run. `paths` replace those of a train's file, by name.

    With `take_over`, the process waits for a line from its parent, and then replaces the wayside.
    A train takes each line from its parent as its new pace.
    """

    config: str
    paths: dict[str, tuple[overlay.Use, Address]] = {}
    position_m: float | None = None
    relays_at: Address | None = None
    monitor_at: Address | None = None
    border_m: float = 0.0
    take_over: bool = False


class TrainReport(msgspec.Struct, frozen=True, tag=True):
    state: VobcState = VobcState.CONNECTING
    position_m: float = 0.0
    speed_mps: float = 0.0
    authority_end_m: float | None = None
    active_path: str | None = None
    paths: dict[str, overlay.PathState] = {}
    polls: int = 0
    missed_polls: int = 0
    halts: int = 0
    longest_poll_gap_ms: int = 0
    relayed_bytes: int = 0
    attached: tuple[str, ...] = (FIRST,)


class WaysideReport(msgspec.Struct, frozen=True, tag=True):
    polls: int = 0
    replies: int = 0
    received: dict[str, traffic.Received] = {}
    zone: str = FIRST
    pid: int = 0


class Ready(msgspec.Struct, frozen=True, tag=True):
    """The process that is to take over has read its files."""


Report = TrainReport | WaysideReport | Ready


class _Reporter:
    def __init__(self) -> None:
        self._due_s = -math.inf
        self._polls = 0
        self._polled_s = math.inf
        self._gap_s = 0.0
        # The zone that the train is in, which is the one that it attached to first.
        self.zone = FIRST

    def wayside(self, meter: traffic.Meter, node: overlay.Node, server: Server) -> None:
        counters = server.counters
        _write(
            WaysideReport(
                counters["polls"], counters["replies"], meter.readings(), node.name, os.getpid()
            )
        )

    def train(self, node: overlay.Node, vobc: Vobc, train: Train) -> None:
        now_s, self.zone = trio.current_time(), next(iter(vobc.attached))
        self._gap_s = max(self._gap_s, now_s - self._polled_s)
        if vobc.counters["polls"] != self._polls:
            self._polls, self._polled_s = vobc.counters["polls"], now_s
        elif now_s < self._due_s:
            return
        self._due_s = now_s + REPORT_INTERVAL_S
        statistics = node.statistics()
        peer = statistics.peers.get(self.zone)
        _write(
            TrainReport(
                state=vobc.state,
                position_m=train.position_m or 0.0,
                speed_mps=train.speed_mps,
                authority_end_m=vobc.authority.end_m if vobc.authority else None,
                active_path=link_of(peer.active_path) if peer and peer.active_path else None,
                paths={link_of(name): path.state for name, path in peer.paths.items()}
                if peer
                else {},
                polls=self._polls,
                missed_polls=vobc.counters["missed_polls"],
                halts=vobc.counters["halts"],
                longest_poll_gap_ms=round(self._gap_s * 1000),
                relayed_bytes=statistics.counters.get("relay_bytes", 0),
                attached=tuple(vobc.attached),
            )
        )


def _write(report: Report) -> None:
    os.write(sys.stdout.fileno(), msgspec.json.encode(report) + b"\n")


def _application(order: Order, train: Train) -> Callable[[], Awaitable[None]]:
    config = overlay.load_config(order.config)
    if order.monitor_at:
        config = replace(config, monitor=MonitorConfig(order.monitor_at))
    if not order.paths:
        return partial(_run_wayside, config, order)
    paths = tuple(
        replace(
            config.paths[0],
            name=name,
            peer=FIRST if name == link_of(name) else SECOND,
            transport=ADHOC if name == ADHOC else "udp",
            use=use,
            remote=remote,
        )
        for name, (use, remote) in order.paths.items()
    )
    listens = (ListenConfig(ADHOC, ADHOC, order.relays_at),) if order.relays_at else ()
    config = replace(config, paths=paths, listens=listens, services=traffic.services(order.paths))
    return partial(_run_train, config, train)


async def _run_wayside(config: overlay.Config, order: Order) -> None:
    meter = traffic.Meter()
    async with (
        overlay.open_node(config, take_over=order.take_over) as node,
        trio.open_nursery() as nursery,
    ):
        meter.carry_over(node)
        for service in (traffic.CAMERA, traffic.UPLOAD):
            nursery.start_soon(meter.read, node, service)
        await server_app.poll_trains(
            cast(overlay.Node, traffic.MeteredNode(node, meter)),
            previous=Border(FIRST, order.border_m) if node.name == SECOND else None,
            next=Border(SECOND, order.border_m) if node.name == FIRST else None,
            observe=partial(_Reporter().wayside, meter),
        )


async def _run_train(config: overlay.Config, train: Train) -> None:
    reporter = _Reporter()
    async with overlay.open_node(config) as node, trio.open_nursery() as nursery:
        for stream in (traffic.film, traffic.upload):
            nursery.start_soon(stream, node, lambda: reporter.zone)
        await vobc_app.drive(node, train=train, observe=reporter.train)


async def _run_while_parent_lives(order: Order) -> None:
    train = PacedTrain(order.position_m)
    application = _application(order, train)
    gc.freeze()  # or a full collection could fall into the pause of the take-over
    if order.take_over:
        _write(Ready())
        if not await _read_parent():
            return
    async with trio.open_nursery() as nursery:
        nursery.start_soon(application)
        while lines := await _read_parent():
            train.pace = int(lines.split()[-1])
        nursery.cancel_scope.cancel()


async def _read_parent() -> bytes:
    """Empty once the parent has ended. Its end of the pipe closes even after SIGKILL."""
    return await trio.to_thread.run_sync(os.read, sys.stdin.fileno(), 4096, abandon_on_cancel=True)


if __name__ == "__main__":
    with suppress(overlay.TakenOver):
        trio.run(_run_while_parent_lives, msgspec.json.decode(sys.argv[1], type=Order))
