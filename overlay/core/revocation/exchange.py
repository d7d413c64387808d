"""The exchange of lists with all peers and neighbours, as the engine sees it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Final

from overlay.core.context import Bound
from overlay.core.crypto.identity import ForeignError, RevocationList, Role, verify_revocations
from overlay.core.notices import InternalMessage, MessageSettled, Notice, PeerForgotten, PeerMet
from overlay.core.peer.table import PeerTable
from overlay.core.revocation.channel import Channel
from overlay.core.revocation.fetcher import Fetcher
from overlay.core.revocation.supplier import Supplier
from overlay.core.services import REVOCATIONS_SERVICE
from overlay.core.snapshot import saved
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.core.wire import revocations, structs
from overlay.core.wire.revocations import Request, Summary
from overlay.core.wire.structs import Rejected

# A list may revoke the certificate that a wayside has just replaced. Ending its session would stop
# the polls, so the list waits for a handshake that shows the new certificate, for up to this long.
RENEWAL_US: Final = 10 * SECOND
RENEWAL_LOOK_US: Final = 100 * MS


class _Listener:
    """Takes the notices of one table. Names of peers are unique only within a table."""

    def __init__(self, exchange: ListExchange, table: PeerTable) -> None:
        self._exchange = exchange
        self._table = table
        table.env.subscribe(self)

    def take_notice(self, notice: Notice) -> None:
        if isinstance(notice, (PeerMet, PeerForgotten)) or (
            isinstance(notice, (InternalMessage, MessageSettled))
            and notice.service == REVOCATIONS_SERVICE
        ):
            self._exchange.note(self._table, notice)


class ListExchange:
    def __init__(self, tables: Sequence[PeerTable]) -> None:
        """The first of `tables` holds the application's peers."""
        self._tables = tables
        self._table = tables[0]
        self._env = tables[0].env
        self._supplier = Supplier()
        self._fetcher = Fetcher(self._env)
        self._channels: dict[tuple[PeerTable, str], Channel] = {}
        self._news: list[tuple[PeerTable, Notice]] = []
        # The lists that have proved true and are not yet in force, each with its latest time.
        self._proven: list[tuple[RevocationList, int]] = []
        self.deadline_us = NEVER
        for table in tables:
            _Listener(self, table)
        self._supplier.offer(self._env.identity)

    def note(self, table: PeerTable, notice: Notice) -> None:
        self._news.append((table, notice))
        self.deadline_us = LONG_AGO

    def identity_changed(self) -> None:
        if self._supplier.offer(self._env.identity):
            for channel in self._channels.values():
                self._supplier.tell(channel)
        self._fetcher.look_soon()
        self.deadline_us = LONG_AGO

    def step(self, now: int) -> list[RevocationList]:
        """Call this at `deadline_us`. It returns the lists that must now come into force."""
        self.catch_up(now)
        self._supplier.step(now)
        if (found := self._fetcher.step(now, self._channels.values())) is not None:
            self._proven.append((found, now + RENEWAL_US))
            for name in self._waysides_in(found):
                if self._table.dials(name):
                    self._table.initiator(name).handshake.start_afresh(now)
        due = [each for each, by_us in self._proven if now >= by_us or not self._waysides_in(each)]
        self._proven = [pair for pair in self._proven if pair[0] not in due]
        self.deadline_us = min(
            self._supplier.deadline_us,
            self._fetcher.deadline_us,
            now + RENEWAL_LOOK_US if self._proven else NEVER,
        )
        return due

    def catch_up(self, now: int) -> None:
        news, self._news = self._news, []
        for table, notice in news:
            try:
                self._take(now, table, notice)
            except Rejected as rejected:
                self._env.counters[rejected.counter] += 1

    def save(self) -> saved.Revocations:
        """A list that is not yet in force is not saved. The next process fetches it again."""
        channels = [
            channel.save(self._tables.index(table), untold=self._supplier.owes_summary(channel))
            for (table, _), channel in self._channels.items()
        ]
        number, offered = self._supplier.save()
        lists = [each.der for each in self._env.identity.revocations]
        return saved.Revocations(lists, number, offered, channels)

    def restore(self, state: saved.Revocations) -> None:
        """Call it after the tables' `restore`. They act on the lists when they resume."""
        identity = self._env.identity
        for der in state.lists:
            if all(der != held.der for held in identity.revocations):
                with suppress(ForeignError):  # its authority has been retired
                    learned = verify_revocations(identity.authorities, der)
                    identity = identity.with_revocations([learned])
        for table in self._tables:
            table.env.set_identity(identity)
        self._supplier.offer(identity)
        changed = self._supplier.restore(state.summary_number, state.offered)
        for each in state.channels:
            if each.table < len(self._tables):
                self._restore_channel(self._tables[each.table], each, changed)
        self._fetcher.look_soon()
        self.deadline_us = LONG_AGO

    def bounds(self) -> Iterator[Bound]:
        return self._fetcher.bounds()

    def _restore_channel(self, table: PeerTable, state: saved.Channel, changed: bool) -> None:
        if (peer := table.views.get(state.name)) is not None:
            channel = self._channels[table, state.name] = Channel(table, peer)
            channel.take_summary(Summary(state.summary_number, state.listings))
            if changed or state.untold:
                self._supplier.tell(channel)

    def _take(self, now: int, table: PeerTable, notice: Notice) -> None:
        if isinstance(notice, PeerMet):
            self._forget(table, notice.name)
            peer = table.views.get(notice.name)
            if peer is not None and peer.features & structs.FEATURE_REVOCATIONS:
                met = self._channels[table, notice.name] = Channel(table, peer)
                self._supplier.tell(met)
        elif isinstance(notice, PeerForgotten):
            self._forget(table, notice.name)
        elif isinstance(notice, MessageSettled):
            if not notice.acked and (channel := self._channels.get((table, notice.peer))):
                self._supplier.tell(channel)
        elif isinstance(notice, InternalMessage) and (
            channel := self._channels.get((table, notice.sender))
        ):
            self._receive(now, channel, notice.payload)

    def _receive(self, now: int, channel: Channel, payload: bytes) -> None:
        message = revocations.decode_untrusted(payload)
        if isinstance(message, Summary):
            channel.take_summary(message)
            self._fetcher.look_soon()
        elif isinstance(message, Request):
            self._supplier.take_request(channel, message)
        else:
            self._fetcher.take_part(now, channel, message)

    def _forget(self, table: PeerTable, name: str) -> None:
        if (channel := self._channels.pop((table, name), None)) is not None:
            self._supplier.forget(channel)
            self._fetcher.forget(channel)

    def _waysides_in(self, found: RevocationList) -> list[str]:
        """The waysides that we have joined under a certificate which this list revokes."""
        return [
            peer.name
            for peer in self._table.views.values()
            if peer.member.role is Role.WAYSIDE
            and peer.joined
            and peer.member.authority_key == found.authority_key
            and peer.member.serial in found.serials
        ]
