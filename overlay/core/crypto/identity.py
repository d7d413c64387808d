"""Who belongs to a fleet: its authority, and the X.509 certificates that it signs.

Keys are raw 32-byte strings and times are seconds since 1970. Nothing here reads a clock: whether
dates count is the caller's decision, since a train may wake up believing that it is 1970.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import StrEnum
from typing import Final, Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import NameOID

from overlay.core.settings import NAME_PATTERN

KEY_BYTES: Final = 32
DAY_S: Final = 86_400
EXPIRY_WARNING_S: Final = 90 * DAY_S
# A certificate travels in the first frame of a join. The longest names stay below this.
CERTIFICATE_BYTES_MAX: Final = 500
NAME_RULE: Final = "1 to 63 letters, digits, '.', '_' or '-', starting with a letter or digit"

_SIGNATURE_BYTES: Final = 64
# What DER puts between the signed part and the signature: "Ed25519", then "64 bytes follow".
_SIGNATURE_PREFIX: Final = bytes.fromhex("300506032b6570 034100")
_PARSE_ERRORS: Final = (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion)


class IdentityError(ValueError):
    """A certificate or key that does not show membership of the fleet."""


class Role(StrEnum):
    TRAIN = "train"
    WAYSIDE = "wayside"
    RELAY = "relay"


@dataclass(frozen=True, slots=True)
class Member:
    """What the authority has signed about one node."""

    overlay_id: str
    name: str
    role: Role
    public_key: bytes = field(repr=False)
    serial: int
    not_before_s: int
    not_after_s: int
    der: bytes = field(repr=False)


@dataclass(frozen=True, slots=True)
class Authority:
    """The public half of a fleet's authority, which every node holds."""

    overlay_id: str
    public_key: bytes = field(repr=False)
    der: bytes = field(repr=False)

    @classmethod
    def from_der(cls, der: bytes) -> Self:
        try:
            certificate = x509.load_der_x509_certificate(der)
            key = certificate.public_key()
            if not isinstance(key, Ed25519PublicKey):
                raise IdentityError("it holds no Ed25519 key")
            authority = cls(
                _attribute(certificate.subject, NameOID.ORGANIZATION_NAME),
                key.public_bytes_raw(),
                der,
            )
            authority._check_signature(der)
        except _PARSE_ERRORS as error:
            raise IdentityError("it is not the certificate of a fleet's authority") from error
        return authority

    def verify(self, der: bytes) -> Member:
        """Return the member that untrusted bytes certify. Dates are not checked."""
        if len(der) > CERTIFICATE_BYTES_MAX:
            raise IdentityError(f"it is longer than {CERTIFICATE_BYTES_MAX} bytes")
        self._check_signature(der)
        try:
            member = _read_member(der)
        except _PARSE_ERRORS as error:
            raise IdentityError("it is not the certificate of a node") from error
        if member.overlay_id != self.overlay_id:
            raise IdentityError(f"it is for overlay {member.overlay_id}, not {self.overlay_id}")
        return member

    def revocations(self, der: bytes) -> dict[int, int]:
        """Return when each serial number in an untrusted X.509 CRL was revoked."""
        self._check_signature(der, "revocation list")
        try:
            return {
                entry.serial_number: int(entry.revocation_date_utc.timestamp())
                for entry in x509.load_der_x509_crl(der)
            }
        except _PARSE_ERRORS as error:
            raise IdentityError("it is not a revocation list") from error

    def _check_signature(self, der: bytes, kind: str = "certificate") -> None:
        # Checked on the raw bytes, so that the X.509 parser only sees what the authority wrote.
        signed_end = len(der) - _SIGNATURE_BYTES - len(_SIGNATURE_PREFIX)
        if signed_end < 2 or der[signed_end:-_SIGNATURE_BYTES] != _SIGNATURE_PREFIX:
            raise IdentityError(f"it is not a {kind} with an Ed25519 signature")
        signed_start = 2 + (der[1] & 0x7F)  # past the outer tag and its long-form length
        key = Ed25519PublicKey.from_public_bytes(self.public_key)
        try:
            key.verify(der[-_SIGNATURE_BYTES:], der[signed_start:signed_end])
        except InvalidSignature:
            raise IdentityError(
                f"it was not signed by the authority of overlay {self.overlay_id}"
            ) from None


@dataclass(frozen=True, slots=True)
class Issuer:
    """The authority with its private key. Equal arguments give equal certificates."""

    authority: Authority
    seed: bytes = field(repr=False)

    def __post_init__(self) -> None:
        key = Ed25519PrivateKey.from_private_bytes(self.seed)
        if key.public_key().public_bytes_raw() != self.authority.public_key:
            raise IdentityError("the key does not match the authority's certificate")

    @classmethod
    def create(cls, overlay_id: str, *, seed: bytes, not_before_s: int, not_after_s: int) -> Self:
        check_name(overlay_id)
        key = Ed25519PrivateKey.from_private_bytes(seed)
        name = x509.Name([x509.NameAttribute(NameOID.ORGANIZATION_NAME, overlay_id)])
        certificate = (
            _builder(name, name, key.public_key(), 1, not_before_s, not_after_s)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .sign(key, None)
        )
        return cls(Authority.from_der(certificate.public_bytes(Encoding.DER)), seed)

    def issue(
        self,
        name: str,
        role: Role,
        public_key: bytes,
        *,
        serial: int,
        not_before_s: int,
        not_after_s: int,
    ) -> Member:
        check_name(name)
        subject = x509.Name(
            [
                x509.NameAttribute(NameOID.ORGANIZATION_NAME, self.authority.overlay_id),
                x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, Role(role).value),
                x509.NameAttribute(NameOID.COMMON_NAME, name),
            ]
        )
        issuer = x509.load_der_x509_certificate(self.authority.der).subject
        key = X25519PublicKey.from_public_bytes(public_key)
        builder = _builder(subject, issuer, key, serial, not_before_s, not_after_s)
        certificate = builder.sign(Ed25519PrivateKey.from_private_bytes(self.seed), None)
        return self.authority.verify(certificate.public_bytes(Encoding.DER))

    def revoke(self, revoked_s: Mapping[int, int], *, now_s: int) -> bytes:
        """Return an X.509 CRL of these serial numbers, each with its time of revocation."""
        own = x509.load_der_x509_certificate(self.authority.der)
        key = Ed25519PrivateKey.from_private_bytes(self.seed)
        entries = [
            x509.RevokedCertificateBuilder()
            .serial_number(serial)
            .revocation_date(datetime.fromtimestamp(time_s, UTC))
            .build()
            for serial, time_s in sorted(revoked_s.items())
        ]
        now = datetime.fromtimestamp(now_s, UTC)
        key_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key())
        return (
            x509.CertificateRevocationListBuilder(revoked_certificates=entries)
            .issuer_name(own.subject)
            .last_update(now)
            # A list never lapses: a forgotten chore must not stop a railway.
            .next_update(max(now, own.not_valid_after_utc))
            .add_extension(x509.CRLNumber(len(entries)), critical=False)  # a list only grows
            .add_extension(key_id, critical=False)
            .sign(key, None)
            .public_bytes(Encoding.DER)
        )


@dataclass(frozen=True, slots=True)
class Identity:
    """All that a node needs to prove who it is and to recognise its fleet."""

    authority: Authority
    member: Member
    private_key: bytes = field(repr=False)
    peers: tuple[Member, ...] = ()
    trust_clock: bool = False
    revoked: frozenset[int] = field(default=frozenset(), repr=False)  # serial numbers


def public_key_of(private_key: bytes) -> bytes:
    """Return the X25519 public key for a node's private key."""
    return X25519PrivateKey.from_private_bytes(private_key).public_key().public_bytes_raw()


def check_name(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise IdentityError(f"{name[:80]!r} cannot be a name. Use {NAME_RULE}.")
    return name


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: Ed25519PublicKey | X25519PublicKey,
    serial: int,
    not_before_s: int,
    not_after_s: int,
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(serial)
        .not_valid_before(datetime.fromtimestamp(not_before_s, UTC))
        .not_valid_after(datetime.fromtimestamp(not_after_s, UTC))
    )


def _read_member(der: bytes) -> Member:
    certificate = x509.load_der_x509_certificate(der)
    key = certificate.public_key()
    if not isinstance(key, X25519PublicKey):
        raise IdentityError("it holds no X25519 key")
    subject = certificate.subject
    return Member(
        overlay_id=_attribute(subject, NameOID.ORGANIZATION_NAME),
        name=_attribute(subject, NameOID.COMMON_NAME),
        role=Role(_attribute(subject, NameOID.ORGANIZATIONAL_UNIT_NAME)),
        public_key=key.public_bytes_raw(),
        serial=certificate.serial_number,
        not_before_s=int(certificate.not_valid_before_utc.timestamp()),
        not_after_s=int(certificate.not_valid_after_utc.timestamp()),
        der=bytes(der),
    )


def _attribute(subject: x509.Name, oid: x509.ObjectIdentifier) -> str:
    (attribute,) = subject.get_attributes_for_oid(oid)
    return check_name(str(attribute.value))
