"""Today's release still reads the files of every release."""

import hashlib
import json
import re
import shutil
import sqlite3
import time
from base64 import b64decode
from contextlib import closing

import pytest
from click.testing import CliRunner
from cryptography import x509

import overlay
import overlay_plan
from overlay.cli.main import main as overlay_command
from overlay_plan.cli import main as plan_command
from tests.release import inside, readings, record
from tests.release.network import Network
from tests.release.record_frames import WIFI, long_text
from tests.release.replay import Recording, Replay
from tests.support.releases import COMMITS, RELEASES, RELEASES_FOLDER, since


def run(command, *arguments):
    result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture
def on_its_day(expected, monkeypatch):
    """The commands refuse to sign with an authority that has expired."""
    monkeypatch.setattr(time, "time", lambda: expected["calendar_s"] + 60.0)


def test_every_release_has_fixtures():
    assert {folder.name for folder in RELEASES_FOLDER.glob("[0-9]*")} == set(RELEASES)
    if re.fullmatch(r"[\d.]+", record.VERSION):
        assert record.VERSION in RELEASES, "Make them as docs/reference/compatibility.md says."


def test_every_earlier_release_has_its_commit():
    assert set(RELEASES) - {record.VERSION} <= set(COMMITS), "Add it in tests/support/releases.py."


def test_fixtures_are_never_made_again(release):
    sums = (release / record.SUMS).read_bytes()
    advice = "Restore them from git: if today's code cannot read them, mend the code."
    assert hashlib.sha256(sums).hexdigest() == RELEASES[release.name], advice
    assert record.checksums(release) == sums.decode().splitlines(), advice


def test_every_key_says_that_it_is_for_tests_only(release):
    secret = re.compile(rb"BEGIN (PRIVATE|OVERLAY HOP) KEY")
    files = [file.read_bytes() for file in release.rglob("*") if file.is_file()]
    keys = [content for content in files if secret.search(content)]
    assert keys
    assert all(content.startswith(b"FOR TESTS ONLY") for content in keys)


def test_each_file_reads_as_it_did(release, expected):
    then = {name: value for name, value in expected.items() if "/" in name}
    assert {f.relative_to(release).as_posix() for f in release.rglob("*.toml")} < set(then)
    assert not readings.differences(then, {name: readings.read(release, name) for name in then})


def test_a_spool_gives_up_what_was_unread_waiting_and_carried(release, expected):
    fleet, an_hour_on_s = release / "fleet", expected["calendar_s"] + 3600
    network = Network({WIFI: "wayside/wifi"})
    wayside = network.add(fleet, "wayside", an_hour_on_s, seed=1)
    train = network.add(fleet, "train-1", an_hour_on_s, seed=1, spool_file=fleet / "train-1.spool")
    network.play([], 2000)

    assert ["Message", "wayside", "timetable", "", True, "unread"] in train.seen
    assert sorted(seen[1:] for seen in wayside.seen if seen[0] == "Message") == [
        ["train-1", "", "", True, long_text(2000)],
        ["train-1", "logs", "", True, "waiting"],
        ["train-2", "", "", True, "carried"],
    ]
    assert train.counters()["spool_waiting"] == train.counters()["spool_damaged"] == 0


@pytest.mark.usefixtures("on_its_day")
def test_the_authority_goes_on_signing_renewing_and_revoking(release, expected):
    fleet = release / "fleet"

    def identity(name):
        return inside.identity_of(overlay.load_config(fleet / f"{name}.toml"))

    before = identity("train-2")
    run(overlay_command, "sign", fleet, fleet / "train-5.req")
    run(overlay_command, "add-train", fleet, "train-6")
    run(overlay_command, "renew", fleet, "train-2")
    # Only the register still knows the old certificate.
    run(overlay_command, "revoke", fleet, "train-2", "--superseded")

    assert [identity(name)["name"] for name in ("train-5", "train-6")] == ["train-5", "train-6"]
    assert identity("train-2")["serial"] != before["serial"]
    assert len(before["revoked"]) == 2
    assert identity("wayside")["revoked"] == sorted([*before["revoked"], before["serial"]])


@pytest.mark.usefixtures("on_its_day")
def test_the_hop_key_rotates_and_still_admits_a_frame_of_the_epoch_before(release, expected):
    run(overlay_command, "hop-key", release / "chain", "--rotate")
    relay = overlay.load_config(release / "chain/relay-1.toml")
    then = expected["chain/relay-1.toml"]["identity"]["hop_key_epoch"]
    assert inside.identity_of(relay)["hop_key_epoch"] == then + 1
    assert inside.chain_relay(relay, bytes.fromhex(expected["chain"]["sent"]))


@pytest.mark.parametrize("name", ["signal.csv", "tunnel.json"])
def test_a_command_reads_a_saved_result_back(release, name, tmp_path):
    file = release / "plan" / name
    report = run(plan_command, "compare", file, file, "--json", "--out", tmp_path)
    assert json.loads(report)["deviation_db"] == 0


@pytest.mark.parametrize(
    ("name", "mark"),
    [
        ("fleet/train-1.toml", "version = 1"),
        ("gateways/gateway-1.toml", "version = 1"),
        ("fleet/policy.json", '"version": 1'),
        ("plan/line.toml", "version = 1"),
        ("plan/signal.csv", "version 1"),
        ("plan/tunnel.json", '"version": 1'),
    ],
)
def test_a_text_file_has_a_version_and_a_later_one_is_refused(release, name, mark):
    text = (release / name).read_text("utf-8")
    assert mark in text
    (release / name).write_text(text.replace(mark, f"{mark[:-1]}99"), "utf-8")
    with pytest.raises((overlay.ConfigError, overlay_plan.PlanError), match=r"version.* 99"):
        readings.read(release, name)


@pytest.mark.parametrize("folder", since("0.2.0"))
def test_a_line_with_zones_and_a_change_of_authority_go_on(folder, tmp_path, monkeypatch):
    expected = json.loads((folder / "expected.json").read_text("utf-8"))
    monkeypatch.setattr(time, "time", lambda: expected["calendar_s"] + 60.0)
    zones, changing = (
        shutil.copytree(folder / n, tmp_path / n) for n in ("zones", "new-authority")
    )

    # Only the register knows which prefixes are taken.
    run(overlay_command, "add-train", zones, "train-2")
    train = overlay.load_config(zones / "train-2.toml")
    assert inside.identity_of(train)["prefixes"]["own"][0] == "10.78.2.0/24"
    assert {path.peer for path in train.paths} == {"wayside", "zone-2"}

    for name in ("train-1", "wayside"):
        run(overlay_command, "renew", changing, name)
    run(overlay_command, "retire-authority", changing)
    assert inside.identity_of(overlay.load_config(changing / "train-1.toml"))["authorities"] == 1


@pytest.mark.parametrize("folder", since("0.2.0"))
def test_the_folder_holds_what_its_tests_rely_on(folder):
    """A recording that went wrong would otherwise be compared with itself, and pass."""
    then = json.loads((folder / "expected.json").read_text("utf-8"))
    assert then["zones/wayside.roster"]["records"].keys() == {"train-1", "train-2"}
    assert then["zones/wayside.roster"]["outages"]["outages"]
    assert then["zones/zone-2.toml"]["identity"]["prefixes"]["networks"] == ["10.1.0.0/16"]
    assert then["new-authority/train-1.toml"]["identity"]["authorities"] == 2
    assert then["survey/calibrated.toml"]["calibration"]["losses"]
    assert {"message", "event", "cut"} <= {
        e["kind"] for e in then["accept/record.jsonl"]["entries"]
    }
    replay = Replay(Recording(folder / "frames/zones.jsonl"), "wayside", seed=1)
    replay.run()
    said = [fact[2:] for fact in replay.then.facts if fact[1] == "message"]
    assert {"!release", "!revocations"} <= {service for service, *_ in said}
    newest = x509.load_pem_x509_crl((folder / "fleet/revoked.crl").read_bytes())
    assert any(newest.signature in payload for *_, payload in said)


def test_the_binary_files_have_a_version(release):
    for name in ("fleet/train-5.req", "chain/fleet.hopkey"):
        assert b64decode((release / name).read_text("utf-8").split("-----")[2])[0] == 1
    with closing(sqlite3.connect(release / "fleet/train-1.spool")) as spool:
        assert spool.execute("PRAGMA user_version").fetchone() == (1,)
