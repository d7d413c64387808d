from overlay.core.path.slices import UNFINISHED_MAX, SliceAssembler
from overlay.core.wire import frames

RECORD = frames.encode_packet(b"a packet")
HALVES = frames.Slice(0, 2, RECORD[:5]), frames.Slice(1, 2, RECORD[5:])


def test_slices_join_in_either_order_once_and_only_within_their_session():
    slices = SliceAssembler()
    assert slices.add(1, 11, HALVES[1]) is None and slices.add(2, 10, HALVES[0]) is None
    assert slices.add(1, 10, HALVES[0]).packet == b"a packet"
    assert slices.add(1, 10, HALVES[0]) is None


def test_only_the_newest_unfinished_records_are_kept():
    slices = SliceAssembler()
    for number in range(UNFINISHED_MAX + 1):
        slices.add(1, 2 * number, HALVES[0])
    assert slices.add(1, 3, HALVES[1]) is not None and slices.add(1, 1, HALVES[1]) is None
