"""The joining end's half of the handshakes with one peer: one at a time, on every path tried."""

from collections.abc import Iterable

from overlay.core.context import Context
from overlay.core.crypto import noise
from overlay.core.crypto.identity import Member
from overlay.core.crypto.session import Session
from overlay.core.handshake import credentials
from overlay.core.path.path import Path
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.core.wire import frames as wire

RETRY_US_FIRST = 100 * MS
RETRY_US_MAX = 500 * MS
# A Discover is repeated unchanged for this long, so that a slow Hello still fits it.
ATTEMPT_US = 5 * SECOND
# Silence may mean that the peer has a new key, so after this long its certificate is asked for.
FETCH_INTERVAL_US = 2 * SECOND
COOKIE_US = 60 * SECOND


class _Attempt:
    def __init__(self, context: Context, now: int, remote: Member, run: bytes) -> None:
        self.expires_us = now + ATTEMPT_US
        self.session_id = context.new_session_id()
        self.noise = noise.Initiator(
            credentials.prologue(remote.overlay_id, context.purpose),
            context.static,
            noise.KeyPair(context.random_bytes(noise.KEY_BYTES)),
            remote.public_key,
            credentials.introduce(context, run, self.session_id),
        )
        body = bytes([wire.KEY_DISCOVER]) + self.noise.message
        self.mac = wire.mac(credentials.mac_key(remote), body)
        self.discover = body + self.mac


class Dialler:
    def __init__(self, context: Context, now: int, remote: Member) -> None:
        self._context = context
        self.remote = remote
        self._run = context.random_bytes(credentials.RUN_BYTES)
        self._attempt: _Attempt | None = None
        self._cookies: dict[str, tuple[int, bytes]] = {}  # by path: when it came, and what it is
        self._cookie_owed: set[str] = set()
        self._fetching = False
        self._fetch_us = self.due_us = NEVER
        self._interval_us = RETRY_US_FIRST
        self.start(now)

    def start(self, now: int) -> None:
        """Send a Discover at once, whether or not a handshake is under way."""
        if self.due_us == NEVER:
            self._fetch_us = now + self._context.jitter(FETCH_INTERVAL_US)
        self.due_us, self._interval_us = now, RETRY_US_FIRST

    def start_afresh(self, now: int, *, new_run: bool = False) -> None:
        if new_run:
            self._run = self._context.random_bytes(credentials.RUN_BYTES)
        self._drop_attempt()
        self.start(now)

    def stop(self) -> None:
        self._drop_attempt()
        self.due_us = NEVER

    def send(self, now: int, paths: Iterable[Path]) -> None:
        context = self._context
        if self._attempt is None or now >= self._attempt.expires_us:
            self._drop_attempt()
            self._attempt = _Attempt(context, now, self.remote, self._run)
        if fetch := now >= self._fetch_us:
            self._fetch_us = now + context.jitter(FETCH_INTERVAL_US)
        for path in paths:
            self._send_discover(now, self._attempt, path)
            self._cookie_owed.add(path.name)
            if fetch:
                self._fetching = True
                self._emit(path, credentials.certificate_request(context.identity.authority))
        self.due_us = now + context.jitter(self._interval_us)
        self._interval_us = min(2 * self._interval_us, RETRY_US_MAX)

    def receive_cookie(self, now: int, path: Path, frame: bytes) -> None:
        """One cookie is taken for each Discover, so that forged ones cannot make us flood."""
        attempt = self._attempt
        mac, cookie = frame[1 : 1 + wire.MAC_BYTES], frame[1 + wire.MAC_BYTES :]
        if len(cookie) != wire.MAC_BYTES:
            raise wire.Rejected
        if attempt is None or mac != attempt.mac or path.name not in self._cookie_owed:
            raise wire.Rejected("handshakes_unasked")
        self._cookie_owed.remove(path.name)
        self._cookies[path.name] = now, cookie
        self._send_discover(now, attempt, path)

    def receive_certificate(self, now: int, frame: bytes) -> None:
        if not self._fetching or frame[1:] == self.remote.der:
            raise wire.Rejected("handshakes_unasked")
        self._fetching = False  # one signature check for each request
        self.replace_remote(now, self._identify(frame[1:]))

    def replace_remote(self, now: int, member: Member) -> None:
        """Never for an older certificate, whose key may have been replaced for a reason."""
        revoked = self.remote.serial in self._context.identity.revoked
        if member.not_before_s >= self.remote.not_before_s or revoked:
            new_key, self.remote = member.public_key != self.remote.public_key, member
            if new_key and self.due_us != NEVER:
                self.start_afresh(now)

    def finish(self, now: int, hello: bytes) -> tuple[Session, Member, bytes]:
        """Returns the session, the peer's current certificate and the peer's run."""
        attempt = self._attempt
        if attempt is None or attempt.session_id != wire.ADDRESSED.unpack_from(hello)[1]:
            raise wire.Rejected("handshakes_unasked")
        try:
            payload, keys = attempt.noise.finish(hello[wire.ADDRESSED.size :])
        except noise.NoiseError:
            raise wire.Rejected("frames_forged") from None
        theirs = wire.decode_introduction_untrusted(payload)
        member = self._identify(theirs.certificate)
        if member.public_key != self.remote.public_key:
            raise wire.Rejected("handshakes_impostor")
        self._attempt, self.due_us, self._fetching = None, NEVER, False
        self.replace_remote(now, member)
        serial = self._context.new_serial()
        return Session(keys, attempt.session_id, theirs, serial, now), member, theirs.run

    def _identify(self, certificate: bytes) -> Member:
        member = credentials.identify(self._context, certificate, self.remote)
        if (member.name, member.role) != (self.remote.name, self.remote.role):
            raise wire.Rejected("handshakes_impostor")
        return member

    def _send_discover(self, now: int, attempt: _Attempt, path: Path) -> None:
        came_us, cookie = self._cookies.get(path.name, (LONG_AGO, b""))
        fresh = now < came_us + COOKIE_US
        proof = wire.mac(cookie, attempt.discover) if fresh else bytes(wire.MAC_BYTES)
        self._emit(path, attempt.discover + proof)

    def _emit(self, path: Path, frame: bytes) -> None:
        path.traffic.bytes_sent += len(frame)
        self._context.datagrams.append((path.reach.place, frame))

    def _drop_attempt(self) -> None:
        if self._attempt is not None:
            self._context.session_ids.discard(self._attempt.session_id)
            self._attempt = None
