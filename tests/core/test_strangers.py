"""What someone without a key can do, which is to move counters."""

from random import Random

import pytest

from overlay import PathChanged, PeerJoined, PeerLeft
from overlay.core.handshake import cookies, credentials
from overlay.core.handshake.responder import OFFERS_MAX
from overlay.core.path.validation import GRANT_BYTES
from overlay.core.wire import frames
from tests.core.outsider import Outsider, assert_undisturbed, count, watched
from tests.support.inside import table_of
from tests.support.scene import WIFI_ONLY, Scene


def sealed(heard):
    return [frame for frame in heard if frame[0] >= frames.DISCOVER]


def test_replayed_frames_deliver_nothing():
    scene, outsider = watched()
    up, down = sealed(outsider.heard["up"]), sealed(outsider.heard["down"])
    scene.advance(0.1)
    for frame in up:
        outsider.to_wayside(frame)
    for frame in down:
        outsider.to_train(frame)
    assert_undisturbed(scene)
    assert count(scene.wayside, "frames_replayed") == len(up)
    assert count(scene.train, "frames_replayed") == len(down)
    assert outsider.answers == []


def test_replayed_frames_keep_no_dead_path_alive():
    scene, outsider = watched()
    scene.wifi.cut()
    for _ in range(40):
        scene.advance(0.01)
        outsider.to_train(outsider.heard["down"][50])
    assert scene.path("wifi").state == "down"


def test_reflected_frames_deliver_nothing_even_with_the_right_session_id():
    scene, outsider = watched()
    up, down = sealed(outsider.heard["up"]), sealed(outsider.heard["down"])
    for frame in up:
        outsider.to_train(frame)
        outsider.to_train(frame[:1] + down[0][1:5] + frame[5:])
    for frame in down:
        outsider.to_wayside(frame[:1] + up[0][1:5] + frame[5:])
    assert_undisturbed(scene)
    assert count(scene.train, "frames_unknown_session") == len(up)
    assert count(scene.train, "frames_forged") == len(up)
    assert count(scene.wayside, "frames_forged") == len(down)


def test_a_frame_with_any_one_bit_altered_or_cut_short_is_dropped():
    scene, outsider = watched()
    scene.train.send("wayside", len(scene.up.sent).to_bytes(200))
    scene.up.sent.append(scene.sim.now)
    frame = outsider.heard["up"][-1]  # still on its way, so the altered copies come first
    altered = [
        (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame)) for bit in range(8 * len(frame))
    ]
    altered += [frame[:size] for size in range(len(frame))]
    for copy in altered:
        outsider.to_wayside(copy)
    counters = scene.wayside.statistics().counters
    drops = ("frames_", "handshakes_")
    assert sum(n for name, n in counters.items() if name.startswith(drops)) == len(altered)
    assert_undisturbed(scene)


def test_no_payload_or_name_can_be_read_on_the_air():
    scene = Scene()
    outsider = Outsider(scene)
    scene.joined().train.send("wayside", b"position 1520")
    air = b"".join(outsider.heard["up"] + outsider.heard["down"])
    assert air and b"position" not in air and b"train-1" not in air and b"wifi" not in air


@pytest.mark.parametrize("later_s", [0, 30])
def test_a_replayed_discover_displaces_nothing_and_earns_few_hellos(later_s):
    scene, outsider = watched()
    scene.advance(later_s)
    for port in range(100):
        outsider.to_wayside(outsider.heard["up"][0], port)
    assert_undisturbed(scene)
    hellos = [answer for answer in outsider.answers if answer[0] == frames.KEY_HELLO]
    assert len(hellos) == (7 if later_s else 0)
    assert count(scene.wayside, "frames_replayed") + count(
        scene.wayside, "handshakes_repeated"
    ) == 100 - bool(later_s)
    assert count(scene.wayside, "handshakes") == 1


def test_a_whole_earlier_run_replayed_delivers_nothing():
    scene, outsider = watched()
    recording = list(outsider.heard["up"])
    scene.hush()
    scene.wayside.restart()
    scene.train.kill()
    scene.advance(0.1)
    for frame in recording:
        outsider.to_wayside(frame)
    assert scene.up.whole and scene.wayside.statistics().peers == {}


def test_forged_stateless_resets_start_one_handshake_a_second_and_no_more():
    scene, outsider = watched()
    for _ in range(300):
        outsider.to_train(bytes([frames.STATELESS_RESET]) + outsider.heard["up"][5][1:5])
        latest = sealed(outsider.heard["up"][-3:])[-1]
        outsider.to_train(bytes([frames.STATELESS_RESET]) + latest[1:5])
        scene.advance(0.01)
    assert_undisturbed(scene)
    assert 2 <= count(scene.train, "handshakes") <= 5


def test_copies_that_always_arrive_first_do_not_take_the_path():
    scene, outsider = watched()
    outsider.on_frame = lambda frame: scene.sim.after(0.001, outsider.to_wayside, frame)
    scene.advance(3)
    outsider.on_frame = None
    assert_undisturbed(scene)
    assert {len(answer) for answer in outsider.answers} == {53}  # challenges, and no message
    assert scene.path("wifi").frames_lost == 0


def test_a_copied_discover_holds_the_path_for_less_than_a_heartbeat():
    scene = Scene(WIFI_ONLY)
    outsider = Outsider(scene)
    outsider.on_frame = lambda frame: (
        frame[0] >= frames.DISCOVER and scene.sim.after(0.001, outsider.to_wayside, frame)
    )
    scene.advance(0.016)
    assert scene.wayside.send("train-1", b"poll")
    scene.advance(0.1)
    assert scene.train.payloads == [b"poll"]
    scene.talk().hush()
    assert scene.down.whole


def test_an_address_that_never_answers_gets_at_most_32_kb():
    scene = Scene(WIFI_ONLY, lifetime_ms=60_000)
    outsider = Outsider(scene)
    scene.joined().wifi.cut()
    scene.advance(0.35)
    while scene.wayside.send("train-1", bytes(1000)):
        pass
    discovers = []
    outsider.on_frame = lambda frame: frame[0] == frames.DISCOVER and discovers.append(frame)
    for port in range(10):
        scene.advance(0.5)
        outsider.to_wayside(discovers[-1], port)
    scene.advance(20)
    assert 8_000 < outsider.answered_bytes < GRANT_BYTES + 10 * 3 * len(discovers[0])


def test_junk_gets_nothing_but_stateless_resets_smaller_than_itself():
    scene, outsider = watched()
    rng = Random(1)
    for _ in range(20_000):
        junk = bytes([rng.choice([rng.randrange(256), rng.randrange(0x10, 0x20)])])
        junk += rng.randbytes(rng.choice([0, 4, 41, 200, 600, 1500]))
        outsider.to_wayside(junk, rng.randrange(1000))
        outsider.to_train(junk)
    assert_undisturbed(scene)
    assert {len(answer) for answer in outsider.answers} == {5}
    assert len(outsider.answers) <= 2000


@pytest.mark.parametrize("ports", [0, 1, 5000])
def test_a_new_train_joins_through_a_flood_of_discovers(ports):
    """With no ports the flood forges its addresses; otherwise it returns its cookies."""
    scene, outsider = watched()
    key, rng = credentials.mac_key(scene.wayside.config.identity.member), Random(1)

    def flood(seconds):
        for _ in range(round(seconds * 5000)):
            body = bytes([frames.KEY_DISCOVER]) + rng.randbytes(500)
            body += frames.mac(key, body)
            port, answers = rng.randrange(ports or 1 << 16), len(outsider.answers)
            outsider.to_wayside(body + bytes(16), port)
            if ports and len(outsider.answers) > answers:
                outsider.to_wayside(body + frames.mac(outsider.answers[-1][17:], body), port)
            scene.advance(1 / 5000)

    flood(1)
    newcomer = scene.sim.add_train("train-2")
    flood(1)
    assert newcomer.engine.reaches("wayside")
    assert {len(answer) for answer in outsider.answers} == {33}
    # Of 10,000 Discovers, only these cost any curve arithmetic.
    assert count(scene.wayside, "frames_forged") <= {0: 300, 1: 320, 5000: 500}[ports]
    responder = table_of(scene.wayside).responder
    assert (
        len(responder.answered) <= 2 < OFFERS_MAX
        and len(responder.cookies.addresses) <= cookies.BUCKETS
    )
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert scene.train.events(PeerLeft) == [] and len(scene.train.events(PeerJoined)) == 1
    assert scene.train.events(PathChanged)[-1].state == "up"


def test_a_discover_that_is_repeated_often_gets_cookies_and_no_more_hellos():
    scene = Scene()
    outsider = Outsider(scene)
    scene.wifi.cut("down")
    scene.advance(0.02)
    for _ in range(10):
        outsider.to_wayside(outsider.heard["up"][0])
    kinds = [answer[0] for answer in outsider.answers]
    assert kinds == 6 * [frames.KEY_HELLO] + 4 * [frames.COOKIE]
