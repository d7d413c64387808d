"""Keys, certificates and revocations as PEM files, in the forms that OpenSSL reads and writes."""

import base64
import os
import re
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from overlay.core.crypto.identity import (
    Authority,
    ForeignError,
    IdentityError,
    Member,
    RevocationList,
    public_key_of,
    verify_member,
    verify_revocations,
)
from overlay_common.text import printable, read_text

PEM_BYTES_MAX = 16 * 1024
AUTHORITY_CERTIFICATE = "authority.crt"
# A stranger's certificate costs one signature check for each authority.
AUTHORITIES_MAX = 4
REVOCATIONS = "revoked.crl"
REVOCATIONS_LABEL = "X509 CRL"
REVOCATIONS_BYTES_MAX = 4 * 1024 * 1024
_PEM_LINE_CHARACTERS = 64

PrivateKey = X25519PrivateKey | Ed25519PrivateKey


class KeyFileError(ValueError):
    """The message starts with the file's name, and never holds any of its content."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def read_authorities(path: Path) -> tuple[Authority, ...]:
    """The file holds two, oldest first, while the fleet changes its authority."""
    authorities: dict[bytes, Authority] = {}
    blocks = read_pem(path, "CERTIFICATE")
    for number, der in enumerate(blocks, 1):
        place = f"{path}, certificate {number}" if len(blocks) > 1 else path
        try:
            authority = Authority.from_der(der)
        except IdentityError as error:
            raise KeyFileError(f"{place}: {error}.") from None
        first = next(iter(authorities.values()), authority)
        if authority.overlay_id != first.overlay_id:
            raise KeyFileError(
                f"{place}: it is for overlay {authority.overlay_id}, not {first.overlay_id}."
            )
        authorities[authority.public_key] = authority
    if len(authorities) > AUTHORITIES_MAX:
        raise KeyFileError(f"{path}: it holds more than {AUTHORITIES_MAX} authorities.")
    return tuple(authorities.values())


def read_member(path: Path, authorities: Sequence[Authority]) -> Member:
    try:
        return verify_member(authorities, read_pem(path, "CERTIFICATE")[0])
    except ForeignError as error:
        raise KeyFileError(
            f"{path}: {error}. After a change of authority, "
            f"this file or {AUTHORITY_CERTIFICATE} may be out of date."
        ) from None
    except IdentityError as error:
        raise KeyFileError(f"{path}: {error}.") from None


def read_revocations(
    path: Path, authorities: Sequence[Authority], *, optional: bool
) -> tuple[RevocationList, ...]:
    """A file may hold several lists.

    Those of the fleet's other authorities, retired or not yet trusted, are passed over.
    """
    if optional and not os.path.lexists(path):
        return ()
    lists = []
    for der in read_pem(path, REVOCATIONS_LABEL, REVOCATIONS_BYTES_MAX):
        try:
            lists.append(verify_revocations(authorities, der))
        except IdentityError as error:
            if not _names_other_authority(der, authorities):
                raise KeyFileError(f"{path}: {error}.") from None
    return tuple(lists)


def _names_other_authority(der: bytes, authorities: Sequence[Authority]) -> bool:
    """Whether a list says that it is from this fleet, but from none of these authorities."""
    try:
        crl = x509.load_der_x509_crl(der)
        signer = crl.extensions.get_extension_for_class(x509.AuthorityKeyIdentifier).value
        fleets = crl.issuer.get_attributes_for_oid(x509.NameOID.ORGANIZATION_NAME)
        ours = [each.value for each in fleets] == [authorities[0].overlay_id]
    except ValueError, x509.ExtensionNotFound, x509.DuplicateExtension, x509.InvalidVersion:
        return False
    return ours and all(signer.key_identifier != each.key_id for each in authorities)


def read_private_keys(path: Path, kind: type[PrivateKey]) -> list[bytes]:
    """A node's file holds several keys, newest first, while one is being replaced."""
    keys = []
    for der in read_pem(path, "PRIVATE KEY"):
        try:
            key = serialization.load_der_private_key(der, password=None)
        except ValueError, TypeError, UnsupportedAlgorithm:
            raise KeyFileError(f"{path}: the private key is damaged.") from None
        if not isinstance(key, kind):
            owner = "a node (X25519)" if kind is X25519PrivateKey else "an authority (Ed25519)"
            raise KeyFileError(f"{path}: it is not the key of {owner}.")
        keys.append(key.private_bytes_raw())
    return keys


def read_key_of(path: Path, member: Member, certificate: Path) -> bytes:
    for key in read_private_keys(path, X25519PrivateKey):
        if public_key_of(key) == member.public_key:
            return key
    raise KeyFileError(f"{path} does not match the certificate {certificate}.")


def pem(label: str, data: bytes) -> str:
    text, step = base64.b64encode(data).decode(), _PEM_LINE_CHARACTERS
    lines = "".join(f"{text[start : start + step]}\n" for start in range(0, len(text), step))
    return f"-----BEGIN {label}-----\n{lines}-----END {label}-----\n"


def certificate_pem(der: bytes) -> str:
    return pem("CERTIFICATE", der)


def private_key_pem(key: PrivateKey) -> str:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()


def read_pem(path: Path, label: str, bytes_max: int = PEM_BYTES_MAX) -> list[bytes]:
    """Return each block with that label: at least one, and none cut short."""
    text = read_text(path, bytes_max=bytes_max, error=KeyFileError)
    begin = f"-----BEGIN {label}-----"
    blocks = re.findall(f"{begin}([^-]*)-----END {label}-----", text)
    what = "revocation list" if label == REVOCATIONS_LABEL else label.lower()
    if not blocks or len(blocks) != text.count(begin):
        if "ENCRYPTED PRIVATE KEY" in text:
            raise KeyFileError(f"{path}: it has a passphrase, which a node cannot ask for.")
        raise KeyFileError(f"{path}: it holds no whole {what} in PEM form.")
    try:
        return [base64.b64decode("".join(block.split()), validate=True) for block in blocks]
    except ValueError:
        raise KeyFileError(f"{path}: the {what} is damaged.") from None
