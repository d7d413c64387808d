import shutil
import tempfile
from functools import partial
from pathlib import Path

import pytest
import trio
from click.testing import CliRunner

from overlay.cli.main import main
from overlay.fleet.create import init_fleet
from overlay.observe.control import location
from tests.support.chain_line import free_ports


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    """A /run and a /tmp of the test's own. Those of pytest are too long for a socket."""
    root = Path(tempfile.mkdtemp(dir="/tmp"))
    for name in ("RUN", "TMP"):
        (root / name).mkdir(mode=0o755)
        monkeypatch.setattr(location, name, root / name)
    for variable in (location.FOLDER_VARIABLE, "RUNTIME_DIRECTORY"):
        monkeypatch.delenv(variable, raising=False)
    yield root
    shutil.rmtree(root)


@pytest.fixture
def fleet(tmp_path):
    """Its timings are so long that a loaded machine takes no path down and lets nothing expire."""
    folder, port = tmp_path / ("a long name " * 12).strip(), free_ports(2)
    init_fleet(folder, trains=2, ports=(port, port + 1))
    for file in folder.glob("*.toml"):
        text = file.read_text().replace("lifetime_ms = 1000", "lifetime_ms = 60000")
        file.write_text(text.replace("misses = 3", "misses = 100"))
    return folder


@pytest.fixture
def command():
    """Runs `overlay ...` in a thread, while the test's nodes go on."""

    async def run(*arguments, status=0):
        invoke = partial(CliRunner().invoke, main, list(map(str, arguments)))
        result = await trio.to_thread.run_sync(partial(invoke, catch_exceptions=False))
        assert result.exit_code == status, result.output
        return result.output

    return run
