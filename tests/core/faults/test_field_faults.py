"""The field faults of docs/evidence/assurance.md: alone, in pairs, and during a switchover."""

from itertools import combinations

import pytest

from overlay import MESSAGE_BYTES_MAX, PathChanged, PathState, PeerLeft, Switchover
from tests.support.scene import WIFI_ONLY, Scene, with_backup


def downs_s(node):
    return [
        at_s
        for at_s, event in node.timeline
        if isinstance(event, PathChanged) and event.state is PathState.DOWN
    ]


def reasons(node):
    return [event.reason for event in node.events(Switchover)]


@pytest.mark.parametrize("back", ["wifi", "lte"])
def test_either_link_ends_a_blackout_within_a_second_every_time(back):
    scene = Scene().joined().talk(0.2)
    for blackout_s in (1, 1.3, 2.9, 5.1, 16, 62, 1):
        scene.wifi.cut()
        scene.lte.cut()
        scene.advance(blackout_s)
        getattr(scene, back).restore()
        back_s = scene.sim.now
        scene.advance(1.5)
        assert scene.up.first_after(back_s) < 1 and scene.down.first_after(back_s) < 1
    assert scene.up.doubled == scene.down.doubled == 0


@pytest.mark.parametrize("end", ["train", "wayside"])
def test_the_calendar_steps_either_way_and_changes_no_arrival_or_age(end):
    def ride(offsets_s):
        scene = Scene()
        node = getattr(scene, end)
        for step, offset_s in enumerate(offsets_s):
            node.calendar_offset_s = offset_s
            if step == 0:
                scene.joined().talk(0.1)
            elif step == 2:
                scene.wifi.cut()
            scene.advance(1)
        scene.hush()
        assert scene.up.whole and scene.down.whole
        return scene.up.arrivals, scene.down.arrivals, node.timeline

    assert ride([0, 4e9, 0, 1.9e9]) == ride([1.9e9] * 4)


def test_a_link_that_vanishes_comes_back_with_another_address():
    scene = Scene().joined().talk(0.05)
    for up in (False, True):
        scene.wifi.restore() if up else scene.wifi.cut()
        scene.wifi.change_address()
        scene.train.engine.handle_link(scene.train.now(), "wifi", up=up)
        scene.train.flush(scene.train.now())
        scene.advance(4)
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert reasons(scene.wayside) == ["failure", "failback"]


@pytest.mark.parametrize("busy", [False, True])
@pytest.mark.parametrize("delay_ms", [5, 60])
@pytest.mark.parametrize("phase_s", [0, 0.03, 0.07])
def test_a_one_way_cut_is_found_within_a_heartbeat_and_a_round_trip_of_a_full_one(
    busy, delay_ms, phase_s
):
    def found_s(direction):
        scene = Scene(wifi_ms=delay_ms).joined()
        if busy:
            scene.talk(0.04)
        scene.advance(phase_s)
        scene.wifi.cut(direction)
        scene.advance(1)
        return downs_s(scene.train)[0], downs_s(scene.wayside)[0]

    full = found_s("both")
    for direction in ("up", "down"):
        for one_way_s, full_s in zip(found_s(direction), full, strict=True):
            assert one_way_s - full_s <= 0.1 + 2 * delay_ms / 1000 + 1e-6


@pytest.mark.parametrize("use", ["join-on-failure", "standby"])
def test_failback_overtakes_a_slow_backup_and_loses_and_doubles_nothing(use):
    scene = Scene(with_backup(use), wifi_ms=2, lte_ms=200, lifetime_ms=3000).joined().talk(0.02)
    scene.wifi.cut()
    scene.advance(2)
    scene.wifi.restore()
    scene.advance(3)
    scene.hush()
    assert reasons(scene.train) == reasons(scene.wayside) == ["failure", "failback"]
    for stream, node in ((scene.up, scene.wayside), (scene.down, scene.train)):
        assert stream.whole
        assert node.statistics().counters["messages_duplicate"] > 0


def test_a_bad_backup_is_used_when_it_is_all_that_is_left():
    scene = Scene(path_keys={"lte": {"round_trip_ms_max": 10, "loss_percent_max": 1}})
    scene.joined().talk(0.05)
    scene.lte.set(loss=0.05)
    scene.wifi.cut()
    scene.advance(5)
    assert scene.path("lte").degraded
    scene.hush()
    assert scene.up.whole and scene.down.whole


def test_the_wayside_moves_before_it_has_noticed_anything_itself():
    scene = Scene(heartbeat_ms=1000).joined().talk(0.05)
    scene.wifi.cut()
    scene.train.engine.handle_link(scene.train.now(), "wifi", up=False)
    scene.train.flush(scene.train.now())
    scene.advance(0.5)
    assert downs_s(scene.wayside) == []
    assert scene.up.arrivals[-1][2].path == scene.down.arrivals[-1][2].path == "lte"


def test_a_refused_message_leaves_nothing_behind():
    scene = Scene().joined()
    with pytest.raises(ValueError, match="65536"):
        scene.wayside.send("train-1", bytes(MESSAGE_BYTES_MAX + 1), service="video")
    scene.wayside.send("train-1", b"next")
    scene.advance(1)
    assert scene.train.payloads == [b"next"]


@pytest.mark.parametrize("dead", ["wifi", "lte"])
def test_a_link_that_is_missing_at_start_is_picked_up_later(dead):
    scene = Scene(with_backup("standby"))
    getattr(scene, dead).cut()
    scene.joined().talk(0.2).advance(70)
    getattr(scene, dead).restore()
    scene.advance(1)
    assert scene.is_up("wifi") and scene.is_up("lte")
    scene.hush()
    assert scene.up.whole and scene.down.whole


@pytest.mark.parametrize(("train_ms", "wayside_ms"), [(20, 2000), (2000, 20)])
def test_unequal_heartbeats_cause_no_switchover_whichever_end_is_slower(train_ms, wayside_ms):
    scene = Scene(heartbeat_ms=train_ms, wayside={"heartbeat_ms": wayside_ms, "misses": 2})
    scene.joined().advance(20)
    assert downs_s(scene.train) == downs_s(scene.wayside) == []
    assert scene.lte.bytes == 0


# Faults of one link that must cost no message.
HARMS = {
    "loss": lambda link: link.set(loss=0.2),
    "new-port": lambda link: link.change_address(),
    "large-vanish": lambda link: link.set(size_max=548),
    "reorder": lambda link: link.set(reorder=0.3, duplicate=0.2),
    "stall": lambda link: link.stall(0.4),
}
# From the cut: unnoticed, the Discover under way, its answer under way, and just joined.
MOMENTS_S = [0.15, 0.31, 0.34, 0.37]
LARGE = bytes(range(256)) * 12


def ride_through(scene, harm):
    """Polls and one large message go each way while `harm` strikes, and all must arrive once."""
    scene.joined().talk(0.1)
    large = []
    for stream in (scene.up, scene.down):
        stream.receiver.on_message = lambda message, poll=stream.receiver.on_message: (
            large.append(message.payload) if message.service else poll(message)
        )
    harm()
    for stream in (scene.up, scene.down):
        assert stream.sender.send(stream.receiver.name, LARGE, service="large")
    scene.advance(3)
    scene.hush()
    assert scene.up.whole and scene.down.whole and large == [LARGE] * 2
    assert scene.train.events(PeerLeft) == scene.wayside.events(PeerLeft) == []


@pytest.mark.parametrize("pair", list(combinations(HARMS, 2)), ids="+".join)
def test_two_faults_on_the_only_path_lose_nothing(pair):
    scene = Scene(WIFI_ONLY)
    ride_through(scene, lambda: [HARMS[name](scene.wifi) for name in pair])


@pytest.mark.parametrize("moment_s", MOMENTS_S)
@pytest.mark.parametrize("name", HARMS)
def test_a_fault_on_the_backup_in_mid_switchover_loses_nothing(name, moment_s):
    scene = Scene()

    def harm():
        scene.wifi.cut()
        scene.sim.after(moment_s, HARMS[name], scene.lte)

    ride_through(scene, harm)


@pytest.mark.parametrize("moment_s", MOMENTS_S)
@pytest.mark.parametrize("direction", ["both", "up", "down"])
def test_the_links_change_places_in_mid_switchover(direction, moment_s):
    scene = Scene()

    def harm():
        scene.wifi.cut()
        scene.sim.after(moment_s, scene.wifi.restore)
        scene.sim.after(moment_s, scene.lte.cut, direction)

    ride_through(scene, harm)


@pytest.mark.parametrize("moment_s", [-0.3, -0.1, 0, 0.02])
def test_the_primary_fails_again_in_mid_failback(moment_s):
    def fail_and_return():
        scene = Scene().joined().talk(0.05)
        scene.wifi.cut()
        scene.advance(1)
        scene.wifi.restore()
        return scene

    rehearsal = fail_and_return()
    rehearsal.advance(3)
    failback_s = [at_s for at_s, e in rehearsal.train.timeline if isinstance(e, Switchover)][1]
    scene = fail_and_return()
    scene.advance(failback_s + moment_s - scene.sim.now)
    scene.wifi.cut()
    scene.advance(2)
    scene.hush()
    assert scene.up.whole and scene.down.whole


@pytest.mark.parametrize("moment_s", MOMENTS_S)
@pytest.mark.parametrize("end", ["train", "wayside"])
def test_either_end_is_killed_in_mid_switchover(end, moment_s):
    scene = Scene().joined().talk(0.05)
    scene.wifi.cut()
    scene.advance(moment_s)
    getattr(scene, end).kill()
    scene.advance(0.1)
    getattr(scene, end).start()
    scene.advance(1.5)
    marks = len(scene.up.sent), len(scene.down.sent)
    scene.advance(1)
    scene.hush()
    for stream, mark in zip((scene.up, scene.down), marks, strict=True):
        assert stream.doubled == 0
        assert set(range(mark, mark + 18)) <= set(stream.numbers)


def test_a_flapping_primary_and_a_lossy_backup_lose_nothing():
    scene = Scene().joined().talk(0.1)
    scene.lte.set(loss=0.2)
    for _ in range(20):
        scene.wifi.cut()
        scene.advance(0.4)
        scene.wifi.restore()
        scene.advance(0.2)
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert len(reasons(scene.train)) <= 4


@pytest.mark.parametrize("period_s", [0.1, 0.2, 0.28])
def test_a_primary_that_flaps_faster_than_it_is_watched_loses_nothing(period_s):
    scene = Scene().joined().talk(0.1)
    for _ in range(40):
        scene.wifi.cut()
        scene.advance(period_s)
        scene.wifi.restore()
        scene.advance(period_s)
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert len(reasons(scene.train)) <= 8
