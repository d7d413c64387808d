"""The code blocks of the documentation."""

import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def blocks():
    return lambda page, kind: re.findall(rf"```{kind}\n(.*?)```", (DOCS / page).read_text(), re.S)
