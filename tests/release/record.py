"""Makes the fixtures of the release that is installed: `python -m tests.release.record`."""

import hashlib
import json
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import click

from tests.release import readings, record_frames

HERE = Path(__file__).parent
WARNING = "FOR TESTS ONLY. This key is published with railoverlay, and protects nothing.\n"
SUMS = "SHA256SUMS"


def run(folder, line):
    program, *arguments = line.split()
    command = [Path(sys.executable).with_name(program), *arguments]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout


def make_fleets(folder):
    for line in (
        "init fleet --trains 4",
        "renew fleet train-1 --new-key --days 730",
        "revoke fleet train-1 --superseded",
        "revoke fleet train-4",
        "request fleet train-5",
        "init chain --chain 1",
        "hop-key chain --rotate",
        "init gateways --gateways 2",
    ):
        run(folder, f"overlay {line}")
    # Beside what `overlay init` writes stand files as an operator would extend them.
    for file in (HERE / "sources").iterdir():
        place = "plan" if file.stem in ("line", "timetable") else "fleet"
        (folder / place / file.name).write_bytes(file.read_bytes())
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


def checksums(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != SUMS)
    names = sorted(file.relative_to(folder).as_posix() for file in files)
    return [f"{hashlib.sha256((folder / name).read_bytes()).hexdigest()}  {name}" for name in names]


def record(folder):
    for part in ("frames", "plan"):
        (folder / part).mkdir(parents=True)
    make_fleets(folder)
    make_plans(folder)
    calendar_s = int(time.time())
    record_frames.record_spool(folder, calendar_s)
    for name in record_frames.SCENES:
        record_frames.record_scene(folder, name, calendar_s)
    files = {*folder.rglob("*.toml"), *folder.glob("plan/*"), folder / "fleet/policy.json"}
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
    folder = HERE / version("railoverlay")
    if folder.exists():
        raise click.ClickException(
            f"{folder} exists, and a release's fixtures are never made again. "
            "Raise the version in pyproject.toml, and install it."
        )
    record(folder)
    digest = hashlib.sha256((folder / SUMS).read_bytes()).hexdigest()
    click.echo(f'Add to RELEASES in tests/support/releases.py: "{folder.name}": "{digest}"')


if __name__ == "__main__":
    main()
