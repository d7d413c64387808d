import pytest

from overlay import Message, MessagesDropped
from overlay.core.delivery.age import widen
from overlay.core.delivery.inbox import (
    INBOX_BYTES_ASSURED,
    INBOX_BYTES_BUSY,
    INBOX_PEER_BYTES_BUSY,
    INBOX_SERVICE_BYTES_MAX,
    Arrival,
    Inbox,
)
from overlay.core.notices import InternalMessage, MessageRead, ReplyArrived
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames
from overlay.util import lanes
from tests.support.parts import T0, Notices, environment, take_events


@pytest.fixture
def env():
    return environment("wayside")


@pytest.fixture
def inbox(env):
    return Inbox(env)


def arrive(inbox, *payloads, sender="a", service="", cost=300, options=0, until_us=T0 + SECOND):
    payloads = list(reversed(payloads or [b"x"]))
    inbox.add(Arrival(sender, payloads, "wifi", T0, until_us, service, cost, options, 7))


def read_all(inbox, queue=None, now=T0):
    queue = inbox.arrivals if queue is None else queue
    return [message.payload for message in iter(lambda: inbox.read(now, queue), None)]


def test_a_message_is_read_with_its_age_and_counted_for_its_service(env, inbox):
    arrive(inbox, b"abc", service="doors")
    age_s = widen(20 * MS) / SECOND
    assert inbox.read(T0 + 20 * MS, inbox.arrivals) == Message("a", b"abc", "wifi", age_s, "doors")
    figures = env.services.statistics()["doors"]
    assert (figures.delivered, figures.delivered_bytes, inbox.held_bytes) == (1, 3, 0)
    assert env.counters == {"messages_delivered": 1}


def test_a_subscription_takes_the_waiting_messages_and_gives_back_the_unread(inbox):
    for payload, service in [(b"1", "doors"), (b"2", ""), (b"3", "doors")]:
        arrive(inbox, payload, service=service)
    inbox.subscribe("doors")
    inbox.subscribe("doors")
    arrive(inbox, b"4", service="doors")
    assert read_all(inbox) == [b"2"]
    assert inbox.read(T0, inbox.subscribed["doors"]).payload == b"1"
    inbox.unsubscribe("doors")
    assert read_all(inbox) == [b"3", b"4"]


def test_ip_packets_never_reach_the_application(env, inbox):
    arrive(inbox, b"1", b"2", service=lanes.SPARSE_NORMAL)
    assert env.counters == {"messages_no_tun": 2}
    inbox = Inbox(environment(tun=True))
    arrive(inbox, b"1", service=lanes.SPARSE_NORMAL)
    inbox.unsubscribe(lanes.LANES)
    assert read_all(inbox) == [] and read_all(inbox, inbox.subscribed[lanes.LANES]) == [b"1"]


def test_a_message_for_a_group_is_read_only_by_its_members(env, inbox):
    inbox.set_groups(frozenset(["#ours"]))
    arrive(inbox, b"1", b"2", service="#theirs")
    arrive(inbox, b"3", service="#ours")
    message = inbox.read(T0, inbox.arrivals)
    assert (message.payload, message.group, message.service) == (b"3", "ours", "")
    assert env.counters["messages_other_group"] == 2


def test_replies_and_internal_messages_go_to_the_overlay_itself(env, inbox):
    notices = Notices(env)
    arrive(inbox, b"1", service="!spool")
    arrive(inbox, b"2", options=frames.OPTION_REPLY)
    assert not inbox.arrivals and notices == [
        InternalMessage("a", "!spool", b"1", "wifi", T0),
        ReplyArrived("a", "", b"2", "wifi", T0, 7),
    ]


@pytest.mark.parametrize(
    ("options", "request_id", "told"),
    [(frames.OPTION_CONFIRM, 0, True), (frames.OPTION_REQUEST, 7, False), (8, 0, False)],
)
def test_reading_confirms_a_message_or_gives_the_id_of_a_request(
    env, inbox, options, request_id, told
):
    notices = Notices(env)
    arrive(inbox, options=options)
    assert notices == []
    assert inbox.read(T0, inbox.arrivals).request_id == request_id
    assert notices == [MessageRead("a", 7)] * told


def test_stale_messages_are_skipped_and_reported_at_most_once_a_second(env, inbox):
    arrive(inbox, b"1", b"2", service="doors", until_us=T0)
    arrive(inbox, b"3", until_us=T0 + 1)
    assert read_all(inbox) == [b"3"] and inbox.deadline_us == T0
    inbox.report_drops(T0)
    assert take_events(env) == [MessagesDropped("a", 2)] and inbox.deadline_us == NEVER
    assert env.counters["messages_unread"] == env.services.statistics()["doors"].unread == 2
    arrive(inbox, sender="b", until_us=T0)
    assert inbox.has_room(T0 + 5, "b", "") and inbox.deadline_us == T0 + SECOND
    inbox.report_drops(T0 + SECOND)
    assert take_events(env) == [MessagesDropped("b", 1)]


def test_a_full_service_refuses_only_its_own_sender_until_it_is_read(inbox):
    for _ in range(2):
        assert inbox.has_room(T0, "a", "video")
        arrive(inbox, service="video", cost=INBOX_SERVICE_BYTES_MAX // 2)
    assert not inbox.has_room(T0, "a", "video")
    assert inbox.has_room(T0, "a", "") and inbox.has_room(T0, "b", "video")
    inbox.read(T0, inbox.arrivals)
    arrive(inbox, service="video", cost=INBOX_SERVICE_BYTES_MAX // 2 - 1)
    assert inbox.has_room(T0, "a", "video")
    arrive(inbox, service="video", cost=1)
    assert not inbox.has_room(T0, "a", "video")
    arrive(inbox, sender="b", cost=INBOX_SERVICE_BYTES_MAX)
    inbox.read(T0, inbox.arrivals)
    assert inbox.has_room(T0, "a", "video")


@pytest.mark.parametrize(
    ("hoarder", "busy_bytes"), [("a", INBOX_PEER_BYTES_BUSY), ("b", INBOX_BYTES_BUSY)]
)
def test_in_a_busy_inbox_only_a_light_service_has_room_and_only_up_to_twice_as_much(
    inbox, hoarder, busy_bytes
):
    def room():
        return [inbox.has_room(T0, "a", service) for service in ("heavy", "light")]

    arrive(inbox, sender=hoarder, service="unread", cost=1)
    arrive(inbox, service="heavy", cost=INBOX_BYTES_ASSURED)
    arrive(inbox, sender=hoarder, service="unread", cost=busy_bytes - INBOX_BYTES_ASSURED - 2)
    assert room() == [True, True]
    arrive(inbox, sender=hoarder, service="unread", cost=1)
    assert room() == [False, True]
    arrive(inbox, sender=hoarder, service="unread", cost=busy_bytes)
    assert room() == [False, False]
    inbox.read(T0, inbox.arrivals)
    assert room() == [False, True]


def test_a_successor_has_the_unread_messages_the_groups_and_the_unreported_drops(env, inbox):
    inbox.set_groups(frozenset(["#ours"]))
    inbox.subscribe("doors")
    arrive(inbox, until_us=T0)
    assert read_all(inbox) == []
    arrive(inbox, b"1", b"2", service="doors")
    arrive(inbox, b"3")
    successor = Inbox(env)
    successor.restore(T0 + 9, inbox.save())
    inbox.clear()
    inbox.report_drops(T0)
    assert (inbox.held_bytes, take_events(env)) == (0, [])
    assert successor.groups == {"#ours"} and successor.deadline_us == T0 + 9
    assert read_all(successor) == [b"3", b"1", b"2"]
    successor.report_drops(T0 + 9)
    assert take_events(env) == [MessagesDropped("a", 1)]
