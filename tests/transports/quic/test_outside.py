"""The transport as others meet it: in a file, on real sockets, and from aioquic's own client."""

import asyncio
import os
import ssl
import subprocess
import sys
import time
from dataclasses import replace

import pytest
import trio
from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import DatagramFrameReceived

import overlay
from overlay.config.validate import to_settings
from overlay.core.engine import QUEUED, Engine
from overlay_lab.bench.switchover.plan import COLD_JOIN, Plan
from overlay_lab.support.measuring import local_fleet


@pytest.fixture
def fleet():
    wayside, (train,) = local_fleet(1, "quic")
    path = replace(train.paths[1], use=overlay.Use.PRIMARY, misses=100)
    return wayside, replace(train, paths=(path,))


async def echo(config, task_status):
    async with overlay.open_node(config) as node:
        task_status.started()
        async for message in node:
            await node.send(message.sender, message.payload.upper(), lifetime_ms=60_000)


async def ask_with_stock_client(config):
    """Knows only what docs/guide/paths.md says: the ALPN, and one frame to a DATAGRAM."""
    (path,) = config.paths
    arrivals = []

    class Client(QuicConnectionProtocol):
        def quic_event_received(self, event):
            if isinstance(event, DatagramFrameReceived):
                arrivals.append(event.data)

    def now():
        return time.monotonic_ns() // 1000

    engine = Engine(
        config.identity, to_settings(config), now(), random_bytes=os.urandom, calendar_s=time.time
    )
    settings = QuicConfiguration(
        alpn_protocols=["railoverlay/1"], max_datagram_frame_size=65536, verify_mode=ssl.CERT_NONE
    )
    remote, asked = path.remote, False
    async with (
        asyncio.timeout(60),
        connect(remote.host, remote.port, configuration=settings, create_protocol=Client) as client,
    ):
        while (message := engine.read(now())) is None:
            while arrivals:
                engine.handle_datagrams(now(), path.name, [(arrivals.pop(0), None)])
            if not asked and engine.reaches("wayside"):
                asked = engine.send(now(), "wayside", b"poll", lifetime_ms=60_000) is QUEUED
            engine.handle_timeout(now())
            for _, frame in engine.poll_output(now()).datagrams:
                client._quic.send_datagram_frame(frame)
            client.transmit()
            await asyncio.sleep(0.005)
    return message.payload


@pytest.mark.parametrize("retry", [False, True])
async def test_aioquics_asyncio_client_joins_the_overlay(fleet, nursery, monkeypatch, retry):
    if retry:
        monkeypatch.setattr("overlay.transports.quic.retry.UNPROVEN", (1, 0))
    wayside, train = fleet
    await nursery.start(echo, wayside)
    assert await trio.to_thread.run_sync(asyncio.run, ask_with_stock_client(train)) == b"POLL"


async def test_two_nodes_talk_over_real_sockets(fleet, nursery):
    wayside, train = fleet
    await nursery.start(echo, wayside)
    async with overlay.open_node(train) as node:
        await node.wait_for_peer("wayside")
        await node.send("wayside", b"poll", lifetime_ms=60_000)
        assert (await anext(aiter(node))).payload == b"POLL"
        assert node.statistics().counters["quic_handshakes"] >= 1


def test_a_frame_that_quic_cannot_hold_is_refused(fleet):
    _, train = fleet
    with pytest.raises(overlay.ConfigError, match=r'"lte" is 1159.*at most 1158'):
        to_settings(replace(train, overlay=replace(train.overlay, frame_bytes=1159)))


def test_a_missing_aioquic_names_the_extra(fleet, monkeypatch):
    monkeypatch.setitem(sys.modules, "aioquic", None)
    for config in fleet:
        with pytest.raises(overlay.ConfigError, match=r"extra 'quic'"):
            to_settings(config)


def test_importing_the_library_does_not_load_aioquic():
    code = "import sys, overlay; sys.exit('aioquic' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_harness_allows_quic_one_more_round_trip():
    plan = Plan(heartbeats_ms=(150,), trials=1, gap_trials=0, timeout_s=1, rtt_ms=50)
    assert replace(plan, backup_transport="quic").target_ms(COLD_JOIN, "down", 150, 50) == 165
