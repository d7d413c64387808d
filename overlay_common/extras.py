"""How to add an extra to this installation."""

import shlex
import sys


def install_command(extra: str) -> str:
    """Name this interpreter, since the first `pip` on the PATH may be another environment's."""
    return f"{shlex.quote(sys.executable or 'python')} -m pip install 'railoverlay[{extra}]'"
