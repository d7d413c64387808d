"""The messages of `!revocations`. msgspec checks their values as it decodes them."""

from typing import Annotated, Final

import msgspec
from msgspec import Meta, Struct

from overlay.core.wire import structs

ID_BYTES: Final = 16
# This is the most that a file of revocations can hold, once its base64 is decoded.
LIST_BYTES_MAX: Final = 3 << 20
LISTS_MAX: Final = 16
PART_BYTES: Final = 8_000

ListId = Annotated[bytes, Meta(min_length=ID_BYTES, max_length=ID_BYTES)]
Count = Annotated[int, Meta(ge=0, le=LIST_BYTES_MAX)]


class Listing(Struct, frozen=True, array_like=True):
    """What a node claims about one list. Only the whole list can prove it."""

    id: ListId
    authority_key: Annotated[bytes, Meta(min_length=32, max_length=32)]
    serials: Count
    size: Annotated[int, Meta(ge=1, le=LIST_BYTES_MAX)]


class Summary(Struct, frozen=True, array_like=True, tag=0):
    """The lists that a node holds. A summary with a higher `number` replaces an earlier one."""

    number: int
    listings: Annotated[list[Listing], Meta(max_length=LISTS_MAX)]


class Request(Struct, frozen=True, array_like=True, tag=1):
    id: ListId
    offset: Count


class Part(Struct, frozen=True, array_like=True, tag=2):
    id: ListId
    offset: Count
    data: Annotated[bytes, Meta(min_length=1, max_length=PART_BYTES)]


_MESSAGES: msgspec.msgpack.Decoder[Summary | Request | Part] = msgspec.msgpack.Decoder(
    Summary | Request | Part
)


def decode_untrusted(data: bytes) -> Summary | Request | Part:
    return structs.decode_untrusted(_MESSAGES, data)


def list_id(der: bytes) -> bytes:
    """A list ends with 64 bytes of signature, whose start names it as well as a digest would."""
    return der[-64:][:ID_BYTES]
