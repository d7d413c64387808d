import json
import logging
from types import SimpleNamespace

import pytest

import overlay
from overlay.core import events
from overlay.core.units import SECOND
from overlay.observe import recorder
from overlay.observe.control.commands import Commands
from overlay.observe.control.messages import Request
from overlay.observe.log import log_event, timestamp
from overlay.testing import Simulator

SWITCHOVER = overlay.Switchover("train-1", "wifi", "lte", "failure")


async def written_out(kept, now):
    sim, sent = Simulator(), bytearray()
    wayside = sim.add_wayside()
    sim.advance(0)

    async def send(lines):
        sent.extend(lines)

    driver = SimpleNamespace(engine=wayside.engine, now=lambda: now)
    await Commands(driver, kept, None).answer(Request(1, "events"), send)
    head, *entries = map(json.loads, sent.splitlines())
    return head, entries


async def test_a_flood_of_expired_messages_is_tallied_with_no_payload():
    kept = recorder.Recorder()
    kept.record(0, SWITCHOVER)
    for number in range(2000):
        kept.record(number * 1000, overlay.MessageExpired("train-1", b"secret", "lifetime"))
    _, entries = await written_out(kept, 2 * SECOND)
    tally = {"peer": "train-1", "reason": "lifetime", "count": 1000}
    assert entries[0][1:] == [
        "switchover",
        {"peer": "train-1", "old_path": "wifi", "new_path": "lte", "reason": "failure"},
    ]
    assert entries[1:] == [[0, "messages_expired", tally], [SECOND, "messages_expired", tally]]


def test_no_other_event_can_hold_a_payload():
    kinds = [kind for kind in vars(events).values() if hasattr(kind, "__dataclass_fields__")]
    holders = [kind for kind in kinds if "bytes" in str(kind.__annotations__)]
    assert holders == [overlay.MessageExpired]


async def test_the_recorder_keeps_its_bounds_and_counts_only_what_goes_early(monkeypatch):
    monkeypatch.setattr(recorder, "EVENTS_MAX", 600)
    monkeypatch.setattr(recorder, "TALLIES_MAX", 10)
    kept = recorder.Recorder()
    for number in range(700):
        kept.record(number, SWITCHOVER)
        kept.record(number, overlay.MessageExpired(f"train-{number}", b"", "lifetime"))
    head, entries = await written_out(kept, SECOND)
    assert [at for at, name, _ in entries if name == "switchover"] == list(range(100, 700))
    assert (len(entries), head["dropped"]) == (610, 100 + 690)
    later = (recorder.WINDOW_S + 1) * SECOND
    kept.record(later, SWITCHOVER)
    head, entries = await written_out(kept, later)
    assert (len(entries), head["dropped"]) == (1, 790)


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
