"""One peer, as the exchange of lists knows it."""

from typing import Final

from overlay.core.peer.table import PeerTable
from overlay.core.peer.view import PeerView
from overlay.core.services import REVOCATIONS_SERVICE
from overlay.core.settings import LIFETIME_MS_MAX
from overlay.core.snapshot import saved
from overlay.core.wire import revocations, structs
from overlay.core.wire.revocations import Listing, Part, Request, Summary

# A summary has a ticket, so that we are told if it is given up.
SUMMARY_TICKET: Final = 1


class Channel:
    """It lasts for as long as the peer keeps its incarnation."""

    def __init__(self, table: PeerTable, peer: PeerView) -> None:
        self._table = table
        self.peer = peer
        self.name = peer.member.name
        self._summary_number = 0
        self.listings: list[Listing] = []

    def take_summary(self, summary: Summary) -> None:
        if summary.number > self._summary_number:
            self._summary_number, self.listings = summary.number, summary.listings

    def save(self, table: int, *, untold: bool) -> saved.Channel:
        return saved.Channel(table, self.peer.name, self._summary_number, self.listings, untold)

    def may_carry(self, list_bytes: int) -> bool:
        """A backup's budget is kept for the polls, so it carries only a list of one part."""
        return list_bytes <= revocations.PART_BYTES or not self._table.is_metered(self.peer)

    def send(self, now: int, message: Summary | Request | Part) -> bool:
        """Return False if there is no room, as with a peer that acknowledges nothing."""
        payload, peer = structs.encode(message), self.peer
        if not peer.joined or not peer.has_room(REVOCATIONS_SERVICE, LIFETIME_MS_MAX, len(payload)):
            return False
        ticket = SUMMARY_TICKET if isinstance(message, Summary) else 0
        # The longest lifetime outlasts any switchover, and makes no path count as late.
        self._table.send_internal(
            now, peer.name, REVOCATIONS_SERVICE, payload, LIFETIME_MS_MAX, ticket
        )
        return True
