"""Two connections back to back, with no node above them that would send a lost frame again."""

import heapq
import ssl
from collections import Counter
from random import Random

import pytest
from aioquic.quic.connection import QuicConnection

from overlay.transports.quic import keys, listener
from overlay.transports.quic.connection import Connection, configure

STEP_S, DELAY_S = 0.002, 0.02


class Pair:
    def __init__(self):
        self.now, self.jitter_s, self.rng = 0.0, 0.0, Random(1)
        self.flying, self.cut = [], set()
        self.counters, self.sent, self.got = [Counter(), Counter()], [[], []], [[], []]
        client = QuicConnection(configuration=configure(is_client=True, verify_mode=ssl.CERT_NONE))
        server = QuicConnection(
            configuration=listener._throwaway_configuration(),
            original_destination_connection_id=client.original_destination_connection_id,
        )
        self.ends = [
            Connection(quic, 1 - end, 0.0, self.write, {}, self.counters[end])
            for end, quic in enumerate((client, server))
        ]
        self.ends[0].transmit(0.0)
        self.run(100, senders=())

    def write(self, datagram, to):
        if to not in self.cut:
            at_s = self.now + DELAY_S + self.rng.uniform(0, self.jitter_s)
            self.now += 1e-9
            heapq.heappush(self.flying, (at_s, to, datagram))

    def run(self, steps, senders=(0, 1)):
        for _ in range(steps):
            self.now += STEP_S
            while self.flying and self.flying[0][0] <= self.now:
                _, to, datagram = heapq.heappop(self.flying)
                self.got[1 - to] += self.ends[to].receive(self.now, datagram) or []
                self.ends[to].transmit(self.now)
            for end in senders:
                self.sent[end].append(b"frame %9d" % len(self.sent[end]))
                self.ends[end].send(self.now, self.sent[end][-1], 1 - end)

    def check_that_all_arrived(self):
        self.run(100, senders=())
        assert [sorted(frames) for frames in self.got] == self.sent
        assert not any(end.ended for end in self.ends)


@pytest.fixture
def pair(monkeypatch):
    monkeypatch.setattr(keys, "UPDATE_AFTER_PACKETS", 100)
    monkeypatch.setattr(keys, "KEY_PACKETS_MAX", 400)
    return Pair()


@pytest.mark.parametrize("senders", [(0,), (1,), (0, 1)])
@pytest.mark.parametrize("jitter_s", [0, 0.02])
def test_keys_are_updated_and_no_frame_is_lost(pair, senders, jitter_s):
    pair.jitter_s = jitter_s
    pair.run(1000, senders)
    pair.check_that_all_arrived()
    assert all(counters["quic_key_updates"] >= 8 for counters in pair.counters)


@pytest.mark.parametrize("old", [0, 1])
def test_a_peer_that_leaves_its_keys_to_aioquic_as_0_1_0_does_loses_nothing(pair, old):
    updates = pair.ends[old]._keys
    del updates._pair.decrypt_packet
    updates.update_if_due = updates._follow_update = lambda: None
    updates._first_packet = 10**9
    pair.run(1000)
    pair.check_that_all_arrived()
    assert pair.counters[1 - old]["quic_key_updates"] >= 8


def test_a_blackout_does_not_leave_the_peer_two_keys_behind(pair):
    pair.run(50)
    pair.cut = {0, 1}
    pair.run(250, senders=(0,))
    pair.cut = set()
    pair.run(100)
    assert pair.sent[0][-20] in pair.got[0] and pair.sent[1][-20] in pair.got[1]


def test_a_connection_ends_before_a_key_that_cannot_be_updated_wears_out(pair):
    pair.cut = {0}
    pair.run(600, senders=(0,))
    assert pair.ends[0].ended


def test_a_connection_ends_after_too_many_forged_packets(pair, monkeypatch):
    monkeypatch.setattr(keys, "FORGED_PACKETS_MAX", 10)
    pair.run(1, senders=(0,))
    _, _, packet = max(pair.flying)
    for _ in range(10):
        assert not pair.ends[1].ended
        pair.ends[1].receive(pair.now, packet[:-1] + bytes([packet[-1] ^ 1]))
    assert pair.ends[1].ended
