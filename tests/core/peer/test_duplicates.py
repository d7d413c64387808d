from overlay.core.peer.duplicates import DuplicateDetector
from overlay.core.units import SECOND
from tests.support.parts import T0


def test_only_a_displaced_process_that_returns_raises_an_alarm_and_once_a_minute():
    detector = DuplicateDetector()
    sessions = [(0, b"a"), (1, b"a"), (2, b"b"), (3, b"b"), (4, b"a"), (63, b"b"), (64, b"a")]
    alarms = [s for s, process in sessions if detector.on_session(T0 + s * SECOND, process)]
    assert alarms == [4, 64]
    assert not detector.on_session(T0 + 200 * SECOND, b"c")
    assert detector.returned_us == T0 + 64 * SECOND
