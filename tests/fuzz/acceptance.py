"""The acceptance test's messages and files. Each is refused cleanly, or can be judged and shown."""

from xml.etree import ElementTree

import msgspec

from overlay_lab.accept import record, wire
from overlay_lab.accept.judge import summarize
from overlay_lab.accept.junit import junit_xml
from overlay_lab.accept.record import RecordError
from overlay_lab.accept.requirement import RequirementError, load_requirement
from overlay_lab.accept.results import as_json, load_summary
from overlay_lab.accept.terminal import summary_text
from tests.fuzz.kinds import check_refusal, folder, one_of, saved
from tests.support.accept_records import losing, write_record

RECORD = write_record(
    folder() / "accept",
    3,
    up=losing({1}),
    entries=[
        record.Event(0.1, "train", "Switchover", "wayside", "cell", "wifi"),
        record.CutChanged(0.05, "wifi", "up", True),
        record.Stall(0.1, "wayside", 30),
        record.Note(0.2, "The clock was set.", spoils=True),
        record.Traffic(0.3, {"wifi": 900}, {"wifi": 800}),
    ],
    cuts=(record.Cut("wifi", 0.05),),
)


def message(data: bytes) -> None:
    match wire.decode(data):
        case None:
            pass
        case wire.Probe() as probe:
            assert data.startswith(wire.encode_probe(probe, 0))
        case control:
            assert wire.decode(wire.encode(control)) == control


def result(name: str):
    def target(data: bytes) -> None:
        try:
            summary = load_summary(saved(name, data))
        except RecordError as error:
            check_refusal(error)
            return
        assert summary_text(summary)
        ElementTree.fromstring(junit_xml(summary))
        again = load_summary(saved("again.json", msgspec.json.encode(as_json(summary))))
        assert again.verdict is summary.verdict

    return target


def requirement(data: bytes) -> None:
    try:
        found = load_requirement(saved("requirement.toml", data))
    except RequirementError as error:
        check_refusal(error)
        return
    assert found.gap_ms_max or found.delays
    assert summarize(RECORD, found).verdict != "pass", "a run that was spoilt has passed"


_PLAN = wire.Plan(7, 100, 100_000, 200, 2000, "ma", wire.BULK_SERVICE, 1.5)
_SEEN = [wire.Arrival(1, 2, 3, "wifi"), wire.Happening(4, {"name": "PeerLeft"}), wire.Stalled(5, 6)]
_GREETING = wire.Greeting(RECORD.header.train, 2000)
_REQUIREMENT = """version = 1
name = "metro"
assumptions = ["none"]
period_ms = 100
message_bytes = 200
gap_ms_max = 1800
[[delay]]
within_ms = 150
share = 0.98
"""

TARGET, SEEDS = one_of(
    (
        message,
        [
            wire.encode_probe(wire.Probe(7, 1, 2, 3), 40),
            wire.encode(wire.Poll(_PLAN, 1, 2, 3, 4)),
            wire.encode(wire.Report(7, 2, 1, 5, 0, _SEEN, False, 0, 0, 0, _GREETING)),
            wire.encode(wire.Stop(7)),
        ],
    ),
    (result("record.jsonl"), [RECORD.path.read_bytes()]),
    (result("result.json"), [msgspec.json.encode(as_json(summarize(RECORD)))]),
    (requirement, [_REQUIREMENT]),
)
