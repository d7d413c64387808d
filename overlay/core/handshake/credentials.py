"""What both ends of a handshake derive from certificates, and check in them."""

import hashlib

from overlay.core.context import Context
from overlay.core.crypto.identity import CERTIFICATE_BYTES_MAX, Authority, IdentityError, Member
from overlay.core.wire import frames as wire

RUN_BYTES = 8


def prologue(overlay_id: str, purpose: bytes = b"") -> bytes:
    return b"railoverlay" + bytes([wire.VERSION]) + overlay_id.encode() + purpose


def mac_key(holder: Member | Authority) -> bytes:
    return hashlib.sha256(b"mac" + prologue(holder.overlay_id) + holder.public_key).digest()


def certificate_request(authority: Authority) -> bytes:
    """Padded to the longest answer, so that nobody gains by sending it from a false address."""
    body = bytes([wire.CERTIFICATE_REQUEST]) + bytes(CERTIFICATE_BYTES_MAX)
    return body + wire.mac(mac_key(authority), body)


def introduce(context: Context, run: bytes, session_id: int) -> bytes:
    certificate = context.identity.member.der
    return wire.encode_introduction(
        wire.Introduction(certificate, run, session_id, context.process, context.advert)
    )


def identify(context: Context, certificate: bytes, known: Member | None = None) -> Member:
    """The member in good standing that untrusted bytes name. `known` was verified before."""
    identity = context.identity
    try:
        member = (
            known if known and known.der == certificate else identity.authority.verify(certificate)
        )
    except IdentityError:
        raise wire.Rejected("handshakes_foreign") from None
    if member.serial in identity.revoked:
        raise wire.Rejected("handshakes_revoked")
    if identity.trust_clock and not (
        member.not_before_s <= context.calendar_s() <= member.not_after_s
    ):
        raise wire.Rejected("handshakes_expired")
    return member
