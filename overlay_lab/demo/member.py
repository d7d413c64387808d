"""One process of the demo: a sample application that reports to its parent in JSON lines."""

import math
import os
import sys
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import cast

import msgspec
import trio

import overlay
from overlay.config import ListenConfig, MonitorConfig
from overlay.polling import Server, Vobc, VobcState
from overlay.util.address import Address
from overlay_lab.demo import traffic
from server_app import main as server_app
from vobc_app import main as vobc_app
from vobc_app.train import Train

REPORT_INTERVAL_S = 0.1
# The name of the path through a neighbour, and its transport.
ADHOC = "adhoc"


class Order(msgspec.Struct, frozen=True):
    """What a process is to run. `paths` replace those of a train's file, by name."""

    config: str
    paths: dict[str, tuple[overlay.Use, Address]] = {}
    position_m: float | None = None
    relays_at: Address | None = None
    monitor_at: Address | None = None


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


class WaysideReport(msgspec.Struct, frozen=True, tag=True):
    polls: int = 0
    replies: int = 0
    received: dict[str, traffic.Received] = {}


class _Reporter:
    def __init__(self) -> None:
        self._due_s = -math.inf
        self._polls = 0
        self._polled_s = math.inf
        self._gap_s = 0.0

    def wayside(self, meter: traffic.Meter, node: overlay.Node, server: Server) -> None:
        counters = server.counters
        _write(WaysideReport(counters["polls"], counters["replies"], meter.readings()))

    def train(self, node: overlay.Node, vobc: Vobc, train: Train) -> None:
        now_s = trio.current_time()
        self._gap_s = max(self._gap_s, now_s - self._polled_s)
        if vobc.counters["polls"] != self._polls:
            self._polls, self._polled_s = vobc.counters["polls"], now_s
        elif now_s < self._due_s:
            return
        self._due_s = now_s + REPORT_INTERVAL_S
        statistics = node.statistics()
        peer = statistics.peers.get(node.config.paths[0].peer)
        _write(
            TrainReport(
                state=vobc.state,
                position_m=train.position_m or 0.0,
                speed_mps=train.speed_mps,
                authority_end_m=vobc.authority.end_m if vobc.authority else None,
                active_path=peer.active_path if peer else None,
                paths={name: path.state for name, path in peer.paths.items()} if peer else {},
                polls=self._polls,
                missed_polls=vobc.counters["missed_polls"],
                halts=vobc.counters["halts"],
                longest_poll_gap_ms=round(self._gap_s * 1000),
                relayed_bytes=statistics.counters.get("relay_bytes", 0),
            )
        )


def _write(report: TrainReport | WaysideReport) -> None:
    os.write(sys.stdout.fileno(), msgspec.json.encode(report) + b"\n")


def _application(order: Order) -> Callable[[], Awaitable[None]]:
    config = overlay.load_config(order.config)
    if order.monitor_at:
        config = replace(config, monitor=MonitorConfig(order.monitor_at))
    if not order.paths:
        return partial(_run_wayside, config)
    paths = tuple(
        replace(
            config.paths[0],
            name=name,
            transport=ADHOC if name == ADHOC else "udp",
            use=use,
            remote=remote,
        )
        for name, (use, remote) in order.paths.items()
    )
    listens = (ListenConfig(ADHOC, ADHOC, order.relays_at),) if order.relays_at else ()
    config = replace(config, paths=paths, listens=listens, services=traffic.services(order.paths))
    return partial(_run_train, config, order.position_m)


async def _run_wayside(config: overlay.Config) -> None:
    meter = traffic.Meter()
    async with overlay.open_node(config) as node, trio.open_nursery() as nursery:
        for service in (traffic.CAMERA, traffic.UPLOAD):
            nursery.start_soon(meter.read, node, service)
        metered = cast(overlay.Node, traffic.MeteredNode(node, meter))
        await server_app.poll_trains(metered, observe=partial(_Reporter().wayside, meter))


async def _run_train(config: overlay.Config, position_m: float | None) -> None:
    async with overlay.open_node(config) as node, trio.open_nursery() as nursery:
        for stream in (traffic.film, traffic.upload):
            nursery.start_soon(stream, node, config.paths[0].peer)
        await vobc_app.drive(node, position_m=position_m, observe=_Reporter().train)


async def _run_while_parent_lives(order: Order) -> None:
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_application(order))
        # The parent never writes. Its end of the pipe closes however it ends, even by SIGKILL.
        await trio.to_thread.run_sync(os.read, sys.stdin.fileno(), 1, abandon_on_cancel=True)
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(_run_while_parent_lives, msgspec.json.decode(sys.argv[1], type=Order))
