"""The order in which one path's scheduler gives out pieces."""

from collections import Counter

import pytest

from overlay.core.delivery.scheduler import (
    CREDIT_BYTES_MAX,
    QUEUE_PIECES_MAX,
    QUEUES_KEPT,
    Scheduler,
)
from overlay.core.settings import Priority, ServiceSettings
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames
from overlay.util import lanes
from tests.support.parts import T0, Parts

SERVICES = (
    ServiceSettings("control", Priority.CONTROL),
    ServiceSettings("bulk", Priority.BULK),
    ServiceSettings("log", in_order=True),
    ServiceSettings("capped", rate_kbps=80),
)


class Turns(Parts):
    def __init__(self):
        super().__init__(services=SERVICES, tun=True)
        self.scheduler, self.now = Scheduler(), T0

    def add(self, service="", count=1, size=1000, *, lifetime_ms=60_000, bytes_per_s=0):
        """Queue messages whose records have this size together, and return their queue."""
        size -= frames.WHOLE_BYTES + (len(service) + 1 if service else 0)
        options = {"now": self.now, "lifetime_ms": lifetime_ms, "service": service}
        self.last = [piece for _ in range(count) for piece in self.queue(size, **options)]
        return self.scheduler.add(self.now, self.last[0].flow, self.last, bytes_per_s)

    def take(self, most=1000):
        pieces = []
        while len(pieces) < most and (queue := self.scheduler.peek(self.now)):
            pieces.append(queue.head(self.now))
            self.scheduler.pop(self.now, queue, charge=True)
            self.outbox.encode(pieces[-1], self.now)
        return pieces

    def services(self, most=1000):
        return [piece.service for piece in self.take(most)]


@pytest.fixture
def turns():
    return Turns()


def test_priorities_are_strict_and_a_sparse_queue_goes_first_within_its_own(turns):
    queues = [turns.add(*each) for each in [("bulk", 1), ("a", 5), ("b", 1), ("control", 5)]]
    assert [queue.urgent for queue in queues] == [False, False, True, False]
    assert turns.services() == ["control"] * 5 + ["b"] + ["a"] * 5 + ["bulk"]
    assert turns.scheduler.listed == 0


def test_among_sparse_queues_the_earliest_expiry_wins(turns):
    for service, lifetime_ms in [("a", 500), ("b", 100), ("c", 300)]:
        turns.add(service, lifetime_ms=lifetime_ms)
    assert turns.services() == ["b", "c", "a"]


@pytest.mark.parametrize(("service", "first_size"), [("", 100), ("log", 2000)])
def test_a_whole_message_overtakes_fragments_unless_order_is_kept(turns, service, first_size):
    turns.add(service, size=2000)
    turns.add(service, size=100)
    assert len(turns.take(1)[0].payloads[0]) == pytest.approx(first_size, abs=30)


def test_busy_services_share_by_bytes_however_many_flows_each_has(turns):
    turns.add("small", 400, 250)
    queue = turns.add("large", 100, 1000)
    for lifetime_ms in (10_000, 20_000, 40_000):
        turns.add("many", 100, 500, lifetime_ms=lifetime_ms)
    assert turns.scheduler.rivals(queue) == 5
    shares = Counter()
    for piece in turns.take(350):
        shares[piece.service] += piece.record_bytes
    assert list(shares.values()) == pytest.approx([50_000] * 3, abs=2000)


def test_a_queue_that_had_the_path_to_itself_owes_nothing_to_a_newcomer(turns):
    turns.add("a", 50)
    turns.take(30)
    turns.add("b", 20)
    assert Counter(turns.services(10))["a"] == 5


def test_a_sparse_queue_that_never_runs_empty_loses_its_place_after_three_frames(turns):
    turns.add("busy", 10)
    queue = turns.add("a")
    turns.add("a", 9)
    assert turns.services(4) == ["a", "a", "a", "busy"]
    assert not (queue.sparse or queue.urgent) and queue.credit_bytes == 0


@pytest.mark.parametrize(
    ("bytes_per_s", "idle_ms", "credit"),
    [(0, 100, 400), (8000, 100, 400), (80_000, 100, 2000), (0, 10_000, CREDIT_BYTES_MAX)],
)
def test_an_empty_queue_earns_credit_at_a_quarter_of_the_paths_rate(
    turns, bytes_per_s, idle_ms, credit
):
    assert turns.add("a", 4, CREDIT_BYTES_MAX // 4).sparse
    turns.take()
    turns.now += idle_ms * MS
    queue = turns.add("a", size=401, bytes_per_s=bytes_per_s)
    assert queue.credit_bytes == credit and queue.sparse is (credit > 400)


def test_only_the_two_flows_of_a_service_that_expire_soonest_are_sparse(turns):
    turns.add("other", lifetime_ms=10)
    queues = [turns.add("a", lifetime_ms=lifetime_ms) for lifetime_ms in (200, 400, 800, 100)]
    assert [queue.sparse for queue in queues] == [True, True, False, True]


def test_a_busy_lane_is_never_sparse(turns):
    assert turns.add(lanes.SPARSE_NORMAL).sparse and not turns.add(lanes.BUSY_NORMAL).sparse


@pytest.mark.parametrize(("count", "sparse"), [(3, True), (4, False)])
def test_a_loaded_backlog_is_sparse_only_if_all_of_it_is_small(turns, count, sparse):
    pieces = [turns.queue(1000)[0] for _ in range(count)]
    turns.scheduler.load(T0, pieces[0].flow, pieces)
    assert turns.scheduler.peek(T0).sparse is sparse and turns.take() == pieces


def test_pieces_that_are_done_or_stale_are_passed_over(turns):
    turns.add("a", lifetime_ms=10)
    turns.add("b", size=2000)
    fragments = turns.last
    turns.add("b")
    turns.outbox.give_up(turns.last[0], "lifetime")
    turns.now += 10 * MS
    assert turns.take() == fragments and turns.scheduler.listed == 0


def test_a_lost_piece_goes_ahead_of_its_flow_unless_the_flow_has_left_this_path(turns):
    turns.add("a", 10)
    (lost,) = turns.take(1)
    turns.scheduler.add_first(T0, lost)
    assert turns.take(1) == [lost]
    turns.add("a", size=2000)
    turns.scheduler.drop(lost.flow)
    turns.scheduler.add_first(T0, lost)
    assert turns.take() == []


def test_a_capped_service_waits_and_others_go_on_and_so_do_its_resends(turns):
    scheduler = turns.scheduler
    turns.add("capped", 10)
    turns.add("bulk")
    first, other = turns.take()
    assert other.service == "bulk" and scheduler.listed == 0
    assert scheduler.capped_until_us == T0 + 80 * MS
    scheduler.add_first(T0, first)
    assert turns.take() == [first]
    turns.now += 80 * MS
    assert turns.services() == ["capped"] and scheduler.capped_until_us == T0 + 180 * MS
    scheduler.clear()
    assert scheduler.capped_until_us == NEVER and scheduler.peek(T0 + SECOND) is None
    scheduler.resume()
    assert scheduler.listed == 0 and not scheduler.queues


@pytest.mark.parametrize("service", ["control", "a", "bulk"])
def test_a_busy_queue_need_not_take_turns_only_while_it_is_alone(turns, service):
    queue = turns.add(service, 10)
    assert turns.scheduler.sole_busy_queue() is queue
    turns.add("other")
    assert turns.scheduler.sole_busy_queue() is None
    turns.take()
    turns.add("sparse")
    assert turns.scheduler.sole_busy_queue() is None


def test_a_long_queue_is_cleared_of_what_a_faster_path_has_delivered(turns):
    queue = turns.add("a", 2, 30)
    delivered, waiting = turns.last
    turns.outbox.give_up(delivered, "lifetime")
    turns.scheduler.add(T0, queue.flow, [delivered] * QUEUE_PIECES_MAX, 0)
    turns.add("a", 1, 30)
    assert list(queue.wholes) == [waiting, *turns.last]


def test_the_queues_of_retired_flows_do_not_pile_up(turns):
    kept = turns.add("bulk", 5)
    for number in range(2 * QUEUES_KEPT):
        turns.add(f"s{number}", size=30)
        turns.outbox.give_up(turns.last[0], "lifetime")
        turns.scheduler.peek(T0)
    assert len(turns.scheduler.queues) <= QUEUES_KEPT
    assert turns.scheduler.queues[kept.flow] is kept
