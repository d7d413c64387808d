"""The initiator's half of the handshakes with one peer.

One handshake runs at a time, and its Discover is sent on every path that is wanted.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import Final

from overlay.core.context import Environment
from overlay.core.crypto import noise
from overlay.core.crypto.identity import Member
from overlay.core.crypto.session import REKEY_AFTER_FRAMES, REKEY_AFTER_US, Session
from overlay.core.handshake import credentials
from overlay.core.path.path import Path
from overlay.core.path.state import IDLE
from overlay.core.settings import RETRY_US_FIRST, RETRY_US_MAX
from overlay.core.snapshot import saved
from overlay.core.timers import HANDSHAKE, REKEY, SESSION_DOUBT, Timers
from overlay.core.units import LONG_AGO, NEVER, SECOND
from overlay.core.wire import frames, structs
from overlay.core.wire.structs import Rejected

# A Discover is repeated unchanged for this long, so that a slow Hello still matches it.
ATTEMPT_US: Final = 5 * SECOND
# Silence may mean that the peer has a new key, so after this long we ask for its certificate.
FETCH_INTERVAL_US: Final = 2 * SECOND
COOKIE_US: Final = 60 * SECOND
# If no path has been up for this long, the session itself may be what is dead.
DOUBT_US: Final = SECOND
# Anyone can forge a stateless reset, so at most one counts in this time.
RESET_INTERVAL_US: Final = SECOND
# After a reset, and while no path is up, messages are held back for this long. A wayside that has
# restarted cannot read them, and a whole fleet's resends would cost it more than the handshakes.
HOLD_BACK_US: Final = 2 * RESET_INTERVAL_US
# When the responder has said nothing for SILENT_US, the Discover is sent only this often, because
# it is large and a stalled modem keeps every copy. In between, a node without a session knocks: it
# sends the smallest sealed frame, which any responder answers with a stateless reset.
SILENT_US: Final = 3 * SECOND
SILENT_INTERVAL_US: Final = 4 * SECOND


class HandshakeState(Enum):
    NONE = auto()  # not begun, or stopped
    CONNECTING = auto()  # there is no session, and a handshake is under way
    ESTABLISHED = auto()
    REKEYING = auto()  # the session is in use while a handshake for the next is under way
    RESET_HINTED = auto()  # as REKEYING, but a stateless reset says that the peer has lost its keys


class HandshakeTrigger(Enum):
    START = auto()
    HELLO = auto()
    RESET = auto()
    RESET_OVER = auto()
    SESSION_LOST = auto()
    STOP = auto()


# A pair that is not listed changes nothing.
TRANSITIONS: Final = {
    (HandshakeState.NONE, HandshakeTrigger.START): HandshakeState.CONNECTING,
    (HandshakeState.CONNECTING, HandshakeTrigger.HELLO): HandshakeState.ESTABLISHED,
    (HandshakeState.CONNECTING, HandshakeTrigger.STOP): HandshakeState.NONE,
    (HandshakeState.ESTABLISHED, HandshakeTrigger.START): HandshakeState.REKEYING,
    (HandshakeState.ESTABLISHED, HandshakeTrigger.STOP): HandshakeState.NONE,
    (HandshakeState.REKEYING, HandshakeTrigger.STOP): HandshakeState.NONE,
    (HandshakeState.RESET_HINTED, HandshakeTrigger.STOP): HandshakeState.NONE,
    (HandshakeState.REKEYING, HandshakeTrigger.HELLO): HandshakeState.ESTABLISHED,
    (HandshakeState.REKEYING, HandshakeTrigger.RESET): HandshakeState.RESET_HINTED,
    (HandshakeState.REKEYING, HandshakeTrigger.SESSION_LOST): HandshakeState.CONNECTING,
    (HandshakeState.RESET_HINTED, HandshakeTrigger.HELLO): HandshakeState.ESTABLISHED,
    (HandshakeState.RESET_HINTED, HandshakeTrigger.RESET_OVER): HandshakeState.REKEYING,
    (HandshakeState.RESET_HINTED, HandshakeTrigger.SESSION_LOST): HandshakeState.CONNECTING,
}


class _Attempt:
    """One Discover, and the state that is needed to read its Hello."""

    def __init__(self, env: Environment, now: int, remote: Member, incarnation: bytes) -> None:
        self.expires_us = now + ATTEMPT_US
        self.session_id = env.new_session_id()
        self.noise = noise.Initiator(
            credentials.prologue(remote.overlay_id, env.options.purpose),
            env.static,
            noise.KeyPair(env.random_bytes(noise.KEY_BYTES)),
            remote.public_key,
            credentials.introduce(env, incarnation, self.session_id),
        )
        body = bytes([frames.KEY_DISCOVER]) + self.noise.message
        self.mac = frames.mac(credentials.mac_key(remote), body)
        self.discover = body + self.mac


class Initiator:
    def __init__(self, env: Environment, timers: Timers, now: int, remote: Member) -> None:
        self._env = env
        self._due = timers.due
        self.state = HandshakeState.NONE
        self._remote = remote
        # We draw a new id whenever we lose our state for the peer, so that it resets its own.
        self._incarnation = env.random_bytes(credentials.INCARNATION_BYTES)
        self._attempt: _Attempt | None = None
        # The attempt before it. On a slow path, its Hello may still be on the way.
        self._earlier: _Attempt | None = None
        self._heard_us = LONG_AGO
        self._discovered_us = LONG_AGO
        self._interval_us = RETRY_US_FIRST
        # The last cookie that came on each path, with the time at which it came.
        self._cookies: dict[str, tuple[int, bytes]] = {}
        # The paths whose last Discover has not been answered with a cookie.
        self._cookie_expected: set[str] = set()
        self._certificate_expected = False
        self._fetch_us = NEVER
        self._reset_us = LONG_AGO
        self.start(now)

    @property
    def under_way(self) -> bool:
        return not (self.state is HandshakeState.NONE or self.state is HandshakeState.ESTABLISHED)

    @property
    def incarnation(self) -> bytes:
        return self._incarnation

    def continue_incarnation(self, incarnation: bytes) -> None:
        """The peer has joined us, and knows us by this id already."""
        self._incarnation = incarnation

    def start(self, now: int) -> None:
        """Send a Discover at once. If a handshake is under way, it is that one's."""
        if self._change(HandshakeTrigger.START):
            self._fetch_us = now + self._env.jitter(FETCH_INTERVAL_US)
            self._due[REKEY] = self._due[SESSION_DOUBT] = NEVER
        self._due[HANDSHAKE], self._interval_us, self._heard_us = now, RETRY_US_FIRST, now

    def hurry(self, now: int) -> None:
        """A path has become available, so a handshake that is under way need not wait."""
        if self.under_way:
            self.start(now)

    def start_afresh(self, now: int) -> None:
        """Start a handshake with a new Discover, because a key or a certificate has changed."""
        self._drop_attempts()
        self.start(now)

    def on_session_lost(self, now: int) -> None:
        self._incarnation = self._env.random_bytes(credentials.INCARNATION_BYTES)
        self.start_afresh(now)
        self._change(HandshakeTrigger.SESSION_LOST)

    def stop(self) -> None:
        self._drop_attempts()
        self._change(HandshakeTrigger.STOP)
        self._due[HANDSHAKE] = self._due[REKEY] = self._due[SESSION_DOUBT] = NEVER
        self._certificate_expected = False

    def note_reachable(self, now: int, reachable: bool) -> None:
        if self.state is HandshakeState.ESTABLISHED:
            doubt_us = NEVER if reachable else min(self._due[SESSION_DOUBT], now + DOUBT_US)
            self._due[SESSION_DOUBT] = doubt_us

    def holds_back_messages(self, now: int) -> bool:
        return self.state is HandshakeState.RESET_HINTED and now < self._reset_us + HOLD_BACK_US

    def end_holding_back(self, now: int) -> bool:
        """Return True once, when the time for holding messages back after a reset is over."""
        return now >= self._reset_us + HOLD_BACK_US and self._change(HandshakeTrigger.RESET_OVER)

    def flush(self, now: int, session: Session | None, paths: Iterable[Path]) -> None:
        """Renew the session if it is time to, and send the Discover if that is due."""
        due = self._due
        if due[HANDSHAKE] == NEVER and session is not None:
            worn = session.frame_count >= REKEY_AFTER_FRAMES
            if worn or now >= due[REKEY] or now >= due[SESSION_DOUBT]:
                self.start(now)
        if now >= due[HANDSHAKE]:
            self._send(now, [path for path in paths if path.state is not IDLE], session is None)

    # A take-over

    def save(self) -> saved.Initiator:
        """A handshake that is under way is not saved. The next process begins another."""
        rekey_us = LONG_AGO if self.under_way else self._due[REKEY]
        return saved.Initiator(self._remote.save(), self._incarnation, rekey_us)

    def restore(self, now: int, state: saved.Initiator, *, has_session: bool) -> None:
        self._remote, self._incarnation = Member.restored(state.remote), state.incarnation
        if has_session:
            self._change(HandshakeTrigger.HELLO)
            self._due[HANDSHAKE] = NEVER
            self._due[REKEY] = min(state.rekey_us, self._env.renewal_us(now))

    # Frames from the responder

    def receive_hello(self, now: int, hello: bytes) -> tuple[Session, Member, bytes]:
        """Return the new session, the peer's current certificate and the peer's incarnation."""
        session_id, attempt = frames.ADDRESSED.unpack_from(hello)[1], self._attempt
        if attempt is not None and attempt.session_id != session_id:
            attempt = self._earlier
        if attempt is None or attempt.session_id != session_id:
            raise Rejected("handshakes_unasked")
        try:
            payload, keys = attempt.noise.finish(hello[frames.ADDRESSED.size :])
        except noise.NoiseError:
            raise Rejected("frames_forged") from None
        theirs = structs.decode_introduction_untrusted(payload)
        member = self._identify(theirs.certificate)
        if member.public_key != self._remote.public_key:
            raise Rejected("handshakes_impostor")
        self._drop_attempts(keep=attempt)
        self._certificate_expected = False
        self._change(HandshakeTrigger.HELLO)
        self._due[HANDSHAKE] = NEVER
        self._due[REKEY] = now + self._env.jitter(REKEY_AFTER_US)
        self.learn(now, member)
        session = Session(keys, attempt.session_id, theirs, self._env.new_serial(), now)
        return session, member, theirs.incarnation

    def receive_reset(self, now: int) -> None:
        """Anyone can forge a stateless reset, so it ends no session. It only starts a handshake."""
        if now < self._reset_us + RESET_INTERVAL_US:
            raise Rejected("hints_ignored")
        # Resets that keep coming do not stop a handshake from backing off.
        if not self.under_way or now >= self._reset_us + HOLD_BACK_US:
            self.start(now)
        self._reset_us = self._heard_us = now
        self._change(HandshakeTrigger.RESET)

    def receive_knock_answer(self, now: int, session_id: int) -> None:
        attempt = self._attempt
        if attempt is None or attempt.session_id != session_id or now < self._heard_us + SILENT_US:
            raise Rejected("hints_ignored")
        self._due[HANDSHAKE] = self._heard_us = now

    def receive_cookie(self, now: int, path: Path, frame: bytes) -> None:
        """Only one cookie counts for each Discover, so that forged ones cannot make us flood."""
        attempt = self._attempt
        mac, cookie = frame[1 : 1 + frames.MAC_BYTES], frame[1 + frames.MAC_BYTES :]
        if len(cookie) != frames.MAC_BYTES:
            raise Rejected
        if attempt is None or mac != attempt.mac or path.name not in self._cookie_expected:
            raise Rejected("handshakes_unasked")
        self._heard_us = now
        self._cookie_expected.remove(path.name)
        self._cookies[path.name] = now, cookie
        self._send_discover(now, attempt, path)

    def receive_certificate(self, now: int, frame: bytes) -> None:
        # An empty certificate equals that of an awaited peer, and so is refused here too.
        if not self._certificate_expected or frame[1:] == self._remote.der:
            raise Rejected("handshakes_unasked")
        self._certificate_expected = False  # so each request costs us one signature check at most
        self.learn(now, self._identify(frame[1:]))

    def learn(self, now: int, member: Member) -> None:
        """Take a certificate of the peer, unless it is older: its key may have been stolen."""
        identity = self._env.identity
        if identity.is_void(member):
            return
        if member.not_before_s >= self._remote.not_before_s or identity.is_void(self._remote):
            new_key, self._remote = member.public_key != self._remote.public_key, member
            if new_key and self.under_way:
                self.start_afresh(now)

    def _change(self, trigger: HandshakeTrigger) -> bool:
        before, self.state = self.state, TRANSITIONS.get((self.state, trigger), self.state)
        return self.state is not before

    def _identify(self, certificate: bytes) -> Member:
        member = credentials.identify(self._env, certificate, self._remote)
        if member.name != self._remote.name or member.role is not self._remote.role:
            raise Rejected("handshakes_impostor")
        return member

    def _send(self, now: int, paths: list[Path], knock: bool) -> None:
        env, attempt = self._env, self._attempt
        silent = now >= self._heard_us + SILENT_US
        if self._remote.is_awaited:
            if not silent or now >= self._discovered_us + SILENT_INTERVAL_US:
                self._discovered_us = now
                self._request_certificate(paths)
        elif attempt is None or not silent or now >= self._discovered_us + SILENT_INTERVAL_US:
            self._discover(now, paths)
        elif knock:
            header = frames.HEADER.pack(frames.HELLO, attempt.session_id, 0, 0)
            for path in paths:
                self._transmit(path, header.ljust(frames.SEALED_BYTES, b"\0"))
        self._due[HANDSHAKE] = now + env.jitter(self._interval_us)
        self._interval_us = min(2 * self._interval_us, RETRY_US_MAX)

    def _discover(self, now: int, paths: list[Path]) -> None:
        env, attempt = self._env, self._attempt
        if attempt is None or now >= attempt.expires_us:
            self._drop_attempts(keep=attempt)
            self._earlier = attempt
            attempt = self._attempt = _Attempt(env, now, self._remote, self._incarnation)
        self._discovered_us = now
        for path in paths:
            self._send_discover(now, attempt, path)
            self._cookie_expected.add(path.name)
        if now >= self._fetch_us:
            self._fetch_us = now + env.jitter(FETCH_INTERVAL_US)
            self._request_certificate(paths)

    def _request_certificate(self, paths: list[Path]) -> None:
        for path in paths:
            self._certificate_expected = True
            self._transmit(path, credentials.certificate_request(self._env.identity.authority))

    def _send_discover(self, now: int, attempt: _Attempt, path: Path) -> None:
        came_us, cookie = self._cookies.get(path.name, (LONG_AGO, b""))
        fresh = now < came_us + COOKIE_US
        proof = frames.mac(cookie, attempt.discover) if fresh else bytes(frames.MAC_BYTES)
        self._transmit(path, attempt.discover + proof)

    def _transmit(self, path: Path, frame: bytes) -> None:
        path.loss.on_handshake(sent_bytes=len(frame))
        self._env.transmit(path.validator.address, frame)

    def _drop_attempts(self, keep: _Attempt | None = None) -> None:
        """Forget both attempts, and free their session ids except that of `keep`."""
        for attempt in (self._attempt, self._earlier):
            if attempt is not None and attempt is not keep:
                self._env.free_session_id(attempt.session_id)
        self._attempt = self._earlier = None
