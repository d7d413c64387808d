"""How to add an extra to this installation."""

import shlex
import sys

# What the extra `plan` installs, and so `lab` too.
PLAN_PACKAGES = ("jinja2", "markupsafe", "matplotlib", "numpy", "rich", "scipy", "tomlkit")


def install_command(extra: str) -> str:
    """Name this interpreter, since the first `pip` on the PATH may be another environment's."""
    return f"{shlex.quote(sys.executable or 'python')} -m pip install 'railoverlay[{extra}]'"


def note_extra(error: ModuleNotFoundError, extra: str) -> None:
    """Make the traceback of a failed import end with the command that mends it."""
    error.add_note(f"This needs the extra '{extra}'. Run: {install_command(extra)}")
