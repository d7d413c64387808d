"""A train's end of the `quic` transport. It opens a connection only when the core sends a frame."""

import math
import ssl
from collections import Counter, deque
from collections.abc import Hashable

from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import QuicHeader

from overlay.transports.base import Endpoint
from overlay.transports.quic.connection import IDLE_S, Connection, configure
from overlay.transports.quic.endpoint import Frames, QuicEndpoint

# QUIC's own retransmissions back off without limit, so we start a new handshake this often.
ATTEMPT_INTERVAL_S = 0.25
# Up to this many earlier attempts stay open, since a slow link may still answer one of them.
ATTEMPTS_MAX = 16
# If a frame gets no answer for between these times, a second connection is tried beside the first.
REPLY_TIMEOUT_S_MIN = 0.25
REPLY_TIMEOUT_S_MAX = 2.0
# A connection that has been silent for this long is dropped, well before the listener drops it.
SILENCE_S_MAX = IDLE_S * 2 / 3
# The core joins in two round trips once it has a connection. This allows for retries as well.
JOIN_ROUND_TRIPS = 4
# Frames wait for a handshake to finish, but only this many and only for this long.
HELD_FRAMES_MAX = 4
HELD_S_MAX = 1.0


class QuicPath(QuicEndpoint):
    def __init__(self, udp: Endpoint, counters: Counter[str]) -> None:
        super().__init__(udp, counters)
        # The TLS certificate is not checked, because the overlay's own handshake authenticates the
        # peer.
        self._configuration = configure(is_client=True, verify_mode=ssl.CERT_NONE)
        self._current: Connection | None = None
        self._attempts: list[Connection] = []
        self._held: deque[tuple[float, bytes]] = deque(maxlen=HELD_FRAMES_MAX)
        self._reply_timeout_s = REPLY_TIMEOUT_S_MIN
        # The time at which a second connection is tried, unless the current one answers first.
        self._reply_deadline_s = math.inf
        self._next_attempt_s = -math.inf
        # The time by which the path should be up on the current connection.
        self._joined_by_s = -math.inf

    def write(self, datagram: bytes, address: Hashable) -> None:
        now = self._now()
        if self._current and now >= self._current.heard_s + SILENCE_S_MAX:
            self._forget(self._current)
        if current := self._current:
            self._reply_deadline_s = min(self._reply_deadline_s, now + self._reply_timeout_s)
            current.send(now, datagram, address)
            self._reschedule(now, current)
        if self._current is None or now >= self._reply_deadline_s:
            if self._current is None and len(self._held) == HELD_FRAMES_MAX:
                self._counters["quic_frames_dropped"] += 1
            self._held.append((now, datagram))
            if now >= self._next_attempt_s:
                self._attempt(now)

    def reopen(self) -> None:
        # Attempts go on, since the old port still receives their replies. Keep a silent connection,
        # since it may work again after the blackout. Drop one that still answers if the path has
        # had time to join over it, and has stayed down in spite of that.
        if self._current and self._joined_by_s <= self._now() < self._reply_deadline_s:
            self._forget(self._current)
        self._udp.reopen()

    def _attempt(self, now: float) -> None:
        if len(self._attempts) >= ATTEMPTS_MAX:
            self._forget(min(self._attempts, key=lambda attempt: attempt.heard_s))
        self._next_attempt_s = now + ATTEMPT_INTERVAL_S
        attempt = self._add(now, QuicConnection(configuration=self._configuration), None)
        self._attempts.append(attempt)
        attempt.transmit(now)
        if len(self._attempts) > 1:
            # The link may be a stalled modem, which keeps all that it is given. The next attempt
            # comes soon enough, so this one is not repeated while it has no answer.
            attempt.rest()
        self._reschedule(now, attempt)

    def _receive(self, now: float, header: QuicHeader, datagram: bytes, source: Hashable) -> Frames:
        connection = self._routes.get(header.destination_cid)
        if connection is None:
            self._counters["quic_packets_dropped"] += 1
            return []
        frames = connection.receive(now, datagram)
        if connection is self._current:
            if frames is not None and not connection.ended:
                self._reply_deadline_s = math.inf
                self._drop_attempts()
                self._held.clear()
        else:
            if frames is not None:
                # Of the peer's addresses, use the one that has answered.
                connection.address = source
            if connection.established and not connection.ended:
                self._adopt(now, connection)
            connection.transmit(now)
        self._reschedule(now, connection)
        return [(frame, source) for frame in frames or ()]

    def _adopt(self, now: float, connection: Connection) -> None:
        """Make a newly established connection the current one, and send the held frames on it."""
        self._attempts.remove(connection)
        self._drop_attempts()
        if self._current:
            self._forget(self._current)
        self._current = connection
        took_s = now - connection.started_s
        self._joined_by_s = now + JOIN_ROUND_TRIPS * took_s
        self._reply_timeout_s = min(max(1.5 * took_s, REPLY_TIMEOUT_S_MIN), REPLY_TIMEOUT_S_MAX)
        self._reply_deadline_s = now + self._reply_timeout_s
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
