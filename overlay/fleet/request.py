"""The file with which a node asks for a certificate.

It is not PKCS #10, which must be signed by the key in it: an X25519 key cannot sign.
"""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from overlay.config import keyfiles
from overlay.config.table import ConfigError, fail
from overlay.core.crypto.identity import KEY_BYTES
from overlay.fleet.register import checked_name

REQUEST_SUFFIX = ".req"
_LABEL = "OVERLAY REQUEST"
_VERSION = 1
_DIGEST_BYTES = 16


@dataclass(frozen=True, slots=True)
class Request:
    name: str
    public_key: bytes = field(repr=False)

    @classmethod
    def read(cls, path: Path) -> Self:
        advice = f"Name the {REQUEST_SUFFIX} file that `overlay request` made."
        try:
            data = keyfiles.read_pem(path, _LABEL)[0]
        except keyfiles.KeyFileError as error:
            raise ConfigError(f"{error} {advice}") from None
        body = data[:-_DIGEST_BYTES]
        if len(body) <= 1 + KEY_BYTES or data != body + _digest(body):
            fail(str(path), "the request is damaged. Copy it again.")
        if body[0] != _VERSION:
            fail(str(path), f"the request has version {body[0]}. Upgrade railoverlay.")
        try:
            name = checked_name(body[1 + KEY_BYTES :].decode("latin-1"))
        except ConfigError as error:
            fail(str(path), str(error))
        return cls(name, body[1 : 1 + KEY_BYTES])

    @property
    def fingerprint(self) -> str:
        """For two people to compare, since anyone can write a request."""
        return _digest(self._body()).hex("-", 2)

    def pem(self) -> str:
        return keyfiles.pem(_LABEL, self._body() + _digest(self._body()))

    def _body(self) -> bytes:
        return bytes([_VERSION]) + self.public_key + self.name.encode()


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_DIGEST_BYTES]
