from itertools import combinations

import pytest

from overlay.cluster.lease import REJOIN_ROUNDS, Lease, LeaseFollower
from overlay.cluster.messages import Claim, Presence

A, B = b"A" * 8, b"B" * 8
LEASE_MS, ROUNDS = 1000, 21


def rounds(lease, count, servers=(0,)):
    for _ in range(count):
        for server in servers:
            lease.round_trip(server)
    return lease


def holder(servers=1):
    return rounds(Lease(A, servers, LEASE_MS), ROUNDS, range(servers))


def test_a_standby_takes_over_only_after_a_whole_lease_of_silence_and_outranks_the_old_holder():
    old, standby = holder(), Lease(B, 1, LEASE_MS)
    for _ in range(3):
        standby.hear(old.beacon())
        assert not rounds(standby, ROUNDS - 1).taken
    assert rounds(standby, 1).may_answer
    standby.hear(old.beacon())
    old.hear(standby.beacon())
    assert standby.may_answer and old.lost and not old.may_answer


def test_of_two_that_start_together_exactly_one_stays():
    first, second = holder(), rounds(Lease(B, 1, LEASE_MS), ROUNDS)
    claims = first.beacon(), second.beacon()
    first.hear(claims[1])
    second.hear(claims[0])
    assert first.may_answer != second.may_answer


def test_a_released_lease_is_taken_at_once():
    standby = Lease(B, 1, LEASE_MS)
    standby.hear(holder().release())
    assert rounds(standby, 1).may_answer


def test_a_new_server_learns_the_term_from_a_gateway():
    fresh = Lease(A, 1, LEASE_MS)
    fresh.hear(Presence(B, 7, "gateway-1"))
    assert rounds(fresh, ROUNDS).beacon().term == 8


def test_after_an_outage_the_holder_gets_time_to_come_back():
    old, standby = holder(), Lease(B, 1, LEASE_MS)
    standby.hear(old.beacon())
    old.disconnected(0)
    standby.disconnected(0)
    assert not old.may_answer
    assert not rounds(standby, REJOIN_ROUNDS + ROUNDS - 1).taken
    assert rounds(old, 1).may_answer


@pytest.mark.parametrize("servers", range(1, 6))
def test_no_partition_leaves_two_that_answer(servers):
    for size in range(servers + 1):
        for far_side in combinations(range(servers), size):
            old = holder(servers)
            for server in far_side:
                old.disconnected(server)
            standby = rounds(Lease(B, servers, LEASE_MS), ROUNDS, far_side)
            assert old.may_answer != standby.may_answer


def test_a_gateway_follows_the_highest_claim_until_it_lapses():
    follower = LeaseFollower(1)
    follower.hear(0.0, 0, Claim(B, 1, LEASE_MS))
    follower.hear(0.1, 0, Claim(A, 2, LEASE_MS))
    follower.hear(0.2, 0, Claim(B, 1, LEASE_MS))
    assert (follower.holder(1.0), follower.holder(1.2)) == (A, None)
    follower.hear(1.3, 0, Claim(B, 1, LEASE_MS))
    assert follower.holder(1.3) == B


def test_a_gateway_leaves_a_server_that_falls_behind_and_returns_to_it():
    follower, claim = LeaseFollower(2), Claim(A, 1, LEASE_MS)
    chosen = []
    for now_s, server in ((0.0, 1), (0.0, 0), (0.1, 1), (0.2, 1), (0.3, 0)):
        follower.hear(now_s, server, claim)
        chosen.append(follower.server())
    follower.disconnected(0)
    assert [*chosen, follower.server()] == [1, 0, 0, 1, 0, 1]


def test_a_standby_and_a_gateway_wait_out_a_pause_that_was_announced():
    old, standby, follower = holder(), Lease(B, 1, LEASE_MS), LeaseFollower(1)
    old.expect_pause(2 * LEASE_MS)
    standby.hear(old.beacon())
    follower.hear(0.0, 0, old.beacon())
    assert not rounds(standby, 3 * (ROUNDS - 1)).taken
    assert follower.holder(2.9) == A
    assert rounds(standby, 1).taken  # both processes have died


def test_a_successor_is_the_same_holder_and_ends_the_pause():
    old, new, standby = holder(), Lease(b"C" * 8, 1, LEASE_MS), Lease(B, 1, LEASE_MS)
    ordinary, new.may_claim = old.beacon(), False
    old.expect_pause(2 * LEASE_MS)
    standby.hear(old.beacon())
    assert not rounds(new, 10 * ROUNDS).taken
    new.inherit(A, old.term)
    assert new.beacon() == ordinary
    standby.hear(new.beacon())
    assert rounds(standby, ROUNDS).taken
