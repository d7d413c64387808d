import pytest

from overlay.core.peer.runs import RUN_US_MAX, Run, end_of_stream
from overlay.core.wire import frames

PIECE = frames.encode_piece(9, 0, 1000, 0, 0, 1, b"payload")


def frame(counter, *, kind=frames.DATA, session=1, path=0):
    return frames.HEADER.pack(kind, session, path, counter).ljust(frames.SEALED_BYTES, b"\0")


def plain(sent, *, echo=5, flags=1, lost=2, records=PIECE):
    return frames.TIMING.pack(sent, echo, 0, flags, lost) + records


@pytest.mark.parametrize(
    "other",
    [
        (frame(3), "elsewhere"),
        (frame(3, session=2), "here"),
        (frame(3, path=1), "here"),
        (frame(3, kind=frames.HELLO), "here"),
    ],
)
def test_a_stream_ends_at_another_source_session_path_or_kind(other):
    batch = [other, *[(frame(counter << 24), "here") for counter in range(3)], other]
    assert [end_of_stream(batch, start) for start in range(5)] == [1, 4, 4, 4, 5]


def test_only_whole_data_frames_begin_a_stream():
    for first in (frame(0, kind=frames.HELLO), frame(0)[:-1]):
        assert end_of_stream([(first, "here")] * 3, 0) == 1


def test_a_run_takes_only_the_next_frame_and_only_if_it_says_nothing_new():
    run = Run(frame(10), plain(1000))
    assert run.add(frame(11), plain(1002))
    news = [{"echo": 6}, {"flags": 3}, {"lost": 3}, {"records": PIECE * 2}, {"records": b""}]
    for each in [plain(1002), plain(1001 + RUN_US_MAX), *(plain(1003, **new) for new in news)]:
        assert not run.add(frame(12), each)
    assert not run.add(frame(13), plain(1003))
    assert run.add(frame(12), plain(1000 + RUN_US_MAX))
    assert [piece.body for piece in run.pieces] == [b"payload"] * 2
    assert (run.size, run.stamp) == (2 * frames.SEALED_BYTES, 1000 + RUN_US_MAX)
