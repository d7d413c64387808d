import pytest

from overlay.core.revocation.channel import Channel
from overlay.core.revocation.supplier import STEP_US, Supplier
from overlay.core.units import NEVER
from overlay.core.wire import revocations
from overlay.core.wire.revocations import LISTS_MAX, Part, Request, list_id
from overlay.testing.fleet import Fleet
from tests.support.joined import Joined
from tests.support.scene import give


class Supplying(Joined):
    def __init__(self, trains="ab"):
        super().__init__(trains)
        self.supplier = Supplier()
        self.channels = [Channel(self.table, peer) for peer in self.table.views.values()]

    def signed(self, *serials):
        return self.sim.fleet.issuer.revoke(dict.fromkeys(serials, 0), now_s=0)

    def offer(self, *lists):
        return self.supplier.offer(self.env.identity.with_revocations(lists))

    def step(self):
        """Return the message that leaves next, and the pause after it."""
        now = self.now = max(self.now, self.supplier.deadline_us)
        self.supplier.step(now)
        self.supplier.step(now)
        sent = [(name, revocations.decode_untrusted(each)) for name, each in self.take_sent()]
        self.pause_us = self.supplier.deadline_us - now
        return sent


def test_a_node_that_never_had_a_list_worth_having_says_nothing():
    node = Supplying()
    assert not node.offer(node.signed(), Fleet(2).issuer.revoke({5: 0}, now_s=0))
    node.supplier.tell(node.channels[0])
    assert node.supplier.deadline_us == NEVER


def test_peers_are_told_one_by_one_of_the_newest_lists_under_a_rising_number():
    node = Supplying()
    lists = [node.signed(serial) for serial in range(100, 101 + LISTS_MAX)]
    assert [node.offer(lists[0]), node.offer(lists[0]), node.offer(*lists)] == [True, False, True]
    for channel in node.channels:
        node.supplier.tell(channel)
    ((name, summary),) = node.step()
    assert (name, summary.number, node.pause_us) == ("a", 2, STEP_US)
    assert [each.id for each in summary.listings] == [list_id(each.der) for each in lists[1:]]
    assert [node.supplier.owes_summary(channel) for channel in node.channels] == [False, True]
    assert node.step() == [("b", summary)] and node.supplier.deadline_us == NEVER


def test_parts_follow_summaries_and_are_paced_at_a_megabyte_a_second():
    node = Supplying()
    node.offer(held := node.signed(100))
    for channel in node.channels:
        node.supplier.take_request(channel, Request(list_id(held.der), 10))
    node.supplier.tell(node.channels[1])
    assert [name for name, _ in node.step()] == ["b"]
    assert node.step() == [("a", Part(list_id(held.der), 10, held.der[10:]))]
    assert node.pause_us == STEP_US + len(held.der) - 10
    node.supplier.tell(node.channels[1])
    node.supplier.forget(node.channels[1])
    assert node.supplier.deadline_us == NEVER


def test_a_request_for_an_unknown_list_or_past_the_end_is_dropped():
    node = Supplying()
    node.offer(held := node.signed(100))
    for request in (Request(bytes(16), 0), Request(list_id(held.der), len(held.der))):
        node.supplier.take_request(node.channels[0], request)
        assert node.step() == [] and node.supplier.deadline_us == NEVER


def test_a_peer_with_no_room_is_told_later_and_holds_up_no_other():
    node = Supplying()
    node.offer(held := node.signed(100))
    node.table.send_internal(node.now, "a", "!revocations", bytes(1 << 20), 600_000)
    node.supplier.tell(node.channels[0])
    node.supplier.take_request(node.channels[1], Request(list_id(held.der), 0))
    node.supplier.step(node.now)
    assert node.supplier.deadline_us == node.now + 11 * STEP_US + len(held.der)
    assert [name for name, _ in node.take_sent()] == ["a", "b"]
    assert [name for name, _ in node.step()] == ["a"]


@pytest.mark.parametrize("changed", [False, True])
def test_a_successor_raises_the_number_only_if_its_lists_differ(changed):
    node = Supplying()
    node.offer(held := node.signed(100))
    assert node.supplier.restore(7, [] if changed else [list_id(held.der)]) is changed
    assert node.supplier.save() == (7 + changed, [list_id(held.der)])


def test_a_summary_that_was_given_up_is_sent_again_by_whichever_process_serves():
    node = Joined()
    wayside, train = node.node, node.sim.nodes["a"]
    node.sim.link("a", "wifi").cut()
    give(wayside, node.sim.fleet.issuer.revoke({77: 0}, now_s=0))
    assert len(node.take_sent()) == 1
    wayside.take_over()
    node.sim.link("a", "wifi").restore()
    node.sim.advance(0.1)
    assert train.engine.identity.revoked == {77}
