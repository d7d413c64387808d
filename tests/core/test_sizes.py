"""Large messages, small frames, and links that lose large datagrams in silence."""

import pytest

from overlay import MESSAGE_BYTES_MAX, PathChanged
from tests.support.scene import WIFI_ONLY, Scene, Stream


def largest_on(link):
    sizes = []
    link.tap = lambda _, datagram: sizes.append(len(datagram))
    return sizes


@pytest.mark.parametrize("frame_bytes", [256, 600, 1472])
def test_both_ends_keep_to_the_trains_frame_size(frame_bytes):
    scene = Scene(WIFI_ONLY, frame_bytes=frame_bytes, wayside={"frame_bytes": 1472}).joined()
    sizes, payload = largest_on(scene.wifi), bytes(range(256)) * 256
    scene.train.send("wayside", payload)
    scene.wayside.send("train-1", payload)
    scene.advance(1)
    assert scene.train.payloads == scene.wayside.payloads == [payload]
    assert frame_bytes - 40 < max(sizes) <= frame_bytes


def test_a_rescue_fits_a_backup_with_smaller_frames():
    scene = Scene(path_keys={"lte": {"frame_bytes": 300}}).joined()
    sizes = largest_on(scene.lte)
    scene.wifi.cut()
    scene.wayside.send("train-1", bytes(5000))
    scene.advance(1)
    assert scene.train.payloads == [bytes(5000)]
    assert max(sizes) <= 300


@pytest.mark.parametrize("size_max", [1000, 548, 300])
@pytest.mark.parametrize("direction", ["both", "up", "down"])
def test_messages_arrive_where_large_datagrams_vanish(size_max, direction):
    scene = Scene(WIFI_ONLY).joined()
    scene.wifi.set(direction, size_max=size_max)
    for size in (1000, 20_000, 400):
        scene.train.send("wayside", bytes(size))
        scene.wayside.send("train-1", bytes(size))
        scene.advance(1)
        assert scene.train.payloads[-1:] == scene.wayside.payloads[-1:] == [bytes(size)]


def test_large_frames_return_when_the_link_carries_them_again():
    scene = Scene(WIFI_ONLY).joined()
    scene.wifi.set(size_max=548)
    scene.train.send("wayside", bytes(3000))
    scene.advance(1)
    scene.wifi.set(size_max=None)
    scene.train.send("wayside", bytes(3000))
    scene.advance(1)
    sizes = largest_on(scene.wifi)
    scene.train.send("wayside", bytes(3000))
    scene.advance(1)
    assert sum(size > 500 for size in sizes) == 3


@pytest.mark.parametrize("direction", ["both", "up", "down"])
@pytest.mark.parametrize("interval_s", [0.01, 0.5])
def test_a_path_that_passes_only_hellos_counts_as_down(direction, interval_s):
    scene = Scene().joined().talk(interval_s)
    scene.wifi.set(direction, size_max=120)
    scene.advance(20)
    assert "starved" in [event.reason for event in scene.train.events(PathChanged)]
    scene.wifi.set(size_max=None)
    scene.advance(15)
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert scene.train.statistics().peers["wayside"].active_path == "wifi"


def test_a_large_message_does_not_hold_back_a_poll():
    scene = Scene(WIFI_ONLY, lifetime_ms=10_000).joined()
    scene.wifi.set(bandwidth_kbps=1000)
    waits_s = []
    scene.train.on_message = lambda message: waits_s.append((len(message.payload), scene.sim.now))
    assert scene.wayside.send("train-1", bytes(MESSAGE_BYTES_MAX))
    scene.advance(0.1)
    sent_s = scene.sim.now
    assert scene.wayside.send("train-1", b"poll")
    scene.advance(2)
    (small, poll_s), (large, large_s) = waits_s
    assert (small, large) == (4, MESSAGE_BYTES_MAX)
    assert poll_s - sent_s < 0.08 < 0.4 < large_s - sent_s


def test_messages_lost_while_hellos_pass_are_resent_and_show_as_loss():
    scene = Scene(WIFI_ONLY).joined()
    stream = Stream(scene.sim, scene.train, scene.wayside, 0.02)
    for _ in range(10):
        scene.wifi.set("up", size_max=100)
        scene.advance(0.1)
        scene.wifi.set("up", size_max=None)
        scene.advance(0.2)
    stream.on = False
    assert scene.path("wifi").loss > 0.1
    scene.advance(1)
    assert stream.whole


def test_a_service_is_named_in_each_message_of_any_size():
    scene = Scene().joined()
    node = scene.train
    for service, size in [("cbtc", 0), ("", 5), ("video.front", MESSAGE_BYTES_MAX)]:
        node.send("wayside", bytes(size), service=service)
        scene.advance(0.5)
        message = scene.wayside.messages[-1]
        assert (message.service, message.payload) == (service, bytes(size))
    with pytest.raises(ValueError, match="cannot name a service"):
        node.send("wayside", b"", service="two words")


def test_heavy_plain_loss_is_not_taken_for_a_size_limit_again_and_again():
    scene = Scene(WIFI_ONLY, misses=30).joined()
    scene.wifi.set(loss=0.6)
    for number in range(400):
        scene.train.send("wayside", number.to_bytes(512))
        scene.advance(0.05)
    scene.advance(1)
    assert len(scene.wayside.messages) > 360
