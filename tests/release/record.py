"""Makes the fixtures of the version in pyproject.toml: `python -m tests.release.record`."""

import hashlib
import json
import math
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path

import click

from overlay.testing import Simulator
from tests.release import inside, readings, record_frames, sockets
from tests.support import releases
from tests.support.patterns import msi
from tests.support.roster import Watch

HERE = Path(__file__).parent
WARNING = "FOR TESTS ONLY. This key is published with railoverlay, and protects nothing.\n"
SUMS = "SHA256SUMS"
PROJECT = HERE.parents[1] / "pyproject.toml"
VERSION = tomllib.loads(PROJECT.read_text("utf-8"))["project"]["version"]


def run(folder, line, *, check=True):
    program, *arguments = line.split()
    command = [Path(sys.executable).with_name(program), *arguments]
    return subprocess.run(command, cwd=folder, check=check, stdout=subprocess.PIPE).stdout


def make_fleets(folder):
    for line in (
        "init fleet --trains 4",
        "renew fleet train-1 --new-key --days 730",
        "revoke fleet train-1 --superseded",
        "revoke fleet train-4",
        "request fleet train-5",
        "add-train fleet train-7",
        "add-wayside fleet zone-2 --ports 47003 47004",
        "init zones --zones 2 --trains 1 --network 10.78.0.0/16,fd78::/48 --behind 10.1.0.0/16",
        "init new-authority --trains 1",
        "add-authority new-authority",
        "init chain --chain 1",
        "hop-key chain --rotate",
        "init gateways --gateways 2",
    ):
        run(folder, f"overlay {line}")
        if line.endswith("--superseded"):  # train-7 keeps this list, and so fetches the next one
            shutil.copy(folder / "fleet/revoked.crl", folder / "fleet/earlier.crl")
    # Beside what `overlay init` writes stand files as an operator would extend them.
    shutil.copytree(HERE / "sources", folder, dirs_exist_ok=True)
    (folder / "fleet/redis.password").write_text("for-tests-only\n", "utf-8")
    for file in (*folder.rglob("*.key"), *folder.rglob("*.hopkey")):
        file.write_bytes(WARNING.encode() + file.read_bytes())


def make_plans(folder):
    plan = folder / "plan"
    run(plan, "overlay-plan example example-line.toml")
    run(plan, "overlay-plan predict line.toml --model curved-2400 --step-m 10 --out scratch")
    run(plan, "overlay-plan policy --out scratch")
    (plan / "scratch/signal-curved-2400.csv").rename(plan / "signal.csv")
    (plan / "scratch/policy.json").rename(folder / "fleet/policy.json")
    tunnel = run(plan, "overlay-plan tunnel --length-m 20 --json --out scratch")
    (plan / "tunnel.json").write_bytes(tunnel)
    for file in (plan / "scratch").iterdir():
        file.unlink()
    (plan / "scratch").rmdir()


def make_calibration(folder):
    (folder / "panel.msi").write_text(msi(step_deg=10), "utf-8", newline="\n")
    rows = (f"{12_400 - m},{-25 - 18 * math.log10(m - 20):.1f}\n" for m in range(30, 400, 2))
    (folder / "survey.csv").write_text("Chainage (m),west (dBm)\n" + "".join(rows), "utf-8")
    with tempfile.TemporaryDirectory() as out:
        run(folder, "overlay-plan calibrate line.toml survey.csv --out .")
        (folder / "calibration.png").unlink()
        run(folder, f"overlay-plan predict calibrated.toml --step-m 10 --out {out}")
        shutil.move(Path(out, "signal-hybrid.csv"), folder / "signal.csv")


def make_acceptance(folder):
    """So short a run is inconclusive, and the command then exits with an error."""
    with tempfile.TemporaryDirectory() as out:
        options = "--requirement requirement.toml --seconds 3 --simulate --seed 1 --cut wifi=1+1"
        run(folder, f"overlay-lab accept ../zones/train-1.toml {options} --out {out}", check=False)
        for name in inside.ACCEPTANCE_FILES:
            shutil.move(Path(out, name), folder / name)


def make_roster(file):
    """One train has switched over and had an outage, and another is expected."""
    sim = Simulator(seed=0)
    wayside, train = sim.add_wayside(), sim.add_train()
    watch = Watch(sim, wayside, file)
    sim.advance(2)
    sim.link("train-1", "wifi").cut()
    sim.advance(2)
    train.pause(3)
    wayside.send("train-1", b"lost", service="authority")
    watch.roster.expect("train-2")
    sim.advance(6)
    assert watch.outages()
    watch.archive.close()


def checksums(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != SUMS)
    names = sorted(file.relative_to(folder).as_posix() for file in files)
    return [f"{hashlib.sha256((folder / name).read_bytes()).hexdigest()}  {name}" for name in names]


def record(folder):
    for part in ("frames", "sockets", "take-over"):
        (folder / part).mkdir(parents=True)
    make_fleets(folder)
    make_plans(folder)
    make_calibration(folder / "survey")
    make_acceptance(folder / "accept")
    make_roster(folder / "zones/wayside.roster")
    with tempfile.TemporaryDirectory() as scratch:
        sockets.record(folder, Path(scratch))
    for name, state in inside.sample_parts().items():
        (folder / f"take-over/{name}.state").write_bytes(state)
    calendar_s = int(time.time())
    record_frames.record_spool(folder, calendar_s)
    record_frames.record_snapshots(folder, calendar_s)
    for name in record_frames.SCENES:
        record_frames.record_scene(folder, name, calendar_s)
    patterns = "*.toml", "plan/*", "policy.json", "signal.csv", "accept/*", "*.roster"
    files = {file for pattern in patterns for file in folder.rglob(pattern)}
    names = sorted(file.relative_to(folder).as_posix() for file in files)
    parts = {
        "version": 1,
        "calendar_s": calendar_s,
        **record_frames.single_messages(folder),
        **{name: readings.read(folder, name) for name in names},
    }
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in parts.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n", "utf-8", newline="\n")
    (folder / SUMS).write_text("\n".join(checksums(folder)) + "\n", "utf-8", newline="\n")


@click.command()
def main():
    folder = HERE / VERSION
    if folder.exists():
        raise click.ClickException(
            f"{folder} exists, and a release's fixtures are never made again. "
            "Raise the version in pyproject.toml. If this one is not released yet, delete that."
        )
    with ExitStack() as undo:
        undo.callback(shutil.rmtree, folder)
        record(folder)
        undo.pop_all()
    digest = hashlib.sha256((folder / SUMS).read_bytes()).hexdigest()
    listing = Path(releases.__file__)
    text = re.sub(rf'    "{re.escape(VERSION)}": "\w{{64}}",\n', "", listing.read_text("utf-8"))
    text = text.replace(",\n}", f',\n    "{VERSION}": "{digest}",\n}}', 1)
    listing.write_text(text, "utf-8", newline="\n")
    click.echo(f"Wrote {folder}, and its checksum to {listing}. Commit both.")


if __name__ == "__main__":
    main()
