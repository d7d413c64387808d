import math
import sys

import pytest
import trio

import overlay
from overlay.core.units import NEVER, SECOND
from overlay.runtime import clock
from overlay.runtime.clock import BOOTTIME, MONOTONIC, MONOTONIC_RAW, Clock, LinuxClock


class Kernel:
    """Linux's three clocks. Each reading takes `reading_ns`."""

    def __init__(self):
        self.true_ns, self.slew, self.reading_ns = 0, 0.0, 100
        self.clocks = {MONOTONIC: 5 * 10**9, MONOTONIC_RAW: 4 * 10**9, BOOTTIME: 7 * 10**9}

    def run(self, ns):
        self.true_ns += ns
        self.clocks[MONOTONIC_RAW] += ns
        for slewed in (MONOTONIC, BOOTTIME):
            self.clocks[slewed] += round(ns * (1 + self.slew))

    def suspend(self, ns):
        self.true_ns += ns
        self.clocks[BOOTTIME] += ns

    def read_ns(self, which):
        self.run(self.reading_ns)
        return self.clocks[which]


@pytest.mark.parametrize("slew", [-1 / 12, 0, 1 / 12])
def test_the_clock_counts_true_time_through_slews_and_suspends(slew):
    kernel = Kernel()
    now = LinuxClock(kernel.read_ns).now
    origin_us = now() - kernel.true_ns // 1000
    kernel.slew = slew
    for step in (kernel.run, kernel.suspend) * 3:
        for ns in (12 * 10**9, 10**9, 2 * 10**6):
            step(ns)
            assert now() - origin_us == pytest.approx(kernel.true_ns // 1000, abs=2)


def test_interrupted_readings_never_set_the_clock_back():
    kernel = Kernel()
    now = LinuxClock(kernel.read_ns).now
    origin_us = now() - kernel.true_ns // 1000
    kernel.reading_ns = 10**7
    assert now() - origin_us == pytest.approx(kernel.true_ns // 1000, abs=2)


async def test_two_processes_read_the_same_time():
    program = "import trio, overlay.runtime.clock as c\nasync def m(): print(c.Clock().now())"
    now = Clock().now
    before_us = now()
    run = await trio.run_process(
        [sys.executable, "-c", f"{program}\ntrio.run(m)"], capture_stdout=True
    )
    assert before_us < int(run.stdout) < now()


async def test_a_mock_clock_drives_the_time_and_the_timers(autojump_clock):
    mine = Clock()
    await trio.sleep_until(mine.trio_deadline(mine.now() + 3600 * SECOND))
    assert mine.now() == pytest.approx(3600 * SECOND, abs=1)
    assert mine.trio_deadline(NEVER) == math.inf


async def test_a_long_sleep_is_cut_short_so_that_a_suspend_is_noticed():
    mine = Clock()
    assert mine.trio_deadline(mine.now() + 3600 * SECOND) <= trio.current_time() + 1


@pytest.fixture
def suspend(monkeypatch):
    """Moves BOOTTIME alone, which is all that a process sees of a suspend."""
    if sys.platform != "linux":
        pytest.skip("these are Linux's clocks")
    read_ns, suspends_s = clock.time.clock_gettime_ns, []
    monkeypatch.setattr(
        clock.time,
        "clock_gettime_ns",
        lambda which: read_ns(which) + (which == BOOTTIME) * sum(suspends_s) * 10**9,
    )
    return suspends_s.append


@pytest.mark.parametrize("where", ["sender", "socket", "inbox"])
async def test_a_message_ages_while_the_host_is_suspended(fleet, suspend, where):
    async with (
        overlay.open_node(fleet / "wayside.toml") as wayside,
        overlay.open_node(fleet / "train-1.toml") as train,
    ):
        with trio.fail_after(60):
            await train.wait_for_peer("wayside")
            await wayside.wait_for_peer("train-1")
            for _ in range(100 if where == "sender" else 1):  # most of a burst has yet to leave
                train.send_nowait("wayside", b"stale", lifetime_ms=1000)
            train.send_nowait("wayside", b"lasting", lifetime_ms=60_000)
            if where == "inbox":
                await trio.sleep(0.1)
            suspend(10)
            message = await wayside.receive()
    assert message.payload == b"lasting"
    assert message.age >= 10
