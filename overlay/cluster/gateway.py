"""A gateway passes frames between its listeners and Redis. It holds no key and no session."""

import hmac
import os
from collections import Counter, OrderedDict, deque
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from functools import partial
from hashlib import blake2s
from typing import Any, cast

import msgspec
import trio

from overlay.cluster.lease import LeaseFollower
from overlay.cluster.messages import ID_BYTES, Batch, Channels, Claim, Item, Message, Presence
from overlay.cluster.redis import QUEUE_FRAMES_MAX, Connection
from overlay.config import ListenConfig
from overlay.config.errors import fail
from overlay.config.model import GatewayConfig
from overlay.config.redis import tls_context
from overlay.core.wire import frames
from overlay.observe.addresses import address_log
from overlay.observe.log import log_info, log_warning
from overlay.transports.base import BATCH_DATAGRAMS_MAX, Endpoint
from overlay.transports.link_watch import LinkWatch
from overlay.transports.socket_options import Binding
from overlay.transports.udp import UdpListener
from overlay.util.address import explain_bind_error

ROUTE_TAG_BYTES = 8
MEMBERS_MAX = 4096
# A new holder gets each train's latest frame, if that is among so many and no older than this.
RECENT_FRAMES_MAX = 4096
RECENT_S = 1.0

# The frame types that a train may send to a listener, each with its shortest valid length.
_BYTES_MIN = {
    frames.KEY_DISCOVER: frames.KEY_DISCOVER_BYTES_MIN,
    frames.CERTIFICATE_REQUEST: frames.ADDRESSED.size,
    **dict.fromkeys(range(frames.DISCOVER, frames.NODE_GOODBYE + 1), frames.SEALED_BYTES),
}


def is_plausible(frame: bytes) -> bool:
    """Whether a datagram has the type and the length of a frame.

    Only the backend can check more.
    """
    most = frames.DATAGRAM_BYTES_MAX
    return bool(frame) and _BYTES_MIN.get(frame[0], most + 1) <= len(frame) <= most


class Gateway:
    beacon_interval_s = 0.25

    def __init__(self, config: GatewayConfig) -> None:
        self.id = os.urandom(ID_BYTES)
        self.name = config.name
        self.counters: Counter[str] = Counter()
        self.served = False
        self._config = config
        self._channels = channels = Channels(config.wayside)
        self.subscriptions: Sequence[bytes] = (channels.claims, channels.frames_for(self.id))
        tls, servers = tls_context(config.source, config.redis), len(config.redis.addresses)
        self.connections = [Connection(self, each, config.redis, tls) for each in range(servers)]
        self._follower = LeaseFollower(servers)
        self._holder: bytes | None = None
        self._last_holder: bytes | None = None
        self._recent: deque[tuple[float, Item]] = deque(maxlen=RECENT_FRAMES_MAX)
        self._secret = os.urandom(32)
        self._links = LinkWatch()
        self._listeners: list[Endpoint] = []
        # For each QUIC listener, the addresses to which the backend has sent encrypted frames.
        # These are members of the fleet, so the listener must not evict their connections.
        self._members: dict[int, OrderedDict[Hashable, None]] = {}
        self._replies: deque[Item] = deque(maxlen=QUEUE_FRAMES_MAX)
        self._writer = trio.lowlevel.ParkingLot()

    async def open(self, cleanup: ExitStack) -> None:
        """Raises ConfigError if it cannot listen."""
        for listen in self._config.listens:
            self._listeners.append(await self._open_listener(listen, cleanup))

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for index, listener in enumerate(self._listeners):
                nursery.start_soon(listener.watch, partial(self._read, index))
            for connection in self.connections:
                nursery.start_soon(connection.run)
            nursery.start_soon(self._links.run)
            while True:
                if not self._replies:
                    await self._writer.park()
                for _ in range(min(len(self._replies), BATCH_DATAGRAMS_MAX)):
                    self._write(*self._replies.popleft()[1:])
                if self._replies:
                    await trio.lowlevel.checkpoint()

    def beacon(self) -> tuple[bytes, Message]:
        return self._channels.presence, Presence(self.id, self._follower.term, self.name)

    def hear(self, server: int, message: Message) -> None:
        now_s = trio.current_time()
        if isinstance(message, Claim):
            self._follower.hear(now_s, server, message)
            self._update_holder()
        elif isinstance(message, Batch):
            if message.sender != self._follower.holder(now_s):
                self.counters["frames_fenced"] += len(message.items)
                return
            if (excess := len(self._replies) + len(message.items) - QUEUE_FRAMES_MAX) > 0:
                self.counters["redis_receive_overflows"] += excess
            self.counters["redis_frames_received"] += len(message.items)
            self._replies.extend(message.items)
            self._writer.unpark()

    def round_trip(self, server: int) -> None:
        self._update_holder()

    def disconnected(self, server: int) -> None:
        self._follower.disconnected(server)
        self._update_holder()

    async def _open_listener(self, listen: ListenConfig, cleanup: ExitStack) -> Endpoint:
        binding = Binding(listen.interface, dscp=listen.dscp or 0)
        report = address_log(self.name, f"listen.{listen.name}")
        udp = UdpListener(self.counters, binding=binding, links=self._links, report=report)
        cleanup.callback(udp.close)
        try:
            await udp.open(listen.address)
        except OSError as error:
            cause = explain_bind_error(listen.address, error)
            fail(self._config.source, f'[[listen]] "{listen.name}" {cause}')
        if listen.interface and not udp.listening:
            interface = listen.interface
            log_warning(self.name, "interface_awaited", listen=listen.name, interface=interface)
        if listen.transport != "quic":
            return udp
        from overlay.transports.quic.listener import QuicListener  # needs the extra `quic`

        members = self._members[len(self._listeners)] = OrderedDict()
        quic = QuicListener(udp, self.counters, members.keys)
        cleanup.callback(quic.close)
        return quic

    def _update_holder(self) -> None:
        """Log when a backend gains or loses the lease."""
        holder = self._follower.holder(trio.current_time())
        if holder != self._holder:
            self._holder, self.served = holder, holder is not None
            if holder:
                log_info(self.name, "control_server_up", term=self._follower.term)
            else:
                log_warning(self.name, "control_server_down")
        if holder and holder != self._last_holder:
            self._last_holder = holder
            self._introduce_trains(holder)

    def _introduce_trains(self, holder: bytes) -> None:
        """Pass each train's latest frame to a new holder, which answers with a stateless reset.

        The train then shakes hands at once, and not after its next probe, which has backed off.
        Nothing can be delivered twice, since the new holder does not have the frame's keys.
        """
        since_s = trio.current_time() - RECENT_S
        latest = {item[1]: item for heard_s, item in self._recent if heard_s >= since_s}
        send = self.connections[self._follower.server()].send
        for item in latest.values():
            send(self._channels.frames_for(holder), item)

    def _read(self, listener: int) -> None:
        """Pass a listener's frames to the backend, each with the return route for replies."""
        batch = self._listeners[listener].read()
        holder = self._follower.holder(now_s := trio.current_time())
        send = self.connections[self._follower.server()].send
        channel = holder and self._channels.frames_for(holder)
        for frame, source in batch:
            if not is_plausible(frame):
                self.counters["frames_malformed"] += 1
                continue
            origin = msgspec.msgpack.encode((listener, source))
            item = cast(tuple[Any, ...], source)[0], self._tag(origin) + origin, frame
            self._recent.append((now_s, item))
            if channel:
                send(channel, item)
            else:
                self.counters["redis_frames_unserved"] += 1

    def _tag(self, origin: bytes) -> bytes:
        """Authenticate a return route.

        Without this, anyone with access to Redis could make the gateway send to any address.
        """
        return blake2s(origin, key=self._secret, digest_size=ROUTE_TAG_BYTES).digest()

    def _write(self, route: bytes, frame: bytes) -> None:
        """Send a frame from the backend to the train that its return route names."""
        origin = route[ROUTE_TAG_BYTES:]
        if not hmac.compare_digest(route[:ROUTE_TAG_BYTES], self._tag(origin)):
            self.counters["redis_malformed"] += 1
            return
        listener, parts = msgspec.msgpack.decode(origin)
        source = tuple(parts)
        members = self._members.get(listener)
        if members is not None and frame[0] >= frames.DISCOVER:
            members[source] = None
            members.move_to_end(source)
            if len(members) > MEMBERS_MAX:
                members.popitem(last=False)
        self._listeners[listener].write(frame, source)
