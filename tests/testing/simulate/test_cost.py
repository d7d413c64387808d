"""The checker's work grows in step with the number of messages. Work is lines run, not time."""

import sys
from pathlib import Path

import pytest

import overlay.testing
from overlay.testing import Simulator

FOLDER = str(Path(overlay.testing.__file__).parent)


def lines_run(play, count):
    sim = Simulator()
    sim.add_wayside()
    train = sim.add_train(paths={"lte": "primary"})
    sim.advance(1)
    lines = 0

    def count_line(frame, event, argument):
        nonlocal lines
        lines += 1
        return count_line

    before = sys.gettrace()
    sys.settrace(lambda frame, *_: count_line if FOLDER in frame.f_code.co_filename else None)
    try:
        play(sim, train, count)
    finally:
        sys.settrace(before)
    return lines


def expiring(sim, train, count):
    sim.link(train, "lte").cut()
    for number in range(count):
        assert train.send("wayside", b"%d" % number, lifetime_ms=50)
        sim.advance(0.002)
    sim.advance(0.6)


def equal_and_unread(sim, train, count):
    for _ in range(count):
        assert train.send("wayside", b"the same", lifetime_ms=30_000)
    sim.advance(0.5)
    assert len(sim.nodes["wayside"].messages) == count


def on_a_changing_link(sim, train, count):
    link = sim.link(train, "lte")
    for number in range(count):
        link.set(delay_ms=100 + number % 2)
        assert train.send("wayside", b"%d" % number, lifetime_ms=20)
        sim.advance(0.03)


@pytest.mark.parametrize("play", [expiring, equal_and_unread, on_a_changing_link])
def test_four_times_the_messages_take_four_times_the_work(play):
    assert lines_run(play, 400) < 4.6 * lines_run(play, 100)
