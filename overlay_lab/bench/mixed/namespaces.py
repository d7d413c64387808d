"""One run on real sockets: a train and a wayside in namespaces, with a shaping router between.

The queue is the router's, as it would be a modem's. On the sender's own interface the kernel would
hold a socket back long before a deep queue had filled.
"""

import gc
import json
import shutil
import socket
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import trio

import overlay
from overlay.fleet.create import init_fleet
from overlay.util.address import Address
from overlay.util.nursery import first_cause
from overlay_lab.bench.mixed.measurement import Measurement, RunError, flow
from overlay_lab.bench.mixed.scenario import BARE_UDP, WARM_UP_S, WAYS, Scenario, queue_bytes
from overlay_lab.bench.mixed.traffic import DRAIN_S, End, Record
from overlay_lab.support import netns
from overlay_lab.support.process import start_worker

TRAIN, WAYSIDE = "192.0.2.2", "198.51.100.2"
PORT = 47001
# Room for one Ethernet frame and no more, so that the link has no burst above its rate.
BURST_BYTES = 1600
READY_TIMEOUT_S = 30
# The ends are told to start this far ahead, so that both have heard in time.
NOTICE_S = 0.1
CHUNK_BYTES = 1 << 16


def why_unavailable() -> str | None:
    if reason := netns.why_unavailable():
        return " ".join(reason.split())
    return None if shutil.which("tc") else "tc, of iproute2, is not installed"


def measure(scenario: Scenario) -> Measurement:
    try:
        with tempfile.TemporaryDirectory() as folder, _network(scenario.kbps) as hosts:
            fleet = Path(folder, "fleet")
            init_fleet(fleet, trains=1)
            return _measure(scenario, fleet, *hosts)
    except (netns.NamespaceError, OSError) as error:
        raise RunError(" ".join(str(error).split())) from None


@contextmanager
def _network(kbps: float) -> Iterator[tuple[netns.Host, netns.Host, netns.Host]]:
    """The router's interfaces are named for the direction in which they send."""
    with netns.Namespaces() as namespaces:
        train, router, wayside = map(namespaces.add, ("train", "router", "wayside"))
        for host in (train, router, wayside):
            host.sysctl("ipv6/conf/default/disable_ipv6", 1)
        for way, host, address in (("down", train, TRAIN), ("up", wayside, WAYSIDE)):
            gateway = address.removesuffix("2") + "1"
            host.link("radio", [f"{address}/24"], router, f"link-{way}", [f"{gateway}/24"])
            host.ip(f"route add default via {gateway}")
            shape = f"rate {kbps:.0f}kbit burst {BURST_BYTES} limit {queue_bytes(kbps)}"
            router.run(*f"tc qdisc add dev link-{way} root tbf {shape}".split())
        yield train, router, wayside


def _measure(
    scenario: Scenario, fleet: Path, train: netns.Host, router: netns.Host, wayside: netns.Host
) -> Measurement:
    with ExitStack() as stack:
        pipes = {}
        for way, host in (("down", wayside), ("up", train)):
            worker = start_worker(_main, scenario, way, host, fleet, preload=True)
            pipes[way] = stack.enter_context(worker)
            _answer(pipes[way], READY_TIMEOUT_S)
        start_s = time.monotonic() + NOTICE_S
        for pipe in pipes.values():
            pipe.send(start_s)
        before = _carried_bytes(router)
        time.sleep(max(start_s + scenario.end_s - time.monotonic(), 0))
        after = _carried_bytes(router)
        timeout_s = _drain_s(scenario) + READY_TIMEOUT_S
        records: dict[str, Record] = {way: _answer(pipes[way], timeout_s) for way in WAYS}
    flows = {}
    for way, back in (WAYS, WAYS[::-1]):
        link_kbps = (after[way] - before[way]) / 125 / scenario.end_s
        flows[way] = flow(scenario, records[way], records[back], link_kbps)
    return Measurement(flows)


def _carried_bytes(router: netns.Host) -> dict[str, int]:
    queues = json.loads(router.run("tc", "-json", "-statistics", "qdisc", "show"))
    return {q["dev"].removeprefix("link-"): q["bytes"] for q in queues if q["kind"] == "tbf"}


def _answer(pipe: Connection, timeout_s: float) -> Any:
    try:
        if not pipe.poll(timeout_s):
            raise RunError(f"an end did not answer within {timeout_s:.0f} s")
        answer = pipe.recv()
    except EOFError:
        raise RunError("an end's process died") from None
    if isinstance(answer, RunError):
        raise answer
    return answer


def _drain_s(scenario: Scenario) -> float:
    """Bare UDP has no lifetime, so its last polls may have a full queue to wait for."""
    if scenario.transport == BARE_UDP and scenario.cubic:
        return queue_bytes(scenario.kbps) / 125 / scenario.kbps + 0.1
    return DRAIN_S


# The rest runs in the process of each end.


def _main(scenario: Scenario, way: str, host: netns.Host, fleet: Path, pipe: Connection) -> None:
    gc.freeze()
    try:
        with host.entered():
            trio.run(_serve, scenario, way, fleet, pipe)
    except Exception as error:
        cause = first_cause(error)
        pipe.send(RunError(f"{type(cause).__name__}: {cause}"))


async def _serve(scenario: Scenario, way: str, fleet: Path, pipe: Connection) -> None:
    start_s = 0.0

    def clock() -> float:
        return time.monotonic() - start_s  # the namespaces share this clock

    end = End(scenario, way, clock)
    async with _open(scenario, way, fleet, end) as run, trio.open_nursery() as nursery:
        if scenario.cubic and way == "down":
            await nursery.start(_receive_upload, scenario, end.record, clock)
        pipe.send(None)
        await trio.lowlevel.wait_readable(pipe.fileno())
        start_s = pipe.recv()
        if scenario.cubic and way == "up":
            nursery.start_soon(_upload, end)
        await run()
        pipe.send(end.record)
        # To close now would disturb the other end's last moments. The harness kills this process,
        # and if the harness itself is killed, the pipe ends.
        await trio.lowlevel.wait_readable(pipe.fileno())
        nursery.cancel_scope.cancel()


@asynccontextmanager
async def _open(
    scenario: Scenario, way: str, fleet: Path, end: End
) -> AsyncIterator[Callable[[], Awaitable[None]]]:
    """Once the wayside listens, or the train has joined, gives what runs the traffic."""
    if scenario.transport == BARE_UDP:
        own, other = (TRAIN, WAYSIDE) if way == "up" else (WAYSIDE, TRAIN)
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.bind((own, PORT))
            udp.connect((other, PORT))
            yield partial(_bare_polls, scenario, end, udp)
    else:
        async with overlay.open_node(_config(scenario.transport, way, fleet)) as node:
            if way == "up":
                await node.wait_for_peer("wayside")
            yield partial(end.run, node)


def _config(transport: str, way: str, fleet: Path) -> overlay.Config:
    address = Address(WAYSIDE, PORT)
    if way == "up":
        config = overlay.load_config(fleet / "train-1.toml")
        path = replace(config.paths[0], remote=address, transport=transport)
        return replace(config, paths=(path,), files=None)
    config = overlay.load_config(fleet / "wayside.toml")
    listen = replace(config.listens[0], address=address, transport=transport)
    return replace(config, listens=(listen,), files=None)


async def _bare_polls(scenario: Scenario, end: End, udp: socket.socket) -> None:
    async def receive() -> None:
        while True:
            await trio.lowlevel.wait_readable(udp)
            end.note_poll(udp.recv(CHUNK_BYTES))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(receive)
        await end.send_polls(udp.send)
        await end.sleep_until(scenario.end_s + _drain_s(scenario))
        nursery.cancel_scope.cancel()


async def _upload(end: End) -> None:
    with trio.socket.socket() as tcp:
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        await end.sleep_until(0)
        await tcp.connect((WAYSIDE, PORT))
        while True:
            await tcp.send(bytes(CHUNK_BYTES))


async def _receive_upload(
    scenario: Scenario,
    record: Record,
    clock: Callable[[], float],
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    with trio.socket.socket() as listener:
        await listener.bind((WAYSIDE, PORT))
        listener.listen(1)
        task_status.started()
        tcp, _ = await listener.accept()
    with tcp:
        while data := await tcp.recv(CHUNK_BYTES):
            if WARM_UP_S <= clock() < scenario.end_s:
                record.tcp_bytes += len(data)
