"""Tells peers which lists we hold, and answers their requests for parts.

A peer asks for one part at a time, so all that we keep for it is its last request.
"""

from typing import Final

from overlay.core.crypto.identity import Identity, RevocationList
from overlay.core.revocation.channel import Channel
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.core.wire.revocations import (
    LIST_BYTES_MAX,
    LISTS_MAX,
    PART_BYTES,
    Listing,
    Part,
    Request,
    Summary,
    list_id,
)

# These pace all peers together, since a whole fleet asks at once and polls share the processor.
BYTES_PER_S: Final = 1_000_000
STEP_US: Final = MS


class Supplier:
    def __init__(self) -> None:
        self._lists: dict[bytes, RevocationList] = {}
        self._summary = Summary(0, [])
        # The peers that wait for our summary, and for a part, in the order of their turns.
        self._untold: dict[Channel, None] = {}
        self._requests: dict[Channel, Request] = {}
        self._free_us = LONG_AGO

    @property
    def deadline_us(self) -> int:
        return self._free_us if self._untold or self._requests else NEVER

    def offer(self, identity: Identity) -> bool:
        """Offer this identity's lists from now on. Return whether they differ from the last."""
        held = [
            each
            for each in identity.revocations
            if each.serials and len(each.der) <= LIST_BYTES_MAX and identity.authority_of(each)
        ]
        lists = {list_id(each.der): each for each in held[-LISTS_MAX:]}
        if lists.keys() == self._lists.keys():
            return False
        listings = [
            Listing(key, each.authority_key, len(each.serials), len(each.der))
            for key, each in lists.items()
        ]
        self._lists, self._summary = lists, Summary(self._summary.number + 1, listings)
        return True

    def tell(self, channel: Channel) -> None:
        if self._summary.number:
            self._untold[channel] = None

    def take_request(self, channel: Channel, request: Request) -> None:
        self._requests[channel] = request

    def forget(self, channel: Channel) -> None:
        self._untold.pop(channel, None)
        self._requests.pop(channel, None)

    def owes_summary(self, channel: Channel) -> bool:
        return channel in self._untold

    def save(self) -> tuple[int, list[bytes]]:
        return self._summary.number, list(self._lists)

    def restore(self, number: int, offered: list[bytes]) -> bool:
        """Peers ignore a summary unless its number is higher. Return whether our lists differ."""
        changed = self._lists.keys() != set(offered)
        self._summary = Summary(number + changed, self._summary.listings)
        return changed

    def step(self, now: int) -> None:
        """Send one message at most."""
        if now < self.deadline_us:
            return
        self._free_us = now + STEP_US
        if self._untold:
            channel = next(iter(self._untold))
            del self._untold[channel]
            if channel.send(now, self._summary):
                return
            self._untold[channel] = None
            self._free_us += 10 * STEP_US
        if self._requests:
            channel = next(iter(self._requests))
            self._answer(now, channel, self._requests.pop(channel))

    def _answer(self, now: int, channel: Channel, request: Request) -> None:
        """A request that cannot be met is dropped. The peer asks again if it still wants to."""
        held = self._lists.get(request.id)
        if held is None or not channel.may_carry(len(held.der)):
            return
        data = held.der[request.offset : request.offset + PART_BYTES]
        if data and channel.send(now, Part(request.id, request.offset, data)):
            self._free_us += len(data) * SECOND // BYTES_PER_S
