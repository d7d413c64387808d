import pytest

from overlay import MessageExpired
from tests.support.scene import WIFI_ONLY, Scene, lose, with_backup


@pytest.mark.parametrize("end", ["train", "wayside"])
def test_either_end_can_ask_for_order_in_both_directions(end):
    settings = {"in_order": True} if end == "train" else {"wayside": {"in_order": True}}
    scene = Scene(with_backup("standby"), **settings).joined().talk()
    scene.wifi.set(loss=0.2, reorder=0.3, duplicate=0.1)
    scene.advance(3)
    scene.wifi.cut()
    scene.advance(1)
    scene.hush()
    for stream in (scene.up, scene.down):
        assert stream.numbers == list(range(len(stream.sent)))


def test_a_small_message_waits_for_the_large_one_before_it():
    scene = Scene(in_order=True).joined()
    for payload in (bytes(60_000), b"after"):
        scene.train.send("wayside", payload)
    scene.advance(1)
    assert scene.wayside.payloads == [bytes(60_000), b"after"]


def test_a_gap_is_waited_for_no_longer_than_its_lifetime():
    scene = Scene(WIFI_ONLY, in_order=True).joined()
    scene.wifi.set("up", size_max=100)  # too small for any slice of it
    scene.train.send("wayside", bytes(900), lifetime_ms=300)
    scene.train.send("wayside", b"next", lifetime_ms=60_000)
    scene.advance(0.29)
    assert scene.wayside.payloads == []
    scene.advance(0.13)
    assert scene.wayside.payloads == [b"next"]


def test_a_message_stops_waiting_before_it_goes_stale_and_the_overtaken_one_is_reported():
    scene = Scene(WIFI_ONLY, in_order=True).joined()
    lose(scene, b"first", lifetime_ms=3000)
    scene.train.send("wayside", b"second")
    scene.wifi.cut()
    scene.advance(1)
    assert scene.wayside.payloads == [b"second"]
    scene.wifi.restore()
    scene.advance(0.7)
    assert scene.wayside.payloads == [b"second"]
    assert MessageExpired("wayside", b"first", "overtaken") in scene.train.events(MessageExpired)


def test_what_waits_is_handed_over_when_its_sender_leaves():
    scene = Scene(WIFI_ONLY, in_order=True).joined()
    lose(scene, b"first")
    scene.train.send("wayside", b"second")
    scene.train.stop()
    scene.advance(0.01)
    assert scene.wayside.payloads == [b"second"]


def test_order_resumes_at_once_after_the_receiver_restarts():
    scene = Scene(in_order=True).joined().talk()
    scene.wayside.restart()
    scene.advance(0.5)
    scene.hush()
    assert scene.up.numbers == sorted(scene.up.numbers) and scene.up.gap_s < 0.05


def test_a_service_waits_for_a_message_of_which_only_the_first_fragment_has_come():
    scene, frames = Scene(WIFI_ONLY, services=[{"name": "orders", "in_order": True}]).joined(), []

    def lose_the_second_frame(_way, datagram):
        frames.append(datagram)
        scene.wifi.cut() if len(frames) == 2 else scene.wifi.restore()

    scene.wifi.tap = lose_the_second_frame
    for payload in (bytes(3000), b"after"):
        scene.train.send("wayside", payload, service="orders")
    scene.advance(1)
    assert scene.wayside.payloads == [bytes(3000), b"after"]
