"""A fleet as `overlay init` writes it, for tests that edit its files and start no node."""

import pytest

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
