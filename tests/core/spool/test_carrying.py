from dataclasses import replace
from random import Random

import pytest
import trio

import overlay
from overlay import Alarm, MessageExpired, MessagesDropped
from overlay.core.crypto.identity import Role, public_key_of
from overlay.core.spool.routing import COPIES_MAX
from overlay.testing.faults import DiskFailure
from overlay.testing.fleet import VALID_S
from overlay.testing.link import LinkModel
from overlay.testing.simulator import Simulator
from tests.core.spool.railway import HOUR_MS, SPOOL, Railway, count
from tests.support.inside import mesh_of
from tests.support.scene import give


def test_a_passing_train_carries_a_message_into_coverage_unread_and_brings_a_receipt():
    line = Railway()
    line.leave("ab")
    payload = b"axle 3 is warm. " * 4096
    assert line.a.send("wayside", payload, lifetime_ms=HOUR_MS, service="logs")
    sent_s = line.sim.now
    line.meet("a", "b")
    assert count(line.b, "carrying") == 1
    assert not any(b"axle" in row for row in line.b.disk.rows.values())
    line.b.restart()
    ages = []
    line.w.on_message = lambda m: (line.w.messages.append(m), ages.append(line.sim.now - sent_s))
    line.arrive("b")
    (message,) = line.w.messages
    assert (message.sender, message.payload, message.service) == ("a", payload, "logs")
    assert message.stored
    assert message.age == pytest.approx(ages[0], abs=0.05)
    assert (line.b.messages, count(line.a, "waiting")) == ([], 1)
    line.leave("b")
    line.meet("a", "b")
    assert [count(line.a, "waiting"), count(line.a, "confirmed")] == [0, 1]
    assert count(line.b, "carrying") == 0


def test_copies_by_two_carriers_and_the_sender_are_delivered_once_across_restarts():
    line = Railway("abc")
    line.leave("abc")
    line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
    line.meet("a", "b")
    line.meet("a", "c")
    for train in "bca":
        line.arrive(train)
        line.w.restart()
    assert line.w.payloads == [b"log"]
    assert line.w.totals()["spool_duplicate"] >= 1
    assert count(line.a, "waiting") == 0


def test_a_carrier_that_never_returns_loses_nothing():
    line = Railway()
    line.leave("ab")
    line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
    line.meet("a", "b")
    line.b.kill()
    line.arrive("a")
    assert line.w.payloads == [b"log"]


def test_a_handover_that_was_broken_off_is_made_at_the_next_meeting():
    line = Railway()
    line.leave("ab")
    line.a.send("wayside", bytes(60_000), lifetime_ms=HOUR_MS)
    line.sim.air("a", "b").restore()
    while not mesh_of(line.a).neighbours.table.peers:
        line.advance(0.01)
    line.meet("a", "b", 0.08)
    line.advance(3)
    assert count(line.b, "carrying") == 0
    line.meet("a", "b")
    assert count(line.b, "carrying") == 1


def test_among_many_trains_the_one_that_brought_a_message_gets_its_receipt():
    line = Railway("abcdefg")
    line.leave("ag")
    line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
    line.meet("a", "g")
    line.arrive("g")
    line.leave("g")
    line.meet("a", "g")
    assert count(line.a, "confirmed") == 1


def test_a_wayside_reaches_a_train_that_it_met_before_its_restart_through_few_carriers():
    line = Railway("abcdefg")
    line.leave("a")
    line.w.restart()
    assert line.w.send("a", b"timetable", lifetime_ms=HOUR_MS)
    assert not line.w.send("z", b"timetable", lifetime_ms=HOUR_MS)
    line.advance(2)
    carriers = [name for name in "bcdefg" if count(getattr(line, name), "carrying")]
    assert len(carriers) == COPIES_MAX
    line.leave(carriers[0])
    line.meet("a", carriers[0])
    assert line.a.payloads == [b"timetable"]
    line.arrive(carriers[0])
    assert count(line.w, "confirmed") == 1


def test_between_trains_the_wayside_keeps_a_message_until_its_recipient_comes():
    line = Railway("abc")
    line.leave("abc")
    line.meet("a", "c")
    assert line.a.send("c", b"note", lifetime_ms=HOUR_MS)
    line.meet("a", "b")
    line.arrive("b")
    assert [count(line.b, "carrying"), count(line.w, "carrying")] == [0, 1]
    line.arrive("c")
    assert (line.c.payloads, line.w.payloads) == ([b"note"], [])


def test_a_relay_without_a_spool_still_passes_stored_messages():
    line = Railway(without="b")
    line.leave("a")
    line.a.send("wayside", bytes(2000), lifetime_ms=HOUR_MS)
    line.meet("a", "b", 4)
    assert line.w.payloads == [bytes(2000)]


def test_expiry_is_told_to_the_sender_and_ends_every_copy():
    line = Railway()
    line.leave("ab")
    line.a.send("wayside", b"log", lifetime_ms=8000)
    line.meet("a", "b")
    assert count(line.b, "carrying") == 1
    line.advance(5)
    assert line.a.events(MessageExpired) == [
        MessageExpired("wayside", b"log", "lifetime", stored=True)
    ]
    line.arrive("b")
    assert (line.w.messages, count(line.b, "bytes")) == ([], 0)


def test_a_message_that_expires_unread_is_not_handed_over():
    line = Railway("a")
    line.w.reading = False
    line.a.send("wayside", b"log", lifetime_ms=6000)
    line.advance(7)
    line.w.reading = True
    line.advance(1)
    assert (line.w.messages, line.w.events(MessagesDropped)) == ([], [MessagesDropped("a", 1)])


@pytest.mark.parametrize(
    ("before_s", "after_s", "alive"),
    [(1.9e9, 1.9e9 + 7200, False), (1.9e9, 0, True), (0, 1.9e9, True), (1.9e9, 1.8e9, True)],
)
def test_time_switched_off_counts_only_between_two_sound_dates(before_s, after_s, alive):
    line = Railway("a")
    line.leave("a")
    line.a.calendar_offset_s = before_s
    line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
    line.advance(1)
    line.a.calendar_offset_s = after_s
    line.a.restart()
    line.arrive("a")
    assert (len(line.w.messages), len(line.a.events(MessageExpired))) == (alive, not alive)


def test_a_calendar_that_steps_while_the_node_runs_changes_no_age():
    line = Railway("a")
    line.leave("a")
    line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
    line.a.calendar_offset_s += 1e6
    line.arrive("a")
    assert line.w.messages[0].age < 2


@pytest.mark.parametrize("victim", "aw")
def test_a_kill_at_any_moment_loses_nothing_and_doubles_nothing(victim):
    for kill_ms in range(5, 50, 2):
        line = Railway("a")
        line.w.reading = False
        line.a.send("wayside", bytes(1500), lifetime_ms=HOUR_MS)
        line.advance(kill_ms / 1000)
        getattr(line, victim).restart()
        line.advance(1.5)
        line.w.reading = True
        line.advance(0.5)
        assert (line.w.payloads, count(line.a, "waiting")) == ([bytes(1500)], 0), kill_ms


@pytest.mark.parametrize("seed", range(4))
def test_random_meetings_loss_and_kills_deliver_everything_once(seed):
    rng, line = Random(seed), Railway("abc", seed=seed, link=LinkModel(delay_ms=2, loss=0.05))
    line.w.reading = False
    line.leave("abc")
    sent = []
    for number in range(25):
        one, other = rng.sample("abc", 2)
        sent.append(b"%d " % number * rng.choice([1, 900]))
        assert getattr(line, one).send("wayside", sent[-1], lifetime_ms=HOUR_MS)
        link = rng.choice([line.sim.air(one, other), line.sim.link(other, "wifi")])
        rng.choice([link.cut, link.restore])()
        line.advance(rng.uniform(0.01, 0.6))
        if rng.random() < 0.3:
            getattr(line, rng.choice("abcw")).restart()
        if rng.random() < 0.2:  # a sender whose disk fails would rightly take nothing
            fault = DiskFailure("wayside", rng.random() < 0.5, duration_s=rng.uniform(0.1, 5))
            line.sim.apply([fault])
    line.w.reading = True
    line.sim.settle()
    line.advance(30)
    assert sorted(line.w.payloads) == sorted(sent)
    assert [count(getattr(line, name), "waiting") for name in "abc"] == [0, 0, 0]


def test_a_full_spool_takes_no_more_and_a_full_recipient_gets_the_rest_later():
    line = Railway("a")
    line.w.reading = False
    for _ in range(2):
        taken = [line.a.send("wayside", bytes(60_000), lifetime_ms=HOUR_MS) for _ in range(6)]
        assert taken == [True] * 5 + [False]
        line.advance(3)
    assert [count(line.w, "unread"), count(line.a, "waiting")] == [5, 5]
    line.w.reading = True
    line.advance(13)
    assert len(line.w.messages) == 10


def test_a_full_disk_raises_one_alarm_and_confirms_nothing_until_it_has_room():
    line = Railway("a")
    line.w.disk.full = True
    line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
    line.advance(20)
    assert line.w.events(Alarm) == [Alarm("wayside", "spool-unwritable")]
    assert (line.w.messages, count(line.a, "waiting")) == ([], 1)
    line.w.disk.full = False
    line.advance(12)
    assert (line.w.payloads, count(line.a, "waiting")) == ([b"log"], 0)


@pytest.mark.parametrize("hangs", [False, True])
@pytest.mark.parametrize("broken", ["a", "w"])
def test_a_node_starts_on_a_failed_disk_and_delivers_once_that_works(broken, hangs):
    line = Railway("a")
    node = getattr(line, broken)
    line.leave("a")
    assert line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
    line.advance(1)
    line.sim.apply([DiskFailure(node.name, hangs, duration_s=20)])
    line.advance(0.1)
    node.restart()
    line.arrive("a", 5)
    assert not node.send("a" if broken == "w" else "wayside", b"no", lifetime_ms=HOUR_MS)
    assert line.a.send("wayside", b"poll")
    line.advance(10)
    assert line.w.payloads == [b"poll"]
    line.advance(20)
    assert line.w.payloads == [b"poll", b"log"]
    assert line.w.messages[1].age > 20
    alarms = line.a.events(Alarm) + line.w.events(Alarm)
    assert alarms == [Alarm(node.name, "spool-unwritable")]


def test_a_write_that_hangs_raises_an_alarm_and_lands_in_the_end():
    line = Railway("a")
    line.sim.apply([DiskFailure("a", hangs=True, duration_s=10)])
    line.advance(0.1)
    assert line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
    line.advance(5)
    assert line.a.events(Alarm) == [Alarm("a", "spool-unwritable")]
    assert not line.a.send("wayside", b"no", lifetime_ms=HOUR_MS)
    line.advance(6)
    assert line.w.payloads == [b"log"]


def test_a_recipient_without_a_spool_raises_an_alarm_and_is_served_once_it_has_one():
    line = Railway("a", without="w")
    line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
    line.advance(1)
    assert line.a.events(Alarm) == [Alarm("wayside", "peer-without-spool")]
    with pytest.raises(ValueError, match=r"add a \[spool\] table"):
        line.w.send("a", b"log", lifetime_ms=HOUR_MS)
    line.w.config = replace(line.w.config, spool=SPOOL)
    line.w.restart()
    line.advance(2)
    assert line.w.payloads == [b"log"]


def carried_once():
    line = Railway()
    line.leave("ab")
    line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
    line.meet("a", "b")
    return line


def test_the_message_of_a_revoked_sender_is_refused():
    line = carried_once()
    revoked = line.sim.fleet.issuer.revoke({line.a.config.identity.member.serial: 0}, now_s=0)
    line.w.engine.update_identity(line.w.now(), line.w.config.identity.with_revocations([revoked]))
    line.arrive("b")
    assert (line.w.messages, count(line.w, "refused"), count(line.b, "carrying")) == ([], 1, 0)


def test_a_message_is_sealed_anew_for_a_renewed_key():
    line = carried_once()
    key = b"k" * 32
    member = line.sim.fleet.issuer.issue(
        "wayside", Role.WAYSIDE, public_key_of(key), serial=99, **VALID_S
    )
    identity = replace(line.w.config.identity, member=member, private_key=key)
    line.w.config = replace(line.w.config, identity=identity)
    line.w.restart()
    line.arrive("b", 4)
    assert (line.w.messages, count(line.w, "refused")) == ([], 1)
    line.arrive("a", 4)
    assert line.w.payloads == [b"log"]


def test_a_backup_with_a_budget_carries_no_stored_message_in_either_direction():
    sim = Simulator(1)
    config = sim.fleet.train("a")
    paths = config.paths[0], replace(config.paths[1], budget_mb=100)
    wayside = sim.add(replace(sim.fleet.wayside(), spool=SPOOL))
    train = sim.add(replace(config, paths=paths, spool=SPOOL))
    sim.link("a", "wifi").cut()
    sim.advance(2)
    assert train.send("wayside", b"up", lifetime_ms=HOUR_MS)
    assert wayside.send("a", b"down", lifetime_ms=HOUR_MS)
    sim.advance(3)
    assert train.messages == wayside.messages == []
    sim.link("a", "wifi").restore()
    sim.advance(10)
    assert (train.payloads, wayside.payloads) == ([b"down"], [b"up"])


def test_stored_messages_pass_a_redundant_path_with_a_budget_and_cost_it_next_to_nothing():
    sim = Simulator(1)
    config = sim.fleet.train("a", {"wifi": "primary", "lte": "complete-redundancy"})
    paths = config.paths[0], replace(config.paths[1], budget_mb=100)
    wayside = sim.add(replace(sim.fleet.wayside(), spool=SPOOL))
    train = sim.add(replace(config, paths=paths, spool=SPOOL))
    sim.advance(2)
    before = sim.link("a", "lte").bytes
    assert train.send("wayside", bytes(60_000), lifetime_ms=HOUR_MS)
    assert wayside.send("a", bytes(60_000), lifetime_ms=HOUR_MS)
    sim.advance(3)
    assert train.payloads == wayside.payloads == [bytes(60_000)]
    assert sim.link("a", "lte").bytes - before < 8000


@pytest.mark.parametrize("kbps", [256, 2000])
def test_a_backlog_delays_a_poll_by_the_target_and_two_frames_at_most(kbps):
    def oldest_poll_ms(backlog):
        line = Railway("a", link=LinkModel(delay_ms=10, bandwidth_kbps=kbps))
        for _ in range(backlog):
            line.a.send("wayside", bytes(20_000), lifetime_ms=HOUR_MS)
        for _ in range(200):
            line.a.send("wayside", b"poll")
            line.advance(0.047)
        polls = [message for message in line.w.messages if not message.stored]
        assert len(polls) == 200
        assert len(line.w.messages) - len(polls) >= min(backlog, 2)
        return 1000 * sorted(message.age for message in polls)[195]

    assert oldest_poll_ms(15) <= oldest_poll_ms(0) + 50 + 2 * 1148 * 8 / kbps


def test_a_spool_that_has_been_emptied_adds_no_traffic():
    def bytes_in_a_minute(messages):
        line = Railway("a")
        for _ in range(messages):
            line.a.send("wayside", b"log", lifetime_ms=HOUR_MS)
        line.advance(2)
        assert len(line.w.messages) == messages
        before = line.sim.link("a", "wifi").bytes
        line.advance(60)
        return line.sim.link("a", "wifi").bytes - before

    assert bytes_in_a_minute(3) == pytest.approx(bytes_in_a_minute(0), abs=200)


def test_send_waits_for_the_disk_and_for_room_and_a_cancelled_one_sends_nothing():
    line = Railway("a")

    async def main():
        async with overlay.open_node(line.a.config) as node:
            line.a.disk.write_ms = 200
            with trio.move_on_after(0.1):
                await node.send("wayside", b"cancelled", lifetime_ms=HOUR_MS)
            await node.send("wayside", b"kept", lifetime_ms=HOUR_MS)
            assert any(b"kept" in row for row in line.a.disk.rows.values())
            line.a.disk.write_ms = 2
            for _ in range(8):
                assert await node.send("wayside", bytes(60_000), lifetime_ms=HOUR_MS)
            with pytest.raises(ValueError, match="30 days"):
                await node.send("wayside", b"", lifetime_ms=10**10)
            await trio.sleep(4)

    line.sim.run(main)
    assert line.w.payloads == [b"kept", *[bytes(60_000)] * 8]


@pytest.mark.parametrize("revoked", "ac")
def test_nothing_is_carried_from_or_for_a_revoked_train(revoked):
    line = Railway("abc")
    line.a.seek("c")
    line.advance(2)
    line.leave("c")
    line.a.send("c", b"note", lifetime_ms=HOUR_MS)
    line.advance(2)
    assert count(line.w, "carrying") == 1
    serial = getattr(line, revoked).config.identity.member.serial
    give(line.w, line.sim.fleet.issuer.revoke({serial: 0}, now_s=0))
    line.advance(1)
    line.arrive("c", 5)
    assert line.c.messages == [] and count(line.c, "refused") == 0
