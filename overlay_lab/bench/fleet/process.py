"""Starts, kills and listens to the wayside's process, on a core of its own."""

import os
from pathlib import Path

import click
import msgspec

from overlay_lab.bench.fleet import wayside
from overlay_lab.bench.fleet.wayside import Report
from overlay_lab.support.process import Program, python

_RIVAL = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: pass"


def _start(core: int, *arguments: str, log: Path | None = None) -> Program:
    process = Program(python(*arguments), log=log)
    os.sched_setaffinity(process.pid, {core})
    return process


class WaysideProcess:
    """`rivals` are busy processes on the same core, which make a slower wayside of it."""

    def __init__(self, config: Path, core: int, rivals: int) -> None:
        self._config, self._core = config, core
        self._log = config.with_suffix(".log")
        self._rivals = [_start(core, "-c", _RIVAL) for _ in range(rivals)]
        self._process = self._launch()

    def restart(self) -> None:
        self._process.close()
        self._process = self._launch()

    def close(self) -> None:
        for process in (self._process, *self._rivals):
            process.close()

    def reports(self) -> list[Report]:
        """Those that have come since the last call. Never waits."""
        try:
            lines = self._process.read_lines_nowait()
        except EOFError:
            raise click.ClickException(self._process.death_message("the wayside")) from None
        return [msgspec.json.decode(line, type=Report) for line in lines]

    def _launch(self) -> Program:
        self._log.unlink(missing_ok=True)  # an error must not quote an earlier process
        return _start(self._core, "-m", wayside.__name__, str(self._config), log=self._log)
