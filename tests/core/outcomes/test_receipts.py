import pytest

from overlay.core.outcomes.receipts import REPORTS_MAX, Receipts
from overlay.core.wire import frames
from overlay.core.wire.frames import REPORT_DROPPED, REPORT_READ, REPORT_UNKNOWN
from tests.support.joined import Joined


class Reporting(Joined):
    def __init__(self):
        super().__init__()
        self.receipts = Receipts(self.table)

    def reports(self):
        return [frames.decode_report_untrusted(payload) for _, payload in self.take_sent()]


def test_a_message_is_reported_once_as_read_or_else_as_dropped_when_its_sender_asks():
    node = Reporting()
    for call, ticket in [("on_read", 1), ("on_read", 1), ("on_question", 1), ("on_question", 2)]:
        getattr(node.receipts, call)(node.now, "a", ticket)
    node.receipts.on_read(node.now, "gone", 3)
    assert node.reports() == [(REPORT_READ, 1), (REPORT_DROPPED, 2)]
    assert node.receipts.save(0).unsure_through == {}


def test_a_report_is_repeated_until_it_arrives_and_is_then_forgotten():
    node = Reporting()
    for ticket in (1, 2):
        node.receipts.on_read(node.now, "a", ticket)
    node.reports()
    for ticket, acked in [(1, False), (2, True), (9, False)]:
        node.receipts.on_settled(node.now, "a", ticket, acked=acked)
    assert node.reports() == [(REPORT_READ, 1)]
    assert node.receipts.save(0).reports == {"a": {1: REPORT_READ}}
    node.receipts.on_settled(node.now, "a", 1, acked=True)
    assert node.receipts.save(0).reports == {}


@pytest.mark.parametrize("restarted", [False, True])
def test_a_reading_that_found_no_room_is_never_denied(restarted):
    node = Reporting()
    node.receipts.on_read(node.now, "a", 1)
    node.receipts.save(0).reports["a"].update(dict.fromkeys(range(2, REPORTS_MAX + 1), REPORT_READ))
    for ticket in (9001, 9000):
        node.receipts.on_read(node.now, "a", ticket)
    assert node.reports() == [(REPORT_READ, 1)]
    successor = Receipts(node.table)
    successor.restore(node.receipts.save(0))
    for ticket in (1, 2):
        successor.on_settled(node.now, "a", ticket, acked=True)
    if restarted:
        successor.forget("a")
    for ticket in (9001, 9002, 3):
        successor.on_question(node.now, "a", ticket)
    kinds = [REPORT_DROPPED] * 3 if restarted else [REPORT_UNKNOWN, REPORT_DROPPED]
    assert [kind for kind, _ in node.reports()] == kinds
