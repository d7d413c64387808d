"""What a spool holds, and what it asks its disk to write."""

import pytest

from overlay.core.spool.parcel import Label
from overlay.core.spool.store import (
    CHECKPOINT_US,
    REWRITE_US,
    ROWS_AT_ONCE,
    Pending,
    Record,
    Share,
    Store,
    key_of,
)
from overlay.core.units import MS, NEVER, SECOND
from tests.support.parts import CALENDAR_S, T0, environment


def record(number=0, share=Share.SENT, *, size=744, born_ms=0, lifetime_ms=1000, hint=b""):
    label = Label(number.to_bytes(16), "a", "b", lifetime_ms, False, False, hint)
    return Record(share, label, born_ms, None if size is None else bytes(size))


def opened(rows=None, **options):
    """Each share has room for three records of the default size."""
    env = environment(**options)
    store = Store(env, T0, 9000)
    return store, len(list(store.load(rows or {}))), env.counters


def write(store, now=T0):
    changes = store.take_changes(now)
    store.written(now, failed=False)
    return changes


@pytest.fixture
def store():
    return opened()[0]


def test_each_share_has_a_third_of_the_room_and_a_record_counts_once(store):
    keys = [store.put(record(number)) for number in (0, 1, 1)]
    assert store.has_room(Share.SENT, 744) and not store.has_room(Share.SENT, 745)
    assert store.has_room(Share.CARRIED, 2744) and store.bodies[Share.SENT] == 2
    assert store.remove(keys[0]) == record(0) and store.remove(keys[0]) is None
    assert (store.used_bytes[Share.SENT], store.bodies[Share.SENT]) == (1000, 1)
    assert write(store)[keys[0]] is None


def test_only_a_carrier_tells_copies_for_different_keys_apart():
    labels = [record(hint=hint).label for hint in (b"old", b"new")]
    assert [len({key_of(share, label) for label in labels}) for share in Share] == [1, 2, 1]


def test_records_expire_on_time_in_order_and_in_portions(store):
    assert store.expiry_us == NEVER
    keys = [store.put(record(n, lifetime_ms=ms)) for n, ms in enumerate([300, 100, 200, 900])]
    assert store.expiry_us == T0 + 100 * MS and list(store.expire(T0 + 100 * MS - 1, 9)) == []
    assert [key for key, _ in store.expire(T0 + 300 * MS, 2)] == keys[1:3]
    assert [key for key, _ in store.expire(T0 + 300 * MS, 9)] == keys[:1]
    store.put(record(3, lifetime_ms=5000))
    assert list(store.expire(T0 + SECOND, 9)) == [] and list(store.records) == keys[3:]


def test_a_received_message_is_remembered_past_its_lifetime_until_the_room_is_needed(store):
    keys = [store.put(record(n, Share.RECEIVED, size=size)) for n, size in enumerate([9, None])]
    assert [key for key, _ in store.expire(T0 + SECOND, 9)] == keys[:1]
    assert store.bodies.total() == 0 and store.has_room(Share.RECEIVED, 3000 - 3 * 256)
    assert not store.has_room(Share.SENT, 3000) and list(store.records) == keys[::-1]
    assert store.has_room(Share.RECEIVED, 3000 - 2 * 256) and len(store.records) == 1
    assert not store.has_room(Share.RECEIVED, 3000) and not store.records


def test_records_that_come_and_go_leave_no_timers_behind(store):
    store.put(record(0, lifetime_ms=9000))
    for number in range(1, 201):
        store.remove(store.put(record(number, lifetime_ms=number)))
    assert T0 + 130 * MS < store.expiry_us <= T0 + 200 * MS
    assert len(list(store.expire(T0 + 9 * SECOND, 100))) == 1


def test_one_write_is_under_way_at_a_time_and_releases_only_what_came_before_it(store):
    first, second = Pending(), Pending()
    assert store.write_us == NEVER
    store.after_write(first)
    assert store.write_us == T0
    store.take_changes(T0)
    store.after_write(second)
    assert store.write_us == NEVER
    assert store.written(T0, failed=False) == [first] and store.write_us == T0


def test_a_failed_write_is_repeated_a_second_later_under_the_newer_changes(store):
    first, second = Pending(), Pending()
    store.write(b"kept", b"1")
    store.write(b"changed", b"1")
    store.after_write(first)
    store.take_changes(T0)
    store.write(b"changed", b"2")
    store.after_write(second)
    assert store.written(T0 + 5, failed=True) == [] and store.write_us == T0 + 5 + REWRITE_US
    assert not store.has_room(Share.SENT, 0)
    changes = store.take_changes(store.write_us)
    assert (changes[b"kept"], changes[b"changed"]) == (b"1", b"2")
    assert store.written(T0, failed=False) == [first, second] and store.has_room(Share.SENT, 0)
    store.note_stall()
    assert not store.has_room(Share.SENT, 0)


def test_the_clock_is_saved_while_there_are_messages_and_once_on_closing(store):
    key = store.put(record())
    write(store, T0 + 5)
    assert store.write_us == T0 + 5 + CHECKPOINT_US
    store.remove(key)
    write(store)
    store.close()
    assert store.write_us < T0 and list(write(store)) == [b"clock"] and store.write_us == NEVER


@pytest.mark.parametrize(
    ("then_s", "now_s", "clock_ms"),
    [(CALENDAR_S, CALENDAR_S + 60, 67_000), (CALENDAR_S, 5.0, 7000), (5.0, CALENDAR_S, 7000)],
)
def test_the_clock_goes_on_after_a_restart_and_counts_time_off_by_sound_dates(
    then_s, now_s, clock_ms
):
    rows = write(opened(calendar_s=then_s)[0], T0 + 7 * SECOND)
    assert opened(rows, calendar_s=now_s)[0].clock_ms(T0 + 3 * MS) == clock_ms + 3


def test_rows_load_oldest_first_in_portions_and_a_damaged_one_is_deleted(store):
    count = 2 * ROWS_AT_ONCE
    for number in range(count):
        store.put(record(number, born_ms=count - number))
    loaded, pauses, counters = opened(write(store) | {b"r-damaged": b"\xc1"})
    assert [each.born_ms for each in loaded.records.values()] == list(range(1, count + 1))
    assert (pauses, loaded.clock_ms(T0), counters) == (4, count, {"spool_damaged": 1})
    assert write(loaded)[b"r-damaged"] is None
    assert opened(write(opened()[0]))[0].clock_ms(T0) == opened()[0].clock_ms(T0) == 0


def test_records_still_expire_in_order_after_the_timers_have_been_tidied(store):
    keys = [store.put(record(n, lifetime_ms=ms)) for n, ms in enumerate([300, 200, 100])]
    for _ in range(80):
        store.remove(store.put(record(9, lifetime_ms=900)))
    assert [key for key, _ in store.expire(T0 + 300 * MS, 9)] == keys[::-1]
