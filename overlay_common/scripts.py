"""The entry points of the commands. They deal with signals first, and only then import the rest.

Importing takes some tenths of a second, so this module must import next to nothing itself.
"""

import os
import signal
import sys
from collections.abc import Callable
from importlib import import_module

# A shell reports a command that a signal ended as this number plus the signal's.
SIGNAL_STATUS_BASE = 128

_runs_until_stopped = False


def status_after(number: int) -> int:
    """The exit status of this command when that signal stops it."""
    return 0 if _runs_until_stopped else SIGNAL_STATUS_BASE + number


def exit_at_once(number: int, frame: object) -> None:
    """A signal handler for while there is nothing to undo.

    It raises nothing, because an import may swallow an exception or turn it into another.
    """
    os._exit(status_after(number))


class Script:
    """Runs the `main` of `module`.

    `nodes` are the subcommands that run a node, or True if the command itself does. `servers` are
    the others that run until they are stopped.
    """

    def __init__(
        self,
        name: str,
        module: str,
        *,
        nodes: tuple[str, ...] | bool = (),
        servers: tuple[str, ...] = (),
    ) -> None:
        self.name, self._module, self._nodes, self._servers = name, module, nodes, servers

    def load(self) -> Callable[..., object]:
        main: Callable[..., object] = import_module(self._module).main
        return main

    def __call__(self) -> None:
        global _runs_until_stopped
        word = "".join(sys.argv[1:2])
        is_node = self._nodes if isinstance(self._nodes, bool) else word in self._nodes
        _runs_until_stopped = is_node or word in self._servers
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, exit_at_once)
        if is_node and hasattr(signal, "SIGHUP"):
            # It asks for a reload, and the node has yet to read its file.
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
        try:
            self.load()(prog_name=self.name)
        finally:
            if is_node:  # only the log's bounded flush is left, and the status must stand
                for number in (signal.SIGINT, signal.SIGTERM):
                    signal.signal(number, signal.SIG_IGN)


overlay = Script("overlay", "overlay.cli.main", nodes=("run", "gateway"))
overlay_lab = Script("overlay-lab", "overlay_lab.cli", servers=("emulate",))
overlay_plan = Script("overlay-plan", "overlay_plan.cli")
vobc_app = Script("vobc-app", "vobc_app.main", nodes=True)
server_app = Script("server-app", "server_app.main", nodes=True)

ALL = {each.name: each for each in (overlay, overlay_lab, overlay_plan, vobc_app, server_app)}
