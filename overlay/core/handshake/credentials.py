"""What both ends of a handshake derive from certificates, and check in them."""

import hashlib
from typing import Final

from overlay.core.context import Environment
from overlay.core.crypto.identity import (
    CERTIFICATE_BYTES_MAX,
    Authority,
    IdentityError,
    Member,
    Role,
    verify_member,
)
from overlay.core.wire import frames, structs
from overlay.core.wire.structs import Rejected

INCARNATION_BYTES: Final = 8


def prologue(overlay_id: str, purpose: bytes = b"") -> bytes:
    return b"railoverlay" + bytes([frames.VERSION]) + overlay_id.encode() + purpose


def mac_key(holder: Member | Authority) -> bytes:
    return hashlib.sha256(b"mac" + prologue(holder.overlay_id) + holder.public_key).digest()


def certificate_request(authority: Authority) -> bytes:
    """It is padded to the size of the longest answer, so that it cannot amplify an attack."""
    body = bytes([frames.CERTIFICATE_REQUEST]) + bytes(CERTIFICATE_BYTES_MAX)
    return body + frames.mac(mac_key(authority), body)


def introduce(env: Environment, incarnation: bytes, session_id: int) -> bytes:
    certificate = env.identity.member.der
    features = structs.FEATURE_OPTIONS | (structs.FEATURE_IN_ORDER if env.settings.in_order else 0)
    features |= structs.FEATURE_REVOCATIONS | structs.FEATURE_RELEASE
    return structs.encode(
        structs.Introduction(
            certificate, incarnation, session_id, env.process_id, env.advert, features
        )
    )


def may_join(member: Member, env: Environment) -> bool:
    """A train may join any listener. A wayside may join only a wayside, and not as a neighbour."""
    if member.role is Role.WAYSIDE:
        return env.identity.member.role is Role.WAYSIDE and env.options.has_application
    return member.role is Role.TRAIN


def identify(env: Environment, certificate: bytes, known: Member | None = None) -> Member:
    """Return the member that an untrusted certificate names, or raise Rejected.

    A certificate that equals `known` has been verified before, so its signature is not checked.
    """
    identity = env.identity
    try:
        if known and known.der == certificate:
            member = known
        else:
            member = verify_member(identity.authorities, certificate)
    except IdentityError:
        raise Rejected("handshakes_foreign") from None
    authority = identity.authority_of(member)
    if authority is None:
        raise Rejected("handshakes_foreign")
    if identity.is_revoked(member):
        raise Rejected("handshakes_revoked")
    if identity.trust_clock and not (
        max(member.not_before_s, authority.not_before_s)
        <= env.calendar_s()
        <= min(member.not_after_s, authority.not_after_s)
    ):
        raise Rejected("handshakes_expired")
    return member
