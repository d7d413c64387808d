import pytest

from overlay import MessageExpired, PathChanged, PathState, Switchover
from tests.support.scene import WIFI_ONLY, Scene, with_backup

BACKUPS = ["join-on-failure", "standby", "complete-redundancy"]
AWAY_AND_BACK = [("wifi", "lte", "failure"), ("lte", "wifi", "failback")]


def moves(node):
    return [(e.old_path, e.new_path, e.reason) for e in node.events(Switchover)]


@pytest.mark.parametrize("direction", ["both", "up", "down"])
@pytest.mark.parametrize("use", BACKUPS)
def test_nothing_is_lost_or_doubled_in_switchover_and_failback(use, direction):
    scene = Scene(with_backup(use)).joined().talk()
    scene.wifi.cut(direction)
    scene.advance(2)
    scene.wifi.restore()
    scene.advance(3)
    scene.hush()

    assert scene.up.whole and scene.down.whole
    assert moves(scene.train) == moves(scene.wayside) == AWAY_AND_BACK
    assert scene.train.events(MessageExpired) == scene.wayside.events(MessageExpired) == []


@pytest.mark.parametrize("heartbeat_ms", [25, 100, 1000])
def test_the_gap_is_one_detection_time_and_one_round_trip(heartbeat_ms):
    scene = Scene(heartbeat_ms=heartbeat_ms, lifetime_ms=5000).joined().talk()
    scene.wifi.cut()
    scene.advance(4)

    detection_s = 3 * heartbeat_ms / 1000
    assert detection_s < scene.down.gap_s <= detection_s + 0.050 + 0.015
    assert scene.up.gap_s <= detection_s + 0.075 + 0.015


def test_complete_redundancy_shows_only_the_difference_in_delay():
    scene = Scene(with_backup("complete-redundancy")).joined().talk()
    scene.wifi.cut()
    scene.advance(2)
    assert max(scene.up.gap_s, scene.down.gap_s) == pytest.approx(0.020 + 0.010, abs=0.001)


def test_a_standby_takes_resends_before_the_primary_is_declared_down():
    scene = Scene(with_backup("standby")).joined().talk()
    assert not scene.path("lte").carrying
    assert scene.path("lte").bytes_sent < 200 * 10
    scene.wifi.cut()
    scene.advance(1)
    assert max(scene.up.gap_s, scene.down.gap_s) < 0.07


def test_a_cold_backup_carries_no_byte_through_key_renewals():
    scene = Scene().joined().talk(interval_s=0.5)
    scene.advance(1300)
    scene.hush()
    assert scene.train.statistics().counters["handshakes"] >= 3
    assert scene.lte.bytes == 0
    assert scene.up.whole and scene.down.whole
    assert scene.up.gap_s < 0.501


def test_the_backup_is_cold_again_after_failback_even_if_a_goodbye_is_lost():
    scene = Scene().joined()
    scene.train.join_path("lte")
    scene.advance(1)
    scene.lte.cut("up")
    scene.train.leave_path("lte")
    scene.lte.restore()
    scene.advance(1)
    used = scene.lte.bytes
    scene.advance(10)
    assert scene.lte.bytes == used
    assert scene.path("lte", "wayside").state is PathState.IDLE


def test_losing_the_front_radio_needs_no_backup():
    scene = Scene({"wifi": "primary", "rear": "primary", "lte": "join-on-failure"}).joined().talk()
    scene.wifi.cut()
    scene.advance(2)
    scene.hush()
    assert scene.up.whole and scene.down.whole and scene.down.gap_s < 0.011
    assert scene.lte.bytes == 0
    assert scene.train.statistics().peers["wayside"].active_path == "rear"


def test_backups_are_joined_together_so_a_stalled_one_decides_nothing():
    paths = {"wifi": "primary", "lte": "join-on-failure", "lte-2": "join-on-failure"}
    scene = Scene(paths).joined().talk()
    scene.lte.stall(13)
    scene.wifi.cut()
    scene.advance(15)
    scene.hush()
    assert scene.up.whole and scene.down.whole and scene.down.gap_s < 0.33


def test_join_path_forces_a_switchover_until_leave_path():
    scene = Scene().joined().talk()
    scene.train.join_path("lte")
    scene.advance(5)
    assert scene.path("lte").carrying and scene.path("lte", "wayside").carrying
    scene.train.leave_path("lte")
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert moves(scene.wayside) == [("wifi", "lte", "requested"), ("lte", "wifi", "failback")]
    with pytest.raises(ValueError, match="wifi, lte"):
        scene.train.join_path("5g")


@pytest.mark.parametrize("period_s", [0.35, 0.5, 0.9])
def test_a_flapping_primary_loses_nothing_and_causes_few_switchovers(period_s):
    scene = Scene().joined().talk(interval_s=0.05)
    for _ in range(30):
        scene.wifi.cut()
        scene.advance(period_s)
        scene.wifi.restore()
        scene.advance(period_s)
    scene.advance(10)
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert len(moves(scene.train)) <= 4
    assert scene.path("lte").state is PathState.IDLE


def test_the_primary_gets_one_detection_time_at_start():
    scene = Scene()
    scene.wifi.cut()
    scene.advance(0.299)
    assert scene.lte.bytes == 0
    scene.advance(0.103)
    assert scene.path("lte").state is PathState.UP


def test_two_links_that_fail_both_rejoin():
    scene = Scene(with_backup("standby")).joined()
    for link in (scene.wifi, scene.lte):
        link.cut()
    scene.advance(5)
    for link in (scene.lte, scene.wifi):
        link.restore()
    scene.advance(1)
    assert scene.is_up("wifi") and scene.is_up("lte")


def test_the_only_path_is_used_while_it_counts_as_down():
    scene = Scene(WIFI_ONLY).joined()
    scene.wifi.cut("down")
    scene.advance(0.6)
    assert scene.path("wifi").state is PathState.DOWN
    scene.train.send("wayside", b"still here")
    scene.advance(0.01)
    assert scene.wayside.payloads == [b"still here"]


@pytest.mark.parametrize("direction", ["both", "up", "down"])
@pytest.mark.parametrize("phase_s", [0.0, 0.03, 0.07])
def test_an_idle_path_is_found_dead_in_either_direction(direction, phase_s):
    scene = Scene().joined()
    scene.advance(phase_s)
    cut_s = scene.sim.now
    scene.wifi.cut(direction)
    scene.advance(1)
    for node in (scene.train, scene.wayside):
        down = [t for t, e in node.timeline if isinstance(e, PathChanged) and e.state == "down"]
        assert down[0] - cut_s <= 0.305 + (0 if direction == "both" else 0.11)
