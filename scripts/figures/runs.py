"""Runs one command of `overlay-lab`, and keeps what it printed."""

import json
import os
import platform
import re
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from .builds import COMPILED

type Json = dict[str, Any]

DATA_VARIABLE = "OVERLAY_TEST_DATA"
# The machine counts as idle if other programs use less than this share of one core.
IDLE_CORES = 0.15
IDLE_SAMPLE_S, IDLE_SAMPLES = 0.5, 6
# A run is stopped after so many times its usual duration, plus the patience.
OVERRUN, PATIENCE_S = 3, 120
CLEAN_UP_S = 30
_MAIN = "from overlay_common.scripts import overlay_lab; overlay_lab()"


@dataclass(frozen=True)
class Run:
    """`seconds` is its usual duration. `quick` has the options that make it as short as can be."""

    name: str
    command: str
    seconds: int
    quick: str = ""
    build: str = COMPILED

    def words(self, *, quick: bool) -> list[str]:
        words, others = self.command.split(), self.quick.split() if quick else []
        for option, value in zip(others[::2], others[1::2], strict=True):
            if option in words:
                words[words.index(option) + 1] = value
            else:
                words += [option, value]
        return words


class Kept(msgspec.Struct):
    """The content of a run's file. `result` is the command's own JSON."""

    command: str
    machine: str
    idle: bool
    seconds: float
    result: Json


class RunError(Exception):
    """The command failed, or gave only some of its figures."""


def with_recordings(words: list[str]) -> list[str]:
    """A command names a recording, or `.` for all, as from inside the folder of recordings."""
    if "--trace" not in words:
        return words
    at = words.index("--trace") + 1
    path = Path(os.environ.get(DATA_VARIABLE, ""), "traces", words[at]).absolute()
    if not path.exists():
        raise RunError(f"{path} is missing. Set {DATA_VARIABLE} to the folder that holds traces/.")
    return [*words[:at], str(path), *words[at + 1 :]]


def describe_machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    kernel = ".".join(platform.release().split(".")[:2])
    return (
        f"{model[1] if model else platform.machine()} with {os.process_cpu_count()} cores, "
        f"Linux {kernel} and Python {platform.python_version()}"
    )


def _busy_s() -> float:
    user, nice, system = Path("/proc/stat").read_text().split()[1:4]
    return (int(user) + int(nice) + int(system)) / os.sysconf("SC_CLK_TCK")


def becomes_idle() -> bool:
    for _ in range(IDLE_SAMPLES):
        before_s = _busy_s()
        time.sleep(IDLE_SAMPLE_S)
        if _busy_s() - before_s < IDLE_CORES * IDLE_SAMPLE_S:
            return True
    return False


def load(folder: Path, run: Run) -> Kept | None:
    file = folder / f"{run.name}.json"
    return msgspec.json.decode(file.read_bytes(), type=Kept) if file.exists() else None


def _execute(words: list[str], build: Path, out: Path, limit_s: float) -> int:
    """The output goes to files, since a stray child would hold a pipe open for ever."""
    environment = os.environ | {
        "PYTHONPATH": str(build),
        "PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin",
    }
    command = [sys.executable, "-P", "-c", _MAIN, *words, "--json"]
    with (out / "stdout").open("wb") as stdout, (out / "stderr").open("wb") as stderr:
        process = subprocess.Popen(
            command,
            cwd=out,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            process_group=0,
        )
    try:
        return process.wait(limit_s)
    except subprocess.TimeoutExpired:
        raise RunError(f"it was stopped after {limit_s:g} s.") from None
    finally:
        process.terminate()  # which lets it remove its namespaces and end its children
        try:
            process.wait(CLEAN_UP_S)
        except subprocess.TimeoutExpired:
            process.kill()


def measure(run: Run, folder: Path, builds: Path, *, quick: bool) -> None:
    """A run that prints no result leaves the file of an earlier run as it is."""
    words, out = run.words(quick=quick), folder / run.name
    out.mkdir(parents=True, exist_ok=True)
    idle, began_s = quick or becomes_idle(), time.monotonic()
    limit_s = OVERRUN * run.seconds + PATIENCE_S
    status = _execute(with_recordings(words), builds / run.build, out, limit_s)
    last_words = "\n".join((out / "stderr").read_text(errors="replace").splitlines()[-5:])
    failure = RunError(f"it ended with status {status}. See {out / 'stderr'}:\n{last_words}")
    try:
        result = json.loads((out / "stdout").read_bytes())
    except ValueError:
        raise failure from None
    if result.get("build", run.build) != run.build:
        raise RunError(f"it ran on the {result['build']} build, not on the {run.build} one.")
    seconds = round(time.monotonic() - began_s, 1)
    kept = Kept(" ".join(words), describe_machine(), idle, seconds, result)
    (folder / f"{run.name}.json").write_bytes(msgspec.json.encode(kept))
    if status:
        raise failure
