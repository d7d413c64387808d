from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from overlay.core.chain.forwarding import SOURCES_MAX, End, Relay
from overlay.core.chain.pacer import GAP_US, QUEUE_FRAMES_MAX, Pacer
from overlay.core.counters import CHAIN_STATION
from overlay.core.crypto.replay import WINDOW_FRAMES
from overlay.core.settings import FRAME_BYTES
from overlay.core.units import NEVER
from overlay.core.wire.chain import PAYLOAD_BYTES_MAX, Direction, HopKeys, address_of

LEFT, RIGHT, BOTH = Direction
OLD, NEW = bytes(32), bytes(range(32))
WAYSIDE = address_of("wayside")


def keys():
    return HopKeys({1: OLD}, 1)


def end(name="train", run=0, directions=(BOTH,)):
    return End(name, keys(), run.to_bytes(8), directions)


def sent(origin, payload=b"poll"):
    return origin.wrap(WAYSIDE, payload)[0][1]


def flood(relays, heard):
    """Each relay reaches the next two. Gives what passed each end, and who sent which way."""
    passed, sends = {LEFT: [], RIGHT: []}, []
    while heard:
        place, datagram = heard.pop(0)
        if not 0 <= place < len(relays):
            passed[LEFT if place < 0 else RIGHT].append(datagram)
        elif relays[place]:
            for side, out in relays[place].receive(datagram):
                step = 1 if side is RIGHT else -1
                sends.append((place, side))
                heard += [(place + step, out), (place + 2 * step, out)]
    return passed, sends


def test_the_wire_format_stays():
    frame = sent(end(run=7), b"hi")
    assert frame[:-16] == (
        bytes.fromhex("01 03 00000001") + address_of("train") + (7).to_bytes(8) + bytes(8)
    ) + (WAYSIDE + b"hi")
    assert frame[-16:].hex() == "150a7d7b98d39b0487ca2abb902c8fe8"


@pytest.mark.parametrize("dead", [(), (3,), (1, 3, 5, 7, 9)])
def test_a_trains_frame_reaches_both_ends_and_is_delivered_once(dead):
    relays = [None if place in dead else Relay(keys()) for place in range(10)]
    passed, sends = flood(relays, [(4, sent(end()))])
    wayside = end("wayside")
    got = [wayside.unwrap(datagram) for datagram in passed[LEFT] + passed[RIGHT]]
    assert passed[LEFT] and passed[RIGHT]
    assert [each for each in got if each] == [(address_of("train"), b"poll")]
    assert len(sends) == len(set(sends)) == 10 - len(dead) + 1


def test_the_copies_of_a_wayside_at_both_ends_stop_where_they_meet():
    (_, rightward), (_, leftward) = end("wayside", directions=(RIGHT, LEFT)).wrap(WAYSIDE, b"x")
    _, sends = flood([Relay(keys()) for _ in range(10)], [(0, rightward), (9, leftward)])
    assert sorted(place for place, _ in sends) == list(range(10))


def test_a_changed_or_cut_frame_is_dropped_and_leaves_no_trace():
    relay, wayside, frame = Relay(keys()), end("wayside"), sent(end())
    for place in range(len(frame)):
        for bad in frame[:place], frame[:place] + bytes([frame[place] ^ 1]) + frame[place + 1 :]:
            assert not relay.receive(bad) and not wayside.unwrap(bad)
    assert relay.sources == wayside.sources == 0
    assert relay.counters.total() == 2 * len(frame) and set(relay.counters) == set(CHAIN_STATION)
    assert relay.receive(frame) and wayside.unwrap(frame)


def test_a_strangers_frame_is_not_forwarded():
    relay = Relay(keys())
    assert not relay.receive(sent(End("train", HopKeys({1: NEW}, 1), bytes(8))))
    assert +relay.counters == {"chain_forged": 1}


def test_an_end_ignores_frames_for_others():
    other = end("train-2")
    assert other.unwrap(sent(end())) is None
    assert +other.counters == {"chain_for_others": 1}


def test_a_restarted_origin_is_heard_at_once_and_its_old_run_is_still_known():
    relay, before, after = Relay(keys()), end(run=9), end(run=1)
    old = sent(before)
    assert relay.receive(old) and relay.receive(sent(after))
    assert not relay.receive(old)
    assert relay.receive(sent(before)) and relay.receive(sent(after))


def test_keys_are_replaced_while_running():
    train, relay, not_yet = end(), Relay(keys()), Relay(keys())
    relay.keys.replace({1: OLD, 2: NEW}, 2)
    assert not_yet.receive(relay.receive(sent(train))[0][1])
    old = sent(train)
    train.keys.replace({1: OLD, 2: NEW}, 2)
    assert relay.receive(sent(train))
    relay.keys.replace({2: NEW}, 2)
    assert not relay.receive(old)
    assert relay.counters["chain_unknown_epoch"] == 1


@pytest.mark.parametrize(
    ("bad", "epoch"),
    [
        ({}, 1),
        ({1: b"short"}, 1),
        ({-1: NEW}, -1),
        ({2: NEW}, 1),
        (dict.fromkeys(range(9), NEW), 1),
    ],
)
def test_bad_keys_are_refused_and_the_old_ones_hold(bad, epoch):
    relay = Relay(keys())
    with pytest.raises(ValueError):
        relay.keys.replace(bad, epoch)
    assert relay.receive(sent(end()))


def test_the_largest_payload_fills_a_datagram():
    train = end()
    assert FRAME_BYTES <= PAYLOAD_BYTES_MAX
    assert len(sent(train, bytes(PAYLOAD_BYTES_MAX))) == 1200
    assert not train.wrap(WAYSIDE, bytes(PAYLOAD_BYTES_MAX + 1))
    assert train.counters["chain_too_large"] == 1


@given(st.lists(st.integers(0, 40) | st.integers(WINDOW_FRAMES - 5, WINDOW_FRAMES + 45)))
def test_a_frame_passes_once_in_any_order_unless_it_is_behind_the_window(counters):
    relay, seen = Relay(keys()), set()
    first = relay.keys.open(sent(end()))
    for counter in counters:
        fresh = counter not in seen and counter > max(seen, default=0) - WINDOW_FRAMES
        assert bool(relay.receive(relay.keys.seal(first._replace(counter=counter)))) == fresh
        seen.add(counter)


def test_the_table_is_bounded_and_keeps_the_live_origin():
    relay, live = Relay(keys()), end("live")
    first = sent(live)
    relay.receive(first)
    for run in range(SOURCES_MAX + 10):
        relay.receive(sent(end(run=run)))
        if run % 1000 == 0:
            relay.receive(sent(live))
    assert relay.sources == SOURCES_MAX
    assert relay.counters["chain_sources_forgotten"] == 11
    assert not relay.receive(first)


def test_a_burst_leaves_a_gap_apart_even_after_a_late_wake_up():
    pacer = Pacer(Counter())
    for frame in "abc":
        pacer.add(frame)
    assert (pacer.take(0), pacer.take(GAP_US - 1), pacer.deadline_us) == (["a"], [], GAP_US)
    assert (pacer.take(9 * GAP_US), pacer.take(10 * GAP_US)) == (["b"], ["c"])
    assert pacer.deadline_us == NEVER


def test_a_full_pacer_drops_its_oldest_frame():
    pacer = Pacer(counters := Counter(), gap_us=0)
    for frame in range(QUEUE_FRAMES_MAX + 2):
        pacer.add(frame)
    assert pacer.take(0) == list(range(2, QUEUE_FRAMES_MAX + 2))
    assert counters == {"chain_queue_dropped": 2}
