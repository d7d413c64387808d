"""The keys that two nodes share, with a counter and a replay window for each path."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from overlay.core.crypto.noise import Keys
from overlay.core.units import SECOND
from overlay.core.wire import frames as wire

RENEW_AFTER_US = 600 * SECOND
RENEW_AFTER_FRAMES = 1 << 24
# Under half the 71 minutes in which a frame's time wraps, so no old frame can pass for a new
# one. No node can send the 2**32 frames in this time that would wrap a counter.
EXPIRE_AFTER_US = 1200 * SECOND
REPLAY_WINDOW_FRAMES = 2048

_WINDOW_MASK = (1 << REPLAY_WINDOW_FRAMES) - 1
_NONCE_PREFIX = bytes(6)
_NONCE_START = wire.ADDRESSED.size
_HEADER_BYTES = wire.HEADER.size

REPLAYED = -2
LATE = -1


class Session:
    """`serial` orders a node's sessions by the time of their handshakes."""

    __slots__ = (
        *("_counters", "_decrypt", "_encrypt", "_windows", "created_us", "expires_us", "frames"),
        *("local_id", "remote_advert", "remote_id", "remote_process", "serial"),
    )

    def __init__(
        self, keys: Keys, local_id: int, remote: wire.Introduction, serial: int, now: int
    ) -> None:
        self.local_id = local_id
        self.remote_id = remote.session
        self.remote_process = remote.process
        self.remote_advert = remote.advert
        self.serial = serial
        self.created_us = now
        self.expires_us = now + EXPIRE_AFTER_US
        self.frames = 0
        self._encrypt = AESGCM(keys.send).encrypt
        self._decrypt = AESGCM(keys.receive).decrypt
        self._counters: dict[int, int] = {}
        # The highest counter, and a bit for each one below that is missing: usually none is.
        self._windows: dict[int, tuple[int, int]] = {}

    def seal(self, kind: int, path_id: int, plain: bytes) -> bytes:
        counter = self._counters.get(path_id, 0)
        self._counters[path_id] = counter + 1
        self.frames += 1
        header = wire.HEADER.pack(kind, self.remote_id, path_id, counter)
        return header + self._encrypt(_NONCE_PREFIX + header[_NONCE_START:], plain, header)

    def open(self, frame: bytes) -> bytes:
        header = frame[:_HEADER_BYTES]
        try:
            return self._decrypt(
                _NONCE_PREFIX + header[_NONCE_START:], frame[_HEADER_BYTES:], header
            )
        except InvalidTag:
            raise wire.Rejected("frames_forged") from None

    def admit(self, path_id: int, counter: int) -> int:
        """Note an opened frame: REPLAYED, LATE, or how many frames it overtook (0 or more)."""
        highest, missing = self._windows.get(path_id, (-1, 0))
        skipped = counter - highest - 1
        if skipped >= 0:
            if skipped or missing:
                ahead = min(skipped + 1, REPLAY_WINDOW_FRAMES)
                missing = (missing << ahead | (1 << ahead) - 2) & _WINDOW_MASK
            self._windows[path_id] = counter, missing
            self.frames += 1
            return skipped
        if not missing >> highest - counter & 1:
            return REPLAYED
        self._windows[path_id] = highest, missing ^ 1 << highest - counter
        return LATE
