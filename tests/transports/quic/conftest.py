"""Real nodes and real QUIC on Trio's mock clock. Only the sockets are stand-ins."""

import itertools
from collections import Counter, deque
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest
import trio

import overlay
from overlay.transports.base import BATCH_DATAGRAMS_MAX
from overlay_lab.support.measuring import local_fleet


class Socket:
    listening = True

    def __init__(self, network, remote=None, host="192.0.2.1"):
        self.network, self.remote, self.host = network, remote, host
        self.address = None
        self.inbox = deque()
        self.arrived = trio.Event()

    async def open(self, address=None):
        self.bind((address.host, address.port) if address else None)

    def bind(self, address=None, *, keep_old=False):
        if not keep_old:
            self.close()
        self.address = address or (self.host, next(self.network.ports))
        self.network.sockets[self.address] = self

    def reopen(self):
        self.bind(keep_old=True)

    def close(self):
        for address in [at for at, socket in self.network.sockets.items() if socket is self]:
            del self.network.sockets[address]

    async def watch(self, readable):
        while True:
            await self.arrived.wait()
            self.arrived = trio.Event()
            while self.inbox:
                readable()

    def read(self):
        return [self.inbox.popleft() for _ in range(min(len(self.inbox), BATCH_DATAGRAMS_MAX))]

    def write(self, datagram, address):
        target = address or self.remote
        link = (target[1], "up") if self.remote else (self.address[1], "down")
        self.network.bytes[link[0]] += len(datagram)
        if link not in self.network.cuts:
            self.network.send(datagram, self.address, target)


class Network:
    def __init__(self):
        wayside, (train,) = local_fleet(1, "quic")
        # Files are watched from a thread, which the mock clock would not wait for.
        self.wayside, self.train = replace(wayside, files=None), replace(train, files=None)
        self.wifi, self.lte = (listen.address.port for listen in self.wayside.listens)
        self.round_trip_s = 0.05
        self.sockets, self.cuts, self.bytes = {}, set(), Counter()
        self.flying = deque()
        self.ports = itertools.count(1)

    def send(self, *journey):
        self.flying.append(journey)
        trio.lowlevel.spawn_system_task(self.carry)

    async def carry(self):
        await trio.sleep(self.round_trip_s / 2)
        datagram, source, target = self.flying.popleft()  # tasks wake in any order
        if socket := self.sockets.get(target):
            socket.inbox.append((datagram, source))
            socket.arrived.set()

    def cut(self, port, directions=("up", "down")):
        self.cuts |= {(port, direction) for direction in directions}

    def client_socket(self, host):
        socket = Socket(self, ("127.0.0.1", self.lte), host)
        socket.bind()
        return socket

    def quic_only(self):
        return replace(self.train, paths=(replace(self.train.paths[1], use=overlay.Use.PRIMARY),))

    @asynccontextmanager
    async def joined(self, train_config=None):
        async with (
            overlay.open_node(self.wayside) as wayside,
            overlay.open_node(train_config or self.quic_only()) as train,
        ):
            with trio.fail_after(20):
                await train.wait_for_peer("wayside")
                await wayside.wait_for_peer("train-1")
            yield train, wayside


@pytest.fixture
def network(monkeypatch):
    network = Network()

    def path(counters, remote, **_):
        return Socket(network, (remote.host, remote.port))

    monkeypatch.setattr(
        "overlay.runtime.transport_set.UdpListener", lambda *_, **__: Socket(network)
    )
    monkeypatch.setattr("overlay.runtime.transport_set.UdpPath", path)
    return network
