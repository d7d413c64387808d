"""The releases whose files and frames are recorded under tests/release."""

from itertools import dropwhile
from pathlib import Path

import pytest

RELEASES_FOLDER = Path(__file__).parents[1] / "release"
# Each release, with the SHA-256 of its SHA256SUMS. `make fixtures` writes the newest line.
RELEASES = {
    "0.1.0": "a6ec02f5844e20e89acda00bf524ffb29113fece26d1f8ee5d34c83c7a4ff8f2",
    "0.2.0": "7a7f2c135cac7a1c76c2b62a11d6ae34df8b50c3c1131c79bbf0be17e3f9bcdf",
}
# The commit of each earlier release, from which the tests of live nodes take its code. A release
# cannot hold its own hash, so whoever next raises the version adds it.
COMMITS = {
    "0.1.0": "cb29b973be5e2efac56039dce03686efc4b1aa10",
}


def since(first):
    """The folders of this release and all later ones, as a test's parameters."""
    names = dropwhile(lambda name: name != first, RELEASES)
    return [pytest.param(RELEASES_FOLDER / name, id=name) for name in names]
