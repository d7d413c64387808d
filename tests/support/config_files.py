"""A fleet as `overlay init` writes it, for tests that edit its files and start no node."""

import pytest

from overlay.config import ConfigError, load_config
from overlay.fleet.create import init_fleet


@pytest.fixture
def fleet(tmp_path):
    folder = tmp_path / "my fleet"
    init_fleet(folder, trains=2)
    return folder


@pytest.fixture
def edit(fleet):
    """Replace the first `old` in one of the fleet's files, and return the file."""

    def edit(old, new, name="train-1.toml"):
        path = fleet / name
        text = path.read_text(encoding="utf-8")
        assert old in text
        path.write_text(text.replace(old, new, 1), encoding="utf-8")
        return path

    return edit


def error_of(path):
    """Why a file is refused. Every such message begins with the file's name."""
    with pytest.raises(ConfigError) as caught:
        load_config(path)
    message = str(caught.value)
    assert message.startswith(f"{path}: ")
    assert message.isprintable()
    return message
