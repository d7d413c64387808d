"""Every queue and table of an engine, with the most that it may hold."""

from collections.abc import Iterator

from overlay.core.delivery import inbox, outbox, receiver
from overlay.core.delivery import range_set as receipts
from overlay.core.delivery import recovery as lane
from overlay.core.delivery import relay_queue as haul
from overlay.core.engine import Engine
from overlay.core.handshake import cookies as gate
from overlay.core.handshake import responder as acceptor
from overlay.core.mesh import discovery as directory
from overlay.core.mesh import groups as post
from overlay.core.mesh import neighbours
from overlay.core.path import validation as reach
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import Switchboard
from overlay.core.settings import MESSAGE_BYTES_MAX, PATHS_PER_PEER_MAX

# A queue takes one more message while it is below its bound.
_MESSAGE_BYTES = 4 * MESSAGE_BYTES_MAX


def sizes(engine: Engine) -> Iterator[tuple[str, int, int]]:
    """Each as its name, its size and its bound."""
    yield from _board_sizes(engine)
    if board := engine.router.neighbours:
        yield from _board_sizes(board)
        radios = len(engine.context.settings.paths)
        yield (
            "neighbours",
            len(board.peers),
            neighbours.ACCEPTED_MAX + radios * neighbours.DIALLED_MAX,
        )
    if engine.router.active:
        yield "seeks seen", len(engine.directory.seen), directory.SEEN_MAX
        yield "trains dialled", len(engine.directory.dials), directory.TRAINS_MAX
        yield "trains met", len(engine.post.met), post.MET_MAX
        yield "messages held", engine.post.waiting_bytes, post.WAITING_BYTES_MAX + _MESSAGE_BYTES


def _board_sizes(engine: Switchboard) -> Iterator[tuple[str, int, int]]:
    peers, handshakes = len(engine.peers), engine.acceptor
    offers = len(handshakes.offers)
    held_bytes = peers * (receiver.HELD_BYTES_MAX + _MESSAGE_BYTES)
    yield "inbox", engine.inbox.bytes, inbox.INBOX_BYTES_MAX + held_bytes
    yield "sessions", len(engine.sessions), 2 * peers
    yield "session ids", len(engine.context.session_ids), 3 * peers + offers
    yield "timers", len(engine.timers), 8 * peers + 64
    yield "offers", offers, acceptor.OFFERS_MAX
    yield "answered Discovers", len(handshakes.answered), acceptor.OFFERS_MAX
    yield "runs", len(handshakes.runs), peers + offers
    yield "rate limits", len(handshakes.gate.addresses), gate.BUCKETS
    for peer in engine.peers.values():
        yield from _peer_sizes(peer)


def _peer_sizes(peer: Peer) -> Iterator[tuple[str, int, int]]:
    held_bytes = receiver.HELD_BYTES_MAX + _MESSAGE_BYTES
    yield "outbox", peer.outbox.bytes, outbox.OUTBOX_BYTES_MAX + _MESSAGE_BYTES
    yield "receipts", len(peer.receiver.receipts.edges), 2 * receipts.RANGES_MAX + 2
    yield "fragments", peer.receiver.partial_bytes, held_bytes
    yield "messages out of order", peer.receiver.waiting_bytes, held_bytes
    yield "paths", len(peer.paths), PATHS_PER_PEER_MAX
    for path in peer.paths.values():
        yield "lane", len(path.lane.wholes) + len(path.lane.fragments), 3 * lane.QUEUE_PIECES_MAX
        yield "bytes in flight", path.lane.flight_bytes, 2 * lane.WINDOW_BYTES_MAX
        yield "haul", path.haul.queued_bytes if path.haul else 0, haul.QUEUE_BYTES_MAX
        yield "addresses on test", len(path.reach.candidates), reach.CANDIDATES_MAX
