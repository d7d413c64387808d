import math

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlay.polling import Direction, MovementAuthority, Status
from overlay.polling.messages import (
    Accept,
    MalformedError,
    Neighbour,
    Poll,
    Reply,
    Request,
    decode_untrusted,
    encode,
)
from tests.polling.railway import Railway

AHEAD = Neighbour("t" * 63, 900.5)
MESSAGES = [
    Request(7),
    Accept(7, 2**48, 500),
    Poll("t" * 63, 2**48, MovementAuthority(Direction.UP, 1.5, 880.5, 22.0), AHEAD),
    Reply(2**48, Status(101.5, Direction.DOWN, 3.0), 880.5, AHEAD),
]


def packed(*fields):
    return b"\x01" + msgspec.msgpack.encode(fields)


@pytest.mark.parametrize("message", MESSAGES)
def test_messages_survive_encoding(message):
    assert decode_untrusted(encode(message)) == message


def test_the_encoding_is_fixed_and_later_fields_are_skipped():
    assert encode(Accept(7, 9, 500)).hex() == "0194020709cd01f4"
    assert decode_untrusted(packed(1, 7, "later")) == Request(7)


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"\x02\x92\x01\x07",
        packed(9, 7),
        packed(1, -1),
        packed(1, 7, "x" * 600),
        packed(2, 7, 9, 0),
        b"\x01\x95\x03\xa1\xff\x00\xc0\xc0",
        packed(4, 1, [math.nan, 1, 0, 100], None, None),
        packed(4, 1, [0, 0, 0, 100], None, None),
        packed(4, 1, [0, 1, 0, math.nan], None, None),
        packed(4, 1, [0, 1, 0, 100], math.inf, None),
        packed(4, 1, [0, 1, 0, 100], None, ["\x1b[2J", 0]),
    ],
    ids=range(12),
)
def test_nonsense_is_malformed(payload):
    with pytest.raises(MalformedError):
        decode_untrusted(payload)


@st.composite
def damaged(draw):
    payload = bytearray(encode(draw(st.sampled_from(MESSAGES))))
    for _ in range(draw(st.integers(1, 3))):
        payload[draw(st.integers(0, len(payload) - 1))] = draw(st.integers(0, 255))
    return bytes(payload)


@settings(deadline=None)
@given(st.lists(st.binary() | damaged(), max_size=20))
def test_any_bytes_leave_both_ends_polling(payloads):
    railway = Railway({"a": 0.0})
    railway.run(1)
    for payload in payloads:
        railway.deliver("a", "up", payload)
        railway.deliver("a", "down", payload)
    railway.run(2)
    assert railway.vobcs["a"].counters["missed_polls"] == 0


NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


@settings(deadline=None)
@given(
    st.builds(
        Status, st.none() | NUMBERS, st.sampled_from(Direction), NUMBERS, st.floats(1e-9, 2000)
    ),
    st.none() | NUMBERS,
    st.none() | st.builds(Neighbour, st.sampled_from(["a", "liar", "nobody"]), NUMBERS),
)
def test_a_member_that_reports_absurd_numbers_does_not_stop_the_polls(status, end_m, ahead):
    railway = Railway({"a": None})
    accept = decode_untrusted(railway.server.receive(0, "liar", encode(Request(1))))
    railway.silence("liar")
    for cycle in range(8):
        railway.run(0.55)
        railway.deliver("liar", "up", encode(Reply(accept.sequence + cycle, status, end_m, ahead)))
    assert railway.server.trains["liar"].status == status
    assert railway.vobcs["a"].counters["missed_polls"] == 0
