"""Tests of paths, alarms for dead backups, paths out of service, and new settings under traffic."""

from dataclasses import replace

import pytest

from overlay import Alarm, PathState, PathTested, Switchover
from overlay.config.validate import to_settings
from overlay.core.settings import PathSettings, Use
from tests.support.inside import peer_of
from tests.support.scene import WIFI_ONLY, Scene, act, set_enabled, with_backup


def operated(*arguments, **options):
    scene = Scene(*arguments, **options).joined()
    scene.sim.checker.progress = False  # it knows only the paths that a node started with
    return scene


@pytest.mark.parametrize(("path", "round_trip_ms"), [("wifi", 10), ("lte", 50)])
def test_a_test_gives_the_round_trip_and_changes_nothing(path, round_trip_ms):
    scene = operated().talk()
    act(scene.train, "test_path", path)
    scene.advance(0.2)
    [tested] = scene.train.events(PathTested)
    assert tested.round_trip_ms == pytest.approx(round_trip_ms, abs=0.1)
    assert scene.path("lte").state is PathState.IDLE
    assert scene.train.events(Switchover) == []
    assert {message.path for _, _, message in scene.up.arrivals} == {"wifi"}


def test_a_periodic_test_finds_a_dead_cold_backup_once_and_sees_it_return():
    scene = Scene(path_keys={"lte": {"test_interval_s": 10}}).joined()
    scene.advance(20)
    assert scene.train.events(Alarm) == [] and 0 < scene.lte.bytes < 1500
    scene.lte.cut()
    scene.advance(35)
    assert scene.train.events(Alarm) == [Alarm("wayside", "backup-dead", "lte")]
    assert scene.path("lte").alarm == "backup-dead"
    scene.lte.restore()
    scene.advance(11)
    assert scene.path("lte").alarm == ""


@pytest.mark.parametrize(
    ("use", "link", "reason"),
    [
        ("standby", "lte", "backup-dead"),
        ("complete-redundancy", "lte", "redundancy-lost"),
        ("complete-redundancy", "wifi", "redundancy-lost"),
        ("primary", "lte", "redundancy-lost"),
    ],
)
def test_both_ends_raise_an_alarm_for_a_backup_that_stays_down(use, link, reason):
    scene = Scene(with_backup(use)).joined()
    for seconds in (1, 10):
        assert scene.train.events(Alarm) == []
        getattr(scene, link).cut()
        scene.advance(seconds)
        assert scene.path(link, "wayside").alarm == (reason if seconds == 10 else "")
        getattr(scene, link).restore()
        scene.advance(4)
    assert scene.train.events(Alarm) == [Alarm("wayside", reason, link)]
    assert scene.wayside.events(Alarm) == [Alarm("train-1", reason, link)]
    assert scene.path(link).alarm == scene.path(link, "wayside").alarm == ""


@pytest.mark.parametrize("fault", [{"size_max": 120}, {"delay_ms": 1200}])
def test_a_duplicating_path_that_is_up_but_brings_nothing_in_time_raises_an_alarm(fault):
    scene = Scene(with_backup("complete-redundancy"), misses=20).joined().talk(0.2)
    scene.lte.set("up", **fault)
    scene.advance(8)
    assert scene.is_up("lte")
    assert scene.wayside.events(Alarm) == [Alarm("train-1", "redundancy-lost", "lte")]
    scene.lte.set("up", size_max=None, delay_ms=25)
    scene.advance(3)
    assert scene.path("lte", "wayside").alarm == ""


def test_no_alarm_comes_from_plain_loss_or_a_peer_that_is_gone():
    scene = Scene(with_backup("complete-redundancy")).joined().talk(0.1)
    scene.lte.set(loss=0.2)
    scene.advance(30)
    scene.wayside.kill()
    scene.advance(10)
    assert scene.train.events(Alarm) == scene.wayside.events(Alarm) == []


@pytest.mark.parametrize("use", list(Use)[1:])
def test_a_path_goes_out_of_service_and_returns_with_no_loss(use):
    scene = operated(with_backup(use)).talk()
    assert not scene.train.engine.inspect.is_last_enabled("wifi")
    set_enabled(scene.train, "wifi", False)
    assert scene.train.engine.inspect.is_last_enabled("lte")
    scene.advance(1)
    quiet = scene.wifi.bytes
    scene.advance(5)
    assert scene.wifi.bytes == quiet and not scene.path("wifi").in_service
    set_enabled(scene.train, "wifi", True)
    scene.advance(2)
    scene.hush()
    assert scene.up.whole and scene.down.whole and scene.down.gap_s < 0.08
    assert [event.reason for event in scene.wayside.events(Switchover)] == ["requested", "failback"]
    assert scene.train.events(Alarm) == scene.wayside.events(Alarm) == []
    peer = scene.train.statistics().peers["wayside"]
    assert peer.last_switchover.new_path == "wifi" and 2 < peer.last_switchover_s < 4


def test_a_listener_out_of_service_is_silent():
    scene = operated(WIFI_ONLY)
    set_enabled(scene.wayside, "all", False)
    sent = scene.wifi.down.bytes
    scene.advance(2)
    assert scene.wifi.down.bytes == sent and not scene.is_up("wifi")
    set_enabled(scene.wayside, "all", True)
    scene.advance(1)
    assert scene.is_up("wifi")
    with pytest.raises(ValueError, match="this node has: all"):
        set_enabled(scene.wayside, "wifi", False)


@pytest.mark.parametrize("loss", [0, 0.15])
def test_paths_are_changed_removed_and_added_under_traffic(loss):
    scene = operated(misses=6).talk()
    settings = to_settings(scene.train.config)
    wifi, lte = settings.paths
    slow = replace(wifi, heartbeat_ms=400, frame_bytes=256)
    for link in (scene.wifi, scene.lte):
        link.set(loss=loss)
    for paths in (
        (slow, lte),
        (replace(lte, use=Use.PRIMARY),),
        (wifi, replace(lte, use=Use.STANDBY)),
    ):
        act(scene.train, "update_paths", replace(settings, paths=paths))
        assert list(scene.train.statistics().peers["wayside"].paths) == [p.name for p in paths]
        scene.advance(2)
        theirs = peer_of(scene.wayside, "train-1").paths
        for path in peer_of(scene.train, "wayside").paths.values():
            assert path.state is PathState.IDLE or theirs[path.id].join == path.join
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert scene.path("lte", "wayside").use is Use.STANDBY


def test_settings_that_have_not_changed_disturb_nothing_and_refill_no_budget():
    scene = operated(path_keys={"wifi": {"budget_mb": 100}}).talk()
    marks, used = len(scene.train.timeline), scene.path("wifi").metered_bytes
    act(scene.train, "update_paths", to_settings(scene.train.config))
    assert scene.path("wifi").metered_bytes >= used
    scene.advance(1)
    assert len(scene.train.timeline) == marks


def test_what_needs_a_restart_is_refused_whole():
    scene = operated()
    settings = to_settings(scene.train.config)
    many = tuple(PathSettings(f"p{n}", "wayside", Use.STANDBY) for n in range(15))
    for change, cause in (
        ({"in_order": True}, "in_order"),
        ({"paths": (replace(settings.paths[0], routed=True),)}, "ad-hoc"),
        ({"paths": many}, "over 16 names"),
    ):
        with pytest.raises(ValueError, match=cause):
            act(scene.train, "update_paths", replace(settings, **change))
    assert scene.train.engine.settings == settings and scene.is_up("wifi")


def test_the_alarm_for_a_path_that_brings_nothing_outlasts_changes_of_a_third_path():
    paths = {"wifi": "primary", "lte": "complete-redundancy", "cold": "join-on-failure"}
    scene = operated(paths, misses=20).talk(0.2)
    scene.lte.set("up", size_max=120)
    scene.advance(8)
    act(scene.train, "test_path", "cold")
    scene.advance(0.1)
    assert scene.path("lte", "wayside").alarm == "redundancy-lost"
    scene.advance(8)
    assert len(scene.wayside.events(Alarm)) == 1
