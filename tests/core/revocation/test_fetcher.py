"""Which list a node asks which peer for. The test gives the summaries and the parts."""

from functools import cache

import pytest

from overlay.core.revocation.channel import Channel
from overlay.core.revocation.fetcher import DOWNLOADS_MAX, PATIENCE_US, SHUNNED_US, Fetcher
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import revocations
from overlay.core.wire.revocations import PART_BYTES, Listing, Part, Summary, list_id
from overlay.core.wire.structs import Rejected
from tests.support.joined import Joined
from tests.support.parts import fleet


@cache
def signed(count, first=1000):
    return fleet().issuer.revoke(dict.fromkeys(range(first, first + count), 0), now_s=0)


def long_list():
    """It has two parts."""
    return signed(500)


def listing(held):
    return Listing(list_id(held.der), held.authority_key, len(held.serials), len(held.der))


class Fetching(Joined):
    def __init__(self, trains="a", **options):
        super().__init__(trains, **options)
        self.fetcher, self.found, self.summaries = Fetcher(self.env), [], 0
        self.channels = {name: Channel(self.table, peer) for name, peer in self.table.views.items()}

    def offer(self, names, *listings):
        self.summaries += 1
        for name in names:
            self.channels[name].take_summary(Summary(self.summaries, list(listings)))
        self.fetcher.look_soon()
        return self.run()

    def run(self, span_us=100 * MS):
        """Let time pass, and return who was asked for which offset."""
        until_us = self.now + span_us
        while (due_us := max(self.fetcher.deadline_us, self.now)) <= until_us:
            self.now = due_us
            if found := self.fetcher.step(due_us, self.channels.values()):
                self.found.append(found)
        self.now = until_us
        return [
            (name, revocations.decode_untrusted(each).offset) for name, each in self.take_sent()
        ]

    def give(self, name, held, offset=0, *, spoilt=False):
        data = held.der[offset : offset + PART_BYTES]
        part = Part(list_id(held.der), offset, data[::-1] if spoilt else data)
        self.fetcher.take_part(self.now, self.channels[name], part)
        return self.run()

    def sizes(self):
        return [size for _, size, _ in self.fetcher.bounds()]


def test_a_list_is_fetched_part_by_part_from_one_peer_and_then_no_timer_runs():
    node, held = Fetching("ab"), long_list()
    assert node.offer("ab", listing(held)) == [("a", 0)]
    assert node.give("a", held) == [("a", PART_BYTES)] and node.sizes() == [PART_BYTES, 1]
    assert node.give("a", held, PART_BYTES) == [] and node.sizes() == [0, 0]
    assert [found.serials for found in node.found] == [held.serials]
    assert node.counters == {"revocation_lists_fetched": 1} and node.fetcher.deadline_us == NEVER


@pytest.mark.parametrize(
    ("sender", "offset", "size", "counter"),
    [
        ("b", 0, PART_BYTES, "revocation_parts_unasked"),
        ("a", 1, PART_BYTES, "revocation_parts_unasked"),
        ("a", 0, PART_BYTES - 1, "frames_malformed"),
    ],
)
def test_only_the_part_that_was_asked_for_is_taken(sender, offset, size, counter):
    node, offered = Fetching("ab"), listing(long_list())
    node.offer("a", offered)
    with pytest.raises(Rejected, match=counter):
        node.fetcher.take_part(
            node.now, node.channels[sender], Part(offered.id, offset, bytes(size))
        )


@pytest.mark.parametrize(
    ("serials", "beside_ours", "asked"), [(2, False, False), (2, True, True), (3, False, True)]
)
def test_a_shorter_list_is_fetched_only_if_the_peer_keeps_it_beside_ours(
    serials, beside_ours, asked
):
    node = Fetching()
    node.env.set_identity(node.env.identity.with_revocations([signed(3), signed(1, 50)]))
    listings = [listing(signed(3))] * beside_ours + [listing(signed(serials, 2000))]
    assert bool(node.offer("a", *listings)) is asked


def test_a_list_of_an_unknown_authority_or_an_older_summary_is_not_fetched():
    node = Fetching()
    assert node.offer("a", Listing(bytes(16), bytes(32), 5, 500)) == []
    node.summaries = 0
    assert node.offer("a", listing(signed(3))) == []


def test_a_slow_source_gets_one_helper_which_starts_from_what_has_come():
    node, held = Fetching("abc"), long_list()
    node.offer("abc", listing(held))
    node.run(20 * SECOND)
    node.give("a", held)
    assert node.run(9 * SECOND) == [] and node.run(2 * SECOND) == [("b", PART_BYTES)]
    assert node.run(18 * SECOND) == []
    assert node.run(2 * SECOND) == [("a", PART_BYTES)]
    node.give("b", held, PART_BYTES)
    assert len(node.found) == 1 and node.sizes() == [0, 0]


def test_another_peer_takes_over_at_once_from_one_that_is_out_of_reach():
    node = Fetching("ab")
    node.offer("ab", listing(long_list()))
    node.cut("a")
    assert node.run(SECOND) == [("b", 0)]


def test_a_download_goes_on_where_it_was_when_its_peer_has_restarted():
    node = Fetching()
    node.offer("a", listing(long_list()))
    node.give("a", long_list())
    node.fetcher.forget(Channel(node.table, node.table.views["a"]))
    assert node.run(SECOND) == []
    node.fetcher.forget(node.channels["a"])
    assert node.run(SECOND) == [("a", PART_BYTES)]
    assert node.offer("a", listing(signed(3))) == [("a", 0)] and node.sizes() == [0, 1]


def test_a_peer_that_sends_a_false_list_is_asked_for_nothing_for_ten_minutes():
    node = Fetching()
    node.offer("a", listing(signed(3)))
    assert node.give("a", signed(3), spoilt=True) == node.run(SHUNNED_US - SECOND) == []
    assert node.run(2 * SECOND) == [("a", 0)]
    assert node.found == [] and node.counters == {"revocation_lists_refused": 1}


def test_a_peer_is_not_blamed_for_the_false_start_that_it_inherited():
    node, held = Fetching("ab"), long_list()
    node.offer("ab", listing(held))
    node.give("a", held, spoilt=True)
    node.cut("a")
    assert node.run(SECOND) == [("b", PART_BYTES)]
    assert node.give("b", held, PART_BYTES) == [("b", 0)]


def test_a_true_list_under_the_id_of_another_is_false():
    node, held = Fetching(), signed(3)
    node.offer("a", Listing(bytes(16), held.authority_key, 3, len(held.der)))
    node.fetcher.take_part(node.now, node.channels["a"], Part(bytes(16), 0, held.der))
    node.run()
    assert node.found == [] and node.counters == {"revocation_lists_refused": 1}


def test_past_four_downloads_a_newcomer_takes_the_place_of_one_that_has_stalled():
    node = Fetching("abcde")
    asked = [node.offer(name, listing(signed(n + 1))) for n, name in enumerate("abcde")]
    assert [bool(each) for each in asked] == [True] * DOWNLOADS_MAX + [False]
    assert ("e", 0) not in node.run(PATIENCE_US - SECOND)
    assert ("e", 0) in node.run(2 * SECOND) and node.sizes()[1] == DOWNLOADS_MAX
    assert ("a", 0) not in node.run(PATIENCE_US - 2 * SECOND)
    assert ("a", 0) in node.run(3 * SECOND)


def test_a_metered_backup_carries_only_a_list_of_one_part():
    node = Fetching(own="a", metered=True)
    assert node.offer(["wayside"], listing(long_list())) == [] and node.sizes() == [0, 0]
    assert node.offer(["wayside"], listing(signed(3))) == [("wayside", 0)]


def test_summaries_in_quick_succession_are_looked_at_only_every_50_ms():
    node = Fetching()
    node.offer("a")
    node.fetcher.look_soon()
    assert node.fetcher.deadline_us == node.now - 50 * MS
