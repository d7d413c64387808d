"""Which QUIC handshakes a listener pays for. One costs milliseconds; turning it away, far less."""

import ipaddress
import math
import os
from collections import Counter
from collections.abc import Callable

from aioquic.quic.packet import QuicHeader, encode_quic_retry
from aioquic.quic.retry import QuicRetryTokenHandler

from overlay.transports.quic.connection import ID_BYTES, VERSION

# Each is a rate a second and a burst. An address that is not proven may be forged, so it counts
# against no host, and not against the proven either.
UNPROVEN = (10, 10)
PROVEN = (40, 20)
PROVEN_PER_HOST = (10, 10)
HOST_BUCKETS = 1024


class _Rate:
    def __init__(self, per_second: int, burst: int) -> None:
        self._interval_s = 1 / per_second
        self._burst_s = burst / per_second
        self._empty_s = -math.inf

    def allows(self, now: float) -> bool:
        empty_s = max(self._empty_s, now - self._burst_s) + self._interval_s
        if empty_s > now:
            return False
        self._empty_s = empty_s
        return True


class Gate:
    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._tokens = QuicRetryTokenHandler()
        self._unproven = _Rate(*UNPROVEN)
        self._proven = _Rate(*PROVEN)
        self._hosts = [_Rate(*PROVEN_PER_HOST) for _ in range(HOST_BUCKETS)]
        self._salt = os.urandom(16)

    def admit(
        self, now: float, header: QuicHeader, host: str, reply: Callable[[bytes], None]
    ) -> bytes | None:
        """The connection id that the client first chose, if its Initial may go ahead."""
        if not header.token:
            if self._unproven.allows(now):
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
        if self._rate_of(host).allows(now) and self._proven.allows(now):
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

    def _rate_of(self, host: str) -> _Rate:
        ip = ipaddress.ip_address(host)
        # One subscriber has a whole /64.
        key = ip.packed[:8] if ip.version == 6 and ip.ipv4_mapped is None else ip.packed
        return self._hosts[hash(self._salt + key) % HOST_BUCKETS]
