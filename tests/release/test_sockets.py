"""Programs and commands of every release still talk with today's nodes, and the other way round."""

import json
import sys
import tempfile
from pathlib import Path

import pytest

from tests.release import inside, sockets
from tests.support.releases import since


def rows(folder, name):
    return map(json.loads, (folder / f"sockets/{name}.jsonl").read_text("utf-8").splitlines())


def keys(value, place=""):
    """Counters appear only once they have moved, so they are left out."""
    if isinstance(value, dict) and not place.endswith("counters"):
        return {key for name in value for key in keys(value[name], f"{place}/{name}")} | {place}
    return {place}


@pytest.mark.skipif(sys.platform != "linux", reason="the local socket is Linux's")
@pytest.mark.parametrize("folder", since("0.2.0"))
def test_todays_nodes_answer_the_recorded_calls_and_requests(folder):
    with tempfile.TemporaryDirectory() as scratch, sockets.running(Path(scratch)) as nodes:
        for row in rows(folder, "local"):
            if "call" in row:
                nodes.call(row["node"], bytes.fromhex(row["call"]))
            else:
                then = sockets.meaning(bytes.fromhex(row["answer"]))
                assert sockets.meaning(nodes.answer(row["node"])) == then
        for row in rows(folder, "control"):
            then = list(map(json.loads, row["answer"]))
            now = list(map(json.loads, nodes.ask(row["node"], row["request"]).splitlines()))
            assert now[-1]["end"] and bool(now[-1]["refused"]) == bool(then[-1]["refused"]), now
            assert keys(then[0]) <= keys(now[0]), row["request"]
            if "status" in row["request"]:
                assert keys(then[1]) <= keys(now[1])


@pytest.mark.parametrize("folder", since("0.2.0"))
def test_todays_commands_read_the_recorded_answers(folder):
    for row in rows(folder, "control"):
        command, (*lines, end) = json.loads(row["request"])["command"], row["answer"]
        assert inside.control_answer(command, lines, end).end
