import json
import logging
import os
import subprocess
import sys
import threading

import pytest

import overlay
from overlay.fleet.create import init_fleet
from overlay.observe import handlers
from overlay.observe.log import log_warning
from tests.support.chain_line import free_ports
from tests.support.waiting import until

FLOOD = """
import logging, sys, warnings, overlay
overlay.log_to_stderr(as_json=True)
overlay.observe.stderr.EXIT_WAIT_S = float(sys.argv[1])
for n in range(3000):
    logging.info("line n=%d pad=%s", n, "x" * 2000)
if sys.argv[1] == "0.1":
    warnings.warn("this goes to stderr")
    raise KeyError("and so does a traceback")
print("done", flush=True)
"""
OWN_HANDLER = """
import logging, sys, overlay.blocking
from overlay.observe import handlers, log
handlers.EXIT_WAIT_S = handlers.CLOSE_WAIT_S = 0.1
logging.basicConfig()
with overlay.blocking.open_node(sys.argv[1]):
    for n in range(200):
        log.log_warning("train-1", "noise", pad="x" * 2000)
"""


@pytest.fixture
def config(tmp_path):
    port = free_ports(2)
    init_fleet(tmp_path / "fleet", trains=1, ports=(port, port + 1))
    return tmp_path / "fleet" / "wayside.toml"


def test_a_reader_that_comes_back_gets_lines_in_order_and_the_count_of_the_rest():
    command = [sys.executable, "-c", FLOOD, "60"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"done\n"
        *lines, last = map(json.loads, process.stderr)
    assert [line["n"] for line in lines] == list(range(len(lines)))
    assert (last["event"], last["count"]) == ("log_lines_dropped", 3000 - len(lines))


@pytest.mark.parametrize(("code", "status"), [(FLOOD, 1), (OWN_HANDLER, 0)], ids=["ours", "own"])
def test_a_process_exits_though_nobody_reads_its_stderr(config, code, status):
    reader, writer = os.pipe()
    try:
        command = [sys.executable, "-c", code, "0.1" if code is FLOOD else config]
        assert subprocess.run(command, stderr=writer, timeout=60).returncode == status
    finally:
        os.close(reader)
        os.close(writer)


async def test_a_handler_that_blocks_holds_up_no_node(config, monkeypatch, caplog):
    monkeypatch.setattr(handlers, "RECORDS_MAX", 10)
    seen, back = [], threading.Event()

    class Stuck(logging.Handler):
        def emit(self, record):
            assert threading.current_thread() is not threading.main_thread()
            seen.append(record.getMessage())
            back.wait(60)

    logger = logging.getLogger("overlay")
    monkeypatch.setattr(logger, "handlers", [Stuck(logging.WARNING), caplog.handler])
    monkeypatch.setattr(logger, "propagate", False)
    async with overlay.open_node(config) as node:
        log_warning("wayside", "noise", n=0)
        await until(lambda: seen)
        for n in range(1, 50):
            log_warning("wayside", "noise", n=n)
        assert caplog.messages[-1].endswith("n=49")
        assert node.statistics().counters["log_lines_dropped"] == 39
        back.set()
        await until(lambda: len(seen) == 12)
    assert [int(line.split("=")[-1]) for line in seen] == [*range(11), 39]
    assert seen[-1] == "event=log_lines_dropped count=39"
