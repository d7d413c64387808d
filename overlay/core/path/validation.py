"""Address validation, as in QUIC: decides where a path's frames are sent.

A source address proves nothing, since anyone can copy a good frame and send it from elsewhere. An
address is validated when the peer returns a random token that was sent only there.
"""

from collections.abc import Callable
from typing import Final

from overlay.core.context import Address
from overlay.core.snapshot import codec, saved
from overlay.core.units import LONG_AGO, MS
from overlay.core.wire.frames import TOKEN_BYTES

# A Discover lets us send this much to an address that is not yet validated, so that the messages
# of a switchover need not wait a round trip.
GRANT_BYTES: Final = 32_000
# After that, each byte from such an address lets us send this many to it.
CREDIT_PER_BYTE: Final = 3
CANDIDATES_MAX: Final = 4
CHALLENGE_INTERVAL_US: Final = 10 * MS


class AddressValidator:
    def __init__(
        self, address: Address, random_bytes: Callable[[int], bytes], *, validated: bool
    ) -> None:
        self._random_bytes = random_bytes
        self.address = address
        # The configured address. At the initiator, a path that is not up goes back to it.
        self.home = address
        # The token that `address` must return, or None once it has done so.
        self.token = None if validated else random_bytes(TOKEN_BYTES)
        self.credit_bytes = GRANT_BYTES
        # Other addresses that the peer's frames have come from, each with its token.
        self.candidates: dict[Address, bytes] = {}
        # A challenge that waits to be sent to one of the candidates.
        self.challenge: tuple[Address, bytes] | None = None
        self._challenged_us = LONG_AGO

    def use(self, address: Address) -> None:
        """For the initiator, which chooses its addresses itself and need not validate them."""
        self.address = address

    def spend(self, size: int) -> None:
        self.credit_bytes -= size

    def take_challenge(self) -> tuple[Address, bytes] | None:
        challenge, self.challenge = self.challenge, None
        return challenge

    def on_newest(
        self, now: int, source: Address, size: int, response: bytes | None, joining: bool
    ) -> bool:
        """Take the newest frame of the path. Return True if the path has moved to `source`."""
        if source == self.address:
            if self.token is not None and response != self.token:
                self.credit_bytes = min(self.credit_bytes + CREDIT_PER_BYTE * size, GRANT_BYTES)
            elif self.token is not None or self.candidates:
                self._validate(source)
            return False
        if response is not None and response == self.candidates.get(source):
            self._validate(source)
            return True
        if not joining:
            self._challenge(now, source)
            return False
        # There is one grant between two validations, however many addresses send Discovers.
        earned_bytes = max(self.credit_bytes, CREDIT_PER_BYTE * size)
        self.credit_bytes = GRANT_BYTES if self.token is None else earned_bytes
        self.address, self.token = source, self._random_bytes(TOKEN_BYTES)
        return True

    def on_replay(self, now: int, source: Address, response: bytes | None) -> bool:
        """Take a frame that was seen before. Return True if the path has moved to `source`.

        An attacker's copy can arrive before the true frame, which then looks like the replay. So a
        replay from the validated address shows that the peer is still there, and cancels the
        tests of other addresses. While the address is in doubt, a replay can start or pass a test.
        """
        if response is not None and response == self.candidates.get(source) and self.token:
            self._validate(source)
            return True
        if self.token is None:
            if source == self.address:
                self.candidates.clear()
        elif source != self.address:
            self._challenge(now, source)
        elif response == self.token:
            self._validate(source)
        return False

    def save(self) -> saved.Validator:
        return saved.Validator(self.address, self.home, self.token, self.credit_bytes)

    def restore(self, state: saved.Validator) -> None:
        """Another address that was on test is challenged again when it is next heard."""
        self.address = codec.read_address(state.address)
        self.token, self.credit_bytes = state.token, state.credit_bytes

    def _validate(self, address: Address) -> None:
        self.address, self.token = address, None
        self.candidates.clear()

    def _challenge(self, now: int, address: Address) -> None:
        if now < self._challenged_us + CHALLENGE_INTERVAL_US:
            return
        self._challenged_us = now
        if address not in self.candidates:
            if len(self.candidates) >= CANDIDATES_MAX:
                del self.candidates[next(iter(self.candidates))]
            self.candidates[address] = self._random_bytes(TOKEN_BYTES)
        self.challenge = address, self.candidates[address]
