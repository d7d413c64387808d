"""Fetches the lists that peers have and we lack.

Nothing about a list can be trusted until all of it is here. So each member feeds a download of its
own, and can spoil or hold up no other.
"""

from collections.abc import Collection, Iterator
from typing import Final

from overlay.core.context import Bound, Environment
from overlay.core.crypto.identity import IdentityError, RevocationList
from overlay.core.revocation.channel import Channel
from overlay.core.revocation.reader import ListReader
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.core.wire.revocations import (
    LIST_BYTES_MAX,
    PART_BYTES,
    Listing,
    Part,
    Request,
    list_id,
)
from overlay.core.wire.structs import Rejected

DOWNLOADS_MAX: Final = 4
# How many members may be sending one list at once. The second starts after PATIENCE_US.
SOURCES_MAX: Final = 2
# A request that has had no answer for this long is repeated, and its download may be displaced.
PATIENCE_US: Final = 30 * SECOND
# For how long a member that has sent a false list is asked for nothing.
SHUNNED_US: Final = 600 * SECOND
REMEMBERED_MAX: Final = 1024
LOOK_US: Final = SECOND
LOOK_US_MIN: Final = 50 * MS
READ_INTERVAL_US: Final = 5 * MS


class _Download:
    """It outlives its channel, so that it goes on after an outage or the peer's restart."""

    def __init__(self, now: int, name: str, listing: Listing, head_start: bytes) -> None:
        self.name = name
        self.listing = listing
        self.data = bytearray(head_start)
        # Whether it began with what another member had sent.
        self.inherited = bool(head_start)
        self.started_us = self.fed_us = now
        self.asked: Channel | None = None
        self.asked_us = LONG_AGO
        self.reader: ListReader | None = None

    @property
    def whole(self) -> bool:
        return len(self.data) == self.listing.size

    def is_moving(self, now: int) -> bool:
        reachable = self.asked is not None and self.asked.peer.reachable
        return self.whole or (reachable and now < self.fed_us + PATIENCE_US)

    def ask(self, now: int, channel: Channel) -> None:
        self.asked, self.asked_us = channel, now
        if channel.may_carry(self.listing.size):
            channel.send(now, Request(self.listing.id, len(self.data)))


class Fetcher:
    def __init__(self, env: Environment) -> None:
        self._env = env
        self._downloads: dict[str, _Download] = {}  # by the member that sends it
        # The ids of the lists that have been fetched. Some added nothing, and so are not held.
        self._fetched: dict[bytes, None] = {}
        self._shunned_until_us: dict[str, int] = {}
        self._looked_us = LONG_AGO
        self._look_us = NEVER
        self._read_us = NEVER

    @property
    def deadline_us(self) -> int:
        return min(self._look_us, self._read_us)

    def look_soon(self) -> None:
        self._look_us = self._looked_us + LOOK_US_MIN

    def forget(self, channel: Channel) -> None:
        download = self._downloads.get(channel.name)
        if download is not None and download.asked is channel:
            download.asked = None

    def take_part(self, now: int, channel: Channel, part: Part) -> None:
        """Raises Rejected."""
        download = self._downloads.get(channel.name)
        if download is None or (part.id, part.offset) != (download.listing.id, len(download.data)):
            raise Rejected("revocation_parts_unasked")
        if len(part.data) != min(PART_BYTES, download.listing.size - part.offset):
            raise Rejected
        download.data += part.data
        download.fed_us = now
        if download.whole:
            self._read_us = min(self._read_us, now)
        else:
            download.ask(now, channel)

    def step(self, now: int, channels: Collection[Channel]) -> RevocationList | None:
        """Return a list if one has just proved true."""
        if now >= self._look_us:
            self._look(now, channels)
        return self._read(now) if now >= self._read_us else None

    def bounds(self) -> Iterator[Bound]:
        held_bytes = sum([len(each.data) for each in self._downloads.values()])
        yield "parts of lists", held_bytes, DOWNLOADS_MAX * LIST_BYTES_MAX
        yield "lists being fetched", len(self._downloads), DOWNLOADS_MAX

    def _look(self, now: int, channels: Collection[Channel]) -> None:
        """Ask for what we lack. No timer runs once no peer offers anything new."""
        self._looked_us, self._look_us = now, NEVER
        identity = self._env.identity
        known = {*self._fetched, *[list_id(each.der) for each in identity.revocations]}
        self._downloads = {
            name: each for name, each in self._downloads.items() if each.listing.id not in known
        }
        # For each authority, the length and the id of our longest list.
        longest = {authority.public_key: (0, b"") for authority in identity.authorities}
        for held in identity.revocations:
            if (key := held.authority_key) in longest:
                longest[key] = max(longest[key], (len(held.serials), list_id(held.der)))
        for channel in channels:
            wanted = [
                listing
                for listing in channel.listings
                if listing.id not in known
                and listing.authority_key in longest
                and _may_add(listing, channel, *longest[listing.authority_key])
            ]
            if wanted:
                self._look_us = now + LOOK_US
                shunned = now < self._shunned_until_us.get(channel.name, LONG_AGO)
                if channel.peer.reachable and not shunned:
                    self._fetch(now, channel, wanted)

    def _fetch(self, now: int, channel: Channel, wanted: list[Listing]) -> None:
        download = self._downloads.get(channel.name)
        if download is not None and download.whole:
            return
        if download is None or download.listing not in wanted:
            self._downloads.pop(channel.name, None)
            download = self._begin(now, channel, wanted[0])
        if download is not None and (
            download.asked is None or now >= download.asked_us + PATIENCE_US
        ):
            download.ask(now, channel)

    def _begin(self, now: int, channel: Channel, listing: Listing) -> _Download | None:
        same = [each for each in self._downloads.values() if each.listing == listing]
        moving = [each for each in same if each.is_moving(now)]
        if (
            not channel.may_carry(listing.size)
            or len(moving) >= SOURCES_MAX
            or any(each.whole or now < each.started_us + PATIENCE_US for each in moving)
        ):
            return None
        if len(self._downloads) >= DOWNLOADS_MAX:
            stalled = [each for each in self._downloads.values() if not each.is_moving(now)]
            if not stalled:
                return None
            del self._downloads[stalled[0].name]
            self._shun(stalled[0].name, now + PATIENCE_US)  # so that the others get a turn
        furthest = max([each.data for each in same if not each.whole], key=len, default=bytearray())
        download = _Download(now, channel.name, listing, bytes(furthest))
        self._downloads[channel.name] = download
        return download

    def _read(self, now: int) -> RevocationList | None:
        download = next((each for each in self._downloads.values() if each.whole), None)
        if download is None:
            self._read_us = NEVER
            return None
        self._read_us = now + READ_INTERVAL_US
        try:
            if download.reader is None:
                download.reader = self._open(download)
                return None
            found = download.reader.read_some()
        except IdentityError:
            self._discard(now, download)
            return None
        if found is not None:
            del self._downloads[download.name]
            self._fetched[download.listing.id] = None
            if len(self._fetched) > REMEMBERED_MAX:
                del self._fetched[next(iter(self._fetched))]
            self._env.counters["revocation_lists_fetched"] += 1
            self.look_soon()
        return found

    def _open(self, download: _Download) -> ListReader:
        der, listing = bytes(download.data), download.listing
        for authority in self._env.identity.authorities:
            if authority.public_key == listing.authority_key and list_id(der) == listing.id:
                return ListReader(authority, der)
        raise IdentityError("it is not the list that was offered")

    def _discard(self, now: int, download: _Download) -> None:
        self._env.counters["revocation_lists_refused"] += 1
        if download.inherited:  # the fault may be the other member's, so this one starts afresh
            self._downloads[download.name] = _Download(now, download.name, download.listing, b"")
        else:
            del self._downloads[download.name]
            self._shun(download.name, now + SHUNNED_US)
        self.look_soon()

    def _shun(self, name: str, until_us: int) -> None:
        self._shunned_until_us[name] = until_us
        if len(self._shunned_until_us) > REMEMBERED_MAX:
            del self._shunned_until_us[next(iter(self._shunned_until_us))]


def _may_add(listing: Listing, channel: Channel, our_serials: int, our_id: bytes) -> bool:
    """A shorter list is nearly always an older one. It is not if it is kept beside ours."""
    return listing.serials >= our_serials or any(each.id == our_id for each in channel.listings)
