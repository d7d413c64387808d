import subprocess
import sys

import pytest

# The signal comes as the command imports `module`.
CODE = """
import signal, sys
script, name, module = sys.argv[1:4]
del sys.argv[1:4]
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
def hook(event, arguments):
    if event == "import" and arguments[0] == module:
        signal.raise_signal(getattr(signal, name))
sys.addaudithook(hook)
from overlay_common import scripts
scripts.ALL[script]()
"""


def run(line, name, module):
    script, *words = line.split()
    command = [sys.executable, "-c", CODE, script, name, module, *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize(
    ("line", "name", "module", "status"),
    [
        ("overlay check x", "SIGINT", "trio", 130),
        ("overlay check x", "SIGTERM", "trio", 143),
        ("overlay run x", "SIGINT", "trio", 0),
        ("overlay gateway x", "SIGTERM", "trio", 0),
        ("overlay-lab emulate", "SIGINT", "click", 0),
        ("overlay-plan tunnel", "SIGINT", "numpy", 130),
        ("vobc-app x", "SIGINT", "click", 0),
        ("server-app x", "SIGTERM", "click", 0),
    ],
)
def test_a_signal_during_the_imports_ends_a_command_cleanly(line, name, module, status):
    done = run(line, name, module)
    assert (done.returncode, done.stderr) == (status, "")


def test_an_early_request_to_reload_does_not_kill_a_node():
    done = run("overlay run missing.toml", "SIGHUP", "trio")
    assert done.returncode == 2
    assert done.stderr.startswith("Error: missing.toml")
