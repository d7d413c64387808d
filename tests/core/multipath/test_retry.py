from itertools import pairwise

import pytest

from overlay.core.multipath.retry import Retries
from overlay.core.path.state import Trigger
from overlay.core.timers import DISCOVER, RETRY
from overlay.core.units import MS, NEVER, SECOND
from tests.support.parts import T0, Parts


def retried(seconds, *, heartbeat_ms=100, down=True):
    """The times of the Discovers and of the new source ports."""
    parts = Parts()
    path, retries = parts.path(heartbeat_ms=heartbeat_ms), Retries(parts.env, parts.timers)
    path.change(T0, Trigger.WANTED)
    if down:
        path.change(T0, Trigger.SILENCE)
    path.validator.use(("wifi", "the address that last answered"))
    retries.start(T0, path)
    tries, reopens = [], []
    while (now := parts.due(path, RETRY)) < T0 + seconds * SECOND:
        assert not retries.try_due(now - 1) and retries.try_due(now)
        assert parts.due(path, DISCOVER) == now and path.validator.address == ("wifi", None)
        tries.append(now - T0)
        reopens += [now - T0] * len(parts.env.output.take().reopens)
    retries.stop(path)
    assert parts.due(path, RETRY) == NEVER and not retries.paths
    return tries, reopens


@pytest.mark.parametrize(("heartbeat_ms", "first_ms"), [(20, 20), (1000, 100)])
def test_tries_begin_at_once_and_back_off_by_half_to_half_a_second(heartbeat_ms, first_ms):
    tries, _ = retried(5, heartbeat_ms=heartbeat_ms)
    assert tries[0] == 0
    for number, (before, after) in enumerate(pairwise(tries)):
        assert 0.75 <= (after - before) / min(first_ms * 1.5**number, 500) / MS <= 1


def test_only_a_path_that_is_down_gets_a_new_port_every_three_seconds():
    gaps = [b - a for a, b in pairwise([0, *retried(11)[1]])]
    assert len(gaps) == 3 and all(3 * SECOND <= gap <= 3.5 * SECOND for gap in gaps)
    assert retried(11, down=False)[1] == []
