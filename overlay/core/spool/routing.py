"""Decides which parcel goes to which peer, and when.

A parcel goes to its recipient whenever that is a peer or a neighbour. Otherwise its sender hands
copies to a few carriers and keeps its own until a receipt comes. A carrier hands its copy only to
the recipient or, between trains, to a wayside.
"""

from collections import deque
from collections.abc import Sequence
from functools import partial

from overlay.core.crypto.identity import Role
from overlay.core.delivery.inbox import Arrival
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import Switchboard
from overlay.core.spool import parcel
from overlay.core.spool.parcel import Answer, Verdict
from overlay.core.spool.spool import Spool
from overlay.core.spool.store import Record
from overlay.core.spool.transfer import Giving, Link, send_step
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND

# A sender hands out so many copies of a message in each round, in case no carrier returns.
COPIES_MAX = 4
ROUND_US = 600 * SECOND
# Between any two frames of a node's spool, however many peers it has.
STEP_US = 2 * MS
BUSY_US = 20 * MS
RETRY_US = 10 * SECOND
SCAN_US = 100 * MS
KEYS_AT_ONCE = 100


def decline(now: int, board: Switchboard, peer: Peer, arrival: Arrival) -> None:
    """What a node without a spool says."""
    step = parcel.decode_untrusted(arrival.payload)
    if not isinstance(step, Answer) and peer.session and peer.has_room(0):
        send_step(now, board, peer, Answer(step.turn, Verdict.NO_SPOOL))


class Courier:
    def __init__(self, spool: Spool, boards: Sequence[Switchboard], now: int) -> None:
        self._spool = spool
        self._boards = boards
        self.links: dict[Peer, Link] = {}
        # The links that may have something to send, in the order of their turns.
        self._active: dict[Link, None] = {}
        self._present: set[str] = set()
        # What a carrier might be given, and who has had each in this round.
        self._spread: dict[bytes, None] = {}
        self._carriers: dict[bytes, set[str]] = {}
        self._reviews = -1
        self._scan_us = self._sent_us = LONG_AGO
        self._step_us = NEVER
        self._round_us = now
        spool.shelved = self._shelved

    @property
    def deadline_us(self) -> int:
        return min(
            self._step_us,
            self._spool.deadline_us,
            self._scan_us if self._reviews != self._count_reviews() else NEVER,
            self._round_us if self._spool.outgoing else NEVER,
        )

    def flush(self, now: int) -> None:
        if now >= self._spool.deadline_us:
            self._spool.expire(now)
        if now >= self._scan_us and self._reviews != self._count_reviews():
            self._scan(now)
        if now >= self._round_us:
            self._round_us = now + ROUND_US
            self._carriers.clear()
            self._spread = {key: None for keys in self._spool.outgoing.values() for key in keys}
            for link in self.links.values():
                link.direct_stale = link.copies_stale = True
                self._wake(link)
        if now >= self._step_us:
            self._step(now)

    def receive(self, now: int, board: Switchboard, peer: Peer, arrival: Arrival) -> None:
        step = parcel.decode_untrusted(arrival.payload)
        if peer.session is None:
            return
        link = self._link(board, peer)
        if not isinstance(step, Answer):
            link.take(step, arrival, partial(self._wake, link))
            return
        verdict = link.answered(now, step)
        if verdict is not None and link.giving:
            self._settle(now, link, link.giving, verdict)
        self._wake(link)

    # Who is there

    def _count_reviews(self) -> int:
        return sum(board.context.reviews for board in self._boards)

    def _scan(self, now: int) -> None:
        self._scan_us, self._reviews = now + SCAN_US, self._count_reviews()
        links = [
            self._link(board, peer)
            for board in self._boards
            for peer in board.peers.values()
            if peer.session
        ]
        current = set(links)
        for link in [link for link in self.links.values() if link not in current]:
            self._drop(link)
        before, self._present = self._present, {link.name for link in links if link.peer.reachable}
        for link in links:
            if link.name in self._present and link.name not in before:
                self._wake(link)
        for name in sorted(before - self._present):
            if keys := self._spool.outgoing.get(name):
                self._offer_around(keys)

    def _link(self, board: Switchboard, peer: Peer) -> Link:
        link = self.links.get(peer)
        if link is None or link.run != peer.remote_run or link.member != peer.member:
            if link is not None:
                self._drop(link)
            # A late answer to an earlier link's step must not pass for one to this link's.
            turn = int.from_bytes(board.context.random_bytes(4))
            link = self.links[peer] = Link(self._spool, board, peer, turn)
            self._spool.contacts.learn(peer.member, live=True)
            self._wake(link)
        return link

    def _drop(self, link: Link) -> None:
        del self.links[link.peer]
        self._active.pop(link, None)
        if link.giving:
            self._give_back(link, link.giving.key)

    def _wake(self, link: Link) -> None:
        if self.links.get(link.peer) is link:
            self._active[link] = None
            self._step_us = min(self._step_us, self._sent_us + STEP_US)

    def _shelved(self, key: bytes, record: Record, first_to: str) -> None:
        recipient = record.label.recipient
        for link in self.links.values():
            if link.name == recipient:
                link.direct_stale = True
                self._wake(link)
            elif link.name == first_to and recipient not in self._present:
                link.direct.append(key)
                self._carriers[key] = {first_to}
        if recipient not in self._present:
            self._offer_around({key: None})

    def _offer_around(self, keys: dict[bytes, None]) -> None:
        if len(self._spread) + len(self._carriers) > 4 * len(self._spool.shelf.records) + 64:
            records = self._spool.shelf.records
            self._spread = {key: None for key in self._spread if key in records}
            self._carriers = {key: had for key, had in self._carriers.items() if key in records}
        self._spread.update(keys)
        for link in self.links.values():
            link.copies_stale = True
            self._wake(link)

    # What goes next

    def _step(self, now: int) -> None:
        """Send one frame at most."""
        self._step_us = NEVER
        for link in list(self._active):
            del self._active[link]
            due_us = self._serve(now, link)
            if due_us != NEVER or link.answer:
                self._active[link] = None
            if due_us <= now:
                self._sent_us, self._step_us = now, now + STEP_US
                return
            self._step_us = min(self._step_us, due_us)

    def _serve(self, now: int, link: Link) -> int:
        """Returns `now` if it did some work, or else when to look again."""
        if link.answer:
            link.send_answer(now)
            return now
        if now < link.due_us:
            return link.due_us
        if link.awaiting and link.giving:
            self._spool.counters["spool_unanswered"] += 1
            self._settle(now, link, link.giving, Verdict.LATER)
            return link.due_us
        if link.giving is None and not self._draw_up(link):
            return NEVER
        if not link.peer.reachable or link.metered:
            return now + SCAN_US
        if link.giving is None:
            if (giving := self._choose(now, link)) is None:
                return now
            link.giving = giving
        if not link.idle:
            return now + BUSY_US
        link.give(now, link.giving)
        return now

    def _draw_up(self, link: Link) -> bool:
        """True if the link has keys to look at."""
        if not link.has_spool:
            return False
        if link.direct_stale and not link.direct:
            link.direct, link.direct_stale = deque(self._spool.outgoing.get(link.name, ())), False
        if link.copies_stale and not link.copies:
            link.copies, link.copies_stale = deque(self._spread), False
        return bool(link.direct or link.copies)

    def _choose(self, now: int, link: Link) -> Giving | None:
        shelf = self._spool.shelf
        queue = link.direct or link.copies
        for _ in range(min(len(queue), KEYS_AT_ONCE)):
            record = shelf.records.get(key := queue.popleft())
            if record is None or shelf.clock_ms(now) >= record.expires_ms:
                self._spread.pop(key, None)
            elif (queue is link.direct or self._may_carry(link, key, record)) and (
                packed := self._spool.pack(record)
            ):
                return Giving(key, packed[0], record.born_ms, *packed[1:])
        return None

    def _may_carry(self, link: Link, key: bytes, record: Record) -> bool:
        label, carriers = record.label, self._carriers.get(key, set())
        own, to_wayside = label.sender == self._spool.name, link.member.role is Role.WAYSIDE
        if (
            label.recipient in self._present
            or len(carriers) >= COPIES_MAX
            or not (own or label.between_trains)
        ):
            self._spread.pop(key, None)
            return False
        if link.name in carriers or link.name in (label.sender, label.recipient):
            return False
        if not (label.between_trains if to_wayside else own):
            return False
        self._carriers[key] = carriers | {link.name}  # now, or all links would pass at once
        return True

    def _settle(self, now: int, link: Link, giving: Giving, verdict: Verdict) -> None:
        link.giving, link.awaiting = None, False
        label, spool = giving.label, self._spool
        own, direct = label.sender == spool.name, label.recipient == link.name
        if verdict is Verdict.HELD:
            if direct or not own:
                spool.passed_on(giving.key)
            return
        self._give_back(link, giving.key)
        if verdict is Verdict.NO_SPOOL:
            link.has_spool = False
            if direct:
                spool.alarm("peer-without-spool", link.name)
        elif verdict is Verdict.REFUSED and direct and not own:
            spool.passed_on(giving.key)  # only its sender can seal it anew
        elif verdict is Verdict.LATER:
            link.direct.clear()
            link.copies.clear()
            link.direct_stale = link.copies_stale = True
            link.due_us = now + RETRY_US

    def _give_back(self, link: Link, key: bytes) -> None:
        """A copy that was not taken does not count."""
        carriers = self._carriers.get(key, set())
        if link.name in carriers:
            carriers.remove(link.name)
            if key not in self._spread:
                self._offer_around({key: None})
