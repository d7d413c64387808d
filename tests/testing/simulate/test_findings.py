"""What random runs and reviews have found, each as a scenario that needs no seed."""

import pytest

from overlay import MessageExpired, PathState
from overlay.core.handshake import credentials
from overlay.testing import Simulator, faults
from overlay.testing.trace.model import CapacityTrace
from overlay_lab.studies.simulate.railway import Railway
from tests.core.outsider import watched
from tests.support.inside import peer_of
from tests.support.scene import WIFI_ONLY, Scene, lose, renewal, update, with_backup


def test_equal_payloads_round_the_end_of_an_outage_raise_no_false_alarm():
    scene = Scene(WIFI_ONLY, lifetime_ms=10_000).joined()
    scene.wifi.cut()
    scene.sim.after(20.05, scene.wifi.restore)
    for _ in range(82):
        scene.train.send("wayside", b"request")
        scene.advance(0.25)
    scene.sim.settle()
    assert 39 <= len(scene.wayside.messages) <= 42


def test_a_flood_of_certificate_requests_does_not_keep_out_a_train_that_needs_one():
    scene, outsider = watched()
    update(scene.wayside, **renewal(scene, scene.wayside, b"k" * 32))
    late = scene.sim.add_train("train-2")
    request = credentials.certificate_request(scene.wayside.config.identity.authority)
    for number in range(6000):
        outsider.to_wayside(request, number % 100)
        scene.advance(1 / 2000)
    assert late.engine.reaches("wayside")


def test_a_frame_held_for_long_between_drifting_clocks_does_not_make_later_ones_look_young():
    scene = Scene(WIFI_ONLY, wifi_ms=5, heartbeat_ms=1000).joined()
    scene.train.drift(500)
    scene.wayside.drift(-500)
    scene.wifi.stall(8, "up")
    scene.advance(8.001)
    for _ in range(20):
        scene.train.send("wayside", b"position")
        scene.advance(0.01)
    assert min(message.age for message in scene.wayside.messages) >= 0.005


def test_a_long_lifetime_ends_when_the_peer_is_forgotten_and_the_sender_is_told():
    scene = Scene(WIFI_ONLY).joined()
    scene.sim.apply([faults.Cut("train-1/wifi", duration_s=65)])
    scene.advance(55)
    assert scene.train.send("wayside", b"log", lifetime_ms=30_000)
    scene.advance(40)
    assert scene.train.events(MessageExpired) == [MessageExpired("wayside", b"log", "unconfirmed")]


def test_a_link_is_not_sound_until_the_queue_of_a_recording_has_drained():
    scene = Scene(WIFI_ONLY).joined()
    outage = CapacityTrace("outage", "steps", [12.0, 13.0], [0.0, 1e6])
    scene.sim.apply([faults.Replay("train-1/wifi", outage, duration_s=1)])
    scene.advance(11)
    assert not scene.is_up("wifi")
    scene.advance(3)
    assert scene.is_up("wifi")


def test_an_overtaken_message_holds_up_no_later_one_while_it_lives_on():
    scene = Scene(WIFI_ONLY, in_order=True).joined()
    lose(scene, b"overtaken", lifetime_ms=5000)
    scene.wifi.cut("down")  # so that the sender learns of the loss too late
    scene.train.send("wayside", b"urgent", lifetime_ms=15)
    scene.advance(0.02)
    scene.wifi.restore()
    scene.train.send("wayside", b"poll", lifetime_ms=5000)
    scene.advance(0.2)
    assert scene.wayside.payloads == [b"urgent", b"poll"]


def test_a_message_that_waits_for_its_turn_in_a_paused_node_raises_no_false_alarm():
    scene = Scene(WIFI_ONLY, in_order=True).joined()
    scene.wifi.set("up", size_max=100)
    scene.train.send("wayside", bytes(900))
    scene.train.send("wayside", b"behind")
    scene.advance(0.2)
    scene.wayside.pause(3)
    scene.advance(5)
    assert scene.wayside.statistics().counters["messages_unread"] == 1


@pytest.mark.parametrize("phase_s", [0.02, 0.045, 0.07, 0.095])
def test_a_long_pause_is_not_taken_for_a_long_round_trip(phase_s):
    scene = Scene(with_backup("standby"), wifi_ms=20).joined().talk(0.1)
    scene.advance(phase_s)
    scene.train.pause(50)
    scene.advance(50.5)
    assert scene.path("wifi").round_trip_ms < 100
    scene.wifi.cut()
    scene.advance(0.03)
    scene.train.pause(0.5)
    scene.advance(1.2)
    assert scene.path("wifi").state is PathState.DOWN


def test_pieces_that_are_refused_do_not_starve_a_sound_path_or_shrink_its_frames():
    scene = Scene(WIFI_ONLY, misses=2).joined()
    scene.wayside.reading = False
    while not scene.wayside.statistics().counters["messages_refused"]:
        scene.train.send("wayside", bytes(60_000), lifetime_ms=30_000)
        scene.advance(0.01)
    scene.train.send("wayside", bytes(900), lifetime_ms=30_000)
    scene.advance(1)
    marks, path = len(scene.train.timeline), peer_of(scene.train, "wayside").paths[0]
    for _ in range(100):
        scene.advance(0.1)
        assert path.mtu.frame_bytes == path.mtu.limit_bytes
    assert scene.wayside.statistics().counters["messages_refused"] > 10
    assert scene.train.timeline[marks:] == []


def test_a_link_that_was_too_slow_for_a_lifetime_raises_no_false_alarm_once_it_is_fast():
    scene = Scene(WIFI_ONLY, misses=5).joined()
    scene.sim.apply([faults.Delay("train-1/wifi", 900, duration_s=8.85)])
    scene.advance(8)
    scene.train.send("wayside", b"too late", lifetime_ms=800)
    scene.advance(3)
    assert scene.wayside.payloads == []


def test_one_order_for_all_services_lets_a_pinned_message_hold_up_the_polls():
    sim = Simulator()
    wayside = sim.add_wayside(lifetime_ms=10_000, services=[{"name": "video", "paths": ["lte"]}])
    railway = Railway(sim, wayside)
    railway.add(sim.add_train(in_order=True), 0)
    sim.advance(8)
    wayside.send("train-1", b"frame", service="video")
    sim.advance(5)
    assert railway.counters["halts"] == 1
