import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from click.testing import CliRunner
from rich.console import Console

from overlay import PathState
from overlay.polling import VobcState
from overlay_lab.cli import main
from overlay_lab.demo.member import TrainReport, WaysideReport
from overlay_lab.demo.scene import Scene
from overlay_lab.demo.traffic import Received
from overlay_lab.demo.view import render, summary_lines

COMMAND = [sys.executable, "-c", "from overlay_lab.cli import main; main()", "demo"]


def members_of(folder):
    """The live processes whose command line names a file in `folder`."""
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            if os.fsencode(folder) + b"/overlay-demo-" in path.read_bytes():
                found.append(int(path.parent.name))
        except OSError:
            continue
    return found


@pytest.fixture
def starting(tmp_path):
    if not Path("/proc/self/cmdline").exists():
        pytest.skip("processes are found through /proc")
    with subprocess.Popen(
        [*COMMAND, "--seconds", "600"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env={**os.environ, "TMPDIR": str(tmp_path)},
    ) as process:
        try:
            while not members_of(tmp_path):
                assert process.poll() is None
                time.sleep(0.05)
            yield process
        finally:
            process.kill()


@pytest.fixture
def riding(starting, tmp_path):
    assert any("all trains are polled" in line for line in starting.stdout)
    assert len(members_of(tmp_path)) == 7
    return starting


def test_only_the_train_without_a_backup_halts_and_the_second_wayside_is_replaced():
    result = subprocess.run(
        [*COMMAND, "--seconds", "23", "--json"], capture_output=True, check=True
    )
    summary = json.loads(result.stdout)
    assert summary["completed"]
    trains = summary["trains"]
    assert [(train["backup"], train["halts"] > 0, train["rescued_by"]) for train in trains] == [
        ("join-on-failure", False, None),
        ("complete-redundancy", False, None),
        (None, True, None),
        ("join-on-failure", False, "train-1"),
    ]
    assert [train["relayed_bytes"] > 0 for train in trains] == [True, False, False, False]
    assert [train["lte_bytes"] > 0 for train in trains] == [True, True, False, True]
    for train in trains:
        assert train["upload_bytes"] > train["camera_bytes"] / 2 > 0
        assert train["camera_bytes_off_wifi"] == 0
        assert train["reply_ms_median"] < 300  # behind the upload it would be seconds
    assert summary["taken_over"]
    assert trains[0]["zone"] == "zone-2"
    assert "Wi-Fi returns" in [event["text"] for event in summary["events"]]


@pytest.mark.parametrize(
    ("stage", "signum"), [("riding", signal.SIGINT), ("starting", signal.SIGTERM)]
)
def test_a_signal_ends_it_with_a_summary_and_leaves_nothing(request, tmp_path, stage, signum):
    process = request.getfixturevalue(stage)
    process.send_signal(signum)
    output = process.stdout.read()
    assert process.wait() == 128 + signum
    assert "stopped" in output.lower()
    assert "Traceback" not in output
    assert "\x1b" not in output
    assert members_of(tmp_path) == []
    assert list(tmp_path.iterdir()) == []


def test_it_serves_the_dashboard_and_all_ends_when_the_demo_is_killed(starting, tmp_path):
    url = next(line for line in starting.stdout if "dashboard: " in line).split()[-1]
    assert any("all trains are polled" in line for line in starting.stdout)
    with build_opener(ProxyHandler({})).open(f"{url}status") as answer:
        assert set(json.load(answer)["peers"]) >= {f"train-{n}" for n in range(1, 5)}
    starting.kill()
    give_up_s = time.monotonic() + 60
    while members_of(tmp_path) and time.monotonic() < give_up_s:
        time.sleep(0.05)
    assert members_of(tmp_path) == []
    assert list(tmp_path.iterdir()) == []


def test_the_death_of_a_member_is_reported_and_ends_the_others(starting, tmp_path):
    os.kill(members_of(tmp_path)[0], signal.SIGKILL)
    output = starting.stdout.read()
    assert starting.wait() == 1
    assert "ended early" in output
    assert "Traceback" not in output
    assert members_of(tmp_path) == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--seconds", "0"], "--seconds"),
        (["--seconds", "nan"], "--seconds"),
        (["--trace", "no-such-ride.csv"], "no-such-ride.csv"),
    ],
)
def test_bad_input_ends_with_status_2(arguments, cause):
    result = CliRunner().invoke(main, ["demo", *arguments])
    assert result.exit_code == 2
    assert cause in result.stderr


@pytest.mark.parametrize("seconds", [5, 20, 3600])
def test_the_outage_is_long_enough_to_halt_a_train_and_leaves_time_to_resume(seconds):
    fails_s, returns_s = Scene(seconds).outage_s
    assert fails_s > 0.5
    assert returns_s - fails_s > 2
    assert seconds - returns_s > 1.5


def test_the_views_say_in_words_which_train_halted():
    scene = Scene(20, trace_name="[red]ride.csv", started=True, elapsed_s=9.0, wifi_up=False)
    for train in scene.trains:
        train.report = TrainReport(VobcState.RUNNING, train.start_m)
    scene.update(scene.trains[2], TrainReport(VobcState.HALTED, 150.0, halts=1))
    console = Console(width=80, force_terminal=False)
    with console.capture() as capture:
        console.print(render(scene, 80))
    for text in ["[red]ride.csv", "Wi-Fi down", "1>", "3X", "train-3 (no backup) halts"]:
        assert text in capture.get()
    rows = [line.split()[:3] for line in summary_lines(scene)[3:6]]
    assert rows == [
        ["train-1", "join-on-failure", "kept"],
        ["train-2", "complete-redundancy", "kept"],
        ["train-3", "none", "halted"],
    ]


def test_a_rescue_is_shown_and_counts_only_polls_that_had_no_other_way():
    scene = Scene(20, started=True, elapsed_s=9.0, wifi_up=False)
    relay, *_, train = scene.trains
    relay.report = TrainReport(VobcState.RUNNING, relay.start_m)

    def report(polls, active, lte):
        paths = {"wifi": PathState.DOWN, "lte": lte, "adhoc": PathState.UP}
        return TrainReport(VobcState.RUNNING, 900, active_path=active, paths=paths, polls=polls)

    scene.update(train, report(5, "lte", PathState.UP))
    assert scene.summary()["trains"][3]["rescued_by"] is None
    scene.update(train, report(7, "adhoc", PathState.DOWN))
    console = Console(width=80, force_terminal=False)
    with console.capture() as capture:
        console.print(render(scene, 80))
    arc, track = capture.get().splitlines()[3:5]
    assert (track[arc.index(".")], track[arc.rindex(".")]) == ("4", "1")
    assert "polled through its neighbour, train-1" in capture.get()
    assert "rescued by train-1" in summary_lines(scene)[6]
    assert "train-4 got 2 of its polls through train-1" in summary_lines(scene)[-1]


def test_the_live_view_shows_recent_rates_and_fits_a_small_terminal():
    scene = Scene(20, started=True, events=[(0.0, "an event")] * 20)
    for second in range(4):  # the camera and the replies of train-1 stop after 1 s
        scene.elapsed_s, until = second, min(second, 1)
        received = {
            "train-1": Received(8000 * until, 0, 20_000 * second, until, 30),
            "train-2": Received(8000 * second, 0, 0, second, 40),
        }
        scene.update_wayside(WaysideReport(received=received))
    console = Console(width=80, force_terminal=False)
    with console.capture() as capture:
        console.print(render(scene, 80))
    lines = capture.get().splitlines()
    assert len(lines) < 24
    assert [line.split()[:4] for line in lines[13:16]] == [
        ["camera", "kbit/s", "0", "64"],
        ["upload", "kbit/s", "160", "0"],
        ["reply", "ms", "-", "40"],
    ]
    assert "Beside 60,000 bytes of uploads, a reply to a poll took 40 ms" in summary_lines(scene)[8]


def test_the_views_tell_of_the_crossing_and_of_the_take_over():
    scene = Scene(32, started=True, elapsed_s=25.0)
    scene.update_wayside(WaysideReport(zone="zone-2", pid=1))
    for train in scene.trains:
        assert not scene.take_over_is_due
        train.report = TrainReport(VobcState.RUNNING, missed_polls=9)
        scene.update(train, TrainReport(VobcState.RUNNING, missed_polls=9, attached=("zone-2",)))
    assert scene.take_over_is_due
    scene.update_wayside(WaysideReport(zone="zone-2", pid=2))
    console = Console(width=80, force_terminal=False)
    with console.capture() as capture:
        console.print(render(scene, 80))
    for text in [
        "-|-",
        "zone-2 replaced",
        "complete-redundancy",
        "train-3 has crossed into zone-2",
    ]:
        assert text in capture.get()
    assert summary_lines(scene)[-1].endswith("then its wayside was replaced: 0 polls missed.")
    assert max(map(len, summary_lines(scene))) <= 80
