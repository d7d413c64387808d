"""Each thing that a station of the chain does with a datagram moves one counter by one."""

import hmac

import pytest

from overlay.core.chain.forwarding import SOURCES_MAX, End, Relay
from overlay.core.wire.chain import PAYLOAD_BYTES_MAX, Direction, Frame, HopKeys, address_of

KEYS = HopKeys({1: b"k" * 32}, 1)
US = address_of("us")


def datagram(counter=5000, *, to=US, source=b"s" * 16, keys=KEYS):
    return keys.seal(Frame(Direction.LEFT, keys.send_epoch, source, counter, to, b"payload"))


def with_no_direction():
    body = b"\1\0" + datagram()[2:-16]
    return body + hmac.digest(b"k" * 32, body, "sha256")[:16]


def moved(station):
    return {name.removeprefix("chain_"): count for name, count in station.counters.items() if count}


@pytest.mark.parametrize(
    ("second", "counter"),
    [
        (datagram(), "duplicates"),
        (datagram(0), "too_old"),
        (with_no_direction(), "malformed"),
        (b"", "malformed"),
        (b"\2" + datagram()[1:], "unknown_version"),
        (datagram(keys=HopKeys({2: b"k" * 32}, 2)), "unknown_epoch"),
        (datagram(keys=HopKeys({1: b"x" * 32}, 1)), "forged"),
    ],
)
def test_a_relay_and_an_end_count_why_they_drop_a_datagram(second, counter):
    relay, end = Relay(KEYS), End("us", KEYS, bytes(8))
    for each in (datagram(), second):
        relay.receive(each)
        end.unwrap(each)
    assert moved(relay) == {"forwarded": 1, counter: 1}
    assert moved(end) == {"delivered": 1, counter: 1}


def test_an_end_numbers_its_frames_from_zero_and_counts_what_it_cannot_use():
    end = End("us", KEYS, bytes(8))
    sent = [end.wrap(US, bytes(size)) for size in (1, PAYLOAD_BYTES_MAX + 1, 1)]
    assert [KEYS.open(each).counter for ways in sent for _, each in ways] == [0, 1]
    assert end.unwrap(datagram(to=address_of("them"))) is None
    assert moved(end) == {"sent": 2, "too_large": 1, "for_others": 1}
    with pytest.raises(ValueError, match="a run has 8 bytes"):
        End("us", KEYS, b"short")


def test_a_source_that_makes_room_is_counted():
    relay = Relay(KEYS)
    for number in range(SOURCES_MAX + 1):
        relay.receive(datagram(source=number.to_bytes(16)))
    assert relay.counters["chain_sources_forgotten"] == 1


def test_an_epoch_has_32_bits():
    assert HopKeys({0: b"k" * 32, (1 << 32) - 1: b"k" * 32}, 0).epochs == [0, (1 << 32) - 1]
