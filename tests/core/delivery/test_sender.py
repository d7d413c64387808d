"""What one path's sender lets leave, and when."""

from itertools import pairwise

import pytest

from overlay.core.congestion.delay_based import WINDOW_BYTES_INITIAL
from overlay.core.delivery.flow import PACKET, Outgoing
from overlay.core.delivery.sender import PACKETS_MAX, RESERVE_BYTES, WINDOW_BYTES_RESCUE
from overlay.core.settings import FRAME_BYTES, Priority, ServiceSettings
from overlay.core.timers import PACE, RECOVERY
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames
from tests.support.parts import T0, Parts, bring_up, take_events

ROOM_BYTES = FRAME_BYTES - frames.SEALED_BYTES
SERVICES = (
    ServiceSettings("bulk", Priority.BULK),
    ServiceSettings("once", resend=False),
    ServiceSettings("capped", Priority.BULK, rate_kbps=80),
)


class Sending(Parts):
    def __init__(self, round_trip_ms=40, *, window_bytes=None):
        super().__init__(services=SERVICES)
        self.wifi = bring_up(self.path(), round_trip_us=round_trip_ms * MS)
        self.sender, self.now, self.stamp_us = self.wifi.sender, T0, T0
        self.sender.start(rescue=False)
        if window_bytes:
            self.sender.controller.restart(window_bytes)
            self.sender.set_silent(False)
        take_events(self.env)

    @property
    def timer_us(self):
        return self.due(self.wifi, PACE)

    def add(self, service="bulk", count=1, size=1000, *, lifetime_ms=60_000, age_ms=0):
        options = {"now": self.now - age_ms * MS, "lifetime_ms": lifetime_ms, "service": service}
        for _ in range(count):
            pieces = self.queue(size, **options)
            self.sender.scheduler.add(self.now, pieces[0].flow, pieces, self.sender.bytes_per_s)
        return pieces

    def frame(self):
        """The pieces of the frame that may leave now, if any may."""
        if not self.sender.ready(self.now):
            return []
        self.stamp_us = max(self.now, self.stamp_us + 1)
        records = self.sender.take(self.now, self.stamp_us, ROOM_BYTES)
        assert len(records) <= ROOM_BYTES
        return frames.decode_records_untrusted(records).pieces

    def run(self):
        """Send until only an echo can help, and return the time of each frame in ms."""
        times = []
        while True:
            if self.frame():
                times.append((self.now - T0) / MS)
            elif self.timer_us == NEVER:
                return times
            else:
                self.now = self.timer_us

    def timeout(self, *, path_up=True):
        self.now = max(self.now, self.due(self.wifi, RECOVERY))
        return self.sender.handle_timeout(self.now, 100 * MS, path_up=path_up)

    def see_queue(self, queue_ms):
        self.now += 50 * MS
        self.sender.on_delay(self.now, (40 + queue_ms) * MS)

    def packet(self, size=100):
        flow = self.outbox.flows.find("once", 250)
        record = frames.encode_packet(bytes(size))
        self.sender.relay(self.now, Outgoing(flow, record, PACKET, [], "", self.now, 250, 0, None))


def test_a_path_is_thought_to_carry_a_window_in_each_round_trip():
    sending = Sending()
    assert sending.sender.bytes_per_s == pytest.approx(WINDOW_BYTES_INITIAL * 25, abs=1)
    sending.sender.start(rescue=True)
    assert sending.sender.bytes_per_s == pytest.approx(WINDOW_BYTES_RESCUE * 25, abs=1)
    assert Sending(window_bytes=100).sender.bytes_per_s == pytest.approx(2240 * 25, abs=1)
    assert Parts().path().sender.bytes_per_s == 0


def test_after_a_stall_the_rate_follows_the_latest_round_trip():
    sending = Sending(4000)
    sending.add(count=3)
    sending.frame()
    assert not sending.frame()
    sending.wifi.rtt.add(20 * MS, unloaded=False)
    sending.sender.on_delay(T0, 4 * SECOND)
    assert sending.sender.bytes_per_s == pytest.approx(WINDOW_BYTES_INITIAL * 25, abs=1)
    assert sending.frame()


@pytest.mark.parametrize(("window_bytes", "count"), [(4800, 4), (4840, 5)])
def test_bulk_is_paced_and_stops_when_less_than_half_a_frame_of_window_is_left(window_bytes, count):
    sending = Sending(window_bytes=window_bytes)
    sending.add(count=10)
    times = sending.run()
    frame_bytes = sending.sender.recovery.flight_bytes / count
    assert len(times) == count
    # While it probes, it sends a window in half of a round trip. It may catch up by 2 ms.
    gap_ms = 20 * frame_bytes / window_bytes
    assert times == pytest.approx([0] + [n * gap_ms - 2 for n in range(1, count)], abs=0.005)


def test_polls_pass_a_full_window_at_once_but_only_by_the_reserve():
    sending = Sending()
    sending.add(count=10)
    sending.run()
    for number in range(10):
        sending.add(f"poll{number}")
    assert sending.run() == [(sending.now - T0) / MS] * 5
    assert RESERVE_BYTES <= sending.sender.recovery.urgent_bytes < RESERVE_BYTES + FRAME_BYTES


def test_polls_alone_may_fill_the_window_and_the_reserve():
    sending = Sending()
    for number in range(20):
        sending.add(f"poll{number}")
    assert len(sending.run()) == 9


def test_small_messages_share_a_frame_but_urgent_ones_do_not_share_with_bulk():
    sending = Sending(1)
    sending.add("bulk", 12, 100)
    sending.add("poll", 2, 100)
    assert [len(sending.frame()) for _ in range(4)] == [2, 8, 4, 0]


def test_a_piece_that_fits_no_frame_is_taken_only_on_request_and_alone():
    sending = Sending()
    size = sending.add("poll", 2, 500)[0].record_bytes
    assert sending.sender.ready(T0) and sending.sender.take(T0, T0, size - 1) == b""
    assert len(sending.sender.take(T0, T0, 0, oversize=True)) == size


def test_a_capped_service_sets_the_timer_until_something_holds_or_stops_the_path():
    sending = Sending()
    size = sending.add("capped", 3)[0].record_bytes
    assert sending.frame()
    for end in (sending.sender.hold, sending.sender.stop):
        assert not sending.frame()
        assert sending.timer_us == sending.stamp_us - 20 * MS + size * 100
        end()
        assert sending.timer_us == NEVER
    assert not sending.sender.carrying and not sending.sender.recovery.flights


@pytest.mark.parametrize(("round_trip_ms", "bytes_per_s"), [(40, 3000), (1120, 1000)])
def test_a_silent_path_trickles_polls_at_a_quarter_of_its_rate_and_no_bulk(
    round_trip_ms, bytes_per_s
):
    sending = Sending(round_trip_ms)
    sending.add("bulk")
    sending.sender.set_silent(True)
    for number in range(8):
        sending.add(f"poll{number}")
    times = sending.run()
    gap_ms = sending.sender.recovery.flight_bytes / 8 / bytes_per_s * 1000
    assert len(times) == 8 and times[-1] - times[-2] == pytest.approx(gap_ms, abs=0.01)
    sending.sender.recovery.clear()
    sending.sender.set_silent(False)
    assert sending.sender.controller.window_bytes == WINDOW_BYTES_RESCUE and sending.frame()


def test_a_timeout_on_a_path_that_is_down_silences_it():
    sending = Sending()
    sending.add(count=2)
    sending.frame()
    assert not sending.sender.handle_timeout(T0, 100 * MS, path_up=False)
    assert sending.timeout(path_up=False)
    assert sending.run() == []


@pytest.mark.parametrize(("size", "suspected"), [(100, False), (1000, True)])
def test_an_overdue_poll_is_resent_and_its_size_is_suspected_if_it_is_large(size, suspected):
    sending = Sending()
    sending.add("poll", size=size)
    sending.frame()
    assert sending.timeout() and sending.sender.size_suspected is suspected
    assert [piece.number for piece in sending.frame()] == [0]
    sending.sender.end_suspicion()
    assert not sending.sender.size_suspected


@pytest.mark.parametrize(("sizes", "suspected"), [((1000, 600), True), ((600, 1000), False)])
def test_a_lost_frames_size_is_suspected_if_only_smaller_ones_arrived(sizes, suspected):
    sending = Sending()
    for size in sizes:
        sending.add(f"poll{size}", size=size)
        sending.frame()
    sending.acknowledge(0, (1, 2))
    sending.sender.on_echo(T0 + 40 * MS, sending.stamp_us, 1)
    assert sending.sender.size_suspected is suspected
    assert sending.wifi.mtu.suspicious_losses == suspected


@pytest.mark.parametrize(("lossy", "count"), [(False, 0), (True, 2)])
def test_on_a_lossy_path_two_new_frames_follow_each_timeout(lossy, count):
    sending = Sending()
    if lossy:
        sending.sender.controller.on_ack(T0, 9000, 9000, T0, 0)
    sending.add(count=20)
    sending.run()
    sending.timeout()
    assert len(sending.run()) == count


def test_a_switchover_loads_all_that_is_unacknowledged_except_what_may_not_be_resent():
    sending = Sending()
    for service in ("poll", "once"):
        first, _ = sending.queue(service=service) + sending.queue(service=service)
        sending.transmit([first])
        sending.sender.load(T0, first.flow)
    assert sorted(piece.number for piece in sending.frame()) == [0, 2, 3]


def test_each_relayed_packet_has_a_frame_of_its_own():
    sending = Sending()
    sending.packet()
    sending.packet()
    sending.add("poll", size=10, lifetime_ms=100)
    sending.add("later", size=10)
    kinds = []
    while sending.sender.ready(T0):
        records = frames.decode_records_untrusted(sending.sender.take(T0, T0, ROOM_BYTES))
        kinds.append((len(records.pieces), records.packet is not None))
    assert kinds == [(1, False), (0, True), (0, True), (1, False)]


def test_relayed_packets_are_dropped_when_they_are_too_many_or_too_old():
    sending = Sending()
    for _ in range(PACKETS_MAX + 3):
        sending.packet()
    assert sending.counters["relay_dropped"] == 3
    assert next(sending.sender.bounds())[:2] == ("send queue", PACKETS_MAX)
    sending.now += 250 * MS
    sending.packet()
    assert sending.counters["relay_dropped"] == 3 + PACKETS_MAX


def test_a_message_waits_while_the_links_queue_is_longer_than_its_lifetime():
    sending = Sending()
    sending.see_queue(0)
    sending.see_queue(201)
    sending.add("short", lifetime_ms=200)
    sending.add("long", lifetime_ms=201)
    assert [piece.lifetime_ms for piece in sending.frame() + sending.frame()] == [201]
    sending.see_queue(150)
    assert [piece.lifetime_ms for piece in sending.frame()] == [200]


@pytest.mark.parametrize(
    ("queue_ms", "behind", "left_ms", "leaves"),
    [
        (0, 0, 42, True),
        (0, 0, 41, False),
        (40, 0, 82, True),
        (40, 0, 81, False),
        # With plenty behind it, it needs an eighth more, and the time of one frame.
        (40, 4, 102, True),
        (40, 4, 101, False),
        (40, 2, 82, True),
    ],
)
def test_bulk_that_would_arrive_stale_is_given_up_before_the_link(
    queue_ms, behind, left_ms, leaves
):
    sending = Sending()
    sending.see_queue(0)
    sending.see_queue(queue_ms)
    (piece,) = old_and_busy(sending, 1000 - left_ms, behind)
    sending.frame()
    assert piece.sent is leaves and piece.done is not leaves
    assert [event.reason for event in take_events(sending.env)] == ["lifetime"] * (not leaves)


def old_and_busy(sending, age_ms, behind=0, *, size=1000, service="bulk"):
    """Queue a message of this age in a queue that has used up its credit."""
    used = sending.add(service, 4, 800, lifetime_ms=1000)[0].flow
    while queue := sending.sender.scheduler.peek(sending.now):
        sending.outbox.give_up(queue.head(sending.now), "lifetime")
        sending.sender.scheduler.pop(sending.now, queue, charge=True)
    take_events(sending.env)
    pieces = sending.add(service, 1, size, lifetime_ms=1000, age_ms=age_ms)
    assert not sending.sender.scheduler.queues[used].sparse
    if behind:
        sending.add(service, behind, lifetime_ms=1000)
    return pieces


@pytest.mark.parametrize(("age_ms", "leaves"), [(248, True), (249, False)])
def test_a_young_message_has_a_try_on_however_slow_a_path(age_ms, leaves):
    sending = Sending(2000)
    (piece,) = old_and_busy(sending, age_ms)
    assert bool(sending.frame()) is leaves and not piece.done


def test_a_path_that_is_not_alone_leaves_a_hopeless_message_to_the_others():
    sending = Sending()
    sending.sender.set_alone(False)
    (piece,) = old_and_busy(sending, 990)
    assert not sending.frame() and not piece.done


@pytest.mark.parametrize(
    ("service", "probing", "size", "leaves"),
    [
        ("bulk", True, 60_000, True),
        ("bulk", False, 60_000, False),
        ("bulk", False, 40_000, True),
        ("capped", True, 6000, False),
        ("capped", True, 4000, True),
    ],
)
def test_a_large_message_is_begun_only_if_all_of_it_can_arrive(service, probing, size, leaves):
    sending = Sending()
    if not probing:
        sending.sender.controller.on_ack(T0, 0, 1, T0, WINDOW_BYTES_INITIAL)
    pieces = old_and_busy(sending, 450, size=size, service=service)
    sending.frame()
    assert [piece.sent for piece in pieces] == [leaves] + [False] * (len(pieces) - 1)
    assert bool(sending.sender.scheduler.queues[pieces[0].flow].fragments) is leaves


def backlog(count=20, **options):
    """A sender with a wide window, whose only queue is busy."""
    sending = Sending(1, window_bytes=options.pop("window_bytes", 100_000))
    sending.add(count=count + 4, **options)
    for _ in range(4):
        sending.frame()
    return sending


def run_of(sending, frames_max=100):
    run = sending.sender.take_run(sending.now, sending.stamp_us + 1, ROOM_BYTES, frames_max)
    return [frames.decode_records_untrusted(records).pieces[0] for records in run]


def test_a_run_takes_a_backlog_up_to_its_last_piece_with_consecutive_stamps():
    sending = backlog()
    run = run_of(sending, 5)
    assert [(p.number, p.age_us) for p in run] == [(n, n + 1) for n in range(4, 9)]
    assert len(run_of(sending)) == 14
    flights = sending.sender.recovery.flights
    assert len({flight.size for flight in flights}) == 1 and not flights[-1].urgent
    assert all(a.stamp_us + 1 == b.stamp_us for a, b in pairwise(list(flights)[:9]))


@pytest.mark.parametrize(("window_bytes", "count"), [(9080, 4), (9100, 5)])
def test_a_run_stops_at_the_window(window_bytes, count):
    assert len(run_of(backlog(window_bytes=window_bytes))) == count


def test_a_run_stops_at_the_pacer():
    sending = Sending(100, window_bytes=300_000)
    sending.add(count=30)
    assert len([sending.frame() for _ in range(4)] + run_of(sending)) == 12


@pytest.mark.parametrize(
    "reason", ["small", "old", "done", "rival", "silent", "overdue", "queue in the link"]
)
def test_a_run_stops_at_whatever_needs_a_decision(reason):
    sending = backlog(lifetime_ms=1000, **{"size": 400, "count": 40} if reason == "small" else {})
    sender = sending.sender
    if reason == "old":
        sending.now += 249 * MS
    elif reason == "done":
        sending.outbox.give_up(sender.scheduler.peek(T0).head(T0), "lifetime")
    elif reason == "rival":
        sending.add("poll")
    elif reason == "silent":
        sender.set_silent(True)
    elif reason == "overdue":
        sender.recovery.probe.extend(sending.queue())
    elif reason == "queue in the link":
        sending.see_queue(0)
        sending.see_queue(1001)
    assert run_of(sending) == []


def test_a_run_goes_through_the_fragments_of_a_message_but_begins_no_other():
    sending = backlog(2, size=10_000)
    assert [piece.index for piece in run_of(sending)] == [4, 5, 6, 7, 8, 9]


def test_a_run_goes_on_through_a_queue_in_the_link_that_is_shorter_than_the_lifetime():
    sending = backlog(lifetime_ms=1000)
    sending.see_queue(0)
    sending.see_queue(100)
    assert len(run_of(sending)) == 19


def test_a_new_sender_suspects_nothing_and_has_no_frames_to_spare():
    sending = Sending(window_bytes=2240)
    sending.add(count=5)
    assert not Parts().path().sender.size_suspected and len(sending.run()) == 2


def test_a_capped_service_goes_on_when_its_time_has_come():
    sending = Sending(window_bytes=50_000)
    gap_ms = sending.add("capped", 3)[0].record_bytes / 10
    assert sending.run() == pytest.approx([0, gap_ms - 20, 2 * gap_ms - 20], abs=0.01)


def test_a_large_message_that_has_begun_is_not_judged_by_its_whole_size_again():
    sending = Sending()
    sending.sender.controller.on_ack(T0, 0, 1, T0, WINDOW_BYTES_INITIAL)
    pieces = old_and_busy(sending, 0, size=65_000)
    assert sending.frame() and pieces[0].sent
    sending.now += 700 * MS
    assert sending.frame() and pieces[1].sent


def test_an_echo_ends_the_frames_that_a_timeout_allowed():
    sending = Sending()
    sending.sender.controller.on_ack(T0, 9000, 9000, T0, 0)
    sending.add(count=20)
    sending.run()
    sending.timeout()
    sending.sender.on_echo(sending.now, T0 + 1, 1)
    assert len(sending.run()) == 1


def test_a_relayed_packet_is_never_judged_hopeless():
    sending = Sending(2000)
    for _ in range(5):
        sending.packet(1000)
    sending.now += 200 * MS
    while sending.sender.ready(sending.now):
        sending.sender.take(sending.now, sending.now, ROOM_BYTES)
    assert next(sending.sender.bounds())[:2] == ("send queue", 2)


def test_a_path_that_starts_anew_has_nothing_queued_and_need_not_wait_for_its_pacer():
    sending = Sending()
    sending.add(count=5)
    sending.frame()
    sending.sender.start(rescue=False)
    assert sending.run() == []
    sending.add(count=5)
    assert sending.run()[0] == 0
