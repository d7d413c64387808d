"""Installs the two wheels of `make wheel` side by side, so that a benchmark can run on either."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import click

ROOT = Path(__file__).resolve().parents[2]
COMPILED, PURE = "compiled", "pure"
WHEELS = {COMPILED: f"*-cp3{sys.version_info.minor}-*.whl", PURE: "*-none-any.whl"}


def is_current(wheel: Path, root: Path) -> bool:
    """Whether each module of the wheel is the same as in the tree."""
    with zipfile.ZipFile(wheel) as archive:
        return all(
            (root / name).is_file() and (root / name).read_bytes() == archive.read(name)
            for name in archive.namelist()
            if name.endswith(".py")
        )


def _current_wheel(build: str) -> Path | None:
    wheels = (ROOT / "dist").glob(WHEELS[build])
    return next((wheel for wheel in wheels if is_current(wheel, ROOT)), None)


def install(folder: Path) -> None:
    """Put each build in a folder of its name. Later edits to the tree then change no figure."""
    if not all(map(_current_wheel, WHEELS)):
        click.echo("dist/ has no wheels of this source. Making them takes some minutes.")
        subprocess.run(["make", "wheel", f"VENV={sys.prefix}"], cwd=ROOT, check=False)
    for build in WHEELS:
        if (wheel := _current_wheel(build)) is None:
            raise click.ClickException(f"`make wheel` left no {build} wheel of this source.")
        target = folder / build
        shutil.rmtree(target, ignore_errors=True)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        options = ["--root-user-action", "ignore", "--no-deps", "--no-index"]
        subprocess.run([*pip, *options, "--target", target, wheel], check=True)
