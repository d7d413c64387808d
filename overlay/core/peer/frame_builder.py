"""Builds the frames that a path owes, and seals them."""

from overlay.core.context import Context, Place
from overlay.core.crypto.session import Session
from overlay.core.delivery.age import STAMP_LEAD_US_MAX
from overlay.core.delivery.outbox import Outbox
from overlay.core.delivery.range_set import Receipts
from overlay.core.delivery.relay_queue import Haul
from overlay.core.path.path import UP, Path
from overlay.core.units import NEVER
from overlay.core.wire import frames as wire

_ROOM_BYTES_MIN = wire.RIDER_BYTES + wire.ACK_BYTES
# A frame round a packet, with the riders, the response and the ack that it may hold.
_CARRIER_BYTES = wire.SEALED_BYTES + 2 * wire.RIDER_BYTES
# A burst pauses when its stamps are this far ahead of the clock, so that ages stay bounds.
_BURST_US_MAX = STAMP_LEAD_US_MAX // 2


def _slices(record: bytes, room_bytes: int) -> list[bytes]:
    step = room_bytes - wire.SLICE_BYTES
    starts = range(0, len(record), step)
    return [
        wire.encode_slice(wire.Slice(place, len(starts), record[start : start + step]))
        for place, start in enumerate(starts)
    ]


class Transmitter:
    def __init__(
        self, context: Context, session: Session, outbox: Outbox, receipts: Receipts
    ) -> None:
        self._context = context
        self._datagrams = context.datagrams
        self._session = session
        self._outbox = outbox
        self._receipts = receipts

    def flush(self, now: int, path: Path) -> None:
        if path.discover_us <= now:
            path.discover_us = NEVER
            path.acks_owed += 1  # so that the rescue leaves out what has arrived
            self.send(now, path, wire.DISCOVER, wire.encode_join(path.join))
        lane = path.lane
        while (ready := lane.loaded and not path.join_owed and lane.ready()) or path.send_us <= now:
            if path.stamp_us >= now + _BURST_US_MAX:
                path.send_us = now + _BURST_US_MAX
                return
            if not self.send(now, path, wire.HELLO, b"", ready):
                break
        if lane.in_doubt:
            # A small frame behind a large one that is resent: its echo shows if size is the cause.
            lane.in_doubt = False
            if path.state is UP:
                path.ask, path.send_us = True, now
                self.send(now, path, wire.HELLO, b"", lane.loaded and lane.ready())
        if path.haul is not None:
            self._haul(now, path, path.haul)
        if path.reach.challenge is not None:
            self._challenge(now, path, *path.reach.challenge)
            path.reach.challenge = None

    def send(
        self, now: int, path: Path, kind: int, records: bytes = b"", ready: bool = False
    ) -> bool:
        """With `ready`, a Hello takes what the lane has."""
        reach = path.reach
        size = path.size.now_bytes
        if reach.token is not None:
            size = min(size, reach.credit_bytes)
            if size < wire.SEALED_BYTES + _ROOM_BYTES_MIN:
                self._context.counters["frames_withheld"] += 1
                path.sent(now)
                return False
            records += wire.encode_challenge(reach.token)
        room_bytes = size - wire.SEALED_BYTES
        if path.join_owed and kind == wire.HELLO:
            records += wire.encode_join(path.join)
        if self._outbox.floor_owed:
            records += wire.encode_floor(self._outbox.floor)
        owed = kind != wire.HELLO or path.send_us <= now or path.acks_owed > 0
        if path.response is not None:
            records += wire.encode_response(path.response)
            path.response = None
        if path.acks_owed:
            ranges_max = (room_bytes - len(records) - wire.ACK_BYTES) // wire.RANGE_BYTES
            records += wire.encode_ack(self._receipts.ack(ranges_max if ranges_max > 0 else 0))
            path.acks_owed = 0
        if kind == wire.HELLO and ready:
            if pieces := path.lane.take(path.next_stamp_us(now), room_bytes - len(records)):
                kind = wire.DATA
                records += pieces
            elif not owed:
                return reach.token is None and self._send_in_slices(now, path, records)
        self._seal(now, path, kind, records)
        return True

    def _haul(self, now: int, path: Path, haul: Haul) -> None:
        if dropped := haul.drop_old(now):
            self._context.counters["relay_dropped"] += dropped
        reach = path.reach
        while haul.ready(path.echoed_us) and path.stamp_us < now + _BURST_US_MAX:
            if reach.token is not None and reach.credit_bytes < wire.DATAGRAM_BYTES_MAX:
                return
            record = haul.take(path.next_stamp_us(now))
            room_bytes = path.size.now_bytes - _CARRIER_BYTES
            for part in [record] if len(record) <= room_bytes else _slices(record, room_bytes):
                self.send(now, path, wire.DATA, part)

    def _send_in_slices(self, now: int, path: Path, riders: bytes) -> bool:
        """The next piece, if there is one, fits no frame of this path."""
        whole = path.lane.take(path.next_stamp_us(now), 0, oversize=True)
        if not whole:
            return False
        size = path.size
        for part in _slices(whole, size.now_bytes - wire.SEALED_BYTES - len(riders)):
            self._seal(now, path, wire.DATA, riders + part)
        path.lane.sliced(path.stamp_us, size.now_bytes)
        if now >= size.test_us:
            token = size.start_test(now, self._context.random_bytes)
            self._challenge(now, path, path.reach.place, token, size.limit_bytes)
        return True

    def _seal(self, now: int, path: Path, kind: int, records: bytes) -> None:
        frame = self._session.seal(kind, path.id, path.timing(path.next_stamp_us(now)) + records)
        if path.reach.token is not None:
            path.reach.credit_bytes -= len(frame)
        path.sent(now)
        self._emit(path, path.reach.place, frame)

    def _challenge(self, now: int, path: Path, place: Place, token: bytes, size: int = 0) -> None:
        records = wire.encode_challenge(token)
        if size:
            records += wire.encode_padding(size - wire.SEALED_BYTES - len(records))
        plain = path.timing(path.next_stamp_us(now)) + records
        self._emit(path, place, self._session.seal(wire.HELLO, path.id | wire.ASIDE, plain))

    def _emit(self, path: Path, place: Place, frame: bytes) -> None:
        path.traffic.frames_sent += 1
        path.traffic.bytes_sent += len(frame)
        self._datagrams.append((place, frame))
