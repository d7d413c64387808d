"""One path, with a heartbeat of 100 ms and a round trip of 10 ms, given frames by hand."""

from collections import namedtuple

import pytest

from overlay import PathChanged, PathState
from overlay.core.crypto.replay import LATE
from overlay.core.path.path import HELD_US_MAX, STARVED_US
from overlay.core.path.state import Trigger
from overlay.core.settings import Use
from overlay.core.timers import DISCOVER, RECOVERY, SEND, SILENCE
from overlay.core.units import MS, NEVER, SECOND, STAMP_MASK
from overlay.core.wire import frames, structs
from tests.support.parts import T0, Parts, bring_up, exchange, take_events

Fields = namedtuple("Fields", "sent echo held_us flags lost")


@pytest.fixture
def parts():
    return Parts()


@pytest.fixture
def path(parts):
    """It came up at T0, and has just sent a frame."""
    path = bring_up(parts.path())
    send(path, T0)
    take_events(parts.env)
    return path


@pytest.fixture
def due(parts, path):
    """The time of one of the path's timers in ms after T0, or None."""
    return lambda timer: None if (us := parts.due(path, timer)) == NEVER else (us - T0) / MS


def at(ms):
    return T0 + round(ms * MS)


def send(path, now):
    fields = Fields(*frames.TIMING.unpack(path.stamp(now)))
    path.on_sent(now)
    return fields


def echo(path, now, stamp_us, held_us=0, *, newest=True):
    return path.on_echo(now, now & STAMP_MASK, stamp_us & STAMP_MASK, held_us, newest, 0)


@pytest.mark.parametrize(("heartbeat_ms", "wait_ms"), [(100, 1000), (500, 1500)])
def test_a_path_has_its_detection_time_to_join_and_at_least_a_second(parts, heartbeat_ms, wait_ms):
    path = parts.path(heartbeat_ms=heartbeat_ms)
    assert path.change(T0, Trigger.WANTED) and not path.change(T0, Trigger.WANTED)
    assert not path.handle_timeout(at(wait_ms) - 1)
    assert path.handle_timeout(at(wait_ms)) and path.changed_us == at(wait_ms)
    assert take_events(parts.env) == [
        PathChanged("wayside", "wifi", PathState.JOINING, "wanted"),
        PathChanged("wayside", "wifi", PathState.DOWN, "silence"),
    ]


def test_coming_up_starts_the_heartbeat_and_the_detection_and_ends_the_joining(parts):
    path = parts.path()
    path.owe_join()
    path.loss.on_received(100, 50)
    path.change(T0, Trigger.WANTED)
    path.send_discover(at(50))
    exchange(path, at(20))
    assert parts.timers.running() == {"path 0 send": at(120), "path 0 silence": at(330)}
    assert not path.join_owed and path.statistics().loss == 0


@pytest.mark.parametrize("trigger", [Trigger.SILENCE, Trigger.LEFT])
def test_a_path_that_is_down_or_idle_runs_no_timer(parts, path, trigger):
    path.send_discover(T0)
    path.owe_ack(T0)
    path.change(T0, trigger)
    assert parts.timers.running() == {} and path.acks_owed == (trigger is Trigger.SILENCE)


@pytest.mark.parametrize(
    ("trigger", "state"),
    [(Trigger.SILENCE, "up"), (Trigger.LINK_LOST, "down"), (Trigger.PEER_RESTARTED, "joining")],
)
def test_the_echo_of_an_earlier_frame_revives_a_path_only_after_a_silence(path, trigger, state):
    path.change(at(1), trigger)
    echo(path, at(10), T0)
    assert path.state == state


@pytest.mark.parametrize(("held_ms", "state"), [(300, "up"), (301, "down")])
def test_an_echo_that_was_held_past_the_detection_time_revives_nothing(path, held_ms, state):
    path.change(at(1), Trigger.SILENCE)
    echo(path, at(400), T0, held_ms * MS)
    assert path.state == state


def test_an_echo_bounds_its_frames_journey_unless_it_names_a_frame_that_never_left(path):
    assert echo(path, at(120), T0, 99 * MS) == 21 * MS + 100
    assert path.round_trip_us == path.rtt.latest_us == 21 * MS
    assert echo(path, at(120), T0 + 1) == NEVER
    assert echo(path, at(120), T0, 990 * MS) == MS


def test_only_a_fresh_echo_keeps_a_path_up_for_a_whole_detection_time(path, due):
    echo(path, at(50), T0)
    assert due(SILENCE) == 350
    echo(path, at(200), T0, 180 * MS)
    echo(path, at(200), T0, newest=False)
    echo(path, at(200), T0 - 10 * MS)
    assert due(SILENCE) == 350
    # This one waited in a queue, so a fresh one may be behind it.
    echo(path, at(200), T0, 40 * MS)
    assert due(SILENCE) == 460


def test_one_very_late_echo_moves_the_estimate_only_so_far(path):
    send(path, at(5000))
    echo(path, at(5000), T0)
    assert (path.round_trip_us, path.rtt.latest_us) == (5 * SECOND, 320 * MS)


def test_an_echo_that_waited_while_we_were_paused_measures_nothing(path, due):
    echo(path, at(201), T0)
    assert path.rtt.latest_us == 10 * MS and due(SILENCE) == 501


@pytest.mark.parametrize(("flight_bytes", "least_ms"), [(1119, 11), (1120, 10)])
def test_the_least_round_trip_rises_only_with_less_than_a_frame_in_flight(
    path, flight_bytes, least_ms
):
    path.sender.recovery.on_sent(at(1), flight_bytes, [], False)
    echo(path, at(26), T0)
    assert path.rtt.least_us == least_ms * MS


def test_a_node_that_was_paused_asks_once_for_an_echo_before_it_calls_a_path_down(path, due):
    path.handle_timeout(at(310))
    assert path.state == "up" and (due(SEND), due(SILENCE)) == (310, 340)
    assert send(path, at(310)).flags & frames.FLAG_ANSWER
    echo(path, at(320), at(310))
    path.handle_timeout(at(620))
    assert path.state == "up"
    path.handle_timeout(at(650))
    assert path.state == "down"


@pytest.mark.parametrize(("up", "asks_ms"), [(True, 30), (False, None)])
def test_an_overdue_frame_draws_an_echo_on_a_path_that_is_up(path, due, up, asks_ms):
    path.sender.recovery.on_sent(T0, 100, [], True)
    if not up:
        path.change(T0, Trigger.SILENCE)
    assert due(RECOVERY) == 30 and path.handle_timeout(at(30))
    assert due(SEND) == asks_ms and path.sender.recovery.late
    echo(path, at(40), T0)
    assert not path.sender.recovery.late


def test_a_heartbeat_waits_a_quarter_longer_for_something_new_to_echo(path, due):
    assert due(SEND) == 125
    path.change(T0, Trigger.SILENCE)
    send(path, at(1))
    assert due(SEND) is None


@pytest.mark.parametrize(
    ("flags", "heard_ms", "echo_ms"),
    [
        (0, 93, 100),
        (0, 94, 94),
        (frames.FLAG_CARRY, 75, 100),
        (frames.FLAG_CARRY, 76, 76),
        (frames.FLAG_ANSWER, 5, 5),
    ],
)
def test_an_echo_leaves_once_a_heartbeat_or_early_if_it_is_nearly_due_or_asked_for(
    path, due, flags, heard_ms, echo_ms
):
    path.on_newest(T0, 1, 0)
    send(path, T0)
    send(path, at(2))
    path.on_newest(at(heard_ms), 2, flags)
    assert due(SEND) == echo_ms


def test_a_frame_echoes_the_newest_stamp_and_says_how_long_it_was_held(path):
    assert send(path, at(1)).flags == 0
    path.on_frame(100, 0x10003, 1, 0)
    path.on_newest(at(10), 777, 0)
    assert send(path, at(9))[2:4] == (0, 0)
    assert send(path, at(10))[2:4] == (0, frames.FLAG_ECHO)
    assert send(path, at(25)) == (at(25), 777, 15 * MS, frames.FLAG_ECHO, 3)
    assert send(path, at(10) + HELD_US_MAX + 1)[2:4] == (0, 0)


def test_no_two_frames_have_the_same_stamp(path):
    assert path.next_stamp_us(T0) == T0 + 1 and path.next_stamp_us(T0 + 5) == T0 + 5
    assert [send(path, T0).sent - T0 for _ in range(3)] == [1, 2, 3]


def test_an_answer_is_asked_for_once_or_for_as_long_as_the_path_is_not_up(path):
    path.request_echo(T0)
    assert [send(path, T0).flags for _ in range(2)] == [frames.FLAG_ANSWER, 0]
    path.change(T0, Trigger.SILENCE)
    assert [send(path, T0).flags for _ in range(2)] == [frames.FLAG_ANSWER] * 2


def test_an_ack_waits_two_milliseconds_or_for_eight_frames_and_keeps_its_distance(path, due):
    for _ in range(7):
        path.owe_ack(at(10))
    assert due(SEND) == 12
    path.owe_ack(at(11))
    assert due(SEND) == 11
    path.take_acks(at(11))
    send(path, at(11))
    path.piggyback_ack()
    assert (path.acks_owed, due(SEND)) == (1, 136)
    path.owe_ack(at(11), 7)
    assert due(SEND) == 13.5


@pytest.mark.parametrize(("queue_ms", "ack_ms"), [(100, 22.5), (101, 47.5)])
def test_acks_are_spaced_further_while_our_own_direction_is_congested(path, due, queue_ms, ack_ms):
    path.sender.on_delay(at(20), (10 + queue_ms) * MS)
    path.take_acks(at(20))
    path.owe_ack(at(20))
    assert due(SEND) == ack_ms


def test_a_discover_and_a_response_leave_at_once_and_are_then_no_longer_owed(path, due):
    path.send_discover(at(1))
    path.owe_response(at(2), b"token")
    assert (due(DISCOVER), due(SEND), path.response) == (1, 2, b"token")
    path.take_discover()
    path.take_response()
    assert (due(DISCOVER), path.acks_owed, path.response) == (None, 1, None)
    path.send_discover(at(1))
    path.cancel_sending()
    assert due(DISCOVER) is due(SEND) is None


def test_a_change_of_role_is_told_at_once_but_only_by_a_path_that_is_up(path, due):
    path.set_carry(True)
    path.announce_role(at(1), 8)
    assert due(SEND) == 1 and send(path, at(1)).flags == frames.FLAG_CARRY | 8
    path.announce_role(at(2), 8)
    assert due(SEND) == 126
    path.change(at(3), Trigger.SILENCE)
    path.announce_role(at(3), 8)
    assert due(SEND) is None and send(path, at(3)).flags == frames.FLAG_CARRY | frames.FLAG_ANSWER
    path.drop_role()
    assert send(path, at(4)).flags == frames.FLAG_ANSWER


def test_a_frame_is_the_newest_unless_it_is_late_or_of_an_older_session(path):
    frames_seen = [(0, 2, 10), (LATE, 2, 99), (0, 1, 99), (3, 2, 12)]
    assert [path.on_frame(50, *each) for each in frames_seen] == [True, False, False, True]
    figures = path.statistics()
    assert (figures.frames_received, figures.bytes_received, figures.frames_lost) == (4, 200, 5)
    assert figures.round_trip_ms == 10 and Parts().path().statistics().round_trip_ms is None


@pytest.mark.parametrize("found_here", [False, True])
def test_a_starved_path_stays_down_for_two_seconds_and_its_finder_says_so(path, due, found_here):
    path.starve(at(1), found_here=found_here)
    assert due(SEND) == (1 if found_here else None)
    assert send(path, at(1)).flags == frames.FLAG_STARVED * found_here
    exchange(path, at(1) + STARVED_US - 1)
    assert path.state == "down"
    assert send(path, at(1) + STARVED_US).flags == frames.FLAG_ANSWER
    exchange(path, at(20) + STARVED_US)
    assert path.state == "up"


def test_a_run_repeats_the_echo_of_the_frame_before_it(path):
    assert not path.can_run(T0)
    path.on_frame(100, 4, 1, 0)
    path.on_newest(at(1), 777, 0)
    path.on_run(779, 2, 200)
    assert not path.can_run(at(2))
    first = send(path, at(2))
    assert path.can_run(at(2)) and first.echo == 779 and path.loss.frames_received == 3
    assert [frames.TIMING.unpack(each) for each in path.stamp_run(2)] == [
        first._replace(sent=first.sent + n, held_us=first.held_us + n) for n in (1, 2)
    ]
    assert path.stamp_us == at(2) + 2
    for ms, can_run in [(30_000, True), (30_001, False)]:
        send(path, at(ms))
        assert path.can_run(at(ms)) is can_run


def test_new_settings_hold_at_once(parts, path, due):
    path.redefine(at(5), structs.Join("wifi", Use.STANDBY, 20, 4, 600), parts.outbox)
    assert (path.use, path.heartbeat_us, due(SILENCE)) == (Use.STANDBY, 20 * MS, 95)
    assert path.mtu.frame_bytes == 600 > parts.outbox.body_bytes


def test_nothing_is_owed_to_a_peer_that_has_lost_its_state(path, due):
    path.on_frame(100, 0, 1, 9)
    path.on_newest(at(1), 777, 0)
    path.owe_ack(at(1))
    path.owe_response(at(1), b"token")
    path.sender.start(rescue=False)
    path.sender.on_delay(at(50), SECOND)
    path.forget_peer()
    assert (due(SEND), path.acks_owed, path.response, path.loss.reported) == (None, 0, None, None)
    assert not path.sender.carrying and path.sender.controller.queue_delay_us == 0
    assert send(path, at(50)).flags == 0


@pytest.mark.parametrize(
    ("trigger", "timers"),
    [
        (Trigger.ANSWERED, {"send": 0, "silence": 310}),
        (Trigger.PEER_RESTARTED, {"send": 0, "silence": 1000}),
        (Trigger.STARVED, {}),
    ],
)
def test_a_restored_path_is_the_same_and_counts_its_silence_from_the_resumption(
    path, trigger, timers
):
    path.on_frame(100, 2, 3, 9)
    path.on_newest(at(1), 777, 0)
    path.set_carry(True)
    path.mtu.restore(T0, 500)
    path.validator.use(("wifi", "elsewhere"))
    if trigger is Trigger.STARVED:
        path.starve(at(2), found_here=True)
    path.change(at(2), trigger)
    path.owe_join()
    parts = Parts()
    successor = parts.path()
    successor.restore(at(500), path.save())
    assert successor.save() == path.save() and parts.timers.running() == {}
    successor.resume(at(500))
    assert parts.timers.running() == {f"path 0 {k}": at(500 + ms) for k, ms in timers.items()}
    assert successor.acks_owed == bool(timers) and successor.echoed_us == T0


@pytest.mark.parametrize(
    ("trigger", "carries"), [(Trigger.SILENCE, False), (Trigger.STARVED, True)]
)
def test_bulk_stays_off_a_silent_path_but_not_off_one_that_passes_heartbeats(
    parts, path, trigger, carries
):
    path.sender.start(rescue=False)
    pieces = parts.queue(9000)
    path.sender.scheduler.add(T0, pieces[0].flow, pieces, 0)
    path.change(T0, trigger)
    assert path.sender.ready(T0) is carries
    exchange(path, at(20))
    assert path.sender.ready(at(20))


def test_a_path_is_starved_only_once_its_losses_have_lasted_for_a_detection_time(parts, path):
    for number in range(1, 17):
        now = at(20 * number)
        assert path.state == "up"
        path.sender.recovery.on_sent(now - 11 * MS, 900, parts.queue(), True)
        path.stamp(now - 10 * MS)
        path.on_echo(now, now & STAMP_MASK, path.stamp_us & STAMP_MASK, 0, True, number)
    assert path.state == "down" and send(path, now).flags & frames.FLAG_STARVED
