"""Updates a connection's packet keys before they wear out (RFC 9001, section 6)."""

from collections import Counter
from copy import copy

from aioquic.quic.connection import QuicConnection
from aioquic.quic.crypto import CryptoContext, CryptoError  # type: ignore[attr-defined]
from aioquic.tls import Epoch

# AES-GCM may seal 2**23 packets with one key. We update at an eighth of that, and give up the
# connection at half of it if the peer has not let us.
UPDATE_AFTER_PACKETS = 1 << 20
KEY_PACKETS_MAX = 1 << 22
# ChaCha20-Poly1305 has the lowest limit on packets that fail authentication: 2**36 in a connection.
FORGED_PACKETS_MAX = 1 << 32


class KeyUpdates:
    """Starts the updates of an established connection, and keeps its previous key for reading.

    aioquic forgets that key at once, and so would lose all that the peer has in flight.
    """

    def __init__(self, quic: QuicConnection, counters: Counter[str]) -> None:
        self._quic = quic
        self._counters = counters
        self._pair = quic._cryptos[Epoch.ONE_RTT]
        self._space = quic._spaces[Epoch.ONE_RTT]
        self._current = copy(self._pair.recv)
        self._previous: CryptoContext | None = None
        # The number of the first packet that we sent with the current key.
        self._first_packet = 0
        self._received = self._forged = 0
        self._decrypt = self._pair.decrypt_packet
        self._pair.decrypt_packet = self._decrypt_with_either_key  # type: ignore[method-assign]

    @property
    def exhausted(self) -> bool:
        return self._sent >= KEY_PACKETS_MAX or self._forged >= FORGED_PACKETS_MAX

    @property
    def _sent(self) -> int:
        return self._quic._packet_number - self._first_packet

    def update_if_due(self) -> None:
        """Call this after each transmission. The next packet then has the new key."""
        self._follow_update()
        # The peer's packets count too, since a node of 0.1.0 follows an update but starts none.
        due = max(self._sent, self._received) >= UPDATE_AFTER_PACKETS
        # The peer must be known to have the current key, or it would fall two keys behind.
        if due and self._space.largest_acked_packet >= self._first_packet:
            self._quic.request_key_update()

    def _follow_update(self) -> None:
        if self._pair.recv.key_phase != self._current.key_phase:
            self._previous, self._current = self._current, copy(self._pair.recv)
            self._first_packet, self._received = self._quic._packet_number, 0
            self._counters["quic_key_updates"] += 1

    def _decrypt_with_either_key(
        self, packet: bytes, encrypted_offset: int, expected_packet_number: int
    ) -> tuple[bytes, bytes, int]:
        try:
            opened = self._decrypt(packet, encrypted_offset, expected_packet_number)
        except CryptoError:
            self._forged += 1
            if self._previous is None:
                raise
            late = self._previous.decrypt_packet(packet, encrypted_offset, expected_packet_number)
            self._forged -= 1
            return late[:3]
        self._follow_update()
        self._received += 1
        return opened
