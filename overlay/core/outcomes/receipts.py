"""The receiver's half of a confirmed send: it says whether the application read the message.

A receipt is sent when the application reads. A sender that has none by the end of the message's
lifetime asks. By then the message is stale and can never be read, so the answer is final.
"""

from typing import Final

from overlay.core.peer.table import PeerTable
from overlay.core.services import OUTCOMES_SERVICE
from overlay.core.snapshot import saved
from overlay.core.wire import frames

REPORT_LIFETIME_MS: Final = 60_000
# The most reports that one peer may leave unacknowledged.
REPORTS_MAX: Final = 4000


class Receipts:
    def __init__(self, table: PeerTable) -> None:
        self._table = table
        # For each peer, the reports that it has not acknowledged, by ticket. Once it has one, it
        # ignores whatever else we say of that ticket, and so we can forget it.
        self._reports: dict[str, dict[int, int]] = {}
        # For each peer, the highest ticket whose reading we had no room to note. Up to that one,
        # we can no longer say DROPPED.
        self._unsure_through: dict[str, int] = {}

    def on_read(self, now: int, peer: str, ticket: int) -> None:
        if not self._report(now, peer, ticket, frames.REPORT_READ):
            self._unsure_through[peer] = max(ticket, self._unsure_through.get(peer, 0))

    def on_question(self, now: int, peer: str, ticket: int) -> None:
        if ticket not in self._reports.get(peer, {}):
            unsure = ticket <= self._unsure_through.get(peer, 0)
            self._report(
                now, peer, ticket, frames.REPORT_UNKNOWN if unsure else frames.REPORT_DROPPED
            )

    def on_settled(self, now: int, peer: str, ticket: int, *, acked: bool) -> None:
        """A report has arrived, or has expired and must be sent again."""
        reports = self._reports.get(peer, {})
        kind = reports.pop(ticket, None)
        if kind is not None and not acked:
            self._report(now, peer, ticket, kind)
        elif not reports:
            self._reports.pop(peer, None)

    def forget(self, peer: str) -> None:
        self._reports.pop(peer, None)
        self._unsure_through.pop(peer, None)

    def save(self, last_ticket: int) -> saved.Outcomes:
        return saved.Outcomes(last_ticket, self._reports, self._unsure_through)

    def restore(self, state: saved.Outcomes) -> None:
        self._reports, self._unsure_through = state.reports, state.unsure_through

    def _report(self, now: int, peer: str, ticket: int, kind: int) -> bool:
        """Return False if there is no room."""
        view = self._table.views.get(peer)
        if view is None or not view.joined or self._table.closed:
            return True  # the peer has been told that we left, so it expects no report
        reports = self._reports.setdefault(peer, {})
        if len(reports) >= REPORTS_MAX:
            return False
        if ticket not in reports:
            reports[ticket] = kind
            payload = frames.encode_report(kind, ticket)
            self._table.send_internal(
                now, peer, OUTCOMES_SERVICE, payload, REPORT_LIFETIME_MS, ticket
            )
        return True
