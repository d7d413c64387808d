"""A table wakes each of its peers on time, and wakes for nothing else."""

from random import Random

from overlay.core.peer.wakeups import Wakeups, entries_max
from overlay.core.units import NEVER
from tests.support.joined import Joined


def test_the_heap_agrees_with_a_plain_table_of_deadlines_and_stays_small():
    peers, rng = list(Joined("abcd").table.peers.values()), Random(1)
    wakeups, plain, now = Wakeups(), {}, 0
    for step in range(3000):
        peer = rng.choice(peers)
        if rng.random() < 0.05:
            peer.deadline_us = NEVER
            wakeups.cancel(peer)
        else:
            # In the second half all deadlines keep moving closer, which leaves entries behind.
            far_us = rng.choice([NEVER, now + rng.randrange(1, 9)])
            peer.deadline_us = far_us if step < 1500 else 10**6 - step
            wakeups.schedule(peer)
        plain[peer] = peer.deadline_us
        wakeups.tidy(len(peers))
        assert (wakeups.heap[0][0] if wakeups.heap else NEVER) == min(plain.values())
        assert len(wakeups.heap) <= entries_max(len(peers)) == 96
        now += rng.randrange(2)
        woken = list(iter(lambda now=now: wakeups.take_due(now, ()), None))
        assert sorted(woken, key=id) == sorted((p for p in plain if plain[p] <= now), key=id)
        for peer in woken:
            plain[peer] = peer.deadline_us = NEVER
    wakeups.clear()
    assert wakeups.take_due(NEVER, ()) is None
    wakeups.schedule(peer := min(plain, key=plain.get))
    assert wakeups.take_due(NEVER, ()) is peer
