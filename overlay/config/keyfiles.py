"""Keys, certificates and revocations as PEM files, in the forms that OpenSSL reads and writes."""

import base64
import os
import re
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from overlay.core.crypto.identity import Authority, IdentityError, Member, public_key_of
from overlay_common.text import printable, read_text

PEM_BYTES_MAX = 16 * 1024
AUTHORITY_CERTIFICATE = "authority.crt"
REVOCATIONS = "revoked.crl"
REVOCATIONS_LABEL = "X509 CRL"
REVOCATIONS_BYTES_MAX = 4 * 1024 * 1024
_PEM_LINE_CHARACTERS = 64

PrivateKey = X25519PrivateKey | Ed25519PrivateKey


class KeyFileError(ValueError):
    """The message starts with the file's name, and never holds any of its content."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def read_authority(path: Path) -> Authority:
    try:
        return Authority.from_der(read_pem(path, "CERTIFICATE")[0])
    except IdentityError as error:
        raise KeyFileError(f"{path}: {error}.") from None


def read_member(path: Path, authority: Authority) -> Member:
    try:
        return authority.verify(read_pem(path, "CERTIFICATE")[0])
    except IdentityError as error:
        raise KeyFileError(f"{path}: {error}.") from None


def read_revocations(path: Path, authority: Authority, *, optional: bool) -> dict[int, int]:
    """Return when each serial number was revoked. A file may hold several lists."""
    if optional and not os.path.lexists(path):
        return {}
    revoked: dict[int, int] = {}
    try:
        for der in read_pem(path, REVOCATIONS_LABEL, REVOCATIONS_BYTES_MAX):
            revoked |= authority.revocations(der)
    except IdentityError as error:
        raise KeyFileError(f"{path}: {error}.") from None
    return revoked


def read_private_keys(path: Path, kind: type[PrivateKey]) -> list[bytes]:
    """A node's file holds several keys, newest first, while one is being replaced."""
    keys = []
    for der in read_pem(path, "PRIVATE KEY"):
        try:
            key = serialization.load_der_private_key(der, password=None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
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
