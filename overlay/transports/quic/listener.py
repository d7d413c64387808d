"""The wayside's end of the `quic` transport.

The source address that the core sees is the socket address with the connection's key appended. A
train that reconnects thus looks like one whose NAT has rebound, and the core validates its new
address in the same way.
"""

import datetime
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import Any, cast

from aioquic.quic.configuration import SMALLEST_MAX_DATAGRAM_SIZE, QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import (
    QuicHeader,
    QuicPacketType,
    QuicProtocolVersion,
    encode_quic_version_negotiation,
)
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from overlay.transports.base import Endpoint
from overlay.transports.quic.connection import VERSION, Connection, configure
from overlay.transports.quic.endpoint import Frames, QuicEndpoint
from overlay.transports.quic.retry import HandshakeLimiter

CONNECTIONS_MAX = 4096
# The most connections that no member of the fleet is known to use. At the rates that
# `HandshakeLimiter` allows, each lasts at least 4 s before it can be evicted.
NEWCOMERS_MAX = 256


def _throwaway_configuration() -> QuicConfiguration:
    """Make a self-signed certificate. TLS needs one, but the overlay's handshake authenticates."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "railoverlay")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime.datetime(1970, 1, 1),
        not_valid_after=datetime.datetime(9999, 12, 31),
    ).sign(key, hashes.SHA256())
    return configure(is_client=False, certificate=certificate, private_key=key)


class QuicListener(QuicEndpoint):
    """Accepts connections. `joined` returns the addresses of the members that use this listener."""

    def __init__(
        self, udp: Endpoint, counters: Counter[str], joined: Callable[[], Iterable[Hashable]]
    ) -> None:
        super().__init__(udp, counters)
        self._joined = joined
        self._configuration = _throwaway_configuration()
        self._limiter = HandshakeLimiter(counters)
        self._newcomers: dict[bytes, Connection] = {}  # the oldest first

    def write(self, datagram: bytes, address: Hashable) -> None:
        parts = cast(tuple[Any, ...], address)
        if (connection := self._connections.get(parts[-1])) is None:
            self._counters["quic_frames_dropped"] += 1
            return
        now = self._now()
        connection.send(now, datagram, parts[:-1])
        self._reschedule(now, connection)

    def reopen(self) -> None:
        self._udp.reopen()

    def _receive(self, now: float, header: QuicHeader, datagram: bytes, source: Hashable) -> Frames:
        parts = cast(tuple[Any, ...], source)
        connection = self._routes.get(header.destination_cid)
        connection = connection or self._accept(now, header, len(datagram), parts)
        if connection is None:
            return []
        shaking_hands = not connection.established
        frames = connection.receive(now, datagram)
        if shaking_hands or connection.ended:
            connection.transmit(now)
        self._reschedule(now, connection)
        return [(frame, (*parts, connection.key)) for frame in frames or ()]

    def _accept(
        self, now: float, header: QuicHeader, size: int, source: tuple[Any, ...]
    ) -> Connection | None:
        def reply(packet: bytes) -> None:
            self._udp.write(packet, source)

        padded = size >= SMALLEST_MAX_DATAGRAM_SIZE
        if padded and header.version not in (None, QuicProtocolVersion.NEGOTIATION, VERSION):
            reply(
                encode_quic_version_negotiation(
                    header.destination_cid, header.source_cid, [VERSION]
                )
            )
            return None
        if not padded or header.packet_type != QuicPacketType.INITIAL:
            self._counters["quic_packets_dropped"] += 1
            return None
        original = self._limiter.admit(now, header, source[0], reply)
        if original is None or not self._make_room():
            return None
        quic = QuicConnection(
            configuration=self._configuration,
            original_destination_connection_id=original,
            retry_source_connection_id=header.destination_cid if header.token else None,
        )
        connection = self._add(now, quic, source)
        connection.add_id(header.destination_cid)
        self._newcomers[connection.key] = connection
        return connection

    def _make_room(self) -> bool:
        """Return whether a new connection fits. It may evict one that no member uses."""
        if len(self._newcomers) < NEWCOMERS_MAX and len(self._connections) < CONNECTIONS_MAX:
            return True
        for address in self._joined():
            self._newcomers.pop(cast(tuple[Any, ...], address)[-1], None)
        if len(self._newcomers) < NEWCOMERS_MAX and len(self._connections) < CONNECTIONS_MAX:
            return True
        if not self._newcomers:
            self._counters["quic_handshakes_refused"] += 1
            return False
        self._counters["quic_evictions"] += 1
        self._forget(next(iter(self._newcomers.values())))
        return True

    def _forget(self, connection: Connection) -> None:
        super()._forget(connection)
        self._newcomers.pop(connection.key, None)
