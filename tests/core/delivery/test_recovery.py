"""Loss recovery on one path, told by hand what left and what was echoed."""

import pytest

from overlay.core.delivery.flow import PACKET, Outgoing
from overlay.core.delivery.recovery import STARVED_ROUNDS
from overlay.core.settings import ServiceSettings
from overlay.core.timers import RECOVERY
from overlay.core.units import MS, NEVER, SECOND
from tests.support.parts import T0, Parts, bring_up

TIMEOUT_US = 30 * MS


class Flights(Parts):
    def __init__(self):
        super().__init__(services=(ServiceSettings("once", resend=False),))
        self.wifi = bring_up(self.path())
        self.recovery, self.scheduler = self.wifi.sender.recovery, self.wifi.sender.scheduler
        assert self.wifi.rtt.timeout_us == TIMEOUT_US

    @property
    def timer_us(self):
        return self.due(self.wifi, RECOVERY)

    def leave(self, at_us=0, size=200, *, urgent=True, **options):
        """A frame of this size leaves with one new message, which is returned."""
        (piece,) = self.queue(**options)
        self.scheduler.add(T0, piece.flow, [piece], 0)
        self.scheduler.pop(T0, self.scheduler.peek(T0), charge=False)
        self.transmit([piece])
        self.recovery.on_sent(T0 + at_us, size, [piece], urgent)
        return piece

    def echo(self, at_us, peer_lost=0):
        return self.recovery.settle(T0 + at_us, T0 + at_us, peer_lost)

    def timeout(self, *, path_up=True):
        return self.recovery.handle_timeout(self.timer_us, 100 * MS, path_up=path_up)

    def queued(self):
        pieces = []
        while queue := self.scheduler.peek(T0):
            pieces.append(queue.head(T0))
            self.scheduler.pop(T0, queue, charge=False)
        return pieces


@pytest.fixture
def flights():
    return Flights()


def test_an_echo_settles_the_frames_up_to_it_and_queues_the_lost_ones_in_order(flights):
    sizes = [300, 900, 500, 700, 400, 100]
    pieces = [flights.leave(n, size, urgent=n % 2 == 1) for n, size in enumerate(sizes)]
    assert flights.echo(-1) is None and flights.timer_us == T0 + TIMEOUT_US
    flights.acknowledge(1, (3, 5))
    settled = flights.echo(4, peer_lost=2)
    assert (settled.acked_bytes, settled.largest_acked) == (1400, 700)
    assert (settled.lost_bytes, settled.largest_lost) == (1400, 900)
    assert (settled.sent_us, settled.flight_bytes) == (T0 + 4, 2800)
    assert flights.recovery.flight_bytes == flights.recovery.urgent_bytes == 100
    assert flights.queued() == pieces[1:3] and flights.counters["messages_resent"] == 2
    assert flights.timer_us == T0 + 5 + TIMEOUT_US


def test_a_piece_that_the_peer_refused_is_resent_but_is_no_loss_of_the_link(flights):
    flights.leave()
    assert flights.echo(0, peer_lost=0xFFFF).lost_bytes == 200
    flights.queued()
    refused = flights.leave(1)
    settled = flights.echo(1, peer_lost=0xFFFF)
    assert (settled.acked_bytes, settled.lost_bytes, settled.largest_lost) == (200, 0, 0)
    assert flights.queued() == [refused] and flights.timer_us == NEVER


def test_a_service_without_resends_is_neither_resent_nor_probed(flights):
    flights.leave(service="once")
    assert flights.timeout() == 0 and flights.recovery.late
    assert flights.echo(0, peer_lost=1).lost_bytes == 200
    assert flights.queued() == [] and not flights.counters["messages_resent"]


@pytest.mark.parametrize(("peer_lost", "lost"), [(0, 0), (1, 1), (2, 2), (5, 2)])
def test_only_the_peers_count_shows_that_relayed_packets_were_lost(flights, peer_lost, lost):
    flow = flights.outbox.flows.find("", 1000)
    for at_us in range(3):
        packet = Outgoing(flow, b"", PACKET, [], "", T0, 250, 0, None)
        flights.recovery.on_sent(T0 + at_us, 100, [packet], False)
    settled = flights.echo(2, peer_lost)
    assert (settled.lost_bytes, settled.acked_bytes) == (100 * lost, 100 * (3 - lost))
    assert not flights.counters["messages_resent"]


@pytest.mark.parametrize(
    ("lifetime_ms", "pauses_ms"),
    [(480, [5, 10, 20, 30, 30]), (600_000, [5, 10, 20, 40, 80, 160, 320, 640, 1280, 1280])],
)
def test_a_piece_that_is_lost_again_and_again_waits_ever_longer(flights, lifetime_ms, pauses_ms):
    piece, pauses = flights.leave(lifetime_ms=lifetime_ms), []
    for _ in range(3 + len(pauses_ms)):
        flights.echo(0)
        pauses.append(0 if flights.timer_us == NEVER else (flights.timer_us - T0) // MS)
        if pauses[-1]:
            assert flights.queued() == [] and flights.timeout() is None
        assert flights.queued() == [piece]
        flights.recovery.on_sent(T0, 200, [piece], True)
    assert pauses == [0, 0, 0, *pauses_ms]


def test_an_overdue_frame_is_resent_alone_and_timeouts_back_off_to_the_heartbeat(flights):
    first, second = flights.leave(0, 600), flights.leave(1, 300)
    times, sizes = [], []
    for _ in range(5):
        times.append((flights.timer_us - T0) // MS)
        sizes.append(flights.timeout())
        if len(times) == 2:
            assert flights.recovery.take_probe(T0, 1000, False) == [first]
    assert times == [30, 60, 120, 220, 320] and sizes == [600, 0, 300, 0, 0]
    assert list(flights.recovery.probe) == [second] and flights.counters["messages_resent"] == 2
    settled = flights.echo(1, peer_lost=2)
    assert (settled.acked_bytes, settled.lost_bytes) == (0, 0)
    flights.leave(300 * MS)
    assert flights.timer_us == T0 + 320 * MS + TIMEOUT_US


def test_bulk_with_more_behind_it_waits_for_the_echo(flights):
    piece = flights.leave(urgent=False)
    flights.scheduler.add(T0, piece.flow, flights.queue(), 0)
    assert flights.timeout() == 0
    flights.queued()
    assert flights.timeout() == 200


def test_a_probe_takes_what_is_still_worth_sending_and_fits(flights):
    done, stale, *rest = (flights.queue(lifetime_ms=ms)[0] for ms in (900, 10, 900, 900, 900))
    flights.outbox.give_up(done, "lifetime")
    recovery, now = flights.recovery, T0 + 10 * MS
    recovery.probe.extend([done, stale, *rest])
    assert recovery.take_probe(now, 0, False) == []
    assert recovery.take_probe(now, 0, True) == rest[:1]
    assert recovery.take_probe(now, 2 * done.record_bytes - 1, False) == rest[1:2]
    assert recovery.take_probe(now, done.record_bytes, False) == rest[2:]


def test_a_path_that_is_down_keeps_in_flight_only_what_is_still_unacknowledged(flights):
    flights.leave(0, 300)
    flights.leave(1, 500)
    flights.acknowledge(1)
    assert flights.timeout(path_up=False) == 0
    assert flights.recovery.flight_bytes == 500 and len(flights.recovery.flights) == 1
    assert not flights.recovery.probe


def lose_rounds(flights, first, count, *, sliced=False):
    for number in range(first, first + count):
        flights.leave(number * MS, 900)
        flights.queued()
        if sliced:
            flights.recovery.on_sliced(T0 + number * MS + 1, 300)
        flights.echo(number * MS + 1, peer_lost=number + 1)
        flights.queued()


@pytest.mark.parametrize("sliced", [False, True])
def test_a_path_is_starved_after_eight_echoes_in_a_row_that_show_only_losses(flights, sliced):
    starved = flights.recovery.take_starvation
    lose_rounds(flights, 0, STARVED_ROUNDS - 1, sliced=sliced)
    assert not starved(T0 + SECOND)
    lose_rounds(flights, STARVED_ROUNDS, 1, sliced=sliced)
    assert [starved(T0), starved(T0 + 1), starved(T0 + 1)] == [False, True, False]
    lose_rounds(flights, 20, STARVED_ROUNDS - 1)
    assert not starved(T0 + SECOND)


@pytest.mark.parametrize("proof", ["acknowledged", "echoed itself", "no loss counted", "cleared"])
def test_one_frame_that_is_known_to_have_arrived_ends_the_count(flights, proof):
    lose_rounds(flights, 0, 7)
    piece = flights.leave(7 * MS)
    if proof == "cleared":
        flights.recovery.clear()
    elif proof == "acknowledged":
        flights.acknowledge(0, (piece.number, piece.number + 1))
    flights.echo(7 * MS + (proof != "echoed itself"), 7 if proof == "no loss counted" else 8)
    flights.queued()
    lose_rounds(flights, 10, 7)
    assert not flights.recovery.take_starvation(T0 + SECOND)


def test_clearing_leaves_nothing_in_flight_and_no_timer(flights):
    flights.leave()
    flights.timeout()
    recovery = flights.recovery
    recovery.clear()
    assert not (recovery.flights or recovery.probe or recovery.late)
    assert (recovery.flight_bytes, recovery.urgent_bytes, flights.timer_us) == (0, 0, NEVER)


def test_clearing_forgets_a_resend_that_was_waiting(flights):
    piece = flights.leave()
    for _ in range(4):
        flights.queued()
        flights.echo(0)
        flights.recovery.on_sent(T0, 200, [piece], True)
    flights.recovery.clear()
    flights.recovery.handle_timeout(T0 + SECOND, SECOND, path_up=True)
    assert flights.queued() == []
