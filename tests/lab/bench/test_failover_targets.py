"""The benchmark's targets on the simulated clock, where no scheduler adds to a gap."""

import shutil
from pathlib import Path

import pytest

from overlay import PathChanged, PathState, Switchover, load_config
from overlay.config.validate import to_settings
from overlay.fleet.create import init_fleet
from overlay_lab.bench.failover.contenders import TUNED_HEARTBEAT_MS, TUNED_MISSES
from tests.support.scene import Scene, Stream, with_backup

TUNED = {"wifi": {"heartbeat_ms": TUNED_HEARTBEAT_MS, "misses": TUNED_MISSES}}
BACKUPS = ["standby", "join-on-failure"]


def near_scene(use, path_keys=TUNED, wifi_ms=0.1, lte_ms=0.1):
    return Scene(with_backup(use), wifi_ms=wifi_ms, lte_ms=lte_ms, path_keys=path_keys).joined()


def moves(node):
    return [(event.new_path, event.reason) for event in node.events(Switchover)]


@pytest.mark.parametrize("direction", [1, -1], ids=["up", "down"])
@pytest.mark.parametrize(
    ("use", "path_keys", "gap_ms_max"),
    [
        ("complete-redundancy", None, 13),
        ("standby", None, 45),
        ("standby", TUNED, 45),
        ("join-on-failure", TUNED, 45),
    ],
)
def test_the_gap_holds_wherever_the_cut_falls(use, path_keys, gap_ms_max, direction):
    for phase_ms in range(0, 12, 3):
        scene = near_scene(use, path_keys)
        stream = Stream(scene.sim, *(scene.train, scene.wayside)[::direction])
        scene.advance(0.2 + phase_ms / 1000)
        scene.wifi.cut()
        scene.advance(0.5)
        stream.on = False
        scene.advance(0.1)

        assert stream.whole
        assert stream.gap_s < gap_ms_max / 1000
        assert moves(scene.train) == moves(scene.wayside) == [("lte", "failure")]


@pytest.mark.parametrize("pause_s", [0.04, 0.15, 0.5])
@pytest.mark.parametrize("use", [*BACKUPS, "complete-redundancy"])
def test_a_paused_wayside_is_no_switchover_even_if_the_backup_answers_first(use, pause_s):
    scene = near_scene(use, wifi_ms=3)
    scene.wayside.pause(pause_s)
    scene.advance(3)

    changes = [(event.path, event.state) for event in scene.train.events(PathChanged)]
    assert ("wifi", PathState.DOWN) in changes
    assert moves(scene.train) == moves(scene.wayside) == []
    assert scene.path("wifi").carrying
    assert scene.path("lte").carrying is (use == "complete-redundancy")


@pytest.mark.parametrize("use", BACKUPS)
def test_a_cut_of_an_idle_link_is_reported_promptly_whatever_the_backups_heartbeat(use):
    scene = near_scene(use, {**TUNED, "lte": {"heartbeat_ms": 5000}})
    scene.wifi.cut()
    scene.advance(0.08)
    assert moves(scene.train) == moves(scene.wayside) == [("lte", "failure")]


@pytest.mark.parametrize("use", BACKUPS)
def test_a_cut_during_a_pause_is_a_switchover_once_the_wayside_is_back(use):
    scene = near_scene(use)
    scene.wayside.pause(0.15)
    scene.wifi.cut()
    scene.advance(0.14)
    assert moves(scene.train) == []
    scene.advance(0.2)
    assert moves(scene.train) == [("lte", "failure")]


def test_the_tuned_example_has_the_settings_that_are_measured(tmp_path):
    init_fleet(tmp_path, trains=1)
    example = shutil.copy(Path(__file__).parents[3] / "configs" / "tuned.toml", tmp_path)
    primary, backup = to_settings(load_config(example)).paths
    assert (primary.heartbeat_ms, primary.misses) == (TUNED_HEARTBEAT_MS, TUNED_MISSES)
    assert (backup.heartbeat_ms, backup.misses) == (100, 3)
