"""A train's end of the `quic` transport. It connects only because the core writes."""

import math
import ssl
from collections import Counter, deque
from collections.abc import Hashable

from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import QuicHeader

from overlay.transports.base import Endpoint
from overlay.transports.quic.connection import IDLE_S, Connection, configure
from overlay.transports.quic.endpoint import Frames, QuicEndpoint

# QUIC's own retries back off without limit, so a fresh handshake starts this often instead.
ATTEMPT_INTERVAL_S = 0.25
# Earlier ones stay open, since a slow link may yet answer them.
ATTEMPTS_MAX = 16
# How long a connection may leave a frame unanswered before a second is tried beside it.
PATIENCE_S_MIN = 0.25
PATIENCE_S_MAX = 2.0
# Well before the listener forgets it.
TRUST_S = IDLE_S * 2 / 3
HELD_FRAMES_MAX = 4
HELD_S_MAX = 1.0


class QuicPath(QuicEndpoint):
    def __init__(self, udp: Endpoint, counters: Counter[str]) -> None:
        super().__init__(udp, counters)
        # The overlay's own handshake, inside, decides whom we talk to.
        self._configuration = configure(is_client=True, verify_mode=ssl.CERT_NONE)
        self._current: Connection | None = None
        self._attempts: list[Connection] = []
        self._held: deque[tuple[float, bytes]] = deque(maxlen=HELD_FRAMES_MAX)
        self._patience_s = PATIENCE_S_MIN
        self._doubt_s = math.inf
        self._attempt_s = -math.inf

    def write(self, datagram: bytes, address: Hashable) -> None:
        now = self._now()
        if self._current and now >= self._current.heard_s + TRUST_S:
            self._forget(self._current)
        if current := self._current:
            self._doubt_s = min(self._doubt_s, now + self._patience_s)
            current.send(now, datagram, address)
            self._settle(now, current)
        if self._current is None or now >= self._doubt_s:
            if self._current is None and len(self._held) == HELD_FRAMES_MAX:
                self._counters["quic_frames_dropped"] += 1
            self._held.append((now, datagram))
            if now >= self._attempt_s:
                self._attempt(now)

    def reopen(self) -> None:
        self._drop_attempts()  # their answers would go to the old port
        # A silent connection may outlive the blackout. One that answers has not helped.
        if self._current and self._now() < self._doubt_s:
            self._forget(self._current)
        self._udp.reopen()

    def _attempt(self, now: float) -> None:
        if len(self._attempts) >= ATTEMPTS_MAX:
            self._forget(min(self._attempts, key=lambda attempt: attempt.heard_s))
        self._attempt_s = now + ATTEMPT_INTERVAL_S
        attempt = self._add(now, QuicConnection(configuration=self._configuration), None)
        self._attempts.append(attempt)
        attempt.transmit(now)
        self._settle(now, attempt)

    def _receive(self, now: float, header: QuicHeader, datagram: bytes, source: Hashable) -> Frames:
        connection = self._routes.get(header.destination_cid)
        if connection is None:
            self._counters["quic_packets_dropped"] += 1
            return []
        frames = connection.receive(now, datagram)
        if connection is self._current:
            if frames is not None and not connection.ended:
                self._doubt_s = math.inf
                self._drop_attempts()
                self._held.clear()
        else:
            if frames is not None:
                connection.address = source  # of the peer's addresses, this one answers
            if connection.established and not connection.ended:
                self._adopt(now, connection)
            connection.transmit(now)
        self._settle(now, connection)
        return [(frame, source) for frame in frames or ()]

    def _adopt(self, now: float, connection: Connection) -> None:
        self._attempts.remove(connection)
        self._drop_attempts()
        if self._current:
            self._forget(self._current)
        self._current = connection
        took_s = now - connection.started_s
        self._patience_s = min(max(1.5 * took_s, PATIENCE_S_MIN), PATIENCE_S_MAX)
        self._doubt_s = now + self._patience_s
        while self._held:
            written_s, frame = self._held.popleft()
            if now - written_s <= HELD_S_MAX:
                connection.send(now, frame, connection.address)
            else:
                self._counters["quic_frames_dropped"] += 1

    def _drop_attempts(self) -> None:
        while self._attempts:
            self._forget(self._attempts[-1])

    def _forget(self, connection: Connection) -> None:
        super()._forget(connection)
        if connection is self._current:
            self._current = None
        elif connection in self._attempts:
            self._attempts.remove(connection)
