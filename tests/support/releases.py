"""The releases whose files and frames are recorded under tests/release."""

from pathlib import Path

RELEASES_FOLDER = Path(__file__).parents[1] / "release"
# Each release, with the SHA-256 of its SHA256SUMS. Lines are added here, and never changed.
RELEASES = {
    "0.1.0": "a6ec02f5844e20e89acda00bf524ffb29113fece26d1f8ee5d34c83c7a4ff8f2",
}
# The commit of each release, from which the tests of live nodes take its code.
COMMITS = {
    "0.1.0": "cb29b973be5e2efac56039dce03686efc4b1aa10",
}
