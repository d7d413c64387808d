import pytest

from overlay.testing import TraceError, load_trace


def test_a_comment_of_many_spaces_is_refused(tmp_path):
    """In quadratic time, this would take hours."""
    (file := tmp_path / "ride.txt").write_text("//" + " " * 2_000_000 + "x")
    with pytest.raises(TraceError, match="line 1 has over"):
        load_trace(file)
