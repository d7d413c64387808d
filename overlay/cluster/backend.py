"""The backend's side of the cluster. Its node sees all the gateways together as one endpoint."""

import os
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Hashable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import cast

import trio

from overlay.cluster import succession
from overlay.cluster.lease import CLAIM_INTERVAL_S, Lease, LeaseLost
from overlay.cluster.messages import ID_BYTES, Batch, Channels, Claim, Message, Presence
from overlay.cluster.redis import QUEUE_FRAMES_MAX, Connection
from overlay.cluster.succession import Overheard, SavedBackend, SavedProcess
from overlay.config import Config
from overlay.config.errors import fail
from overlay.config.model import RedisConfig
from overlay.config.redis import tls_context
from overlay.observe.log import log_info, log_warning
from overlay.transports.base import BATCH_DATAGRAMS_MAX
from overlay.util.handover import GATEWAYS, Handover, Handovers
from overlay.util.nursery import open_plain_nursery

# The most gateways and standbys, counted together, that a backend keeps track of.
PROCESSES_MAX = 1024
# A gateway or a standby that has been silent for this long is forgotten.
GONE_S = 2.0
# How long a closing backend may take to publish its last frames.
FINISH_S = 0.25
# Before a take-over, how long the new process may need to reach Redis, and how long either process
# waits for the slowest of the servers.
REACH_S = 5.0
CONFIRM_S = 0.25
_GAUGES = ("redis_servers_up", "gateways_up", "standbys_up")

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
    # The highest number among its batches, and among those that went to the process before this.
    batch: int = 0
    inherited_batch: int = 0


class Backend:
    """An `Endpoint` for the node, and the `Owner` of a connection to each Redis server."""

    beacon_interval_s = CLAIM_INTERVAL_S

    def __init__(self, config: Config, redis: RedisConfig, handovers: Handovers) -> None:
        self._source, self._handovers = config.source, handovers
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
        self._lease.may_claim = False
        self._answering = self._closed = False
        # These are for a process that is about to take over: whose frames it overhears, and those.
        self._predecessor: Claim | None = None
        self._overheard: Overheard | None = None
        self._inherited: SavedBackend | None = None
        self._round_trips = [0] * servers
        self.counters["redis_servers_up"] = 0
        self._changed = trio.lowlevel.ParkingLot()
        self._processes: dict[bytes, _Process] = {}
        self._arrived: deque[tuple[bytes, Address]] = deque(maxlen=QUEUE_FRAMES_MAX)
        self._reader = trio.lowlevel.ParkingLot()
        handovers.on_take_over(GATEWAYS, self._save)

    async def overhear(self) -> None:
        """Prepare to take over from the holder on this machine. Raises ConfigError."""
        self._overheard = Overheard()
        with trio.move_on_after(REACH_S) as reaching:
            while 2 * sum(each.up for each in self.connections) < len(self.connections):
                await self._changed.park()
        if reaching.cancelled_caught:
            fail(self._source, "this process cannot reach Redis. Check [redis], and the log above.")
        with trio.move_on_after(CONFIRM_S):
            while self._predecessor is None:
                await self._changed.park()
        await self._confirm()

    def read_handover(self) -> None:
        """Call this before the commit point. Raises ConfigError."""
        if (handover := self._handovers.inherited(GATEWAYS)) is None:
            fail(self._source, "the running node has no [redis]. Adding it needs a restart.")
        try:
            self._inherited = succession.decode(handover.state)
        except ValueError as error:
            fail(
                self._source, f"what the running node says of its gateways is unreadable: {error}."
            )
        theirs = {each.server for each in self._inherited.processes}
        ours = {str(each.address) for each in self.connections}
        # A server that only has another name passes, since we have heard the holder on it.
        if theirs and theirs.isdisjoint(ours) and self._predecessor is None:
            fail(self._source, "the running node uses another Redis. Moving it needs a restart.")

    def succeed(self) -> None:
        """Go on as the holder from which we have taken over. Call this at the commit point."""
        saved, overheard, self._overheard = self._inherited, self._overheard, None
        assert saved and overheard
        self.id = saved.id
        self.subscriptions = (*self.subscriptions, self._channels.frames_for(saved.id))
        self._lease.inherit(saved.id, saved.term)
        self._update_state()
        self._beacon_now()
        servers = {str(each.address): index for index, each in enumerate(self.connections)}
        for each in saved.processes:
            if process := self._track(each.id):
                process.gateway, process.server = each.gateway, servers.get(each.server, 0)
                process.batch = process.inherited_batch = each.batch
        for sender, (host, route, frame) in saved.unread:
            self._arrived.append((frame, (host, sender, route)))
        for server, batch in overheard:
            self.hear(server, batch)
        self._reader.unpark()

    async def wait_for_lease(self) -> None:
        self._lease.may_claim = True
        log_info(self.name, "lease_awaited", servers=len(self.connections))
        await self.taken.wait()

    @asynccontextmanager
    async def pausing(self, pause_s: float) -> AsyncIterator[None]:
        """Keep the lease through a block in which this process may stand still for `pause_s`."""
        self._lease.expect_pause(round(pause_s * 1000))
        try:
            await self._confirm()
            yield
        finally:
            self._lease.expect_pause(0)
            self._beacon_now()

    def count_in(self, counters: Counter[str]) -> None:
        """Count in the node's counters from now on.

        They exist only once the lease has been taken.
        """
        for gauge in _GAUGES:  # a take-over has passed on the old process's
            counters.pop(gauge, None)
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
        self._closed = True
        release = self._lease.release() if self._handovers.in_charge else None
        for connection in self.connections:
            connection.finish(*((self._channels.claims, release) if release else self.beacon()))

    def beacon(self) -> tuple[bytes, Message]:
        message, channels = self._lease.beacon(), self._channels
        if self._overheard or not self._handovers.in_charge:
            return channels.unheard, Presence(self.id, 0)  # the other process speaks for the node
        return channels.claims if isinstance(message, Claim) else channels.presence, message

    def hear(self, server: int, message: Message) -> None:
        if isinstance(message, Claim):
            self._processes.pop(message.sender, None)  # the sender is no longer a standby
            self._lease.hear(message)
            if self._overheard:
                self._follow(message)
            elif not message.lease_ms:
                self._beacon_now()  # a released lease is ours after one round trip
            self._update_state()
        elif (process := self._track(message.sender)) is None:
            self.counters["redis_processes_refused"] += 1
        elif isinstance(message, Batch):
            self._hear_batch(process, server, message)
        else:
            self._hear_presence(process, message)

    def round_trip(self, server: int) -> None:
        self._lease.round_trip(server)
        self._round_trips[server] += 1
        self._changed.unpark_all()
        self._update_state()

    def disconnected(self, server: int) -> None:
        self._lease.disconnected(server)
        self._update_state()

    def _beacon_now(self) -> None:
        for connection in self.connections:
            connection.beacon_now()

    async def _confirm(self) -> None:
        """Wait until each server that is up has our present beacon and subscriptions."""
        with trio.move_on_after(CONFIRM_S):
            for _ in range(2):  # the first round trip may have begun before this call
                before = list(self._round_trips)
                self._beacon_now()
                for server, connection in enumerate(self.connections):
                    while connection.up and self._round_trips[server] == before[server]:
                        await self._changed.park()

    def _follow(self, claim: Claim) -> None:
        if self._predecessor is None:
            self._predecessor = claim
            self.subscriptions = (*self.subscriptions, self._channels.frames_for(claim.sender))
            self._changed.unpark_all()

    def _save(self) -> Handover:
        processes = [
            SavedProcess(key, each.gateway, str(self.connections[each.server].address), each.batch)
            for key, each in self._processes.items()
        ]
        unread = [(sender, (host, route, frame)) for frame, (host, sender, route) in self._arrived]
        saved = SavedBackend(succession.VERSION, self.id, self._lease.term, processes, unread)
        return Handover(succession.encode(saved))

    def _hear_batch(self, process: _Process, server: int, batch: Batch) -> None:
        if self._overheard:
            self._overheard.add(server, batch)
        elif not 0 < batch.number <= process.inherited_batch:
            process.server, process.batch = server, max(process.batch, batch.number)
            self._queue_batch(batch)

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
                self._beacon_now()  # the gateways serve nobody until they hear our claim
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
async def open_backend(
    config: Config, redis: RedisConfig, handovers: Handovers
) -> AsyncIterator[Backend]:
    """Connect to Redis. If the lease is lost, the block is cancelled and LeaseLost is raised."""
    backend = Backend(config, redis, handovers)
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
            yield backend
        finally:
            connected.deadline = trio.current_time() + FINISH_S
            backend.close()
        nursery.cancel_scope.cancel()
