"""How long a release takes at each end, and that it leaves nothing behind."""

import pytest

from overlay import PeerLeft
from overlay.core.notices import InternalMessage
from overlay.core.peer.attachments import FINISHED, RELEASING, STAYING
from overlay.core.units import NEVER
from overlay.core.wire import frames
from tests.support.inside import table_of
from tests.support.scene import WIFI_ONLY, Scene


@pytest.fixture
def scene():
    scene = Scene(WIFI_ONLY)
    scene.advance(0.05)
    return scene


def attachments(scene):
    ends = (scene.train, "wayside"), (scene.wayside, "train-1")
    return [node.engine.inspect.attachment(peer) for node, peer in ends]


def left_after_s(node, began_s):
    return [at_s - began_s for at_s, event in node.timeline if isinstance(event, PeerLeft)]


def tell(node, sender, payload):
    table_of(node).env.post(InternalMessage(sender, "!release", payload, "wifi", node.now()))
    node.flush(node.now())


def test_an_idle_release_takes_one_round_trip_and_then_no_timer_runs(scene):
    scene.train.release("wayside")
    scene.train.release("wayside")
    scene.advance(0.0099)
    assert attachments(scene) == ["releasing", "releasing"]
    scene.advance(0.0002)
    assert attachments(scene)[0] == "released"
    scene.advance(20)
    assert attachments(scene)[1] is None
    for node in (scene.train, scene.wayside):
        assert node.engine.poll_output(node.now()).deadline_us == NEVER


@pytest.mark.parametrize(("lifetime_ms", "train_s"), [(1, 5.3), (600_000, 30)])
def test_out_of_reach_each_end_waits_five_seconds_and_a_train_with_messages_thirty(
    scene, lifetime_ms, train_s
):
    scene.wifi.cut()
    scene.train.send("wayside", b"last", lifetime_ms=lifetime_ms)
    scene.train.release("wayside")
    tell(scene.wayside, "train-1", frames.encode_report(RELEASING, 1))
    scene.advance(31)
    assert left_after_s(scene.train, 0.05) == [pytest.approx(train_s, abs=0.03)]
    assert left_after_s(scene.wayside, 0.05) == [pytest.approx(5.3, abs=0.03)]


def test_a_wayside_follows_only_the_trains_newest_word_even_after_a_take_over(scene):
    scene.wifi.cut()
    seen = []
    for kind, number in [
        (RELEASING, 0),
        (RELEASING, 2),
        (STAYING, 1),
        (FINISHED, 9),
        (STAYING, 3),
        (RELEASING, 3),
    ]:
        tell(scene.wayside, "train-1", frames.encode_report(kind, number))
        scene.wayside.take_over()
        seen.append(attachments(scene)[1])
    assert seen == ["attached", *["releasing"] * 3, "attached", "attached"]
    tell(scene.wayside, "train-1", b"short")
    tell(scene.wayside, "stranger", frames.encode_report(RELEASING, 9))
    assert scene.wayside.engine.counters["frames_malformed"] == 1


def test_a_train_takes_only_the_answer_to_its_latest_release(scene):
    scene.wifi.cut()
    for method in ("release", "attach", "release"):
        getattr(scene.train, method)("wayside")
    for kind, number, attachment in [
        (FINISHED, 1, "releasing"),
        (STAYING, 3, "releasing"),
        (FINISHED, 3, "released"),
    ]:
        tell(scene.train, "wayside", frames.encode_report(kind, number))
        assert attachments(scene)[0] == attachment
