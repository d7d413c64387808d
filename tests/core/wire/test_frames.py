"""Records have the bytes that docs/reference/protocol.md gives, and bad ones are refused."""

import pytest

from overlay.core.wire import frames, structs
from overlay.core.wire.structs import Rejected
from tests.support.inside import fields_of


def record(kind, body_hex):
    body = bytes.fromhex(body_hex)
    return bytes([kind]) + len(body).to_bytes(2) + body


def piece(flags=0, number=9, lifetime_ms=1000, rest=""):
    return record(1, f"{flags:02x} {number:016x} 00000007 {lifetime_ms:08x} {rest}")


def test_each_record_is_encoded_as_documented_and_read_back_beside_an_unknown_one():
    encoded = {
        frames.encode_piece(9, 7, 1000, 2, 0, 1, b"\xaa"): piece(2, rest="aa"),
        frames.encode_piece(9, 7, 1000, 2, 1, 3, b"\xbb"): piece(3, rest="0001 0003 bb"),
        frames.encode_ack(frames.Ack(5, [(7, 10)])): record(2, f"{5:016x} 00000002 00000003"),
        frames.encode_floor(4): record(3, f"{4:016x}"),
        frames.encode_challenge(b"c" * 8): record(5, "63" * 8),
        frames.encode_response(b"r" * 8): record(6, "72" * 8),
        frames.encode_slice(frames.Slice(1, 2, b"s")): record(7, "01 02 73"),
        frames.encode_packet(b"p" * 300): record(8, "70" * 300),
        frames.encode_advert(b"a"): record(9, "61"),
        frames.encode_overtaken(3): record(10, f"{3:016x}"),
        frames.encode_renew(): record(11, ""),
        frames.encode_padding(5): record(0, "0000"),
    }
    assert list(encoded) == list(encoded.values())
    read = fields_of(frames.decode_records_untrusted(record(99, "ff") + b"".join(encoded)))
    assert [(p.number, p.age_us, p.index, p.total, p.body) for p in read.pop("pieces")] == [
        (9, 7, 0, 1, b"\xaa"),
        (9, 7, 1, 3, b"\xbb"),
    ]
    assert fields_of(read.pop("ack")) == {"cumulative": 5, "ranges": [(7, 10)]}
    assert fields_of(read.pop("slice")) == {"index": 1, "total": 2, "body": b"s"}
    assert read == {
        "floor": 4,
        "overtaken": 3,
        "join": None,
        "challenge": b"c" * 8,
        "response": b"r" * 8,
        "packet": b"p" * 300,
        "advert": b"a",
        "renew": True,
    }
    assert not frames.decode_records_untrusted(piece()).renew


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        (record(0, ""), record(0, "")[:2]),
        (record(0, "00"), record(0, "00")[:3]),
        (piece(), record(1, "00" * 16) + record(0, "")),
        (piece(number=(1 << 62) - 1), piece(number=1 << 62)),
        (piece(lifetime_ms=600_000), piece(lifetime_ms=600_001)),
        (piece(1, rest="0001 0002"), piece(1, rest="0002 0002")),
        (piece(1, 1, rest="0001 0002"), piece(1, 0, rest="0001 0002")),
        (piece(8), piece(9, rest="0000 0002")),
        (record(2, f"{1 << 62:016x}"), record(2, f"{(1 << 62) + 1:016x}")),
        (record(2, "00" * 8), record(2, "00" * 7) + record(0, "")),
        (record(2, "00" * 16), record(2, "00" * 15)),
        (record(3, f"{1 << 62:016x}"), record(3, f"{(1 << 62) + 1:016x}")),
        (record(5, "00" * 8), record(5, "00" * 7)),
        (record(7, "0001"), record(7, "00")),
        (record(7, "0f10"), record(7, "1010")),
        (record(7, "0010"), record(7, "0011")),
    ],
)
def test_a_record_at_its_limit_is_read_and_one_past_it_is_refused(good, bad):
    frames.decode_records_untrusted(good)
    with pytest.raises(Rejected, match="frames_malformed"):
        frames.decode_records_untrusted(bad)


def test_a_lone_piece_is_found_only_where_there_is_nothing_else():
    def lone(records):
        return frames.decode_lone_piece_untrusted(bytes(frames.TIMING_BYTES) + records)

    assert lone(piece(rest="aa" * 300)).body == b"\xaa" * 300
    others = [b"", piece(rest="aa" * 9) + record(0, ""), record(8, "00" * 30)]
    assert [lone(records) for records in others] == [None] * 3


def test_options_and_reports_come_back_and_short_ones_are_refused():
    options = frames.encode_options(5, 77)
    assert frames.decode_options_untrusted(options) == (5, 77, -1, b"")
    named = frames.with_predecessor(b"xy" + options + b"payload", 2, 0)
    assert frames.decode_options_untrusted(named[2:]) == (5, 77, 0, b"payload")
    assert frames.decode_report_untrusted(frames.encode_report(2, 77) + b"later") == (2, 77)
    with pytest.raises(Rejected):
        frames.decode_options_untrusted(options[:-1])
    with pytest.raises(Rejected):
        frames.decode_report_untrusted(frames.encode_report(2, 77)[:-1])


@pytest.mark.parametrize("data", [b"", b"\0", b"\3ab", b"\2a b", b"\2##", b"\1\xe9"])
def test_a_target_must_be_whole_and_a_name(data):
    assert frames.decode_target_untrusted(frames.encode_target("#a") + b"rest") == ("#a", b"rest")
    with pytest.raises(Rejected):
        frames.decode_target_untrusted(data)


def test_an_error_quotes_only_the_start_of_a_long_name():
    with pytest.raises(ValueError, match=r"^'x{80}' cannot name a service"):
        frames.check_name("x" * 500, "service")


@pytest.mark.parametrize("data", [b"\x90", b"\x91\x01", b"\xc1"])
def test_a_bundle_holds_at_least_one_payload_and_nothing_else(data):
    with pytest.raises(Rejected):
        structs.decode_bundle_untrusted(data)
