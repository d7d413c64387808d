"""What a spool takes in and hands out, with parcels passed between spools by hand."""

import pytest
from msgspec.structs import replace

from overlay import Message, MessageExpired, MessagesDropped
from overlay.core.spool.parcel import Verdict
from overlay.core.spool.spool import EXPIRIES_AT_ONCE, ReadWritten, RecordWritten, Spool
from overlay.core.spool.store import ROWS_AT_ONCE
from overlay.core.units import MS, SECOND
from tests.support.parts import T0, environment, member, revoke, take_events


class Node:
    def __init__(self, name, rows=None, size_bytes=10**6):
        self.name, self.env, self.rows = name, environment(name), dict(rows or {})
        self.spool, self.counters = Spool(self.env, T0, size_bytes), self.env.counters
        self.pauses = len(list(self.spool.load(self.rows)))

    def write(self):
        """Let the disk take all changes, and return the records that are new."""
        self.rows |= self.spool.store.take_changes(T0)
        self.rows = {key: row for key, row in self.rows.items() if row is not None}
        done = self.spool.store.written(T0, failed=False)
        for each in done:
            each.on_written() if isinstance(each, ReadWritten) else self.spool.enlist(each.key)
        return [each for each in done if isinstance(each, RecordWritten)]

    def send(self, to, payload=b"log", service="", lifetime_ms=60_000):
        self.spool.contacts.learn(member(to))
        key = self.spool.send(T0, member(to), payload, lifetime_ms, service)
        self.write()
        return key

    def pack(self, key):
        return self.spool.pack(self.spool.store.records[key])

    def hand(self, key, taker):
        label, size, make = self.pack(key)
        sealed = make()
        assert len(sealed) == size
        verdict = taker.spool.accept(label, sealed, 0, member(self.name), "wifi")
        taker.new = taker.write()
        return verdict

    def read(self, service=None, subscribed=(), now=T0):
        assert self.spool.read(now, service, subscribed) is None
        self.write()
        return self.spool.read(now, service, subscribed)

    def gauges(self):
        return [self.spool.gauges()[f"spool_{name}"] for name in ("waiting", "carrying", "unread")]


def delivered(*messages):
    sender, wayside = Node("a"), Node("wayside")
    for payload, service in messages:
        assert sender.hand(sender.send("wayside", payload, service), wayside) is Verdict.HELD
    return wayside


def test_a_carried_message_is_read_once_and_its_receipt_goes_back_by_the_carrier():
    sender, carrier, wayside = Node("a"), Node("b"), Node("wayside")
    key = sender.send("wayside", b"log", "events")
    assert sender.hand(key, carrier) is Verdict.HELD
    assert carrier.hand(carrier.new[0].key, wayside) is Verdict.HELD
    assert [node.gauges() for node in (sender, carrier, wayside)] == [
        [1, 0, 0],
        [0, 1, 0],
        [0, 1, 1],
    ]
    assert sender.spool.gauges()["spool_bytes"] == 256 + 3
    receipt = wayside.new[1]
    assert receipt.first_to == "b" and list(wayside.spool.outgoing) == ["a"]
    message = wayside.read(now=T0 + 1500 * MS)
    assert message == Message("a", b"log", "wifi", 1.5, "events", stored=True)
    assert sender.hand(key, wayside) is Verdict.HELD and wayside.read() is None
    wayside.hand(receipt.key, carrier)
    label = carrier.pack(carrier.new[0].key)[0]
    assert carrier.hand(carrier.new[0].key, sender) is Verdict.HELD
    assert sender.gauges() == [0, 0, 0] and sender.spool.outgoing == {} and not sender.new
    assert sender.spool.consider(label, 1, member("b")) is Verdict.HELD
    carrier.spool.passed_on(carrier.new[0].key)
    assert sender.counters == {"spool_sent": 1, "spool_confirmed": 1}
    assert carrier.counters == {"spool_carried": 2}
    assert wayside.counters == {"spool_delivered": 1, "spool_duplicate": 1}


def test_a_message_from_its_sender_itself_needs_no_receipt():
    assert delivered((b"log", "")).gauges() == [0, 0, 1]


@pytest.mark.parametrize(
    ("to", "giver", "taker", "verdict"),
    [
        ("wayside", "a", "b", Verdict.MORE),
        ("wayside", "b", "c", Verdict.REFUSED),
        ("wayside", "b", "wayside-2", Verdict.REFUSED),
        ("d", "b", "wayside", Verdict.MORE),
        ("d", "b", "c", Verdict.REFUSED),
        ("d", "b", "d", Verdict.MORE),
        ("d", "a", "a", Verdict.REFUSED),
    ],
)
def test_only_the_sender_hands_a_parcel_to_a_carrier_except_a_wayside_between_trains(
    to, giver, taker, verdict
):
    sender, node = Node("a"), Node(taker)
    label = sender.pack(sender.send(to))[0]
    assert node.spool.consider(label, 100, member(giver)) is verdict
    assert node.counters["spool_refused"] == (verdict is Verdict.REFUSED)


@pytest.mark.parametrize("revoked", ["a", "wayside"])
def test_nothing_is_taken_or_passed_on_from_or_for_a_revoked_node(revoked):
    sender, carrier = Node("a"), Node("b")
    sender.hand(sender.send("wayside"), carrier)
    carrier.spool.contacts.learn(member(revoked))
    revoke(carrier.env, revoked)
    assert carrier.pack(carrier.new[0].key) is None
    assert sender.hand(key := sender.send("wayside"), carrier) is Verdict.REFUSED
    revoke(sender.env, "wayside")
    assert sender.pack(key) is None


def test_a_parcel_waits_for_room_or_a_working_disk_and_a_forged_one_is_refused():
    sender, wayside = Node("a"), Node("wayside", size_bytes=3000)
    assert sender.hand(sender.send("wayside", bytes(1000)), wayside) is Verdict.LATER
    label, _, make = sender.pack(sender.send("wayside"))
    forged = replace(label, lifetime_ms=5)
    assert wayside.spool.accept(forged, make(), 0, member("a"), "") is Verdict.REFUSED
    wayside.spool.store.note_stall()
    assert wayside.spool.consider(label, 1, member("a")) is Verdict.LATER
    assert wayside.counters == {"spool_full": 1, "spool_refused": 1}


def test_messages_are_read_in_order_of_arrival_and_a_subscribed_service_apart():
    wayside = delivered((b"1", "x"), (b"2", "y"), (b"3", "z"), (b"4", "x"), (b"5", "y"))
    readable = wayside.spool.is_readable
    assert wayside.spool.read(T0, "y", {"y"}) is None and not readable("y", {"y"})
    assert [wayside.read(None, {"y"}).payload for _ in range(3)] == [b"1", b"3", b"4"]
    assert not readable(None, {"y"}) and not readable("x", {"y"}) and readable(None, ())
    assert wayside.spool.read(T0, "y", {"y"}).payload == b"2"
    assert wayside.read("y", {"y"}).payload == b"5" and not readable(None, ())


@pytest.mark.parametrize(("closed", "unread"), [(True, 1), (False, 0)])
def test_a_message_that_was_claimed_is_unread_again_only_after_an_orderly_close(closed, unread):
    wayside = delivered((b"1", ""))
    wayside.spool.read(T0, None, ())
    wayside.write()
    if closed:
        wayside.spool.close()
        assert not wayside.spool.is_readable(None, ()) and wayside.spool.store.write_us < T0
        wayside.write()
    restarted = Node("wayside", wayside.rows)
    assert restarted.gauges()[2] == restarted.spool.is_readable(None, ()) == unread


@pytest.mark.parametrize("claimed", [False, True])
def test_a_message_that_expires_unread_is_reported_and_not_handed_over(claimed):
    wayside, end_us = delivered((b"1", "")), T0 + 60 * SECOND
    if not claimed:
        wayside.spool.expire(end_us)
    assert wayside.read(now=end_us) is None
    assert take_events(wayside.env) == [MessagesDropped("a", 1)]
    assert wayside.counters == {"spool_expired": 1}


def test_expiry_begins_a_second_after_the_start_and_goes_on_in_portions():
    sender = Node("a")
    for _ in range(EXPIRIES_AT_ONCE + 1):
        sender.send("wayside", b"log", "events", 5)
    sender.spool.start(T0)
    assert sender.spool.deadline_us == T0 + SECOND
    sender.spool.expire(T0 + SECOND)
    expired = MessageExpired("wayside", b"log", "lifetime", True, "events")
    assert take_events(sender.env) == [expired] * EXPIRIES_AT_ONCE
    assert sender.spool.deadline_us == T0 + SECOND + 10 * MS
    assert len(sender.spool.outgoing["wayside"]) == 1


def test_a_withdrawn_message_was_never_sent():
    sender = Node("a")
    key = sender.send("wayside")
    for _ in range(2):
        sender.spool.withdraw(key)
    assert sender.counters["spool_sent"] == 0 and sender.spool.enlist(key) is None


def test_a_large_spool_opens_in_portions_with_all_that_is_to_be_sent():
    sender = Node("a")
    for _ in range(ROWS_AT_ONCE):
        sender.spool.send(T0, member("wayside"), b"", 1000, "")
    sender.write()
    restarted = Node("a", sender.rows)
    assert restarted.pauses == 4 and restarted.spool.outgoing == sender.spool.outgoing
