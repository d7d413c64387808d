from itertools import pairwise
from random import Random

import pytest

from overlay.core.congestion.mtu import MtuDiscovery
from overlay.core.units import MS, SECOND
from tests.support.parts import T0

RANDOM = Random(1).randbytes


def losses_until_lowered(mtu, now, size=1100):
    before, count = mtu.frame_bytes, 0
    while mtu.frame_bytes == before and count < 100:
        mtu.on_echo(now, 60, size)
        count += 1
    return count


def lowered():
    mtu = MtuDiscovery(1120)
    assert losses_until_lowered(mtu, T0) == 2
    return mtu


def test_the_size_falls_in_two_steps_as_large_frames_vanish_and_small_ones_pass():
    mtu = lowered()
    assert mtu.frame_bytes == 500
    assert losses_until_lowered(mtu, T0, 500) == 2
    assert mtu.frame_bytes == 256


def test_the_smallest_of_the_lost_frames_decides_the_step():
    for sizes in ([400, 1100], [1100, 400]):
        mtu = MtuDiscovery(1120)
        for size in sizes:
            mtu.on_echo(T0, 60, size)
        assert mtu.frame_bytes == 256


@pytest.mark.parametrize(("arrived", "lost"), [(1100, 1100), (60, 256), (60, 1121), (900, 800)])
def test_a_loss_that_its_size_does_not_explain_lowers_nothing(arrived, lost):
    mtu = MtuDiscovery(1120)
    for _ in range(10):
        mtu.on_echo(T0, arrived, lost)
    assert mtu.frame_bytes == 1120 and mtu.take_probe(T0, RANDOM) is None


def test_a_large_frame_that_arrives_clears_the_suspicion():
    mtu = MtuDiscovery(1120)
    for _ in range(10):
        mtu.on_echo(T0, 60, 1100)
        mtu.on_echo(T0, 1100, 0)
    assert mtu.frame_bytes == 1120


def test_the_full_size_is_probed_at_once_and_then_ever_less_often():
    mtu = lowered()
    times = [ms for ms in range(300) if mtu.take_probe(T0 + ms * MS, RANDOM)]
    assert times == [0, 50, 113, 192, 290]
    times = [s for s in range(1, 120) if mtu.take_probe(T0 + s * SECOND, RANDOM)]
    assert [b - a for a, b in pairwise(times)][-3:] == [10, 10, 10]
    losses_until_lowered(mtu, T0 + 120 * SECOND, 500)
    assert [ms for ms in range(60) if mtu.take_probe(T0 + (120_000 + ms) * MS, RANDOM)] == [0, 50]


def test_only_the_answer_to_a_probe_restores_the_size_however_late_it_is():
    mtu = lowered()
    first = mtu.take_probe(T0, RANDOM)
    mtu.take_probe(T0 + SECOND, RANDOM)
    mtu.on_response(T0 + SECOND, bytes(8))
    assert mtu.frame_bytes == 500
    mtu.on_response(T0 + SECOND, first)
    assert mtu.frame_bytes == 1120 and mtu.take_probe(T0 + 60 * SECOND, RANDOM) is None


@pytest.mark.parametrize(
    ("answer_s", "next_s", "needed"),
    [(1, 2, [2, 4, 8, 16, 32, 32]), (6, 7, [2] * 6), (1, 61, [2] * 6)],
)
def test_each_mistake_doubles_the_evidence_that_is_needed_for_a_minute(answer_s, next_s, needed):
    mtu, counts = MtuDiscovery(1120), []
    for now in range(T0, T0 + 6 * next_s * SECOND, next_s * SECOND):
        counts.append(losses_until_lowered(mtu, now))
        mtu.on_response(now + answer_s * SECOND, mtu.take_probe(now, RANDOM))
    assert counts == needed


@pytest.mark.parametrize(("size", "probed"), [(500, True), (1120, False)])
def test_after_a_take_over_a_lowered_size_stays_and_is_probed(size, probed):
    mtu = MtuDiscovery(1120)
    mtu.restore(T0, size)
    assert mtu.frame_bytes == size and bool(mtu.take_probe(T0, RANDOM)) is probed


def test_a_new_limit_holds_at_once():
    mtu = lowered()
    mtu.set_limit(900)
    assert mtu.frame_bytes == mtu.limit_bytes == 900
