import pytest

from overlay_common.table.clock import parse_clocks, parse_elapsed_s


@pytest.mark.parametrize(
    ("cell", "time_of_day_s", "elapsed_s"),
    [
        ("14:05:09,25", 50_709.25, 50_709.25),
        ("14.03.2025 14:05:09", 50_709, 50_709),
        ("48:04.5", 2884.5, 2884.5),
        ("2:05:09 pm", 50_709, 7509),
        ("14:05:09+01:00", 47_109, 50_709),
        ("100:00:01", None, 360_001),
        ("at 14:05", 50_700, None),
        ("soon", None, None),
    ],
)
def test_a_cell_as_a_time_of_day_and_as_a_stopwatch(cell, time_of_day_s, elapsed_s):
    assert parse_clocks([cell]) == [time_of_day_s]
    assert parse_elapsed_s(cell) == elapsed_s
