import pytest
from hypothesis import given
from hypothesis import strategies as st

from overlay_lab.bench.switchover.exchange import (
    MAGIC,
    NUMBER_MAX,
    Echo,
    Exchange,
    Stage,
    Tally,
    decode,
    next_tick_s,
)


def pair():
    sender, receiver = Exchange(1, 1000), Exchange(1, 1000)
    sender.stage = Stage.SWITCHOVER
    return sender, receiver


def test_the_largest_note_still_fits_in_200_bytes():
    exchange = Exchange(2**33, 600_000, Echo(65_535, bytes(16)))
    exchange.tallies = {
        stage: Tally(NUMBER_MAX, NUMBER_MAX, 2**40, NUMBER_MAX, 0.1) for stage in exchange.tallies
    }
    payload = exchange.offer()
    assert len(payload) == 200
    assert decode(payload).tallies == exchange.tallies


@given(st.binary(max_size=195))
def test_another_application_s_bytes_are_no_note(body):
    assert decode(body) is None
    assert decode((MAGIC + bytes([len(body)]) + body).ljust(200, b"\0")) is None


def test_loss_doubles_and_the_longest_gap_are_counted():
    sender, receiver = pair()
    first, _lost, third, fourth = (decode(sender.offer()) for _ in range(4))
    for now_s, note in ((7.0, first), (7.2, first), (7.3, fourth), (7.31, third)):
        receiver.take(now_s, note)

    # The double at 7.2 s is no delivery, so it does not shorten the gap.
    assert receiver.tallies[Stage.SWITCHOVER] == Tally(0, 3, 1, 4, pytest.approx(300))
    assert receiver.peer_tallies[Stage.SWITCHOVER].offered == 4


def test_a_gap_that_only_the_failback_ends_belongs_to_the_switchover():
    sender, receiver = pair()
    receiver.take(1.0, decode(sender.offer()))
    sender.stage = Stage.FAILBACK
    receiver.take(11.0, decode(sender.offer()))

    assert receiver.tallies[Stage.SWITCHOVER].gap_ms == 10_000
    assert receiver.tallies[Stage.FAILBACK].gap_ms == 0


def test_a_trial_is_not_settled_while_a_message_is_missing():
    sender, receiver = pair()
    late = decode(sender.offer())
    sender.stage = Stage.DONE
    receiver.take(0.0, decode(sender.offer()))
    assert not receiver.is_settled()
    receiver.take(0.1, late)
    assert receiver.is_settled()


def test_ticks_keep_their_phase_and_do_not_burst_after_a_pause():
    assert next_tick_s(1.0, 1.002) == pytest.approx(1.01)
    assert next_tick_s(1.0, 1.055) == pytest.approx(1.06)
