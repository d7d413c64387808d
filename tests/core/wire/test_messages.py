"""The msgpack messages of the spool and of revocations, read with no schema."""

import pytest
from msgspec import msgpack

from overlay.core.spool import parcel
from overlay.core.spool.parcel import Answer, Chunk, Label, Letter, Offer, Verdict
from overlay.core.spool.store import Record, Share
from overlay.core.wire import revocations, structs
from overlay.core.wire.revocations import Listing, Part, Request, Summary

ID, KEY = b"i" * 16, b"k" * 32
LABEL = Label(ID, "a", "b", 9000, False, True, b"hint")
LABEL_ROW = [ID, "a", "b", 9000, False, True, b"hint"]


@pytest.mark.parametrize(
    ("value", "row"),
    [
        (Offer(1, LABEL, 2, 3), [0, 1, LABEL_ROW, 2, 3]),
        (Chunk(1, b"data"), [1, 1, b"data"]),
        (Answer(1, Verdict.LATER), [2, 1, 2]),
        (Letter(b"der", "log", b"data"), [b"der", "log", b"data"]),
        (Record(Share.CARRIED, LABEL, 5, b"data"), [1, LABEL_ROW, 5, b"data", "", ""]),
        (Summary(1, [Listing(ID, KEY, 2, 3)]), [0, 1, [[ID, KEY, 2, 3]]]),
        (Request(ID, 4), [1, ID, 4]),
        (Part(ID, 4, b"data"), [2, ID, 4, b"data"]),
    ],
)
def test_each_message_is_an_array_with_its_kind_first(value, row):
    assert msgpack.decode(structs.encode(value)) == row


@pytest.mark.parametrize(
    ("decode", "row", "most"),
    [
        (parcel.decode_untrusted, lambda n: [0, 1, LABEL_ROW, 2, n], 65_536 + 1024),
        (parcel.decode_untrusted, lambda n: [2, n, 0], 1 << 40),
        (
            parcel.decode_untrusted,
            lambda n: [0, 1, [ID, "a", "b", n, False, False], 2, 3],
            2_592_000_000,
        ),
        (revocations.decode_untrusted, lambda n: [1, ID, n], 3 << 20),
        (revocations.decode_untrusted, lambda n: [2, ID, 0, bytes(n)], 8000),
    ],
)
def test_a_value_at_its_limit_is_read_and_one_past_it_is_refused(decode, row, most):
    decode(msgpack.encode(row(most)))
    with pytest.raises(structs.Rejected):
        decode(msgpack.encode(row(most + 1)))


def test_a_lists_id_is_the_start_of_its_signature():
    assert revocations.list_id(bytes(range(100))) == bytes(range(36, 52))
