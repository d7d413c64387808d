"""The file of a fleet's hop keys, which admit a frame to the trackside chain."""

import hashlib
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from overlay.config.keyfiles import KeyFileError, pem, read_pem
from overlay.core.wire.chain import EPOCH_MAX, KEY_BYTES

HOP_KEY_FILE = "fleet.hopkey"
_LABEL = "OVERLAY HOP KEY"
_VERSION = 1
# The version, a digest of the fleet's id, the epoch, and the previous, current and following keys.
_LAYOUT = struct.Struct(f"!B8sI{KEY_BYTES}s{KEY_BYTES}s{KEY_BYTES}s")
_CHECK_BYTES = 8


@dataclass(frozen=True, slots=True)
class HopKeyFile:
    """The keys of three epochs in a row.

    A node sends with `current` and accepts all three. So nodes whose files are one rotation apart
    understand each other, and a new file can reach them in any order.
    """

    epoch: int
    previous: bytes = field(repr=False)
    current: bytes = field(repr=False)
    following: bytes = field(repr=False)
    # The file that a running node watches for the next rotation.
    path: Path | None = field(default=None, compare=False)

    def by_epoch(self) -> dict[int, bytes]:
        return dict(enumerate((self.previous, self.current, self.following), self.epoch - 1))

    def rotated(self, fresh: bytes) -> Self:
        return type(self)(self.epoch + 1, self.current, self.following, fresh)

    def pem(self, overlay_id: str) -> str:
        body = _LAYOUT.pack(_VERSION, _mark(overlay_id), self.epoch, *self.by_epoch().values())
        return f"Epoch {self.epoch} of {overlay_id}\n{pem(_LABEL, body + _digest(body))}"

    @classmethod
    def read(cls, path: Path, overlay_id: str) -> Self:
        """Raises KeyFileError."""
        blocks = read_pem(path, _LABEL)
        if len(blocks) > 1:
            raise KeyFileError(f"{path}: it holds several files end to end. Keep the newest.")
        body, check = blocks[0][:-_CHECK_BYTES], blocks[0][-_CHECK_BYTES:]
        if body and body[0] > _VERSION:
            raise KeyFileError(
                f"{path}: it is of version {body[0]}, but this release reads version {_VERSION}."
            )
        if len(body) != _LAYOUT.size or check != _digest(body):
            raise KeyFileError(f"{path}: the hop key is damaged.")
        _, mark, epoch, previous, current, following = _LAYOUT.unpack(body)
        if mark != _mark(overlay_id):
            raise KeyFileError(f"{path}: it is of another fleet than {overlay_id}.")
        if not 0 < epoch < EPOCH_MAX:
            raise KeyFileError(f"{path}: its epoch is out of range.")
        return cls(epoch, previous, current, following, path.absolute())


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:_CHECK_BYTES]


def _mark(overlay_id: str) -> bytes:
    return _digest(overlay_id.encode())
