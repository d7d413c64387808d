"""The listening end's half of all handshakes: from a Discover to an offer of a session."""

import hashlib
import hmac
from collections import OrderedDict
from dataclasses import dataclass

from overlay.core.context import Context, Place
from overlay.core.crypto import noise
from overlay.core.crypto.identity import Member, Role
from overlay.core.crypto.session import Session
from overlay.core.handshake import credentials
from overlay.core.handshake.cookies import Gate
from overlay.core.handshake.initiator import ATTEMPT_US
from overlay.core.units import NEVER
from overlay.core.wire import frames as wire
from overlay.util.token_bucket import TokenBucket

DISCOVER_BYTES_MIN = 1 + noise.FIRST_BYTES_MIN + 2 * wire.MAC_BYTES
OFFER_US = 3 * ATTEMPT_US
OFFERS_MAX = 8192
# A Discover that comes more often than this must bring a cookie to be answered again.
REPEATS_MAX = 6
# Per second, and burst. The answer takes no arithmetic and is shorter than the request.
CERTIFICATES = 10_000, 2000


@dataclass(slots=True)
class Run:
    """The listener's name for its memory of one run of a train. A new name says: I forgot."""

    id: bytes
    train: tuple[str, bytes]
    begun: bool = False


@dataclass(slots=True)
class Offer:
    """A session that the listener has answered with. It displaces nothing until it is used."""

    session: Session
    member: Member
    run: Run
    hello: bytes
    repeats: int = 0


class Acceptor:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.gate = Gate(context)
        # By the Discover's digest, oldest first. An entry outlasts the taking of its offer, so
        # that late copies of its Discover cost nothing.
        self.answered: OrderedDict[bytes, tuple[int, int]] = OrderedDict()  # expiry, session id
        self.offers: dict[int, Offer] = {}
        # The run of every peer and every offer, by the train's name and run.
        self.runs: dict[tuple[str, bytes], Run] = {}
        self.deadline_us = NEVER
        self._certificate_request = credentials.certificate_request(context.identity.authority)
        self._certificates = TokenBucket(*CERTIFICATES)
        self._mac_key = credentials.mac_key(context.identity.member)

    def identity_changed(self) -> None:
        self._mac_key = credentials.mac_key(self._context.identity.member)
        for offer in list(self.offers.values()):
            if offer.member.serial in self._context.identity.revoked:
                self.withdraw(offer)

    def answer(self, now: int, place: Place, frame: bytes) -> bytes:
        """The answer to a frame with no session. It is never much longer than that frame."""
        if frame[0] == wire.KEY_DISCOVER:
            return self._answer_discover(now, place, frame)
        if frame[0] != wire.CERTIFICATE_REQUEST:
            raise wire.Rejected
        if not hmac.compare_digest(frame, self._certificate_request):
            raise wire.Rejected("handshakes_foreign")
        if not self._certificates.allows(now):
            raise wire.Rejected("handshakes_limited")
        return bytes([wire.CERTIFICATE]) + self._context.identity.member.der

    def take(self, offer: Offer) -> None:
        del self.offers[offer.session.local_id]

    def withdraw(self, offer: Offer) -> None:
        self.take(offer)
        self._context.session_ids.discard(offer.session.local_id)
        if not offer.run.begun:
            self.end_run(offer.run)

    def end_run(self, run: Run) -> None:
        if self.runs.get(run.train) is run:
            del self.runs[run.train]

    def expire(self, now: int) -> None:
        while self.answered:
            self.deadline_us, session_id = next(iter(self.answered.values()))
            if now < self.deadline_us and len(self.answered) <= OFFERS_MAX:
                return
            self.answered.popitem(last=False)
            if offer := self.offers.get(session_id):
                self._context.counters["handshakes_abandoned"] += 1
                self.withdraw(offer)
        self.deadline_us = NEVER

    def _answer_discover(self, now: int, place: Place, discover: bytes) -> bytes:
        """The checks run from the cheapest to the dearest."""
        if len(discover) < DISCOVER_BYTES_MIN:
            raise wire.Rejected
        body = discover[: -2 * wire.MAC_BYTES]
        proof = discover[len(body) : -wire.MAC_BYTES]
        if not hmac.compare_digest(wire.mac(self._mac_key, body), proof):
            raise wire.Rejected("handshakes_foreign")
        digest = hashlib.sha256(body).digest()
        offer = None
        if digest in self.answered:
            offer = self.offers.get(self.answered[digest][1])
            if offer is None:
                raise wire.Rejected("frames_replayed")
            offer.repeats += 1
            self._context.counters["handshakes_repeated"] += 1

        if has_cookie := self.gate.has_cookie(now, place, discover):
            self.gate.charge(now, place, repeat=offer is not None)
        elif not (offer.repeats <= REPEATS_MAX if offer else self.gate.is_calm(now)):
            self._context.counters["cookies_sent"] += 1
            return bytes([wire.COOKIE]) + proof + self.gate.cookie(now, place)
        if offer is None:
            try:
                offer = self._make_offer(now, body[1:])
            except wire.Rejected as rejected:
                if has_cookie and rejected.counter != "handshakes_deferred":
                    self.gate.blame(now, place)
                raise
            self.answered[digest] = now + OFFER_US, offer.session.local_id
            self.offers[offer.session.local_id] = offer
            self.expire(now)
        return offer.hello

    def _make_offer(self, now: int, message: bytes) -> Offer:
        context = self._context
        own = context.identity.member
        try:
            prologue = credentials.prologue(own.overlay_id, context.purpose)
            responder = noise.Responder(prologue, context.static, message)
        except noise.NoiseError:
            raise wire.Rejected("frames_forged") from None
        theirs = wire.decode_introduction_untrusted(responder.payload)
        member = credentials.identify(context, theirs.certificate)
        if (
            member.public_key != responder.remote
            or member.role is not Role.TRAIN
            or member.name == own.name
        ):
            raise wire.Rejected("handshakes_impostor")
        train = member.name, theirs.run
        if self.gate.is_overloaded(now) and train not in self.runs:
            raise wire.Rejected("handshakes_deferred")
        run = self.runs.setdefault(train, Run(context.random_bytes(credentials.RUN_BYTES), train))
        session_id = context.new_session_id()
        message, keys = responder.finish(
            noise.KeyPair(context.random_bytes(noise.KEY_BYTES)),
            credentials.introduce(context, run.id, session_id),
        )
        session = Session(keys, session_id, theirs, context.new_serial(), now)
        hello = wire.ADDRESSED.pack(wire.KEY_HELLO, theirs.session) + message
        return Offer(session, member, run, hello)
