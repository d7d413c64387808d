import json
import logging

import pytest

import overlay
from overlay.observe.log import log_event, timestamp


@pytest.fixture
def logged(monkeypatch, capsys):
    def run(write):
        root, quic = logging.getLogger(), logging.getLogger("quic")
        levels = root.level, quic.level
        with monkeypatch.context() as patch:
            patch.setattr(root, "handlers", [])
            overlay.log_to_stderr(as_json=True)
            write()
        root.setLevel(levels[0])
        quic.setLevel(levels[1])
        (line,) = capsys.readouterr().err.splitlines()
        fields = json.loads(line)
        assert (fields.pop("version"), fields.pop("time")[-1]) == (1, "Z")
        return fields

    return run


def test_an_event_is_one_line_of_json(logged):
    alarm = overlay.Alarm('a"\nb', "backup-dead")
    assert logged(lambda: log_event("4711", alarm)) == {
        "level": "error",
        "logger": "overlay",
        "event": "alarm",
        "node": "4711",
        "peer": 'a"\nb',
        "reason": "backup-dead",
        "path": None,
    }


@pytest.mark.parametrize(
    ("message", "fields"),
    [
        ("running polls=3 speed=-1.5", {"event": "running", "polls": 3, "speed": -1.5}),
        ("connected train=4711 x=007", {"event": "connected", "train": "4711", "x": "007"}),
        ("sent service=112", {"event": "sent", "service": "112"}),
        ("up level=debug event=x", {"event": "up"}),
        ("two\nlines", {"event": "log", "message": "two\nlines"}),
    ],
)
def test_an_application_s_line_is_json_too(logged, message, fields):
    line = logged(lambda: logging.getLogger("app").info(message))
    assert line == {"level": "info", "logger": "app", **fields}


def test_a_traceback_stays_on_its_line(logged):
    line = logged(lambda: logging.getLogger("app").error("failed", exc_info=KeyError("k")))
    assert "KeyError" in line["exception"]


def test_times_are_utc_and_of_one_length():
    assert timestamp(0) == "1970-01-01T00:00:00.000000Z"
