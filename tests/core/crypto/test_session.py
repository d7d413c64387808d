import pytest

from overlay.core.crypto.noise import Keys
from overlay.core.crypto.replay import LATE, REPLAYED, WINDOW_FRAMES
from overlay.core.crypto.session import Session
from overlay.core.units import SECOND
from overlay.core.wire import frames
from overlay.core.wire.structs import Introduction
from tests.support.parts import T0


@pytest.fixture
def session():
    return Session(Keys(b"s" * 32, b"r" * 32, b""), 1, Introduction(b"", b"", 2), 1, T0)


def test_each_path_has_its_own_counters_and_all_frames_wear_the_keys(session):
    sealed = [session.seal(frames.DATA, path_id, b"") for path_id in (0, 0, 1)]
    assert [frames.HEADER.unpack_from(frame)[1:] for frame in sealed] == [
        (2, 0, 0),
        (2, 0, 1),
        (2, 1, 0),
    ]
    assert [session.admit(path_id, 3) for path_id in (0, 1, 1)] == [3, 3, REPLAYED]
    session.admit_next(0, 4)
    assert session.frame_count == 3 + 2 + 4 and session.expires_us == T0 + 1200 * SECOND


def test_a_missing_frame_is_admitted_once_even_behind_a_run_or_a_take_over(session):
    session.admit(0, 2)
    session.admit_next(0, WINDOW_FRAMES - 2)
    session = Session.restored(session.save())
    counters = [0, 1, 1, 2, WINDOW_FRAMES, WINDOW_FRAMES + 1]
    assert [session.admit(0, n) for n in counters] == [REPLAYED, LATE, *[REPLAYED] * 3, 0]
    assert LATE < 0
