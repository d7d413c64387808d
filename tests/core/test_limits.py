"""Windows, tables and rates at their edges, where ordinary traffic never takes them."""

from dataclasses import FrozenInstanceError, fields, is_dataclass
from random import Random

import pytest

from overlay.core import events
from overlay.core.crypto.noise import Keys
from overlay.core.crypto.replay import LATE, REPLAYED, WINDOW_FRAMES
from overlay.core.crypto.session import Session
from overlay.core.delivery.range_set import RANGES_MAX, SPAN_MAX, RangeSet
from overlay.core.handshake import cookies
from overlay.core.path.validation import CANDIDATES_MAX
from overlay.core.settings import FRAME_BYTES
from overlay.core.wire import frames, structs
from tests.core.outsider import Outsider
from tests.support.inside import cookies_of, peer_of
from tests.support.scene import WIFI_ONLY, Scene


def new_session():
    remote = structs.Introduction(b"", bytes(8), session=2)
    return Session(Keys(bytes(32), bytes(32), b""), 1, remote, serial=1, now=0)


def test_a_frame_is_admitted_once_in_whatever_order_the_copies_come():
    session, rng, seen = new_session(), Random(1), set()
    for counter in rng.choices(range(500), k=2000):
        highest = max(seen, default=-1)
        fresh = counter - highest - 1 if counter > highest else LATE
        assert session.admit(0, counter) == (REPLAYED if counter in seen else fresh)
        seen.add(counter)


def test_a_frame_from_before_the_replay_window_counts_as_replayed():
    session = new_session()
    session.admit(0, WINDOW_FRAMES)
    assert [session.admit(0, counter) for counter in (0, 1, 1)] == [REPLAYED, LATE, REPLAYED]
    assert session.admit(1, 0) == 0  # another path has a window of its own


def test_a_full_range_set_takes_only_the_number_that_it_waits_for():
    received = RangeSet()
    assert received.has_room(SPAN_MAX - 1) and not received.has_room(SPAN_MAX)
    for number in range(2, 2 * RANGES_MAX + 1, 2):
        assert received.has_room(number)
        received.add(number)
    assert received.has_room(0) and not received.has_room(3 * RANGES_MAX)


def test_copies_from_ever_new_addresses_do_not_pile_up():
    scene = Scene(WIFI_ONLY)
    outsider = Outsider(scene)
    scene.joined().wifi.cut("up")
    for port in range(3 * CANDIDATES_MAX):
        scene.train.send("wayside", b"report")
        outsider.to_wayside(outsider.heard["up"][-1], port)
        scene.advance(0.011)
    validator = peer_of(scene.wayside, "train-1").paths[0].validator
    assert len(outsider.answers) > CANDIDATES_MAX == len(validator.candidates)


def test_addresses_spread_over_all_the_rate_limits_and_no_more():
    checker = cookies_of(Scene().wayside)
    buckets = {checker._bucket(("host", port)) for port in range(cookies.BUCKETS)}
    assert len(buckets) > cookies.BUCKETS / 2 and buckets <= set(range(cookies.BUCKETS))


def test_no_frame_outgrows_the_limit_however_much_rides_on_it():
    scene = Scene(WIFI_ONLY)
    outsider = Outsider(scene)
    scene.joined().wifi.set(loss=0.3)
    rng = Random(1)
    for _ in range(150):
        scene.train.send("wayside", bytes(rng.randrange(3000)), lifetime_ms=rng.choice([20, 900]))
        scene.wayside.send("train-1", bytes(rng.randrange(3000)))
        scene.advance(0.002)
    sizes = [len(frame) for frames in outsider.heard.values() for frame in frames]
    assert FRAME_BYTES - frames.PIGGYBACK_BYTES <= max(sizes) <= FRAME_BYTES


@pytest.mark.parametrize("had_a_session", [False, True])
def test_a_train_that_nobody_answers_slows_to_a_few_kbit_s_and_is_back_at_once(had_a_session):
    scene = Scene(WIFI_ONLY)
    if had_a_session:
        scene.joined()
    scene.wifi.cut()
    scene.advance(4)
    before = scene.wifi.up.bytes
    scene.advance(20)
    assert 1 < (scene.wifi.up.bytes - before) * 8 / 20 / 1000 < 5
    scene.wifi.restore()
    scene.advance(0.6)
    assert scene.is_up("wifi")


def test_the_counts_of_frames_and_bytes_are_those_on_the_air():
    scene = Scene(WIFI_ONLY)
    outsider = Outsider(scene)
    scene.joined().talk().hush()
    scene.wayside.kill()
    scene.advance(0.01)
    path = scene.path("wifi")
    up, down = outsider.heard["up"], outsider.heard["down"]
    assert (path.bytes_sent, path.bytes_received) == (sum(map(len, up)), sum(map(len, down)))
    # The two frames of the handshake count as bytes only.
    assert (path.frames_sent, path.frames_received) == (len(up) - 1, len(down) - 1)
    assert path.frames_lost == path.loss == 0


@pytest.mark.parametrize(
    "kind", [kind for kind in vars(events).values() if is_dataclass(kind) and fields(kind)]
)
def test_no_reader_can_alter_an_event_for_the_others(kind):
    event = kind(*(None for _ in fields(kind)))
    with pytest.raises(FrozenInstanceError):
        setattr(event, fields(kind)[0].name, 1)
