"""Decides which Discovers are worth a handshake's arithmetic, in constant time and memory.

Under load a sender must first return a cookie, which shows that it receives at its address. Only
then is it fair to limit that address, since until then anyone could have borrowed it.
"""

import hmac
from collections import defaultdict

from overlay.core.context import Context, Place
from overlay.core.units import LONG_AGO, MS, SECOND
from overlay.core.wire import frames as wire
from overlay.util.token_bucket import TokenBucket

COOKIE_EPOCH_US = 120 * SECOND
# Each as (per second, burst). A handshake takes about half a millisecond, so the first two
# together leave over half of a core to the trains that are joined.
WITHOUT_COOKIE = 100, 100
WITH_COOKIE = 700, 200
PER_ADDRESS = 5, 10
# Only failures count against a host: a whole fleet may sit behind one carrier's NAT.
FAILURES_PER_HOST = 50, 100
# While a socket's backlog has lasted this long, a node is overloaded and takes no new train.
BACKLOG_US = 50 * MS
# One that lasts though handshakes have stopped shows that the joined trains fill the core. Then
# the gate stays shut for a while, and after that lets trains in slowly, so as not to overshoot.
FULL_BACKLOG_US = 300 * MS
STILL_FULL_BACKLOG_US = 75 * MS
FULL_SHUT_US = SECOND
FULL_SLOW_US = 4 * SECOND
# So few peers overload no node: its application or its host is at fault, and refusing is no cure.
CROWD_PEERS = 64
# Only the arithmetic tells a renewal from a newcomer, so an overloaded node still does a little.
SLOW = 25, 5
BUCKET_BYTES = 2
BUCKETS = 4096


class Gate:
    def __init__(self, context: Context) -> None:
        self._secret = context.random_bytes(32)
        self._without_cookie = TokenBucket(*WITHOUT_COOKIE)
        self._with_cookie = TokenBucket(*WITH_COOKIE)
        self._slow = TokenBucket(*SLOW)
        self._overloaded_until_us = self._slow_until_us = LONG_AGO
        self.addresses: defaultdict[int, TokenBucket] = defaultdict(
            lambda: TokenBucket(*PER_ADDRESS)
        )
        self.hosts: defaultdict[int, TokenBucket] = defaultdict(
            lambda: TokenBucket(*FAILURES_PER_HOST)
        )

    def cookie(self, now: int, place: Place) -> bytes:
        return wire.mac(self._secret, repr((now // COOKIE_EPOCH_US, place)).encode())

    def has_cookie(self, now: int, place: Place, discover: bytes) -> bool:
        proof = discover[-wire.MAC_BYTES :]
        return any(proof) and hmac.compare_digest(
            wire.mac(self.cookie(now, place), discover[: -wire.MAC_BYTES]), proof
        )

    def note_backlog(self, now: int, lasted_us: int, peers: int) -> None:
        if lasted_us > BACKLOG_US and peers >= CROWD_PEERS:
            slow = now < self._slow_until_us
            full = lasted_us > (STILL_FULL_BACKLOG_US if slow else FULL_BACKLOG_US)
            shut_us = FULL_SHUT_US if full else BACKLOG_US
            self._overloaded_until_us = max(self._overloaded_until_us, now + shut_us)
            if full:
                self._slow_until_us = now + FULL_SLOW_US

    def is_overloaded(self, now: int) -> bool:
        return now < self._overloaded_until_us

    def is_calm(self, now: int) -> bool:
        return not self._is_slow(now) and self._without_cookie.allows(now)

    def charge(self, now: int, place: Place, *, repeat: bool) -> None:
        """Take a turn for an address that has returned its cookie, or raise Rejected.

        A repeat needs no arithmetic, so it takes no turn from other addresses.
        """
        shared = self._slow if self._is_slow(now) else self._with_cookie
        if not (
            (repeat or shared.would_allow(now))
            and self.hosts[self._host(place)].would_allow(now)
            and self.addresses[self._bucket(place)].allows(now)
            and (repeat or shared.allows(now))
        ):
            raise wire.Rejected("handshakes_limited")

    def blame(self, now: int, place: Place) -> None:
        self.hosts[self._host(place)].allows(now)

    def _is_slow(self, now: int) -> bool:
        return now < self._slow_until_us or self.is_overloaded(now)

    def _host(self, place: Place) -> int:
        address = place[1]
        return self._bucket(address[0] if isinstance(address, tuple) else address)

    def _bucket(self, key: object) -> int:
        """Keyed, so that nobody can choose an address that shares a victim's bucket."""
        return int.from_bytes(wire.mac(self._secret, repr(key).encode())[:BUCKET_BYTES]) % BUCKETS
