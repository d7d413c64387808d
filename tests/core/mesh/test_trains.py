"""From train to train: unicast, groups and broadcast, with and without a wayside."""

import pytest
import trio

import overlay
from overlay import MessageExpired, PeerLeft
from overlay.testing.simulator import Simulator
from tests.core.mesh.line import Line
from tests.support.inside import mesh_of


def plain_fleet(names="abc"):
    sim = Simulator()
    nodes = [sim.add_wayside(), *(sim.add_train(name) for name in names)]
    sim.advance(1)
    return sim, *nodes


@pytest.mark.parametrize(("one", "other"), ["ab", "ba"])
def test_the_wayside_relays_between_trains_and_reads_nothing(one, other):
    sim = Simulator()
    wayside = sim.add_wayside()

    async def main():
        async with (
            overlay.open_node(sim.fleet.train(one)) as sender,
            overlay.open_node(sim.fleet.train(other)) as receiver,
        ):
            await sender.wait_for_peer(other)
            assert await sender.send(other, b"coupling")
            message = await receiver.receive()
            assert await receiver.send(message.sender, b"ready")
            return message, await sender.receive(), trio.current_time()

    there, back, took_s = sim.run(main)
    assert (there.sender, there.payload, back.payload) == (one, b"coupling", b"ready")
    assert took_s < 0.6
    assert wayside.messages == []


def test_a_send_to_a_train_not_yet_met_is_refused_but_starts_the_search():
    sim, _, a, b, _ = plain_fleet()
    assert not a.send("b", b"first")
    assert not a.send("nobody", b"lost")
    sim.advance(0.2)
    assert a.send("b", b"second")
    sim.advance(5)
    assert b.payloads == [b"second"]
    assert a.statistics().counters["messages_no_peer"] == 2
    assert not mesh_of(a).discovery.searches


def test_an_idle_session_ends_and_the_next_message_still_arrives():
    sim, _, a, b, _ = plain_fleet()
    a.broadcast(b"hello")
    sim.advance(70)
    assert a.events(PeerLeft) == [PeerLeft("b", "idle"), PeerLeft("c", "idle")]
    assert b.engine.joined() == ["wayside"]
    assert b.send("a", b"late answer")
    sim.advance(0.5)
    assert a.payloads == [b"late answer"]


def test_the_sender_is_told_if_a_train_that_it_has_met_is_gone():
    sim, _, a, b, _ = plain_fleet()
    b.broadcast(b"hello")
    sim.advance(1)
    a.stop()
    sim.advance(1)
    assert b.send("a", b"anyone?")
    sim.advance(1.1)
    assert b.events(MessageExpired) == [MessageExpired("a", b"anyone?", "lifetime")]


@pytest.mark.parametrize("restarted", "ab")
def test_two_trains_find_each_other_again_after_a_restart(restarted):
    sim, _, a, b, _ = plain_fleet()
    a.broadcast(b"hello")
    sim.advance(1)
    gone, other = (a, b) if restarted == "a" else (b, a)
    gone.restart()
    for number in range(30):
        other.send(gone.name, bytes([number]))
        sim.advance(0.1)
    assert set(gone.payloads) >= {bytes([number]) for number in range(12, 30)}


@pytest.mark.parametrize("sender", ["a", "c", "e", "wayside"])
def test_broadcast_and_multicast_reach_each_member_once_across_relays(sender):
    line = Line("abcde", "ab bc")
    line.cut_wifi("ab")
    for name in ["a", "d", "e", "wayside"]:
        line.sim.nodes[name].join_group("depot")
    line.advance(2)
    for round in (b"1", b"2"):
        line.sim.nodes[sender].multicast("depot", b"some" + round)
        line.sim.nodes[sender].broadcast(b"all" + round)
        line.advance(1.5)
    for name, node in line.sim.nodes.items():
        wanted = [("", b"all1"), ("", b"all2")]
        wanted += [("depot", b"some1"), ("depot", b"some2")] * (name not in "bc")
        got = sorted((message.group, message.payload) for message in node.messages)
        assert got == ([] if name == sender else wanted), name


def test_a_node_that_has_left_a_group_gets_no_more():
    sim, wayside, a, _, _ = plain_fleet()
    a.join_group("depot")
    sim.advance(0.1)
    a.leave_group("depot")
    assert wayside.multicast("depot", b"crossed") == 1
    sim.advance(0.1)
    assert wayside.multicast("depot", b"after") == 0
    assert a.messages == []


def test_groups_outlast_a_restart_of_the_wayside():
    sim, wayside, a, _, _ = plain_fleet()
    a.join_group("depot")
    wayside.restart()
    sim.advance(1)
    assert wayside.multicast("depot", b"back") == 1


def test_groups_have_plain_names_and_a_limit():
    _, _, a, _, _ = plain_fleet()
    with pytest.raises(ValueError, match="cannot name a group"):
        a.join_group("#depot")
    with pytest.raises(ValueError, match="cannot name a service"):
        a.send("wayside", b"", service="!groups")
    for number in range(32):
        a.join_group(f"g{number}")
    with pytest.raises(ValueError, match="at most 32 groups"):
        a.join_group("one-more")


def test_a_partition_works_on_its_own_and_merges():
    line = Line("abcd", "ab bc")
    line.cut_wifi("abc")
    line.advance(70)
    line.a.broadcast(b"alone")
    line.advance(1)
    assert [node.payloads for node in (line.b, line.c, line.d)] == [[b"alone"], [b"alone"], []]
    line.talk(line.a, line.c, 0.05)
    line.sim.air("c", "d").restore()
    line.advance(2)
    assert line.route("a") == "abcdw"
    assert line.hush() < 60
    line.a.on_message = line.c.on_message = line.a.messages.append
    line.d.broadcast(b"together")
    line.advance(1)
    assert line.a.payloads == line.wayside.payloads * 2 == [b"together"] * 2


def test_two_trains_lose_nothing_when_their_way_changes():
    line = Line("ab", "ab")
    line.a.seek("b")
    line.advance(1)
    line.talk(line.a, line.b, 0.05)
    line.wayside.kill()
    line.advance(3)
    line.wayside.start()
    line.advance(5)
    assert line.hush() < 900
