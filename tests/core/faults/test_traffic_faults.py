"""Faults of busy trains and thin links."""

import pytest

from overlay import Alarm, MessageExpired, PathState, Switchover
from overlay.testing import faults
from tests.support.scene import WIFI_ONLY, Scene, with_backup
from tests.support.traffic import Bulk, Polls

DEEP = 2_000_000


def thin(kbps, paths=WIFI_ONLY, **settings):
    scene = Scene(paths, wifi_ms=20, **settings)
    scene.wifi.set(bandwidth_kbps=kbps, queue_bytes=DEEP)
    return scene.joined()


def frame_ms(kbps):
    return 1148 * 8 / kbps


@pytest.mark.parametrize("waits", [False, True])
@pytest.mark.parametrize(("size", "lifetime_ms"), [(200, None), (1000, 60_000), (30_000, 60_000)])
@pytest.mark.parametrize("kbps", [256, 1000])
def test_polls_keep_their_delay_beside_bulk_which_gets_the_rest(kbps, size, lifetime_ms, waits):
    scene = thin(kbps)
    polls = Polls(scene.sim, scene.wayside, scene.train)
    scene.advance(1)
    idle_ms = polls.delay_ms()
    bulk = Bulk(scene.sim, scene.wayside, scene.train, size, waits=waits, lifetime_ms=lifetime_ms)
    scene.advance(2 + 3000 / kbps)
    assert polls.lost() == 0
    assert polls.delay_ms(0.98) <= idle_ms + 50 + 2 * frame_ms(kbps)
    assert bulk.kbps(since_s=4) > 0.7 * (kbps - 23)


def test_a_short_lifetime_does_not_wait_behind_a_long_one_in_the_same_service():
    scene = thin(500)
    Bulk(scene.sim, scene.train, scene.wayside, 1000, lifetime_ms=60_000, service="")
    polls = Polls(scene.sim, scene.train, scene.wayside)
    scene.advance(5)
    assert polls.lost() == 0 and polls.delay_ms(since_s=3) < 130


def test_busy_services_share_evenly_and_hold_up_no_poll():
    scene = thin(2000)
    sizes = {"a": 300, "b": 1000, "c": 20_000}
    bulks = [
        Bulk(scene.sim, scene.train, scene.wayside, size, lifetime_ms=60_000, service=name)
        for name, size in sizes.items()
    ]
    # A second lifetime earns a service no second share.
    bulks.append(Bulk(scene.sim, scene.train, scene.wayside, 1000, lifetime_ms=30_000, service="b"))
    polls = Polls(scene.sim, scene.train, scene.wayside)
    scene.advance(6)
    rates = [bulk.kbps(since_s=3) for bulk in bulks[:3]]
    assert min(rates) > 0.8 * max(rates) and sum(rates) > 1500
    assert polls.lost() == 0 and polls.delay_ms(0.98) < 80


def test_a_service_that_nobody_reads_leaves_room_for_one_that_is_read():
    scene = Scene(WIFI_ONLY).joined()
    scene.wayside.reading = False
    scene.wayside.engine.subscribe("poll")
    for name in "abc":
        Bulk(scene.sim, scene.train, scene.wayside, 60_000, lifetime_ms=60_000, service=name)
    scene.advance(1)
    assert scene.wayside.statistics().counters["messages_refused"] > 0
    assert scene.train.send("wayside", b"report", service="poll")
    scene.advance(0.1)
    assert scene.wayside.engine.read(scene.wayside.now(), "poll").payload == b"report"


@pytest.mark.parametrize(("kbps", "load"), [(128, 1.1), (256, 1.1), (256, 2), (1000, 3)])
def test_an_overloaded_link_stays_full_of_messages_that_arrive_in_time(kbps, load):
    scene = thin(kbps)
    bulk = Bulk(scene.sim, scene.train, scene.wayside, 1000, kbps=kbps * load)
    scene.advance(12)
    assert bulk.kbps(since_s=8) > 0.75 * kbps
    assert scene.wayside.statistics().counters["messages_stale"] <= 2


def test_a_message_that_cannot_arrive_in_time_stays_off_the_link():
    scene = thin(256)
    bulk = Bulk(scene.sim, scene.train, scene.wayside, 1000, waits=True)
    scene.advance(3)
    bulk.on = False
    scene.advance(1)
    before = scene.wifi.up.bytes
    assert scene.train.send("wayside", bytes(60_000), service="video")
    scene.advance(1.1)
    assert [event.service for event in scene.train.events(MessageExpired)] == ["video"]
    assert scene.wifi.up.bytes - before < 2000


def switch_over(backup_kbps, bulk_options, end):
    scene = Scene(lte_ms=40)
    scene.wifi.set(bandwidth_kbps=4000, queue_bytes=DEEP)
    scene.lte.set(bandwidth_kbps=backup_kbps, queue_bytes=DEEP)
    scene.joined()
    pair = (scene.train, scene.wayside)[:: 1 if end == "train" else -1]
    polls = Polls(scene.sim, *pair)
    bulk = bulk_options and Bulk(scene.sim, *pair, **bulk_options)
    scene.advance(1)
    scene.wifi.cut()
    scene.advance(3)
    return scene, polls, bulk


@pytest.mark.parametrize("end", ["train", "wayside"])
@pytest.mark.parametrize(("size", "lifetime_ms"), [(1000, None), (20_000, 60_000)])
def test_polls_go_on_when_a_busy_train_switches_to_a_thinner_link(size, lifetime_ms, end):
    _, idle, _ = switch_over(256, None, end)
    _, polls, bulk = switch_over(256, {"size": size, "lifetime_ms": lifetime_ms}, end)
    assert polls.lost() == 0 and polls.gap_s <= idle.gap_s + 0.15
    assert bulk.kbps(since_s=4) > 100


@pytest.mark.parametrize("end", ["train", "wayside"])
def test_nothing_is_lost_when_a_busy_train_switches_to_a_link_as_fast(end):
    scene, polls, bulk = switch_over(4000, {"size": 1000, "kbps": 3000}, end)
    bulk.on = False
    scene.advance(1)
    assert polls.lost() == 0 and len(bulk.arrived) == bulk.offered


@pytest.mark.parametrize("use", ["join-on-failure", "standby"])
@pytest.mark.parametrize("way", ["up", "down"])
def test_a_primary_whose_queue_others_fill_gives_way_and_comes_back(way, use):
    scene = Scene(with_backup(use)).joined()
    streams = [
        Polls(scene.sim, *pair)
        for pair in [(scene.train, scene.wayside), (scene.wayside, scene.train)]
    ]
    for step in range(100):
        scene.wifi.set(way, delay_ms=20 * step)
        scene.advance(0.1)
    assert scene.train.events(Switchover) == [Switchover("wayside", "wifi", "lte", "degraded")]
    assert scene.wayside.events(Switchover) == [Switchover("train-1", "wifi", "lte", "degraded")]
    assert scene.train.events(Alarm)[0] == Alarm("wayside", "path-late", "wifi")
    assert scene.path("wifi").degraded
    assert max(polls.lost() for polls in streams) <= 3
    scene.wifi.set(way, delay_ms=5)
    scene.advance(4)
    assert [event.reason for event in scene.train.events(Switchover)] == ["degraded", "failback"]


def test_a_slow_path_is_not_degraded_while_its_messages_live_long_enough():
    scene = Scene(wifi_ms=300, lifetime_ms=2000, heartbeat_ms=1000).joined()
    scene.advance(6)
    polls = Polls(scene.sim, scene.train, scene.wayside)
    scene.train.send("wayside", b"one stray message", lifetime_ms=50)
    scene.advance(8)
    assert polls.lost() == 0 and not scene.path("wifi").degraded
    assert scene.path("lte").state is PathState.IDLE


@pytest.mark.parametrize(("kbps", "stall_s"), [(128, 5), (64, 20)])
def test_delivery_resumes_once_a_stalled_modem_has_drained(kbps, stall_s):
    scene = thin(kbps)
    polls = Polls(scene.sim, scene.train, scene.wayside)
    Bulk(scene.sim, scene.train, scene.wayside, 1000, kbps=kbps / 3)
    scene.advance(2)
    scene.sim.apply([faults.Stall("train-1/wifi", duration_s=stall_s)])
    before, over_s = scene.wifi.up.bytes, scene.sim.now + stall_s
    scene.advance(stall_s)
    held_bytes = scene.wifi.up.bytes - before
    assert held_bytes < 15_000 + 3000 * stall_s  # what it is given while it is silent
    drain_s = 1.3 * held_bytes * 8 / 1000 / kbps
    scene.advance(drain_s + 5)
    assert min(at_s for at_s in polls.arrived.values() if at_s > over_s) < over_s + drain_s + 1
    assert polls.lost(since_s=over_s + drain_s + 2) == 0


@pytest.mark.parametrize("heartbeat_ms", [100, 1000])
@pytest.mark.parametrize("round_trip_s", [3.6, 8])
def test_a_path_with_a_round_trip_of_seconds_joins_and_delivers(round_trip_s, heartbeat_ms):
    scene = Scene(
        WIFI_ONLY, wifi_ms=500 * round_trip_s, lifetime_ms=60_000, heartbeat_ms=heartbeat_ms
    )
    scene.advance(6 * round_trip_s)
    assert scene.is_up("wifi")
    marks = len(scene.train.timeline)
    polls = Polls(scene.sim, scene.wayside, scene.train, interval_s=1)
    scene.advance(20)
    assert polls.lost(until_s=scene.sim.now - round_trip_s) == 0
    assert scene.train.timeline[marks:] == []
