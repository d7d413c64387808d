"""Which parcel a node offers to which peer, and when. The test gives the peers' answers."""

import pytest

from overlay import Alarm
from overlay.core.notices import InternalMessage
from overlay.core.spool import parcel
from overlay.core.spool.disk import SpoolDisk
from overlay.core.spool.parcel import Answer, Chunk, Label, Offer, Verdict
from overlay.core.spool.routing import COPIES_MAX, RETRY_US, ROUND_US, STEP_US
from overlay.core.spool.service import SpoolSetup, StepQueue
from overlay.core.spool.transfer import ANSWER_US, CHUNK_BYTES
from overlay.core.units import MS, NEVER, SECOND
from tests.support.joined import Joined

HOUR_MS = 3_600_000


class Post(Joined):
    def __init__(self, trains="a", **options):
        super().__init__(trains, **options)
        self.disk = SpoolDisk([self.table], SpoolSetup(1, 5000))
        list(self.disk.load(self.now, {}))
        self.service = self.disk.open(self.now, damaged=False)
        self.spool, self.router = self.service.spool, self.service.router
        self.queue = StepQueue(self.table, has_spool=True)
        self.last = {}
        self.run()

    def store(self, to, size=10, lifetime_ms=HOUR_MS):
        self.spool.contacts.learn(self.member(to))
        return self.service.store(self.now, to, bytes(size), lifetime_ms, "")

    def run(self, span_us=150 * MS, *, disk=True):
        """Let time pass, and return the peer of each step that was sent."""
        until_us, self.steps = self.now + span_us, []
        while True:
            if disk and self.service.take_changes(self.now) is not None:
                self.service.on_written(self.now, failed=False)
            if (due_us := max(self.router.next_deadline_us(), self.now)) > until_us:
                self.now = until_us
                return "".join(name[0] for _, name, _ in self.steps)
            self.now = due_us
            self.router.flush(due_us)
            for name, payload in self.take_sent():
                self.last[name] = parcel.decode_untrusted(payload)
                self.steps.append((due_us, name, self.last[name]))

    def hear(self, name, step):
        self.env.post(InternalMessage(name, "!spool", parcel.encode(step), "wifi", self.now))
        self.queue.hand_to(self.now, self.service)

    def answer(self, name, verdict):
        self.hear(name, Answer(self.last[name].turn, verdict))
        return self.run()

    def ask(self, name, step, **options):
        self.hear(name, step)
        return self.last[name].verdict if self.run(**options) else None

    def carry(self, giver, sender, to, *, between_trains=True):
        label = Label(bytes(16), sender, to, HOUR_MS, False, between_trains)
        assert self.ask(giver, Offer(1, label, 0, 4)) is Verdict.MORE
        self.hear(giver, Chunk(2, b"data"))
        self.run()
        return [name for _, name, step in self.steps if isinstance(step, Offer)]

    def held(self):
        return self.spool.store.bodies.total()


def test_a_parcel_is_offered_once_it_is_on_disk_and_then_goes_chunk_by_chunk():
    post = Post("ab")
    key = post.store("a", 2 * CHUNK_BYTES)
    assert post.run(disk=False) == "" and post.service.take_stored() == []
    assert post.run() == "a"
    assert [post.service.take_stored(), post.service.take_stored()] == [[key], []]
    offer, sizes = post.last["a"], []
    assert offer.age_ms == 150 and offer.label.hint == post.member("a").public_key[:4]
    for turn in (1, 2, 3):
        assert post.answer("a", Verdict.MORE) == "a" and post.last["a"].turn == offer.turn + turn
        sizes.append(len(post.last["a"].data))
    assert sizes == [CHUNK_BYTES, CHUNK_BYTES, offer.size - 2 * CHUNK_BYTES]
    post.hear("a", Answer(offer.turn, Verdict.HELD))
    assert post.held() == 1
    assert post.answer("a", Verdict.HELD) == "" and post.counters["spool_confirmed"] == 1
    post.run(HOUR_MS * MS)
    assert post.router.next_deadline_us() == NEVER


def test_a_peer_that_asks_for_more_than_there_is_gets_the_next_parcel():
    post = Post()
    post.store("a")
    post.store("a")
    post.run()
    for kind in (Chunk, Offer):
        assert post.answer("a", Verdict.MORE) == "a" and isinstance(post.last["a"], kind)
    assert post.held() == 2


def test_steps_to_all_peers_together_keep_their_distance():
    post = Post("abc")
    for name in "abc":
        post.store(name)
    assert post.run() == "abc"
    first, second, third = (at_us for at_us, _, _ in post.steps)
    assert second - first == third - second == STEP_US


@pytest.mark.parametrize("answered", [True, False])
def test_a_peer_that_says_later_or_nothing_is_tried_again_after_a_pause(answered):
    post = Post()
    post.store("a")
    post.run(STEP_US)
    again_us = RETRY_US + (post.now if answered else post.steps[0][0] + ANSWER_US)
    if answered:
        post.answer("a", Verdict.LATER)
    assert post.run(again_us - post.now) == "a" and post.steps[0][0] == again_us
    assert post.counters["spool_unanswered"] == (not answered)


def test_a_parcel_that_its_recipient_refuses_is_offered_again_in_the_next_round():
    post = Post()
    post.store("a")
    post.run()
    assert post.answer("a", Verdict.REFUSED) == post.run(ROUND_US - SECOND) == ""
    assert post.run(SECOND) == "a"


@pytest.mark.parametrize(("to", "alarms"), [("a", [Alarm("a", "peer-without-spool")]), ("z", [])])
def test_a_peer_without_a_spool_is_not_asked_again_and_as_a_recipient_raises_an_alarm(to, alarms):
    post = Post()
    post.store(to)
    post.run()
    post.answer("a", Verdict.NO_SPOOL)
    post.store(to)
    assert post.run(ROUND_US) == "" and post.events() == alarms


def test_a_parcel_for_a_node_that_is_away_goes_to_four_carriers_in_each_round():
    post = Post("abcdef")
    post.store("z")
    assert post.run() == "abcd" and COPIES_MAX == 4
    assert post.answer("a", Verdict.HELD) == "" and post.held() == 1
    second = post.answer("b", Verdict.REFUSED)
    assert len(second) == 1
    for name in f"cd{second}":
        assert post.answer(name, Verdict.HELD) == ""
    assert len(post.run(ROUND_US)) >= 4 and post.steps[0][0] > post.now - 2 * SECOND


def test_carriers_are_sought_only_while_the_recipient_is_out_of_reach():
    post = Post("ab")
    post.store("a")
    post.store("a")
    assert post.run() == "a"
    post.cut("a")
    assert post.answer("a", Verdict.HELD) == "b"
    post.restore("a")
    assert post.run() == "a"


def test_a_transfer_begins_again_with_a_peer_that_has_restarted():
    post = Post()
    post.store("a")
    post.run()
    post.answer("a", Verdict.MORE)
    post.sim.nodes["a"].restart()
    post.sim.advance(0.1)
    assert post.run() == "a" and isinstance(post.last["a"], Offer)


def test_the_copy_of_a_carrier_that_leaves_in_mid_transfer_goes_to_another():
    post = Post("abcde")
    post.store("z")
    post.run()
    post.sim.nodes["a"].stop()
    post.sim.advance(0.02)
    assert post.run() == "e"


def test_an_expired_parcel_is_not_offered():
    post = Post()
    post.store("a", lifetime_ms=100)
    post.run(disk=False)
    assert post.run(SECOND) == "" and post.counters["spool_expired"] == 1


@pytest.mark.parametrize("verdict", [Verdict.HELD, Verdict.REFUSED])
def test_a_wayside_hands_a_trains_parcel_only_to_its_recipient_and_then_drops_it(verdict):
    post = Post("abc")
    assert post.carry("a", "x", "z") == [] and post.carry("a", "x", "b") == ["b"]
    assert post.service.take_stored() == []
    post.answer("b", verdict)
    assert post.held() == 1 and not post.counters["spool_confirmed"]


@pytest.mark.parametrize(("to", "offered"), [("z", "w"), ("wayside-2", "")])
def test_a_wayside_carries_a_trains_parcel_only_to_another_train(to, offered):
    post = Post(own="a")
    post.store(to)
    assert post.run() == offered


def test_a_metered_backup_carries_no_parcel_either_way():
    post = Post(own="a", metered=True)
    post.store("wayside")
    assert post.run() == ""
    label = Label(bytes(16), "wayside", "a", HOUR_MS, False, False)
    assert post.ask("wayside", Offer(1, label, 0, 4)) is Verdict.LATER


def test_a_parcel_is_said_to_be_held_only_once_it_is_on_disk_and_keeps_its_age():
    post, label = Post(), Label(bytes(16), "a", "z", HOUR_MS, False, True)
    assert post.ask("a", Offer(7, label, 5000, 4)) is Verdict.MORE
    assert post.ask("a", Chunk(8, b"da")) is Verdict.MORE
    assert post.ask("a", Chunk(9, b"ta"), disk=False) is None
    assert post.run() == "a" and post.last["a"] == Answer(9, Verdict.HELD)
    (record,) = post.spool.store.records.values()
    assert (record.body, record.born_ms) == (b"data", 150 - 5000)


@pytest.mark.parametrize(
    ("chunk", "verdict"), [(Chunk(9, b"da"), Verdict.LATER), (Chunk(8, b"data!"), Verdict.REFUSED)]
)
def test_a_chunk_out_of_turn_or_past_the_size_ends_the_transfer(chunk, verdict):
    post = Post()
    post.ask("a", Offer(7, Label(bytes(16), "a", "z", HOUR_MS, False, True), 0, 4))
    assert post.ask("a", chunk) is verdict
    assert post.ask("a", Chunk(8, b"data")) is Verdict.LATER and post.held() == 0


@pytest.mark.parametrize(
    ("has_spool", "verdict"), [(True, Verdict.LATER), (False, Verdict.NO_SPOOL)]
)
def test_with_no_spool_open_an_offer_is_declined_and_anything_else_ignored(has_spool, verdict):
    node = Joined()
    queue = StepQueue(node.table, has_spool=has_spool)
    chunk, answer = parcel.encode(Chunk(5, b"")), parcel.encode(Answer(6, Verdict.MORE))
    for sender, payload in [("a", chunk), ("a", answer), ("a", b"junk"), ("gone", chunk)]:
        node.env.post(InternalMessage(sender, "!spool", payload, "wifi", node.now))
    queue.hand_to(node.now, None)
    assert node.take_sent() == [("a", parcel.encode(Answer(5, verdict)))]
    assert node.counters == {"frames_malformed": 1} and not queue.messages


def test_a_message_can_be_stored_for_a_node_whose_certificate_has_been_seen():
    post = Post()
    post.sim.add_train("b")
    post.sim.advance(0.05)
    assert [post.service.knows(name) for name in "abz"] == [True, True, False]
    assert post.service.has_room(333_333 - 256) and not post.service.has_room(333_334 - 256)


def test_each_fault_of_the_disk_has_one_alarm_and_only_that_of_writing_ends():
    post = Post()
    for _ in range(2):
        post.disk.note_failure()
    post.disk.open(post.now, damaged=True)
    assert [alarm.reason for alarm in post.events()] == ["spool-unwritable", "spool-damaged"]
    assert list(post.disk.alarms) == ["spool-damaged"]
    assert post.counters == {"alarms": 2, "spool_write_errors": 2, "spool_damaged": 1}


def test_nothing_expires_until_the_application_has_had_a_second_to_listen():
    post = Post()
    post.store("a", lifetime_ms=1)
    post.run(849 * MS)
    assert post.held() == 1
    post.run(MS)
    assert post.held() == 0
