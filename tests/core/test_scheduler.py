"""No service holds up another, however it behaves."""

import pytest

from overlay.testing import LinkModel, Simulator
from tests.support.traffic import Bulk, Polls, listen


def line(kbps, delay_ms=20, paths=None, services=()):
    sim = Simulator(link=LinkModel(delay_ms=delay_ms, bandwidth_kbps=kbps))
    wayside = sim.add_wayside()
    train = sim.add_train(paths=paths or {"wifi": "primary"}, services=list(services))
    if paths:
        sim.link(train, "lte").set(delay_ms=40, bandwidth_kbps=2000)
    sim.advance(1)
    return sim, train, wayside


def test_a_lifetime_too_short_for_the_link_stops_no_other_service():
    sim, train, wayside = line(1000, delay_ms=5)
    polls = Polls(sim, train, wayside)

    def send():
        train.send("wayside", bytes(20), service="fast", lifetime_ms=30)
        sim.after(0.02, send)

    send()
    sim.advance(2)
    sim.link(train, "wifi").set(delay_ms=55)
    sim.advance(5)
    assert polls.lost() == 0


def test_many_light_services_do_not_crowd_out_a_shorter_lifetime():
    sim, train, wayside = line(256)
    polls = Polls(sim, train, wayside)
    for number in range(20):
        Bulk(sim, train, wayside, 300, kbps=24, lifetime_ms=5000, service=f"s{number}")
    sim.advance(6)
    assert polls.lost() == 0


@pytest.mark.parametrize("shortest_ms", [300, 1500])
def test_a_service_gains_nothing_by_using_many_lifetimes(shortest_ms):
    sim, train, wayside = line(256)
    polls = Polls(sim, train, wayside)
    for number in range(30):
        Bulk(sim, train, wayside, 1000, kbps=24, lifetime_ms=int(shortest_ms * 1.13**number))
    sim.advance(6)
    assert polls.lost() == 0


@pytest.mark.parametrize("size", [1000, 60_000])
def test_a_service_that_nobody_reads_holds_up_no_large_message_of_another(size):
    sim, train, wayside = line(20_000, delay_ms=10)
    wayside.engine.subscribe("b")
    Bulk(sim, train, wayside, size, lifetime_ms=60_000)
    read = Bulk(sim, train, wayside, 3000, kbps=240, service="read")
    sim.advance(5)
    assert read.kbps(since_s=4) > 230


def test_a_capped_service_that_is_offered_too_much_delivers_its_cap():
    sim, train, wayside = line(5000, services=[{"name": "b", "rate_kbps": 200}])
    bulk = Bulk(sim, train, wayside, 20_000)
    sim.advance(10)
    assert 160 < bulk.kbps(since_s=3) <= 210


def test_a_service_stays_in_order_when_a_thin_path_passes_over_a_large_message():
    paths = {"wifi": "primary", "lte": "complete-redundancy"}
    sim, train, wayside = line(256, 10, paths, [{"name": "s", "in_order": True}])
    numbers = []
    listen(wayside, lambda message: numbers.append(int.from_bytes(message.payload[:4])))
    for number, size in enumerate([40_000, 40_000, 100] * 15):
        train.send("wayside", number.to_bytes(4) + bytes(size), service="s")
        sim.advance(0.4 if size == 100 else 0)
    assert len(numbers) > 30 and numbers == sorted(numbers)
