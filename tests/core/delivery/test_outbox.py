import pytest

from overlay import MessageExpired
from overlay.core.delivery.inbox import MESSAGE_COST_BYTES
from overlay.core.delivery.outbox import (
    FLOW_BYTES_MAX,
    OUTBOX_BYTES_BUSY,
    OUTBOX_BYTES_MAX,
    UNSENT_BYTES_MIN,
    UNSENT_BYTES_PACED,
)
from overlay.core.notices import MessageSettled
from overlay.core.settings import ServiceSettings
from overlay.core.timers import EXPIRY, Timers
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames, structs
from overlay.util import lanes
from tests.support.parts import T0, Notices, Parts, take_events

IN_ORDER = (ServiceSettings("log", in_order=True),)


def sent(parts, count, **options):
    pieces = [piece for _ in range(count) for piece in parts.queue(**options)]
    parts.transmit(pieces)
    return pieces


def fill(parts, bytes_per_s, service="", size=1000):
    """Queue messages for as long as there is room, and return the bytes that are then unsent."""
    flow = parts.outbox.flows.find(service, 1000)
    while parts.outbox.has_room(flow, size, 1000, bytes_per_s):
        parts.queue(size, service=service)
    return flow.wholes.unsent_bytes + flow.fragments.unsent_bytes


def about(size):
    """The last message that is taken may pass the limit."""
    return pytest.approx(size, abs=1050)


def test_a_flow_has_room_for_half_a_lifetime_at_the_paths_rate_and_never_for_little():
    assert fill(Parts(), 0) == about(UNSENT_BYTES_MIN)
    assert fill(Parts(), 400_000) == about(200_000)


def test_a_flow_has_room_for_three_quarters_of_a_lifetime_at_the_rate_that_it_has_had():
    parts = Parts()
    pressure = parts.outbox.flows.find("", 1000).backpressure
    for now, size in [(T0 - SECOND, 0), (T0, 200_000)]:
        pressure.on_acked(now, size, 1, now, 1000)
    assert fill(parts, 0) == about(150_000)


def test_a_cap_limits_the_room_as_a_slow_path_would():
    parts = Parts(services=(ServiceSettings("video", rate_kbps=1600),))
    assert fill(parts, 10**7, "video") == about(150_000)


@pytest.mark.parametrize(("bytes_per_s", "room"), [(0, 2500), (100_000, 39_500)])
def test_a_flow_whose_messages_expire_gets_less_room(bytes_per_s, room):
    parts = Parts()
    first, _ = sent(parts, 2)
    parts.outbox.give_up(first, "lifetime")
    parts.acknowledge(2, now=SECOND)
    assert fill(parts, bytes_per_s) == pytest.approx(room, abs=600)


def test_fragments_and_whole_messages_of_one_flow_have_room_of_their_own():
    parts = Parts()
    fragments_bytes = fill(parts, 0, size=5000)
    assert fill(parts, 0) - fragments_bytes == about(UNSENT_BYTES_MIN)


@pytest.mark.parametrize(
    ("rate_kbps", "bytes_per_s", "room"),
    [(None, 0, 2100), (None, 10**6, 5000), (6400, 10**7, 4000)],
)
def test_a_lane_takes_only_what_can_leave_in_five_milliseconds(rate_kbps, bytes_per_s, room):
    parts = Parts(tun=True, services=(ServiceSettings("ssh", rate_kbps=rate_kbps),))
    lane = lanes.lanes_of("ssh")[0]
    assert fill(parts, bytes_per_s, lane, size=100) == pytest.approx(room, abs=130)


def test_busy_services_fill_the_outbox_only_so_far_that_a_light_one_still_has_room():
    parts = Parts()
    outbox = parts.outbox
    fill(parts, 10**9, "first", 60_000)
    assert FLOW_BYTES_MAX <= outbox.held_bytes < FLOW_BYTES_MAX + 80_000
    fill(parts, 10**9, "second", 60_000)
    assert OUTBOX_BYTES_BUSY <= outbox.held_bytes < OUTBOX_BYTES_BUSY + 80_000
    fill(parts, 10**9, "light")
    assert 17_000 <= outbox.flows.find("light", 1000).held_bytes < 18_300
    for number in range(100):
        fill(parts, 10**9, f"s{number}", 60_000)
    assert OUTBOX_BYTES_MAX <= outbox.held_bytes < OUTBOX_BYTES_MAX + 80_000
    assert all(size <= most for _, size, most in outbox.bounds())


@pytest.mark.parametrize(("size", "count"), [(1000, 10), (3000, 3), (30_000, 1)])
def test_a_sender_that_can_wait_keeps_a_backlog_that_the_link_is_known_to_clear(size, count):
    parts = Parts()
    flow = parts.outbox.flows.find("", 6000)
    while parts.outbox.keeps_pace(flow, size, 6000):
        parts.transmit(parts.queue(size, lifetime_ms=6000))
    assert parts.outbox.message_count() == count


@pytest.mark.parametrize("size", [1000, 1500])
def test_a_sender_that_can_wait_does_so_once_enough_is_unsent(size):
    parts = Parts()
    flow = parts.outbox.flows.find("", 600_000)
    while parts.outbox.keeps_pace(flow, size, 600_000):
        parts.queue(size, lifetime_ms=600_000)
    unsent_bytes = flow.wholes.unsent_bytes + flow.fragments.unsent_bytes
    assert UNSENT_BYTES_PACED <= unsent_bytes < UNSENT_BYTES_PACED + 1600


def test_a_large_message_is_cut_into_fragments_that_fit_the_smallest_frame():
    parts = Parts()
    parts.outbox.fit(500)
    parts.outbox.fit(900)
    pieces = parts.queue(2000)
    assert pieces[0].record_bytes == 500 - frames.SEALED_BYTES - frames.PIGGYBACK_BYTES
    assert [(p.number, p.index, p.total) for p in parts.transmit(pieces)] == [
        (n, n, 5) for n in range(5)
    ]
    assert len(parts.queue(parts.outbox.body_bytes)) == 1


def test_messages_are_numbered_as_they_leave_and_carry_their_age():
    parts = Parts()
    first, second = parts.queue(1) + parts.queue(2, lifetime_ms=300)
    assert not parts.outbox.has_unacked()
    read = parts.transmit([second, first, second], T0 + 7)
    assert [(p.number, p.age_us, p.lifetime_ms) for p in read] == [
        (0, 7, 300),
        (1, 7, 1000),
        (0, 7, 300),
    ]
    assert parts.outbox.has_unacked()


@pytest.mark.parametrize(
    ("features", "numbers"),
    [(structs.FEATURE_OPTIONS, [0, 1, 2]), (structs.FEATURE_IN_ORDER, [2, 0, 1]), (0, [2, 0, 1])],
)
def test_a_peer_that_may_restore_the_order_gets_numbers_in_the_order_of_sending(features, numbers):
    parts = Parts(features)
    large, small = parts.queue(1500), parts.queue(10)
    assert [piece.number for piece in parts.transmit(small + large)] == numbers


def test_a_message_in_order_names_the_last_one_before_it_that_is_still_open():
    parts = Parts(services=IN_ORDER)

    def predecessor(size=10):
        piece = parts.transmit(parts.queue(size, service="log"))[0]
        return frames.decode_options_untrusted(frames.decode_target_untrusted(piece.body)[1])[2]

    assert [predecessor(), predecessor(1500), predecessor()] == [-1, 0, 1]
    parts.acknowledge(0, (3, 4))
    assert predecessor() == 1
    parts.acknowledge(5)
    assert predecessor() == -1


def test_a_message_in_order_that_a_path_passes_over_keeps_its_place():
    parts = Parts(services=IN_ORDER)
    plain, first, second = (parts.queue(service=name)[0] for name in ("", "log", "log"))
    parts.outbox.keep_place(plain)
    parts.outbox.keep_place(first)
    assert [piece.number for piece in parts.transmit([second, first, plain])] == [1, 0, 2]


@pytest.mark.parametrize(
    ("cumulative", "ranges"),
    [(3, []), (0, [(2, 4)]), (1, [(2, 3), (5, 8)]), (2, [(4, 10**9)]), (0, [(1, 4), (3, 6)])],
)
def test_an_ack_finishes_exactly_the_pieces_that_it_names(cumulative, ranges):
    parts = Parts()
    pieces = sent(parts, 8)
    parts.acknowledge(cumulative, *ranges)
    named = [n < cumulative or any(a <= n < b for a, b in ranges) for n in range(8)]
    assert [piece.done for piece in pieces] == named
    assert parts.outbox.floor == named.index(False)
    assert parts.outbox.held_bytes == named.count(False) * (100 + MESSAGE_COST_BYTES)
    assert parts.env.services.statistics()[""].queued == named.count(False)


def test_a_large_message_holds_its_room_and_its_ticket_until_its_last_fragment_arrives():
    parts = Parts()
    notices, outbox = Notices(parts.env), parts.outbox
    pieces = sent(parts, 1, size=3000, ticket=7)
    held_bytes = outbox.held_bytes
    parts.acknowledge(0, (1, 3))
    assert (outbox.held_bytes, outbox.message_count(), notices) == (held_bytes, 1, [])
    parts.acknowledge(3)
    assert notices == [MessageSettled("wayside", "", 7, True)]
    flow = pieces[0].flow
    assert outbox.held_bytes == flow.held_bytes == flow.fragments.unacked_bytes == 0
    assert parts.timers.due[EXPIRY] == NEVER and not outbox.holds_messages()


def test_acks_tell_the_flow_its_rate_and_its_round_trip():
    parts = Parts()
    pressure = sent(parts, 1, size=10_000)[0].flow.backpressure
    parts.acknowledge(100, now=T0 + 100 * MS)
    assert pressure.round_trip_us == 10 * MS
    assert pressure.backlog_bytes_max(3000) == pytest.approx(103_000, abs=500)


def test_the_floor_is_owed_from_giving_up_a_sent_message_until_the_peer_has_passed_it():
    parts = Parts()
    outbox, pieces = parts.outbox, sent(parts, 3)
    outbox.give_up(parts.queue()[0], "lifetime")
    assert not outbox.floor_owed
    outbox.give_up(pieces[1], "lifetime")
    outbox.give_up(pieces[0], "lifetime")
    parts.acknowledge(1)
    assert outbox.floor_owed and outbox.floor == 2
    parts.acknowledge(2)
    assert not outbox.floor_owed


@pytest.mark.parametrize("size", [5, 3000])
def test_a_message_that_is_given_up_is_reported_once(size):
    parts = Parts()
    notices, pieces = Notices(parts.env), sent(parts, 1, size=size, service="doors", ticket=7)
    parts.outbox.give_up_overtaken(99)
    parts.outbox.give_up_overtaken(0)
    parts.outbox.give_up(pieces[-1], "lifetime")
    expired = MessageExpired("wayside", bytes(size), "overtaken", service="doors")
    assert take_events(parts.env) == [expired] and parts.counters["messages_expired"] == 1
    assert notices == [MessageSettled("wayside", "doors", 7, False)]
    figures = parts.env.services.statistics()["doors"]
    assert (figures.sent, figures.sent_bytes, figures.expired, figures.queued) == (1, size, 1, 0)


def test_an_internal_message_is_withdrawn_quietly_and_is_not_the_applications():
    parts = Parts()
    old, other = parts.queue(service="!groups") + parts.queue(service="!spool")
    parts.outbox.withdraw("!groups")
    assert old.done and not other.done and take_events(parts.env) == []
    assert not parts.outbox.holds_messages()
    parts.queue()
    assert parts.outbox.holds_messages()


def test_the_timer_follows_the_soonest_expiry_but_scans_at_most_every_ten_milliseconds():
    parts, times = Parts(), []
    for lifetime_ms in (500, 100, 103, 900):
        parts.queue(lifetime_ms=lifetime_ms)
    while (now := parts.timers.due[EXPIRY]) != NEVER:
        parts.outbox.expire(now)
        times.append(((now - T0) // MS, len(take_events(parts.env))))
    assert times == [(100, 1), (110, 1), (500, 1), (900, 1)]


def test_the_timer_moves_with_the_outbox():
    parts, timers = Parts(), Timers()
    parts.queue()
    parts.outbox.move_to(timers)
    assert (parts.timers.running(), timers.running()) == ({}, {"expiry": T0 + SECOND})
    parts.outbox.close()
    assert timers.running() == {}


def test_a_restarted_peer_gets_only_the_messages_that_had_not_begun_to_leave():
    parts = Parts()
    begun, whole, waiting, large = (parts.queue(size) for size in (3000, 1, 2, 3001))
    parts.transmit([begun[0], *whole])
    assert not begun[0].may_have_arrived() and whole[0].may_have_arrived()
    parts.outbox.restart(structs.FEATURE_OPTIONS)
    assert {(len(e.payload), e.reason) for e in take_events(parts.env)} == {
        (3000, "unconfirmed"),
        (1, "unconfirmed"),
    }
    assert not (waiting[0].done or large[0].done) and parts.outbox.floor_owed


def test_a_restarted_peer_is_told_the_floor_even_if_nothing_was_lost():
    parts = Parts()
    assert not parts.outbox.floor_owed
    sent(parts, 1)
    parts.acknowledge(1)
    parts.outbox.restart(structs.FEATURE_OPTIONS)
    parts.acknowledge(0)
    assert parts.outbox.floor_owed and parts.outbox.floor == 1


def test_a_peer_that_comes_back_as_an_old_release_gets_no_message_with_options():
    parts = Parts(services=IN_ORDER)
    ordered, plain = parts.queue(service="log") + parts.queue()
    parts.outbox.restart(0)
    assert ordered.done and not plain.done
    assert parts.queue(service="log")[0].flags == frames.PIECE_SERVICE | frames.PIECE_ORDERED


def test_a_restored_outbox_goes_on_where_the_old_one_stopped():
    old, new = Parts(services=IN_ORDER), Parts(0, services=IN_ORDER)
    old.outbox.fit(600)
    given_up, ordered = sent(old, 1)[0], old.queue(1500, service="log", lifetime_ms=700)
    old.transmit(ordered[:2])
    sent(old, 1)
    flow = old.outbox.flows.find("doors", 1000)
    old.outbox.add(T0, flow, [[b"a", b"b"]], 1000, "doors", 0, 0)
    old.acknowledge(0, (1, 2))
    old.outbox.give_up(given_up, "lifetime")
    new.outbox.restore(old.outbox.save())
    assert new.outbox.save() == old.outbox.save()
    assert (new.outbox.floor, new.outbox.held_bytes) == (2, old.outbox.held_bytes)
    assert new.timers.due[EXPIRY] == T0 + 700 * MS
    restored = new.outbox.flows.find("log", 700)
    assert restored.fragments.unsent_bytes == ordered[2].record_bytes
    assert not next(iter(restored.pieces)).may_have_arrived()
    new.acknowledge(3)
    assert new.outbox.floor == 3
    new.outbox.close()
    assert sorted(e.payload for e in take_events(new.env)) == [bytes(100), bytes(1500), b"a", b"b"]


@pytest.mark.parametrize("sent_count", [0, 1, 3])
def test_a_restored_large_message_may_have_arrived_only_if_all_of_it_had_left(sent_count):
    old, new = Parts(), Parts()
    old.transmit(old.queue(3000)[:sent_count])
    new.outbox.restore(old.outbox.save())
    assert next(iter(new.outbox.flows.find("", 1000).pieces)).may_have_arrived() is (
        sent_count == 3
    )
