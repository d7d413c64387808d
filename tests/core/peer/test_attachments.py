"""How long a release takes at each end, and that it leaves nothing behind."""

from dataclasses import replace

import pytest

from overlay import Message, PeerLeft, Switchover
from overlay.core.notices import InternalMessage, PeerForgotten
from overlay.core.peer.attachments import FINISHED, RELEASING, STAYING
from overlay.core.units import NEVER
from overlay.core.wire import frames
from tests.support.inside import peer_of, table_of
from tests.support.scene import WIFI_ONLY, Scene, act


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


def test_attaching_to_a_wayside_that_is_attached_sends_nothing(scene):
    sent = scene.wifi.up.datagrams
    scene.train.attach("wayside")
    assert scene.wifi.up.datagrams == sent and attachments(scene) == ["attached", "attached"]


def test_what_a_train_said_before_it_restarted_no_longer_holds(scene):
    env, now = table_of(scene.wayside).env, scene.wayside.now()
    releasing = InternalMessage("train-1", "!release", frames.encode_report(RELEASING, 5), "", now)
    for forgotten, attachment in [("train-1", "attached"), ("another", "releasing")]:
        env.post(releasing)
        env.post(PeerForgotten(forgotten))
        scene.wayside.flush(now)
        assert attachments(scene)[1] == attachment
    scene.train.restart()
    scene.advance(0.05)
    assert attachments(scene) == ["attached", "attached"]
    scene.train.release("wayside")
    scene.advance(0.02)
    assert attachments(scene) == ["released", None]


def test_a_release_is_told_again_to_a_wayside_that_has_restarted(scene):
    scene.train.release("wayside")
    scene.wayside.restart()
    scene.advance(0.1)
    assert attachments(scene) == ["released", None]


def test_a_wayside_that_knows_no_release_is_told_nothing_and_is_left_after_a_second(scene):
    peer_of(scene.train, "wayside").session.remote_features = 0
    for method in ("release", "attach", "release"):
        getattr(scene.train, method)("wayside")
    scene.advance(0.999)
    assert attachments(scene) == ["releasing", "attached"]
    scene.advance(0.002)
    assert attachments(scene)[0] == "released"


def test_a_choice_is_forgotten_when_its_wayside_is_removed_or_becomes_always_attached(scene):
    settings = scene.train.engine.settings
    for between in (replace(settings, paths=()), replace(settings, on_demand=("wayside",))):
        scene.train.release("wayside")
        scene.advance(0.05)
        for each in (between, settings):
            act(scene.train, "update_paths", each)
        scene.advance(0.05)
        assert attachments(scene) == ["attached", "attached"]


def test_during_a_release_only_a_reply_is_taken_and_afterwards_nothing(scene):
    train, question = scene.train, Message("wayside", b"?", "wifi", 0.0)
    train.release("wayside")
    for replied in (True, False):
        assert not train.send("wayside", b"new")
        assert train.send_confirmed("wayside", b"new").failure == "no-peer"
        assert train.reply(question, b"answer") is replied
        scene.advance(0.05)


def test_an_on_demand_wayside_is_left_alone_from_the_start_and_has_no_switchover_on_return():
    scene = Scene(on_demand=["wayside"])
    scene.advance(0.5)
    assert attachments(scene) == ["released", None] and scene.wifi.up.datagrams == 0
    scene.wifi.cut()
    scene.train.attach("wayside")
    scene.advance(0.5)
    assert scene.train.statistics().peers["wayside"].active_path == "lte"
    scene.train.release("wayside")
    scene.advance(0.1)
    scene.wifi.restore()
    scene.train.attach("wayside")
    scene.advance(0.05)
    assert scene.is_up("wifi") and not scene.train.events(Switchover)
