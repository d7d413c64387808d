"""The backend's side of the cluster. Its node sees all the gateways together as one endpoint."""

import os
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Hashable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import cast

import trio

from overlay.cluster.lease import CLAIM_INTERVAL_S, Lease, LeaseLost
from overlay.cluster.messages import ID_BYTES, Batch, Channels, Claim, Message, Presence
from overlay.cluster.redis import QUEUE_FRAMES_MAX, Connection
from overlay.config import Config
from overlay.config.model import RedisConfig
from overlay.config.redis import tls_context
from overlay.observe.log import log_info, log_warning
from overlay.transports.base import BATCH_DATAGRAMS_MAX
from overlay.util.nursery import open_plain_nursery

# The most gateways and standbys, counted together, that a backend keeps track of.
PROCESSES_MAX = 1024
# A gateway or a standby that has been silent for this long is forgotten.
GONE_S = 2.0
# How long a closing backend may take to publish its last frames.
FINISH_S = 0.25

# A train's address as the engine sees it: the train's host, the gateway's id, and the gateway's
# return route. The host comes first, because the core limits failed handshakes by that item.
Address = tuple[str, bytes, bytes]


@dataclass(slots=True)
class _Process:
    """A gateway or a standby that the backend has heard from."""

    channel: bytes
    heard_s: float
    # The gateway's name. It is "" for a standby, and None until the first `Presence` arrives.
    gateway: str | None = None
    # The Redis server on which the gateway's frames last came. Replies use the same one.
    server: int = 0


class Backend:
    """An `Endpoint` for the node, and the `Owner` of a connection to each Redis server."""

    beacon_interval_s = CLAIM_INTERVAL_S

    def __init__(self, config: Config, redis: RedisConfig) -> None:
        self.id = os.urandom(ID_BYTES)
        self.name = config.identity.member.name
        self.counters: Counter[str] = Counter()
        self._channels = channels = Channels(config.identity.member)
        self.subscriptions: Sequence[bytes] = (
            channels.claims,
            channels.presence,
            channels.frames_for(self.id),
        )
        tls, servers = tls_context(config.source, redis), len(redis.addresses)
        self.connections = [Connection(self, server, redis, tls) for server in range(servers)]
        self.taken, self.lost = trio.Event(), trio.Event()
        self._lease = Lease(self.id, servers, redis.lease_ms)
        self._answering = self._closed = False
        self._processes: dict[bytes, _Process] = {}
        self._arrived: deque[tuple[bytes, Hashable]] = deque(maxlen=QUEUE_FRAMES_MAX)
        self._reader = trio.lowlevel.ParkingLot()

    def count_in(self, counters: Counter[str]) -> None:
        """Count in the node's counters from now on.

        They exist only once the lease has been taken.
        """
        counters.update(self.counters)
        self.counters = counters

    async def watch(self, readable: Callable[[], object]) -> None:
        while True:
            if self._arrived:
                readable()
                await trio.lowlevel.checkpoint()
            else:
                await self._reader.park()

    def read(self) -> list[tuple[bytes, Hashable]]:
        arrived = self._arrived
        return [arrived.popleft() for _ in range(min(len(arrived), BATCH_DATAGRAMS_MAX))]

    def write(self, datagram: bytes, address: Hashable) -> None:
        _, gateway_id, route = cast(Address, address)
        gateway = self._processes.get(gateway_id)
        if gateway and self._answering:
            self.connections[gateway.server].send(gateway.channel, ("", route, datagram))
        else:
            self.counters["redis_frames_unsent"] += 1

    def reopen(self) -> None:
        """Do nothing, since each Redis connection reconnects by itself."""

    def close(self) -> None:
        """Send the queued Goodbyes, and release the lease so that a standby takes over at once."""
        if self._closed:
            return
        release, self._closed = self._lease.release(), True
        for connection in self.connections:
            connection.finish(*((self._channels.claims, release) if release else self.beacon()))

    def beacon(self) -> tuple[bytes, Message]:
        message, channels = self._lease.beacon(), self._channels
        return channels.claims if isinstance(message, Claim) else channels.presence, message

    def hear(self, server: int, message: Message) -> None:
        if isinstance(message, Claim):
            self._processes.pop(message.sender, None)  # the sender is no longer a standby
            self._lease.hear(message)
            self._update_state()
        elif (process := self._track(message.sender)) is None:
            self.counters["redis_processes_refused"] += 1
        elif isinstance(message, Batch):
            process.server = server
            self._queue_batch(message)
        else:
            self._hear_presence(process, message)

    def round_trip(self, server: int) -> None:
        self._lease.round_trip(server)
        self._update_state()

    def disconnected(self, server: int) -> None:
        self._lease.disconnected(server)
        self._update_state()

    def _track(self, sender: bytes) -> _Process | None:
        """Record that `sender` was heard from. Returns None if the table has no room for it."""
        now_s = trio.current_time()
        if process := self._processes.get(sender):
            process.heard_s = now_s
        elif len(self._processes) < PROCESSES_MAX:
            process = self._processes[sender] = _Process(self._channels.frames_for(sender), now_s)
        return process

    def _hear_presence(self, process: _Process, presence: Presence) -> None:
        self._lease.hear(presence)
        if process.gateway is None:
            process.gateway = presence.gateway
            if presence.gateway:
                log_info(self.name, "gateway_joined", gateway=presence.gateway)
            else:
                log_info(self.name, "standby_joined")

    def _queue_batch(self, batch: Batch) -> None:
        if not self._answering:
            self.counters["redis_frames_unserved"] += len(batch.items)
            return
        if (excess := len(self._arrived) + len(batch.items) - QUEUE_FRAMES_MAX) > 0:
            self.counters["redis_receive_overflows"] += excess
        self.counters["redis_frames_received"] += len(batch.items)
        sender = batch.sender
        self._arrived.extend([(frame, (host, sender, route)) for host, route, frame in batch.items])
        self._reader.unpark()

    def _update_state(self) -> None:
        """Act on any change of the lease, forget silent processes, and update the gauges."""
        lease = self._lease
        if self._closed:
            return
        if lease.may_answer != self._answering:
            self._answering = lease.may_answer
            if not self._answering:
                log_warning(self.name, "lease_lost" if lease.lost else "lease_suspended")
            else:
                log_info(self.name, "lease_resumed" if self.taken.is_set() else "lease_taken")
                self.taken.set()
        if lease.lost:
            self.lost.set()
        gone_s = trio.current_time() - GONE_S
        for sender in [key for key, each in self._processes.items() if each.heard_s < gone_s]:
            if gateway := self._processes[sender].gateway:
                log_warning(self.name, "gateway_left", gateway=gateway)
            elif gateway is not None:
                log_warning(self.name, "standby_left")
            del self._processes[sender]
        present = [each.gateway for each in self._processes.values()]
        self.counters["redis_servers_up"] = sum(each.up for each in self.connections)
        self.counters["gateways_up"] = sum(map(bool, present))
        self.counters["standbys_up"] = present.count("")


@asynccontextmanager
async def open_backend(config: Config, redis: RedisConfig) -> AsyncIterator[Backend]:
    """Wait for the lease. If it is lost, the block is cancelled and LeaseLost is raised."""
    backend = Backend(config, redis)
    log_info(backend.name, "lease_awaited", servers=len(redis.addresses))
    # The connections are shielded, so that a node which is cancelled can still send its Goodbyes.
    connected = trio.CancelScope(shield=True)

    async def connect() -> None:
        with connected:
            async with trio.open_nursery() as nursery:
                for connection in backend.connections:
                    nursery.start_soon(connection.run)

    async def guard() -> None:
        await backend.lost.wait()
        raise LeaseLost(f"another control server has taken over as {backend.name}")

    async with open_plain_nursery() as nursery:
        nursery.start_soon(connect)
        nursery.start_soon(guard)
        try:
            await backend.taken.wait()
            yield backend
        finally:
            connected.deadline = trio.current_time() + FINISH_S
            backend.close()
        nursery.cancel_scope.cancel()
