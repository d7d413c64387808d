"""Where a listener sends a path's frames. A source address proves nothing: anyone can copy a
good frame and send it from elsewhere. An address is proven by returning a token sent only there.
"""

from collections.abc import Callable

from overlay.core.context import Place
from overlay.core.units import LONG_AGO, MS
from overlay.core.wire.frames import TOKEN_BYTES

# What a Discover earns an unproven address, so that the rescue need not wait a round trip.
GRANT_BYTES = 32_000
# Past the grant, each byte from an unproven address earns it this many, as in QUIC.
CREDIT_PER_BYTE = 3
CANDIDATES_MAX = 4
CHALLENGE_INTERVAL_US = 10 * MS


class Reach:
    def __init__(self, place: Place, random_bytes: Callable[[int], bytes], *, proven: bool) -> None:
        self._random_bytes = random_bytes
        # At the end that dials, a path that is not up goes back to `home`.
        self.place = self.home = place
        # None once `place` is proven.
        self.token = None if proven else random_bytes(TOKEN_BYTES)
        self.credit_bytes = GRANT_BYTES
        self.candidates: dict[Place, bytes] = {}
        self.challenge: tuple[Place, bytes] | None = None
        self._challenged_us = LONG_AGO

    def heard(
        self, now: int, place: Place, size: int, response: bytes | None, *, joining: bool
    ) -> bool:
        """Note the path's newest frame. True if the path has moved to `place`."""
        if place == self.place:
            if self.token is None or response == self.token:
                self._prove(place)
            else:
                self.credit_bytes = min(self.credit_bytes + CREDIT_PER_BYTE * size, GRANT_BYTES)
            return False
        if response is not None and response == self.candidates.get(place):
            self._prove(place)
            return True
        if not joining:
            self._test(now, place)
            return False
        # The grant is given once between two proofs, however many addresses ask.
        earned_bytes = max(self.credit_bytes, CREDIT_PER_BYTE * size)
        self.credit_bytes = GRANT_BYTES if self.token is None else earned_bytes
        self.place, self.token = place, self._random_bytes(TOKEN_BYTES)
        return True

    def heard_again(self, now: int, place: Place, response: bytes | None) -> bool:
        """Note a repeated frame, which may be the original of a copy that outran it."""
        if response is not None and response == self.candidates.get(place) and self.token:
            self._prove(place)
            return True
        if self.token is None:
            if place == self.place:
                self.candidates.clear()
        elif place != self.place:
            self._test(now, place)
        elif response == self.token:
            self._prove(place)
        return False

    def _prove(self, place: Place) -> None:
        self.place, self.token = place, None
        self.candidates.clear()

    def _test(self, now: int, place: Place) -> None:
        if now < self._challenged_us + CHALLENGE_INTERVAL_US:
            return
        self._challenged_us = now
        if place not in self.candidates:
            if len(self.candidates) >= CANDIDATES_MAX:
                del self.candidates[next(iter(self.candidates))]
            self.candidates[place] = self._random_bytes(TOKEN_BYTES)
        self.challenge = place, self.candidates[place]
