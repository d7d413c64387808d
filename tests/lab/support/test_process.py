import multiprocessing
import os
import signal
import sys
from contextlib import closing
from multiprocessing.connection import Connection

import pytest

from overlay_lab.support.process import LAST_LINES, Program, python, run_all, start_worker
from tests.support.waiting import until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def program(code, **options):
    return closing(Program(python("-u", "-c", code), **options))


async def test_lines_come_whole_and_then_the_end_of_the_output():
    with program("print('a\\nb', end=''); print(input())") as child:
        assert await child.read_line() == b"a"
        child.write_line(b"c")
        assert await child.read_line() == b"bc"
        with pytest.raises(EOFError):
            await child.read_line()


async def test_lines_can_be_read_without_waiting():
    with program("print(input()); input()") as child:
        assert child.read_lines_nowait() == []
        child.write_line(b"ready")
        lines = []
        await until(lambda: lines.extend(child.read_lines_nowait()) or lines)
        assert lines == [b"ready"]


def test_a_program_is_out_of_the_reach_of_ctrl_c_and_is_killed_on_closing():
    with program("import signal; signal.pause()") as child:
        assert os.getpgid(child.pid) == child.pid
    assert child.returncode == -signal.SIGKILL


@pytest.mark.parametrize(
    ("code", "grace_s", "status"),
    [("import sys; sys.stdin.read()", 60, 0), ("import signal; signal.pause()", 0.01, -9)],
)
def test_a_program_with_a_grace_period_is_killed_only_if_it_outstays_it(code, grace_s, status):
    child = Program(python("-c", code))
    child.close(grace_s)
    assert child.returncode == status


def test_a_death_is_told_with_the_end_of_the_log(tmp_path):
    code = "print(*range(100), sep='\\n'); raise SystemExit('no port')"
    with program(code, log=tmp_path / "log", log_stdout=True) as child:
        child.wait()
    headline, *lines = child.death_message("gateway-1").splitlines()
    assert headline == "gateway-1 died. Its log ends:"
    assert (len(lines), lines[-2:]) == (LAST_LINES, ["99", "no port"])


async def test_a_module_in_the_current_folder_is_not_imported(tmp_path):
    (tmp_path / "stray.py").touch()
    code = "from importlib.util import find_spec; print(find_spec('stray'))"
    with program(code, cwd=tmp_path) as child:
        assert await child.read_line() == b"None"


# A worker must be able to import its function, which rules out those of a test module.
WORKER = """
import os, signal
def work(pipe):
    pipe.send(os.getpid())
    pipe.send(pipe.recv())
    signal.pause()
"""


@pytest.mark.parametrize("preload", [False, True])
def test_a_worker_ignores_ctrl_c_and_ends_with_its_block(tmp_path, monkeypatch, preload):
    (tmp_path / "echo_worker.py").write_text(WORKER)
    monkeypatch.syspath_prepend(tmp_path)
    with start_worker(__import__("echo_worker").work, preload=preload) as pipe:
        pid = pipe.recv()
        os.kill(pid, signal.SIGINT)
        pipe.send("still here")
        assert pipe.recv() == "still here"
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_the_end_of_a_worker_ends_its_pipe():
    with start_worker(Connection.close) as pipe, pytest.raises(EOFError):
        pipe.recv()


def test_shared_jobs_give_their_results_in_order_and_pass_an_error_on():
    results = run_all(int, [*"314159", "two"], 2)
    assert [next(results) for _ in range(6)] == [3, 1, 4, 1, 5, 9]
    with pytest.raises(ValueError, match="two"):
        next(results)
    assert not multiprocessing.active_children()


def test_a_worker_that_is_killed_ends_the_shared_jobs():
    with pytest.raises(ChildProcessError):
        list(run_all(signal.raise_signal, [signal.SIGTERM], 2))


def test_shared_jobs_can_be_left_after_a_signal_has_ended_every_worker():
    results = run_all(int, "1", 2)
    next(results)
    for worker in multiprocessing.active_children():
        worker.terminate()
    results.close()
    assert not multiprocessing.active_children()
