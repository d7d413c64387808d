"""What the frames of one path hold, as the peer reads them."""

import pytest

from overlay.core.crypto.noise import Keys
from overlay.core.crypto.session import Session
from overlay.core.delivery.inbox import Inbox
from overlay.core.delivery.receiver import Receiver
from overlay.core.path.slices import SliceAssembler
from overlay.core.path.state import Trigger
from overlay.core.path.validation import GRANT_BYTES
from overlay.core.peer.frame_builder import FrameBuilder
from overlay.core.timers import PACE, RECOVERY, SEND
from overlay.core.units import MS, NEVER
from overlay.core.wire import frames
from overlay.core.wire.structs import Introduction
from tests.support.inside import fields_of
from tests.support.parts import T0, Parts, bring_up

ELSEWHERE = "wifi", "elsewhere"


class Frame:
    def __init__(self, session, address, sealed):
        self.address, self.size, plain = address, len(sealed), session.open(sealed)
        self.kind, _, self.path_id, self.counter = frames.HEADER.unpack_from(sealed)
        self.sent, _, _, self.flags, _ = frames.TIMING.unpack_from(plain)
        self.records = frames.decode_records_untrusted(plain, frames.TIMING_BYTES)
        self.holds = {name for name, each in fields_of(self.records).items() if each or each == 0}
        self.holds -= set() if self.records.renew else {"renew"}


class Building(Parts):
    def __init__(self, round_trip_us=10 * MS):
        super().__init__()
        self.wifi = bring_up(self.path(), T0, round_trip_us)
        self.wifi.on_newest(T0, 1, 0)
        self.wifi.on_sent(T0)
        self.sender = self.wifi.sender
        self.sender.start(rescue=False)
        # Both keys are the same, so that it can open its own frames.
        self.session = Session(Keys(b"k" * 32, b"k" * 32, b""), 1, Introduction(b"", b"", 1), 1, T0)
        self.receiver = Receiver(self.env, Inbox(self.env), self.timers, "wayside")
        self.builder = FrameBuilder(self.env, self.timers, self.session, self.outbox, self.receiver)

    def add(self, size=100, count=1):
        for _ in range(count):
            pieces = self.queue(size)
            self.sender.scheduler.add(T0, pieces[0].flow, pieces, 0)
        return pieces

    def flush(self, now=T0):
        self.builder.flush(now, self.wifi)
        return [Frame(self.session, *each) for each in self.env.output.take().datagrams]

    def holds(self, now=T0):
        return [(frame.kind, frame.holds) for frame in self.flush(now)]


def test_an_idle_path_sends_one_empty_hello_when_its_heartbeat_is_due():
    parts = Building()
    due_us = parts.due(parts.wifi, SEND)
    assert parts.flush(due_us - 1) == [] and parts.holds(due_us) == [(frames.HELLO, set())]
    assert (parts.wifi.loss.frames_sent, parts.wifi.loss.bytes_sent) == (1, frames.SEALED_BYTES)


def test_what_is_owed_rides_on_the_next_message_and_only_the_floor_is_repeated():
    parts = Building()
    lost = parts.queue()
    parts.transmit(lost)
    parts.outbox.give_up(lost[0], "lifetime")
    parts.wifi.owe_response(T0, b"response")
    parts.wifi.piggyback_ack()
    parts.receiver.overtaken = 5
    parts.add()
    assert parts.holds() == [(frames.DATA, {"pieces", "floor", "response", "ack", "overtaken"})]
    parts.add()
    assert parts.holds() == [(frames.DATA, {"pieces", "floor"})]


def test_a_discover_goes_first_and_a_changed_join_holds_messages_back_until_it_is_echoed():
    parts = Building()
    parts.wifi.send_discover(T0)
    parts.add()
    assert parts.holds() == [(frames.DISCOVER, {"join", "ack"}), (frames.DATA, {"pieces"})]
    parts.wifi.owe_join()
    parts.wifi.send_now(T0)
    parts.add()
    assert parts.holds() == [(frames.HELLO, {"join"})]


def test_an_ack_takes_the_ranges_that_fit_and_a_full_message_follows_in_its_own_frame():
    parts = Building()
    parts.wifi.mtu.set_limit(256)
    for number in range(2, 100, 2):
        parts.receiver.received.add(number)
    parts.wifi.piggyback_ack()
    parts.add(100)
    first, second = parts.flush()
    assert first.holds == {"ack"} and 256 - frames.RANGE_BYTES < first.size <= 256
    assert second.holds == {"pieces"}


def test_an_address_in_doubt_is_challenged_in_each_frame_and_gets_only_its_credit():
    parts = Building()
    validator = parts.wifi.validator
    validator.on_newest(T0, ELSEWHERE, 100, None, True)
    least_bytes = frames.SEALED_BYTES + 2 * frames.PIGGYBACK_BYTES + frames.ACK_BYTES
    parts.add(100)
    (frame,) = parts.flush()
    assert (frame.address, frame.records.challenge) == (ELSEWHERE, validator.token)
    assert validator.credit_bytes == GRANT_BYTES - frame.size
    validator.spend(validator.credit_bytes - least_bytes)
    parts.add(100)
    assert parts.flush() == [] and parts.due(parts.wifi, PACE) == NEVER
    parts.wifi.send_now(T0)
    assert parts.holds() == [(frames.HELLO, {"challenge"})]
    parts.wifi.send_now(T0)
    assert parts.flush() == [] and parts.due(parts.wifi, SEND) > T0
    assert parts.counters["frames_withheld"] == 2


def test_another_address_is_tested_by_a_frame_with_counters_of_its_own():
    parts = Building()
    parts.wifi.validator.on_newest(T0, ELSEWHERE, 100, None, False)
    (probe,) = parts.flush()
    assert (probe.address, probe.path_id, probe.holds) == (ELSEWHERE, frames.PROBE, {"challenge"})
    assert probe.size == parts.wifi.loss.bytes_sent == frames.SEALED_BYTES + 11
    assert parts.flush() == []


def test_a_piece_that_no_longer_fits_leaves_in_slices_beside_a_probe_of_the_full_size():
    parts = Building()
    parts.add(1000)
    parts.wifi.mtu.restore(T0, 500)
    *parts_sent, probe = parts.flush()
    assert [frame.size for frame in parts_sent[:-1]] == [500, 500] and probe.size == 1120
    slices = SliceAssembler()
    whole = [slices.add(1, frame.counter, frame.records.slice) for frame in parts_sent][-1]
    assert whole.pieces[0].body == bytes(1000)
    (flight,) = parts.sender.recovery.flights
    assert (flight.stamp_us, flight.frame_bytes) == (parts_sent[-1].sent, 500)


@pytest.mark.parametrize(("up", "asked"), [(True, [frames.FLAG_ANSWER]), (False, [])])
def test_a_large_frame_that_is_resent_is_followed_by_a_small_one_that_asks_for_an_echo(up, asked):
    parts = Building()
    parts.add(1000)
    parts.flush()
    now = parts.due(parts.wifi, RECOVERY)
    parts.sender.handle_timeout(now, 100 * MS, path_up=True)
    if not up:
        parts.wifi.change(now, Trigger.SILENCE)
    resent, *rest = parts.flush(now)
    assert resent.holds == {"pieces"} and parts.flush(now) == []
    assert [frame.flags & frames.FLAG_ANSWER for frame in rest] == asked


def test_a_burst_pauses_before_its_stamps_are_half_a_millisecond_ahead_of_the_clock():
    parts = Building(200)
    parts.sender.controller.restart(1_000_000)
    parts.sender.set_silent(False)
    parts.add(600, 520)
    burst = parts.flush()
    assert [frame.sent - T0 for frame in burst] == list(range(501))
    assert (parts.due(parts.wifi, SEND), parts.due(parts.wifi, PACE)) == (T0 + 500, NEVER)
    assert parts.wifi.loss.frames_sent == 501
    assert parts.wifi.loss.bytes_sent == sum(frame.size for frame in burst)
    assert len(parts.flush(T0 + 500)) == 19
