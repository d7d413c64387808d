import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from overlay.core.delivery.receiver import Receiver
from overlay.core.revocation.supplier import Supplier
from overlay.core.spool.parcel import Verdict
from overlay.core.spool.spool import Spool
from overlay.polling.borders import Borders
from overlay_lab.cli import main
from overlay_lab.studies.simulate import parcels, revocations
from overlay_lab.studies.simulate.run import run_seed


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", "--parallel", "1", *arguments])


@pytest.mark.timeout(600)  # it takes a minute of CPU time, and may share its core
def test_random_fleets_keep_every_promise():
    report = json.loads(simulate("--runs", "25", "--seconds", "60", "--json").stdout)
    assert report["failures"] == []
    assert min(report["counts"][name] for name in ("switchovers", "halts", "faults", "polls")) > 0
    assert min(report["counts"][name] for name in ("releases", "take_overs", "spool_carried")) > 0
    assert min(report["counts"][name] for name in ("outcomes_read", "outcomes_dropped", "replies"))


def test_a_seed_prints_the_same_bytes_in_any_process():
    def output(hash_seed, parallel):
        command = [sys.executable, "-c", "from overlay_lab.cli import main; main()", "simulate"]
        command += ["--seed", "7", "--runs", "3", "--seconds", "20", "--json"]
        environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
        return subprocess.check_output([*command, "--parallel", parallel], env=environment)

    assert output("1", "1") == output("2", "2")


def test_a_failure_prints_the_command_that_replays_it(monkeypatch):
    accept = Receiver.accept

    def lose_every_tenth(receiver, now, piece, *rest):
        if piece.number % 10 != 9:
            accept(receiver, now, piece, *rest)

    # Nearly any seed shows this fault, so the test outlasts changes to what a seed stands for.
    monkeypatch.setattr(Receiver, "accept", lose_every_tenth)
    result = simulate("--runs", "3", "--seconds", "30", "--json")
    assert result.exit_code == 1
    failure = json.loads(result.stdout)["failures"][0]
    assert failure["property"] != "crash"
    again = simulate(*failure["replay"].split()[2:])
    assert f"fails `{failure['property']}` at {failure['at_s']} s" in again.stdout
    assert f"Replay it: {failure['replay']}" in again.stdout


def forget_the_parcel(self, label, sealed, born_ms, giver, path):
    return Verdict.HELD


def read_again(self, services, claim=Spool._claim):
    claim(self, services)
    self._claims.append(self._claims[-1])


@pytest.mark.parametrize(
    ("seed", "owner", "name", "bug", "expected"),
    [
        (0, Spool, "accept", forget_the_parcel, "stored"),
        (0, Spool, "_claim", read_again, "stored"),
        (4, Supplier, "take_request", lambda self, channel, request: None, "revoked"),
        (2, Borders, "receive", lambda self, now_s, wayside, greeting: None, "crosses"),
    ],
)
def test_the_checks_at_the_end_of_a_run_find_a_bug(monkeypatch, seed, owner, name, bug, expected):
    monkeypatch.setattr(parcels, "DELIVERY_S_MAX", 5)
    monkeypatch.setattr(revocations, "SPREAD_S_MAX", 5)
    monkeypatch.setattr(revocations, "SHARE_OF_RUNS", 1)
    assert run_seed(seed, 15).failure is None
    monkeypatch.setattr(owner, name, bug)
    assert run_seed(seed, 15).failure.property == expected


def test_a_recording_is_one_more_fault(tmp_path):
    ride = tmp_path / "ride.csv"
    ride.write_text("time_s,rtt_ms\n" + "".join(f"{n},{40 + 30 * (n % 7)}\n" for n in range(60)))
    plain, replayed = (
        json.loads(simulate("--seconds", "30", "--json", *more).stdout)
        for more in ([], ["--trace", str(ride)])
    )
    assert plain["results"][0]["digest"] != replayed["results"][0]["digest"]
    assert simulate("--trace", str(tmp_path / "none.csv")).exit_code == 2
