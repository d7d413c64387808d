"""What becomes of messages under way when a peer, or one of its paths, comes to an end."""

import pytest

from overlay import MessageExpired
from tests.support.scene import WIFI_ONLY, Scene


@pytest.mark.parametrize("leaver", ["train", "wayside"])
def test_a_goodbye_tells_the_sender_at_once_what_is_unconfirmed(leaver):
    scene = Scene(WIFI_ONLY, lifetime_ms=60_000).joined()
    scene.wifi.cut("up")
    scene.train.send("wayside", b"position")
    scene.advance(0.01)
    getattr(scene, leaver).stop()
    scene.advance(0.01)
    assert scene.train.events(MessageExpired) == [
        MessageExpired("wayside", b"position", "unconfirmed")
    ]


def test_a_restarted_wayside_does_not_wait_for_the_one_message_that_its_last_run_had():
    scene = Scene(WIFI_ONLY, in_order=True, lifetime_ms=10_000).joined()
    scene.train.send("wayside", b"first")
    scene.advance(0.1)
    scene.wayside.restart()
    scene.advance(2)
    scene.train.send("wayside", b"second")
    scene.advance(0.01)
    assert scene.wayside.payloads == [b"first", b"second"]


def test_a_standby_carries_nothing_while_one_of_two_primaries_still_answers():
    scene = Scene({"wifi": "primary", "rear": "primary", "lte": "standby"}).joined().talk()
    scene.wifi.cut()
    for _ in range(50):
        scene.advance(0.01)
        assert not scene.path("lte").carrying and not scene.path("lte", "wayside").carrying
    scene.hush()
    assert scene.up.whole and scene.down.whole
