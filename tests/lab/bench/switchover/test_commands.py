import csv
import json
import socket
import subprocess
import sys

import pytest
from click.testing import CliRunner

from overlay.fleet.create import init_fleet
from overlay_lab import cli
from overlay_lab.support.measuring import free_ports

LAB = [sys.executable, "-c", "from overlay_lab.cli import main; main()"]
SMALL = ["--heartbeat-ms", "100", "--trials", "2"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def fleet(tmp_path):
    init_fleet(tmp_path / "fleet", trains=1, ports=free_ports(2))
    return tmp_path / "fleet"


def lab(*arguments):
    return CliRunner().invoke(cli.main, [str(each) for each in arguments], catch_exceptions=False)


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_switchover_replays_a_trace_and_writes_json_csv_and_a_plot(tmp_path):
    steps = [{"duration_ms": 8000, "bandwidth_kbps": 5000, "latency_ms": 0}] * 2
    (tmp_path / "ride.json").write_text(json.dumps(steps))

    result = lab("switchover", *SMALL, "--trace", "ride.json", "--rtt-ms", 20, "--json")

    report = json.loads(result.stdout)
    assert (result.exit_code, report["version"], report["trace"]) == (0, 1, "ride.json")
    assert report["bare_rtt_ms"] >= 20
    assert [row["trials"] for row in report["rows"]] == [2] * 3 + [1] * 8
    rows = read_csv(tmp_path / "results" / "switchover.csv")
    assert [row["trace_start_s"] for row in rows] == ["4.0", "12.0"] * 3 + ["8.0"] * 8
    assert (tmp_path / "results" / "switchover.png").read_bytes().startswith(b"\x89PNG")


def test_switchover_through_a_relay_gives_each_trial_its_target(tmp_path):
    options = ("--transport", "adhoc", "--gap-trials", 0, "--parallel", 1, "--json")
    report = json.loads(lab("switchover", *SMALL, *options).stdout)

    assert report["backup_transport"] == "adhoc"
    targets = {row["case"]: row["target_ms"] for row in report["rows"]}
    assert targets["session-join"] == pytest.approx(3 * report["bare_rtt_ms"] + 20, abs=0.1)
    for row in read_csv(tmp_path / "results" / "switchover.csv"):
        assert (row["timed_out"], row["target_ms"]) == ("0", str(targets[row["case"]] or ""))


def test_two_processes_measure_with_no_shared_clock(fleet):
    command = [*LAB, "switchover-wayside", fleet / "wayside.toml", "--echo-port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as wayside:
        try:
            assert wayside.stdout.readline().startswith("Listening")
            result = lab("switchover-train", fleet / "train-1.toml", *SMALL)
        finally:
            wayside.terminate()

    # Trio starts each run's clock at a random offset of hours, so the two ends disagree by that.
    assert (result.exit_code, wayside.returncode) == (0, 0)
    assert "real link" in result.stdout
    rows = read_csv(fleet.parent / "results" / "switchover.csv")
    assert len(rows) == 3 * 2 + 8
    assert all(row["timed_out"] == "0" and 0 < float(row["ms"]) < 60_000 for row in rows)


def test_overhead_takes_heartbeats_in_any_order_and_form(tmp_path):
    result = lab("overhead", "--heartbeat-ms", "100,25", "--heartbeat-ms", 50, "--seconds", 0.3)

    assert result.exit_code == 0
    rows = read_csv(tmp_path / "results" / "overhead.csv")
    assert [row["heartbeat_ms"] for row in rows] == ["25", "50", "100"]
    assert all(row["total_bit_s"] in result.stdout for row in rows)
    assert (tmp_path / "results" / "overhead.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("switchover --trials 0", "--trials"),
        ("switchover --heartbeat-ms 25,fast", "'fast'"),
        ("switchover --heartbeat-ms 0", "--heartbeat-ms"),
        ("switchover --rtt-ms nan", "not a number"),
        ("switchover --rtt-ms -1", "--rtt-ms"),
        ("switchover --trace missing.csv", "missing.csv"),
        ("switchover --out fleet/wayside.toml/results", "--out"),
        ("overhead --seconds inf", "--seconds"),
        ("switchover-train missing.toml", "missing.toml"),
        ("switchover-train fleet/wayside.toml", "a train's configuration"),
        ("switchover-wayside fleet/train-1.toml", "not a wayside's"),
    ],
)
def test_bad_input_is_named(fleet, arguments, cause):
    result = lab(*arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_an_echo_port_in_use_is_named(fleet):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        port = sock.getsockname()[1]
        result = lab("switchover-wayside", fleet / "wayside.toml", "--echo-port", port)
    assert result.exit_code == 2
    assert f"cannot echo on 127.0.0.1:{port}" in result.stderr
