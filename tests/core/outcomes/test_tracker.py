"""The verdict on a message, as the test tells the tracker what happens to it."""

import pytest

from overlay import Message, Outcome
from overlay.core.delivery.age import widen
from overlay.core.notices import InternalMessage, MessageSettled, PeerForgotten, ReplyArrived
from overlay.core.outcomes.tracker import PENDING_BUSY, PENDING_FEW, PENDING_MAX, OutcomeTracker
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames
from tests.support.joined import Joined


class Tracking(Joined):
    def __init__(self):
        super().__init__("ab")
        self.tracker, self.began_us = OutcomeTracker(self.table, None), self.now

    def send(self, *, left=True, lifetime_ms=1000, answer_s=None, service="route"):
        ticket, peer = self.tracker.new_ticket(), self.table.peers["a"]
        self.piece = self.table.send(self.now, peer, [b""], lifetime_ms, service, 0, ticket)
        if left:
            peer.outbox.encode(self.piece, self.now)
            peer.outbox.acknowledge(self.now, frames.Ack(self.piece.number + 1, ()), 0)
        answer_by_us = answer_s and self.now + answer_s * SECOND
        self.tracker.follow(self.now, ticket, "a", self.piece, answer_by_us)
        return ticket

    def tell(self, *notices):
        for notice in notices:
            self.env.post(notice)
        self.tracker.catch_up(self.now)
        self.verdicts = self.env.output.take().verdicts
        return [(verdict.outcome, verdict.failure) for verdict in self.verdicts]

    def report(self, sender, kind, ticket):
        payload = frames.encode_report(kind, ticket)
        return self.tell(InternalMessage(sender, "!outcomes", payload, "wifi", self.now))

    def wait(self):
        """For each timer in turn: its time in seconds, and the verdict or the report's kind."""
        story = []
        while self.tracker.deadline_us != NEVER:
            self.now = self.tracker.deadline_us
            told = self.tell() + [payload[0] for _, payload in self.take_sent()]
            story += [((self.now - self.began_us) / SECOND, each) for each in told]
        return story


@pytest.mark.parametrize(
    ("kind", "outcome"), [(1, Outcome.READ), (2, Outcome.DROPPED), (3, Outcome.UNKNOWN)]
)
def test_only_the_recipients_report_decides_and_only_once(kind, outcome):
    node = Tracking()
    ticket = node.send()
    assert node.report("b", kind, ticket) == node.report("a", 0xFF, ticket) == []
    assert node.tracker.awaits_verdict("a") and not node.tracker.awaits_verdict("b")
    assert node.report("a", kind, ticket) == [(outcome, "")] and node.verdicts[0].ticket == ticket
    assert node.report("a", kind, ticket) == [] and not node.tracker.awaits_verdict("a")
    assert node.tracker.deadline_us == NEVER


def test_a_sender_keeps_the_session_busy_asks_when_the_lifetime_ends_and_waits_a_minute():
    node = Tracking()
    node.send(lifetime_ms=50_000)
    unknown = Outcome.UNKNOWN, "timeout"
    assert node.wait() == [(20, 0xFF), (40, 0xFF), (50, frames.REPORT_QUESTION), (110, unknown)]


@pytest.mark.parametrize(
    ("left", "verdict"),
    [(True, (Outcome.UNKNOWN, "timeout")), (False, (Outcome.DROPPED, "dropped"))],
)
def test_a_request_fails_when_its_time_is_up_and_is_withdrawn_if_it_has_not_left(left, verdict):
    node = Tracking()
    node.send(left=left, lifetime_ms=9000, answer_s=2)
    assert node.wait() == [(2, verdict)] and node.piece.done


@pytest.mark.parametrize(("left", "service", "told"), [(0, "", 1), (1, "", 0), (0, "!spool", 0)])
def test_a_message_that_is_given_up_is_dropped_only_if_it_never_left(left, service, told):
    node = Tracking()
    settled = MessageSettled("a", service, node.send(left=left), False)
    assert node.tell(settled) == [(Outcome.DROPPED, "dropped")] * told


def test_a_reply_counts_only_for_a_request_and_from_the_peer_that_was_asked():
    node = Tracking()
    plain, request = node.send(), node.send(answer_s=2)

    def reply(sender, ticket):
        return node.tell(ReplyArrived(sender, "route", b"go", "lte", node.now - 9 * MS, ticket))

    assert reply("a", plain) == reply("b", request) == reply("a", 5) == []
    assert reply("a", request) == [(Outcome.READ, "")]
    assert node.verdicts[0].answer == Message("a", b"go", "lte", widen(9 * MS) / SECOND, "route")
    assert node.counters == {"replies_unawaited": 3, "messages_delivered": 1}
    assert node.env.services.statistics()["route"].delivered_bytes == 2


def test_when_the_peer_restarts_only_what_had_left_is_unknown_and_closing_ends_the_rest():
    node = Tracking()
    left, waiting = node.send(), node.send(left=False)
    assert node.tell(PeerForgotten("b")) == []
    assert node.tell(PeerForgotten("a")) == [(Outcome.UNKNOWN, "peer-left")]
    assert node.verdicts[0].ticket == left
    node.tracker.close(node.now)
    assert node.tracker.deadline_us == NEVER
    assert node.tell() == [(Outcome.UNKNOWN, "peer-left")] and node.verdicts[0].ticket == waiting


def test_a_question_is_answered_and_a_malformed_report_is_counted():
    node = Tracking()
    node.report("a", frames.REPORT_QUESTION, 7)
    node.tell(InternalMessage("a", "!outcomes", b"short", "wifi", node.now))
    dropped = [("a", frames.encode_report(frames.REPORT_DROPPED, 7))]
    assert node.take_sent() == dropped and node.counters == {"frames_malformed": 1}
    node.tell()  # the report was given up, and so is sent again
    assert node.take_sent() == dropped
    node.tell(PeerForgotten("a"))
    node.take_sent()
    node.tell()
    assert node.take_sent() == []


def test_a_busy_service_leaves_room_for_those_that_wait_for_few_verdicts():
    node, counts, tickets = Tracking(), [], []
    for service in ["busy", *(f"s{n}" for n in range(17))]:
        node.send(service=service)
        count = 0
        node.tracker.forget(node.tracker.new_ticket() - 1)
        while node.tracker.has_room("a", service):
            tickets.append(node.tracker.new_ticket())
            node.tracker.follow(node.now, tickets[-1], "a", node.piece, None)
            count += 1
        counts.append(count)
    assert counts[:3] == [PENDING_BUSY, PENDING_FEW, PENDING_FEW] and sum(counts) == PENDING_MAX
    assert node.tracker.has_room("b", "busy")
    node.tracker.forget(tickets[PENDING_BUSY])
    assert node.tracker.has_room("a", "s0") and not node.tracker.has_room("a", "s1")


def test_a_long_wait_outlives_many_short_ones_and_tickets_go_on_after_a_take_over():
    node = Tracking()
    node.send(answer_s=5)
    for _ in range(100):
        node.tracker.forget(last := node.send())
    assert node.wait() == [(5, (Outcome.UNKNOWN, "timeout"))]
    successor = OutcomeTracker(node.table, None)
    successor.restore(node.tracker.save())
    assert successor.new_ticket() == last + 1 and last < 1 << 57
