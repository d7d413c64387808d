"""What both ends of the `quic` transport share: connections by id, and their timers."""

import heapq
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable

import trio
from aioquic.buffer import Buffer
from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import QuicHeader, pull_quic_header

from overlay.transports.base import BATCH_DATAGRAMS_MAX, Endpoint
from overlay.transports.quic.connection import ID_BYTES, Connection

# The driver stops reading when it gets a short batch. About half of the packets hold no frame, so
# the socket is read up to this many times to fill one.
READS_MAX = 4
# A timer that has been replaced stays in the heap until it is due. To bound the heap, no timer is
# set further ahead than this.
TIMER_S_MAX = 1.0

Frames = list[tuple[bytes, Hashable]]


class QuicEndpoint(ABC):
    def __init__(self, udp: Endpoint, counters: Counter[str]) -> None:
        self._udp = udp
        self._counters = counters
        self._now = trio.lowlevel.current_clock().current_time
        self._connections: dict[bytes, Connection] = {}
        self._routes: dict[bytes, Connection] = {}
        self._timers: list[tuple[float, bytes]] = []
        self._due_s: dict[bytes, float] = {}
        self._sleep = trio.CancelScope()

    @abstractmethod
    def _receive(self, now: float, header: QuicHeader, datagram: bytes, source: Hashable) -> Frames:
        """Handle one datagram from the socket, and return the frames in it."""

    async def watch(self, readable: Callable[[], object]) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._udp.watch, readable)
            while True:
                wake_s = self._timers[0][0] if self._timers else math.inf
                with trio.CancelScope(deadline=wake_s) as self._sleep:
                    await trio.sleep_forever()
                self._handle_timers(self._now())

    def read(self) -> Frames:
        frames: Frames = []
        for _ in range(READS_MAX):
            batch = self._udp.read()
            for datagram, source in batch:
                try:
                    header = pull_quic_header(Buffer(data=datagram), host_cid_length=ID_BYTES)
                except ValueError:
                    self._counters["quic_packets_dropped"] += 1
                else:
                    frames += self._receive(self._now(), header, datagram, source)
            if len(batch) < BATCH_DATAGRAMS_MAX or len(frames) >= BATCH_DATAGRAMS_MAX:
                break
        return frames

    def close(self) -> None:
        for connection in list(self._connections.values()):
            connection.close(self._now())
            self._forget(connection)
        self._udp.close()

    def _add(self, now: float, quic: QuicConnection, address: Hashable) -> Connection:
        connection = Connection(quic, address, now, self._udp.write, self._routes, self._counters)
        self._connections[connection.key] = connection
        self._counters["quic_handshakes"] += 1
        return connection

    def _forget(self, connection: Connection) -> None:
        self._connections.pop(connection.key, None)
        self._due_s.pop(connection.key, None)
        for connection_id in connection.ids:
            self._routes.pop(connection_id, None)

    def _reschedule(self, now: float, connection: Connection) -> None:
        """Forget the connection if it has ended, or else set its timer.

        Call this after each use of it.
        """
        if connection.ended:
            self._forget(connection)
            return
        # The timer is always in the future, so that one which aioquic leaves overdue cannot cause a
        # busy loop.
        due_s = min(max(connection.deadline_s(now), now + 1e-3), now + TIMER_S_MAX)
        if due_s < self._due_s.get(connection.key, math.inf):
            self._due_s[connection.key] = due_s
            heapq.heappush(self._timers, (due_s, connection.key))
            self._sleep.deadline = min(self._sleep.deadline, due_s)

    def _handle_timers(self, now: float) -> None:
        while self._timers and self._timers[0][0] <= now:
            due_s, key = heapq.heappop(self._timers)
            if self._due_s.get(key) == due_s:
                del self._due_s[key]
                connection = self._connections[key]
                connection.handle_timer(now)
                self._reschedule(now, connection)
