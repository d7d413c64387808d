"""The receiver and its order, given pieces by hand."""

import pytest

from overlay.core.delivery.age import narrow
from overlay.core.delivery.inbox import INBOX_SERVICE_BYTES_MAX, Arrival, Inbox
from overlay.core.delivery.order import SERVICES_KEPT
from overlay.core.delivery.range_set import SPAN_MAX
from overlay.core.delivery.receiver import HELD_BYTES_MAX, Receiver
from overlay.core.timers import REORDER, Timers
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames, structs
from tests.support.parts import T0, environment

# When a message with a lifetime of a second stops waiting for its turn.
GIVES_UP_US = narrow(SECOND) - narrow(SECOND) // 10


class End:
    def __init__(self, **settings):
        self.env, self.timers = environment("wayside", **settings), Timers()
        self.inbox, self.counters, self.now = Inbox(self.env), self.env.counters, T0
        self.receiver = Receiver(self.env, self.inbox, self.timers, "train-1")

    def take(self, number, body=None, *, flags=0, part=(0, 1), age_us=0, lifetime_ms=1000):
        """Unless it is given a body, a piece holds its own number."""
        body = bytes([number]) if body is None else body
        piece = frames.Piece(number, age_us, lifetime_ms, flags, *part, body)
        self.receiver.accept(self.now, piece, 0, "wifi")
        if self.timers.due[REORDER] != NEVER:
            self.receiver.release(self.now)

    def take_after(self, number, after, service="log", size=1, **options):
        heading = frames.with_predecessor(frames.encode_options(frames.OPTION_AFTER, 0), 0, after)
        body = frames.encode_target(service) + heading + bytes([number % 256]) * size
        self.take(number, body, flags=frames.PIECE_SERVICE | frames.PIECE_OPTIONS, **options)

    def wait(self):
        self.now = self.timers.due[REORDER]
        self.receiver.release(self.now)
        return self.now - T0

    def read(self):
        messages = iter(lambda: self.inbox.read(self.now, self.inbox.arrivals), None)
        return [byte for message in messages for byte in message.payload]

    def size_of(self, name):
        assert all(size <= most for _, size, most in self.receiver.bounds())
        return next(size for each, size, _ in self.receiver.bounds() if each == name)


def test_a_piece_is_delivered_once_in_whatever_order_it_comes():
    end = End()
    for number in (2, 0, 2, 0, 1):
        end.take(number)
    assert end.read() == [2, 0, 1] and end.counters["messages_duplicate"] == 2


def test_a_stale_piece_is_neither_delivered_nor_acknowledged():
    end = End()
    end.take(0, age_us=narrow(SECOND))
    assert end.counters == {"messages_stale": 1} and end.receiver.received.cumulative == 0
    end.take(0, age_us=narrow(SECOND) - 1)
    assert end.read() == [0]


def test_a_piece_that_is_far_ahead_or_finds_the_inbox_full_is_refused():
    end = End()
    end.take(SPAN_MAX, b"")
    end.inbox.add(Arrival("train-1", [b""], "", T0, NEVER, "", INBOX_SERVICE_BYTES_MAX, 0, 0))
    end.take(0)
    assert end.counters == {"messages_refused": 2}
    assert not any(map(end.receiver.received.is_duplicate, (0, SPAN_MAX)))


def test_a_bundle_is_read_in_order_and_may_not_have_a_ticket():
    end, bundle = End(), structs.encode([b"\1", b"\2"])
    end.take(0, bundle, flags=frames.PIECE_BUNDLE)
    assert end.inbox.held_bytes == len(bundle) + 2 * 256 and end.read() == [1, 2]
    with pytest.raises(structs.Rejected):
        flags = frames.PIECE_BUNDLE | frames.PIECE_OPTIONS
        end.take(1, frames.encode_options(frames.OPTION_CONFIRM, 7) + bundle, flags=flags)


def test_fragments_are_joined_in_order_and_the_tightest_bound_gives_the_age():
    end = End()
    for index, age_ms in [(2, 500), (0, 100), (1, 300)]:
        assert end.read() == []
        end.take(4 + index, part=(index, 3), age_us=age_ms * MS)
    assert end.inbox.arrivals[0].born_us == T0 - 100 * MS
    assert end.read() == [4, 5, 6] and end.size_of("fragments") == 0


def test_fragments_that_disagree_or_add_up_to_too_much_are_malformed():
    end = End()
    end.take(0, bytes(40_000), part=(0, 2))
    end.take(1, part=(1, 3))
    end.take(1, bytes(40_000), part=(1, 2))
    assert end.counters == {"frames_malformed": 2}
    with pytest.raises(structs.Rejected):
        end.take(1, bytes(25_537), part=(1, 2))
    end.take(1, bytes(25_536), part=(1, 2))
    assert len(end.read()) == 65_536


@pytest.mark.parametrize(("after_ms", "kept"), [(700, True), (702, False)])
def test_fragments_are_kept_until_their_sender_has_surely_given_up(after_ms, kept):
    end = End()
    end.take(0, bytes(744), part=(0, 2), age_us=300 * MS)
    end.now += after_ms * MS
    end.take(5, bytes(44), part=(0, 2))
    assert end.size_of("fragments") == 300 + 1000 * kept


def test_fragments_below_the_floor_are_dropped_but_looked_for_only_ten_times_a_second():
    end, sizes = End(), []
    end.take(0, bytes(744), part=(0, 2))
    end.receiver.received.settle_below(2)
    for number, after_ms in [(10, 99), (20, 1)]:
        end.now += after_ms * MS
        end.take(number, bytes(44), part=(0, 2))
        sizes.append(end.size_of("fragments"))
    assert sizes == [1300, 600]


def test_when_fragments_fill_their_room_only_one_that_completes_a_message_is_taken():
    end = End()
    for first in range(0, 120, 3):
        end.take(first, bytes(60_000), part=(0, 3 if first else 2))
    assert end.size_of("fragments") >= HELD_BYTES_MAX and end.counters["messages_refused"] == 5
    end.take(1, part=(1, 2))
    assert len(end.read()) == 60_001


@pytest.mark.parametrize(("flags", "in_order"), [(frames.PIECE_ORDERED, False), (0, True)])
def test_ordered_messages_wait_for_the_gap_before_them(flags, in_order):
    end = End(in_order=in_order)
    for number in (3, 1):
        end.take(number, flags=flags)
    assert end.read() == []
    end.take(0, flags=flags)
    assert end.read() == [0, 1]
    end.take(2, flags=flags)
    assert end.read() == [2, 3] and end.timers.running() == {}
    assert end.size_of("messages out of order") == 0


def test_the_overlays_own_messages_wait_for_nothing():
    end = End(in_order=True)
    end.take(5, frames.encode_target("!spool"), flags=frames.PIECE_SERVICE)
    assert end.timers.running() == {}
    end.take(6, frames.encode_target("doors"), flags=frames.PIECE_SERVICE)
    end.take(7, b"a!")
    assert end.read() == [] and end.size_of("messages out of order") == 2 * 256 + 2


@pytest.mark.parametrize("of_service", [False, True])
def test_a_message_stops_waiting_in_time_and_what_it_overtook_is_refused(of_service):
    end = End(in_order=not of_service)

    def take(number, **options):
        end.take_after(number, number - 1, **options) if of_service else end.take(number, **options)

    take(1, lifetime_ms=5000)
    take(3)
    take(5, age_us=-SECOND)
    assert (end.wait(), end.read()) == (GIVES_UP_US, [1, 3])
    take(2)
    assert end.counters["messages_out_of_order"] == 1
    assert [end.receiver.take_overtaken(), end.receiver.take_overtaken()] == [2, None]
    assert (end.wait(), end.read()) == (GIVES_UP_US + SECOND, [5])
    assert end.timers.running() == {}


@pytest.mark.parametrize("of_service", [False, True])
def test_when_waiting_messages_fill_their_room_only_the_awaited_one_is_taken(of_service):
    end = End(in_order=not of_service)
    for number in [*range(1, 41), 0]:
        assert not end.inbox.arrivals
        if of_service:
            end.take_after(number, number - 1, size=60_000)
        else:
            end.take(number, bytes(60_000))
    assert end.counters["messages_refused"] == 5 and len(end.inbox.arrivals) == 36
    assert end.size_of("messages in a service's order") == 0


def test_a_service_waits_only_for_its_own_predecessor_or_until_that_is_given_up():
    end = End()
    end.take_after(1, 0)
    end.take_after(3, -1, "doors")
    end.take_after(4, 3, "doors")
    assert end.read() == [3, 4]
    end.receiver.received.settle_below(1)
    end.receiver.release(T0)
    assert end.read() == [1]


def test_the_order_of_services_is_forgotten_only_where_it_is_no_longer_needed():
    end = End()
    for number in range(1, SERVICES_KEPT + 2):
        end.take_after(number, 0 if number == 1 else -1, f"s{number}")
    assert end.counters["messages_refused"] == 1
    end.take_after(SERVICES_KEPT + 1, -1, "s2")
    assert end.counters["messages_refused"] == 1
    end.take(0)
    end.take_after(300, -1, "new")
    assert end.size_of("services in order") == 1


def test_closing_hands_over_all_that_waits():
    end = End()
    end.take(2, flags=frames.PIECE_ORDERED)
    end.take_after(4, 3)
    end.receiver.close()
    assert end.read() == [2, 4]


def test_the_timer_moves_with_the_receiver():
    end, timers = End(), Timers()
    end.take_after(4, 3)
    end.receiver.move_to(timers)
    assert (end.timers.running(), timers.running()) == ({}, {"reorder": T0 + GIVES_UP_US})
    end.receiver.close()
    assert timers.running() == {}


def test_a_restored_receiver_goes_on_where_the_old_one_stopped():
    old, new = End(), End()
    old.take(1, flags=frames.PIECE_ORDERED)
    old.wait()
    old.take(0, flags=frames.PIECE_ORDERED)
    old.take(3, flags=frames.PIECE_ORDERED, lifetime_ms=2000)
    old.take_after(4, -1)
    old.take_after(6, 5)
    old.take(7, part=(0, 2))
    new.now = old.now
    new.receiver.restore(old.receiver.save())
    assert new.receiver.save() == old.receiver.save()
    assert new.timers.running() == old.timers.running()
    assert list(new.receiver.bounds()) == list(old.receiver.bounds())
    new.take(8, part=(1, 2))
    new.take_after(5, 4)
    new.take(2)
    assert new.read() == [7, 8, 5, 6, 2, 3]
