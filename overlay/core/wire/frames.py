"""Byte layouts of frames and records. Nothing here knows a key or a session."""

import hashlib
import re
import struct
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import msgspec

from overlay.core import settings
from overlay.core.settings import Use

VERSION = 1

# A frame's first byte is the version in the high half and the kind in the low half.
KEY_DISCOVER = 0x11
KEY_HELLO = 0x12
HINT = 0x13
COOKIE = 0x14
CERTIFICATE_REQUEST = 0x15
CERTIFICATE = 0x16
DISCOVER = 0x18
HELLO = 0x19
DATA = 0x1A
PATH_GOODBYE = 0x1B
NODE_GOODBYE = 0x1C

ADDRESSED = struct.Struct("!BI")  # kind, session id
HEADER = struct.Struct("!BIHI")  # kind, session id, path id, counter
TIMING = struct.Struct("!IIIBH")  # sent, echo, held, flags, frames lost
TAG_BYTES = 16
MAC_BYTES = 16
SEALED_BYTES = HEADER.size + TIMING.size + TAG_BYTES
DATAGRAM_BYTES_MAX = settings.FRAME_BYTES_MAX

# Set in the path id of a frame that tests an address or a size. Such frames have counters of
# their own, so that a failed test does not look like loss on the path.
ASIDE = 0x8000

FLAG_ECHO = 0x01
FLAG_ANSWER = 0x02
FLAG_CARRY = 0x04
FLAG_STARVED = 0x40
LEAD_SHIFT = 3
LEAD_MASK = 7
LEAD_REASONS = {1: "failure", 2: "requested", 3: "failback", 4: "degraded", 5: "handoff"}

_PADDING, _PIECE, _ACK, _FLOOR, _JOIN, _CHALLENGE, _RESPONSE, _SLICE = range(8)
_CARRIED, _ADVERT = 8, 9
_RECORD = struct.Struct("!BH")  # type, length of what follows
_PIECE_HEAD = struct.Struct("!BQII")  # flags, number, age in us, lifetime in ms
_WHOLE_RECORD = struct.Struct("!BHBQII")
_FRAGMENT = struct.Struct("!HH")  # index, count
_NUMBER = struct.Struct("!Q")
_RANGE = struct.Struct("!II")  # start above the floor, length

PIECE_FRAGMENT = 0x01
PIECE_ORDERED = 0x02
PIECE_SERVICE = 0x04
PIECE_BUNDLE = 0x08
# The most that msgpack adds to a bundle, and to each message in it.
BUNDLE_ITEM_BYTES = 3
SERVICE_BYTES_MAX = 65
SLICES_MAX = 16
SLICE_BYTES = _RECORD.size + 2

TOKEN_BYTES = 8
NUMBER_MAX = 1 << 62
ACK_RANGES_MAX = 32
WHOLE_BYTES = _WHOLE_RECORD.size
PIECE_BYTES = WHOLE_BYTES + _FRAGMENT.size
ACK_BYTES = _RECORD.size + _NUMBER.size
RANGE_BYTES = _RANGE.size
# A floor and a challenge ride on every frame until they are answered.
RIDER_BYTES = 2 * _RECORD.size + _NUMBER.size + TOKEN_BYTES


class Rejected(Exception):
    """A frame is dropped. `counter` names the count that it moves."""

    def __init__(self, counter: str = "frames_malformed") -> None:
        super().__init__(counter)
        self.counter = counter


class Join(msgspec.Struct, frozen=True):
    """How the train uses a path. The wayside has no other source for this."""

    name: Annotated[str, msgspec.Meta(pattern=rf"\A{settings.NAME_PATTERN}\Z")]
    use: Use
    heartbeat_ms: Annotated[
        int, msgspec.Meta(ge=settings.HEARTBEAT_MS_MIN, le=settings.HEARTBEAT_MS_MAX)
    ]
    misses: Annotated[int, msgspec.Meta(ge=settings.MISSES_MIN, le=settings.MISSES_MAX)]
    frame_bytes: Annotated[
        int, msgspec.Meta(ge=settings.FRAME_BYTES_MIN, le=settings.FRAME_BYTES_MAX)
    ] = settings.FRAME_BYTES


class Introduction(msgspec.Struct, frozen=True):
    """The payload of both handshake messages."""

    certificate: bytes
    run: Annotated[bytes, msgspec.Meta(min_length=8, max_length=8)]
    session: Annotated[int, msgspec.Meta(ge=0, le=0xFFFF_FFFF)]
    process: Annotated[bytes, msgspec.Meta(max_length=8)] = b""
    advert: bytes = b""


class Piece(msgspec.Struct, gc=False):
    """A whole message, or fragment `place` of `total`. Each piece has a number of its own."""

    number: int
    age_us: int
    lifetime_ms: int
    flags: int
    place: int
    total: int
    body: bytes

    def __repr__(self) -> str:
        return f"<Piece {self.number}>"


class Slice(NamedTuple):
    """Part `place` of `total` of a piece's record, in frames with consecutive counters."""

    place: int
    total: int
    body: bytes


class Ack(NamedTuple):
    """Every number below `floor` is settled, and so are the half-open `ranges` above it."""

    floor: int
    ranges: Sequence[tuple[int, int]]


class Records(msgspec.Struct, gc=False):
    pieces: list[Piece] = msgspec.field(default_factory=list)
    ack: Ack | None = None
    floor: int | None = None
    join: Join | None = None
    challenge: bytes | None = None
    response: bytes | None = None
    slice: Slice | None = None
    carried: bytes | None = None
    advert: bytes | None = None


NO_RECORDS = Records()
_NAME = re.compile(settings.NAME_PATTERN)
_TARGET = re.compile(rf"\*|[#!]?{settings.NAME_PATTERN}")
_JOIN_DECODER = msgspec.msgpack.Decoder(Join)
_INTRODUCTION_DECODER = msgspec.msgpack.Decoder(Introduction)
_BUNDLE_DECODER = msgspec.msgpack.Decoder(Annotated[list[bytes], msgspec.Meta(min_length=1)])
encode_bundle = msgspec.msgpack.Encoder().encode
MSGPACK_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def mac(key: bytes, data: bytes) -> bytes:
    return hashlib.blake2s(data, key=key, digest_size=MAC_BYTES).digest()


def _record(kind: int, body: bytes) -> bytes:
    return _RECORD.pack(kind, len(body)) + body


def encode_piece(
    number: int, age_us: int, lifetime_ms: int, flags: int, place: int, total: int, body: bytes
) -> bytes:
    if total > 1:
        flags |= PIECE_FRAGMENT
        body = _FRAGMENT.pack(place, total) + body
    length = _PIECE_HEAD.size + len(body)
    return _WHOLE_RECORD.pack(_PIECE, length, flags, number, age_us, lifetime_ms) + body


def encode_ack(ack: Ack) -> bytes:
    body = _NUMBER.pack(ack.floor)
    for start, end in ack.ranges:
        body += _RANGE.pack(start - ack.floor, end - start)
    return _record(_ACK, body)


def encode_floor(floor: int) -> bytes:
    return _record(_FLOOR, _NUMBER.pack(floor))


def encode_join(join: Join) -> bytes:
    return _record(_JOIN, msgspec.msgpack.encode(join))


def encode_challenge(token: bytes) -> bytes:
    return _record(_CHALLENGE, token)


def encode_response(token: bytes) -> bytes:
    return _record(_RESPONSE, token)


def encode_slice(part: Slice) -> bytes:
    return _record(_SLICE, bytes([part.place, part.total]) + part.body)


def encode_padding(size: int) -> bytes:
    return _record(_PADDING, bytes(size - _RECORD.size))


def encode_carried(packet: bytes) -> bytes:
    return _record(_CARRIED, packet)


def encode_advert(advert: bytes) -> bytes:
    return _record(_ADVERT, advert)


def is_name(text: str) -> bool:
    return bool(_NAME.fullmatch(text))


def check_name(text: str, kind: str) -> str:
    if not _NAME.fullmatch(text):
        raise ValueError(f"{text[:80]!r} cannot name a {kind}: use letters, digits, . _ and -")
    return text


def is_target(text: str) -> bool:
    """A name, with or without a sign, or the sign for everyone."""
    return bool(_TARGET.fullmatch(text))


def encode_target(target: str) -> bytes:
    """What precedes the payload in a message for a service or a group, and in a seek."""
    return bytes([len(target)]) + target.encode()


def decode_target_untrusted(data: bytes) -> tuple[str, bytes]:
    end = 1 + data[0] if data else 1
    if end > len(data) or not is_target(target := data[1:end].decode("latin-1")):
        raise Rejected
    return target, data[end:]


def decode_bundle_untrusted(data: bytes) -> list[bytes]:
    try:
        payloads: list[bytes] = _BUNDLE_DECODER.decode(data)
    except MSGPACK_ERRORS:
        raise Rejected from None
    return payloads


def encode_introduction(introduction: Introduction) -> bytes:
    return msgspec.msgpack.encode(introduction)


def decode_introduction_untrusted(payload: bytes) -> Introduction:
    try:
        return _INTRODUCTION_DECODER.decode(payload)
    except MSGPACK_ERRORS:
        raise Rejected from None


def decode_records_untrusted(plain: bytes, offset: int = 0) -> Records:
    """Read all the records or none. A record of an unknown type is skipped."""
    size = len(plain)
    if offset == size:
        return NO_RECORDS
    records = Records()
    try:
        while offset < size:
            kind, length = _RECORD.unpack_from(plain, offset)
            start = offset + _RECORD.size
            offset = start + length
            if offset > size:
                raise Rejected
            if kind == _PIECE:
                records.pieces.append(_decode_piece(plain, start, offset))
            elif kind == _ACK:
                records.ack = _decode_ack(plain[start:offset])
            elif kind == _FLOOR:
                records.floor = _decode_number(plain[start:offset])
            elif kind == _JOIN:
                records.join = _JOIN_DECODER.decode(plain[start:offset])
            elif kind == _CHALLENGE:
                records.challenge = _decode_token(plain[start:offset])
            elif kind == _RESPONSE:
                records.response = _decode_token(plain[start:offset])
            elif kind == _SLICE:
                records.slice = _decode_slice(plain[start:offset])
            elif kind == _CARRIED:
                records.carried = plain[start:offset]
            elif kind == _ADVERT:
                records.advert = plain[start:offset]
    except (struct.error, *MSGPACK_ERRORS):
        raise Rejected from None
    return records


def _decode_piece(plain: bytes, start: int, end: int) -> Piece:
    flags, number, age_us, lifetime_ms = _PIECE_HEAD.unpack_from(plain, start)
    start += _PIECE_HEAD.size
    place, total = 0, 1
    if flags & PIECE_FRAGMENT:
        place, total = _FRAGMENT.unpack_from(plain, start)
        start += _FRAGMENT.size
    if start > end or place >= total or not place <= number < NUMBER_MAX:
        raise Rejected
    if lifetime_ms > settings.LIFETIME_MS_MAX or (total > 1 and flags & PIECE_BUNDLE):
        raise Rejected
    return Piece(number, age_us, lifetime_ms, flags, place, total, plain[start:end])


def _decode_number(body: bytes) -> int:
    number: int = _NUMBER.unpack(body)[0]
    if number > NUMBER_MAX:
        raise Rejected
    return number


def _decode_ack(body: bytes) -> Ack:
    floor = _decode_number(body[: _NUMBER.size])
    if len(body) == _NUMBER.size:
        return Ack(floor, ())
    pairs = _RANGE.iter_unpack(body[_NUMBER.size :])
    return Ack(floor, sorted((floor + start, floor + start + length) for start, length in pairs))


def _decode_slice(body: bytes) -> Slice:
    if len(body) < 2 or not body[0] < body[1] <= SLICES_MAX:
        raise Rejected
    return Slice(body[0], body[1], body[2:])


def _decode_token(body: bytes) -> bytes:
    if len(body) != TOKEN_BYTES:
        raise Rejected
    return body
