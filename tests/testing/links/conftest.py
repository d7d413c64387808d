import pytest

from overlay.testing.trace import load_trace


@pytest.fixture
def load(tmp_path):
    def load(text, *, encoding="utf-8", column=None):
        path = tmp_path / "ride.log"
        path.write_bytes(text.encode(encoding))
        return load_trace(path, column=column)

    return load


@pytest.fixture
def probes(load):
    """What a log says: {second of sending: round trip in ms, or None}."""

    def probes(text, **options):
        return {
            round(sent_s, 2): None if trip_s is None else round(trip_s * 1000, 3)
            for sent_s, trip_s in load(text, **options).probes
        }

    return probes
