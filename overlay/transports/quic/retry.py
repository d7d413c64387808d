"""Limits the rate of QUIC handshakes. One costs milliseconds, and refusing it costs far less."""

import ipaddress
import os
from collections import Counter
from collections.abc import Callable

from aioquic.quic.packet import QuicHeader, encode_quic_retry
from aioquic.quic.retry import QuicRetryTokenHandler

from overlay.transports.quic.connection import ID_BYTES, VERSION
from overlay.util.token_bucket import SECOND, TokenBucket

# Each limit is a rate per second and a burst. A client proves its address by returning a Retry
# token. An unproven address may be forged, so it is charged neither to its host nor to the limit
# for proven addresses.
UNPROVEN = (10, 10)
PROVEN = (40, 20)
PROVEN_PER_HOST = (10, 10)
HOST_BUCKETS = 1024


class HandshakeLimiter:
    """Admits a few handshakes directly, and under load answers with a QUIC Retry packet."""

    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._tokens = QuicRetryTokenHandler()
        self._unproven = TokenBucket(*UNPROVEN)
        self._proven = TokenBucket(*PROVEN)
        self._hosts = [TokenBucket(*PROVEN_PER_HOST) for _ in range(HOST_BUCKETS)]
        self._salt = os.urandom(16)

    def admit(
        self, now: float, header: QuicHeader, host: str, reply: Callable[[bytes], None]
    ) -> bytes | None:
        """Return the client's original destination connection id, or None to refuse it."""
        now_us = int(now * SECOND)
        if not header.token:
            if self._unproven.allows(now_us):
                return header.destination_cid
            self._counters["quic_retries"] += 1
            reply(self._retry(now, header, host))
            return None
        try:
            original = self._tokens.validate_token(
                address=(host, 0),
                destination_cid=header.destination_cid,
                token=header.token,
                now=now,
            )
        except ValueError:
            self._counters["quic_packets_dropped"] += 1
            return None
        if self._bucket_of(host).allows(now_us) and self._proven.allows(now_us):
            return original
        self._counters["quic_handshakes_refused"] += 1
        return None

    def _retry(self, now: float, header: QuicHeader, host: str) -> bytes:
        fresh = os.urandom(ID_BYTES)
        token = self._tokens.create_token(
            address=(host, 0),
            original_destination_connection_id=header.destination_cid,
            retry_source_connection_id=fresh,
            now=now,
        )
        return encode_quic_retry(VERSION, fresh, header.source_cid, header.destination_cid, token)

    def _bucket_of(self, host: str) -> TokenBucket:
        ip = ipaddress.ip_address(host)
        # An IPv6 subscriber has a whole /64, so that counts as one host.
        is_ipv6 = isinstance(ip, ipaddress.IPv6Address) and ip.ipv4_mapped is None
        key = ip.packed[:8] if is_ipv6 else ip.packed
        return self._hosts[hash(self._salt + key) % HOST_BUCKETS]
