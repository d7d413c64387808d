"""One QUIC connection, adapted so that a frame is either sent at once or dropped.

Every use of aioquic's private names is in this file or in `keys.py`. They are the reason that its
version is pinned.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import Any

from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.congestion.base import QuicCongestionControl, register_congestion_control
from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import QuicProtocolVersion
from aioquic.quic.packet_builder import QuicSentPacket

from overlay.transports.quic.keys import KeyUpdates

ALPN = "railoverlay/1"
VERSION = QuicProtocolVersion.VERSION_1
ID_BYTES = 8
# The idle timeout is three times the longest heartbeat interval.
IDLE_S = 30.0
# QUIC's own timers run only for this long after the last frame sent or packet received. Otherwise
# its probes would keep sending on a backup path that the core has stopped using.
LINGER_S = 0.5
WINDOW_BYTES = 1 << 20
# aioquic keeps every sent packet until it is acknowledged. That includes packets with only an ACK,
# which the congestion window does not limit, so we end a connection that has this many.
UNACKNOWLEDGED_PACKETS_MAX = 4096
# More frames than this fit into one packet only if they are too short to be valid.
FRAMES_PER_PACKET_MAX = 64
# aioquic is always given this constant as the peer's address. The core validates addresses and
# follows NAT rebinding, as it does over UDP. If aioquic saw the peer move, it would do the same
# again, and would queue frames meanwhile.
_PEER = ("0.0.0.0", 0)

# Without a handler, Python prints aioquic's warnings about what strangers send.
logging.getLogger("quic").addHandler(logging.NullHandler())


class _FixedWindow(QuicCongestionControl):
    """A congestion window that never changes, since the core does its own congestion control.

    A second controller would shrink its window with each burst of radio loss and block heartbeats.
    After a blackout it would stay closed until its next probe, which by then has backed off.
    """

    def __init__(self, *, max_datagram_size: int) -> None:
        self.congestion_window = WINDOW_BYTES

    def on_packet_sent(self, *, packet: QuicSentPacket) -> None:
        self.bytes_in_flight += packet.sent_bytes

    def on_packet_acked(self, *, now: float, packet: QuicSentPacket) -> None:
        self.bytes_in_flight -= packet.sent_bytes

    def on_packets_expired(self, *, packets: Iterable[QuicSentPacket]) -> None:
        self.bytes_in_flight -= sum(packet.sent_bytes for packet in packets)

    def on_packets_lost(self, *, now: float, packets: Iterable[QuicSentPacket]) -> None:
        self.on_packets_expired(packets=packets)

    def on_persistent_congestion(self) -> None:
        pass

    def on_rtt_measurement(self, *, now: float, rtt: float) -> None:
        pass


register_congestion_control(ALPN, _FixedWindow)


def configure(**role: Any) -> QuicConfiguration:
    return QuicConfiguration(
        alpn_protocols=[ALPN],
        congestion_control_algorithm=ALPN,
        connection_id_length=ID_BYTES,
        idle_timeout=IDLE_S,
        max_datagram_frame_size=1200,
        # We use no streams, so the peer may send no stream data for us to buffer.
        max_data=0,
        max_stream_data=0,
        migrate_to_preferred_address=False,
        supported_versions=[VERSION],
        **role,
    )


class Connection:
    """Wraps an aioquic connection, and keeps its connection ids, `ids`, registered in `routes`."""

    def __init__(
        self,
        quic: QuicConnection,
        address: Hashable,
        now: float,
        write: Callable[[bytes, Hashable], None],
        routes: dict[bytes, Connection],
        counters: Counter[str],
    ) -> None:
        self._quic = quic
        self._write = write
        self._routes = routes
        self._counters = counters
        self._busy_s = now
        self._failed = False
        self._keys: KeyUpdates | None = None
        self.key = quic.host_cid
        self.ids: set[bytes] = set()
        # QUIC's own packets, such as ACKs, go to the address to which the core last sent a frame.
        self.address = address
        self.started_s = self.heard_s = now
        self.established = False
        # Turn aioquic's pacer off, since it would delay frames.
        quic._loss._pacer.next_send_time = lambda now: None  # type: ignore[method-assign,assignment,return-value]
        self.add_id(self.key)
        if quic.configuration.is_client:
            quic.connect(_PEER, now)

    @property
    def ended(self) -> bool:
        exhausted = self._keys is not None and self._keys.exhausted
        return self._failed or exhausted or self._quic.is_closing()

    def add_id(self, connection_id: bytes) -> None:
        self.ids.add(connection_id)
        self._routes[connection_id] = self

    def is_busy(self, now: float) -> bool:
        return now < self._busy_s + LINGER_S

    def rest(self) -> None:
        """Stop QUIC's own timers until the next frame is sent or packet is received."""
        self._busy_s = -math.inf

    def receive(self, now: float, datagram: bytes) -> list[bytes] | None:
        """The frames inside, or None if the datagram is not a fresh packet of this connection."""
        # aioquic extends its idle timeout only for a packet that it could decrypt, so a change of
        # that timeout shows that the packet was authentic.
        before = self._quic._close_at
        try:
            self._quic.receive_datagram(datagram, _PEER, now)
        except Exception:  # a fault in its parsers must not let a stranger stop the node
            self._counters["quic_errors"] += 1
        frames = self._take_events()
        if not frames and self._quic._close_at == before:
            return None
        self.heard_s = self._busy_s = now
        return frames[:FRAMES_PER_PACKET_MAX]

    def send(self, now: float, frame: bytes, address: Hashable) -> None:
        self.address, self._busy_s = address, now
        capacity = self._quic.get_datagram_frame_capacity()
        if capacity is None or len(frame) > capacity:
            self._counters["quic_frames_dropped"] += 1
            return
        self._quic.send_datagram_frame(frame)
        self.transmit(now)
        # Drop what could not be sent, because aioquic's queue has no bound and no expiry.
        if waiting := self._quic._datagrams_pending:
            self._counters["quic_frames_dropped"] += len(waiting)
            waiting.clear()

    def transmit(self, now: float) -> None:
        try:
            packets = self._quic.datagrams_to_send(now)
        except Exception:  # as in `receive`
            self._counters["quic_errors"] += 1
            self._failed = True
            return
        self._take_events()
        for packet, _ in packets:
            self._write(packet, self.address)
        if self._keys:
            self._keys.update_if_due()
        remembered = sum(len(space.sent_packets) for space in self._quic._loss.spaces)
        if remembered > UNACKNOWLEDGED_PACKETS_MAX:
            self._counters["quic_evictions"] += 1
            self._failed = True

    def deadline_s(self, now: float) -> float:
        idle_s = self.heard_s + IDLE_S
        timer_s = self._quic.get_timer() if self.is_busy(now) else None
        return idle_s if timer_s is None else min(timer_s, idle_s)

    def handle_timer(self, now: float) -> None:
        if now >= self.heard_s + IDLE_S:
            self._failed = True
        elif now >= self.deadline_s(now):
            self._quic.handle_timer(now)
            self.transmit(now)

    def close(self, now: float) -> None:
        """Tell the peer that the connection is closed, unless that would send on an idle link."""
        if self.established and self.is_busy(now):
            self._quic.close()
            self.transmit(now)

    def _take_events(self) -> list[bytes]:
        frames = []
        while event := self._quic.next_event():
            if isinstance(event, events.DatagramFrameReceived):
                frames.append(event.data)
            elif isinstance(event, events.HandshakeCompleted):
                self.established = True
                self._keys = KeyUpdates(self._quic, self._counters)
            elif isinstance(event, events.ConnectionIdIssued):
                self.add_id(event.connection_id)
            elif isinstance(event, events.ConnectionIdRetired):
                self.ids.discard(event.connection_id)
                self._routes.pop(event.connection_id, None)
        return frames
