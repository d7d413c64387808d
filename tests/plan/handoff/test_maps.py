"""The handoff map, on signals small enough to work by hand."""

import math

import numpy as np
import pytest

from overlay_plan.errors import PlanError
from overlay_plan.handoff.holes import with_empty_cells_judged
from overlay_plan.handoff.maps import Handoff, map_handoffs
from overlay_plan.propagation.signals import Signal

N = math.nan
OFF = -math.inf


def signal(doubtful=None, **rows):
    """A position every 10 m."""
    rss_dbm = np.array(list(rows.values()), float)
    marks = None if doubtful is None else np.array(doubtful, bool)
    return Signal("test", 10.0 * np.arange(rss_dbm.shape[1]), tuple(rows), rss_dbm, marks)


def survey(**rows):
    return with_empty_cells_judged(signal(**rows), -70)


def spans(stretches):
    return [(part.start_m, part.end_m) for part in stretches]


def test_a_train_keeps_its_access_point_down_to_the_threshold_so_directions_differ():
    found = map_handoffs(signal(a=[-40, -50, -60, -70, -71, -80], b=[-80, -71, -55, -50, -45, -40]))
    assert (found.up.first, found.up.handoffs) == ("a", (Handoff(40, "a", "b"),))
    assert (found.down.first, found.down.handoffs) == ("b", (Handoff(10, "b", "a"),))
    assert found.up.rss_dbm.tolist() == [-40, -50, -60, -70, -45, -40]
    assert found.down.rss_dbm.tolist() == [-40, -50, -55, -50, -45, -40]


def test_under_the_threshold_only_a_stronger_and_detectable_access_point_is_taken():
    found = map_handoffs(signal(a=[-90, -76, -75, -85, -84], b=[-60, -75, -75, -95, -95]))
    assert found.up.handoffs == (Handoff(40, "b", "a"),)


def test_an_access_point_that_is_passed_over_is_never_used():
    found = map_handoffs(
        signal(a=[-40, -60, -75, -90], b=[-75, -40, -60, -75], c=[-90, -65, -50, -40])
    )
    assert (found.unused, found.perhaps_unused) == (("b",), ())


def test_holes_under_each_level():
    found = map_handoffs(signal(a=[-90, -60, -75, -85, OFF, OFF], b=[OFF, OFF, OFF, -88, -84, -70]))
    assert spans(found.holes.under_threshold) == [(0, 5), (15, 45)]
    assert spans(found.holes.under_sensitivity) == [(0, 5), (25, 35)]
    assert found.up.handoffs == (Handoff(40, "a", "b"),)


def test_a_failure_opens_a_hole_only_where_no_other_covers():
    found = map_handoffs(
        signal(a=[-50, -50, -50, -60, -75], b=[-90, -80, -60, -60, -90], c=[OFF] * 3 + [-60, -75])
    )
    assert found.critical == ("a",)
    assert spans(found.failures["a"].under_threshold) == [(0, 15)]
    assert spans(found.failures["a"].under_sensitivity) == [(0, 5)]


def flowchart(columns):
    """The paper's flowchart, with no numpy."""
    held, path = None, []
    for column in columns:
        heard = [row for row, dbm in enumerate(column) if dbm >= -84]
        if held is None or column[held] < -70:
            better = [row for row in heard if held is None or column[row] > column[held]]
            held = max(better, key=column.__getitem__, default=held)
        path.append(-1 if held is None else held)
    return path


@pytest.mark.parametrize("seed", range(10))
def test_random_signals_agree_with_the_flowchart_and_with_removing_each_access_point(seed):
    rss_dbm = np.random.default_rng(seed).choice([OFF, -90, -85, -84, -75, -70, -60], (3, 200))
    found = map_handoffs(signal(**dict(zip("abc", rss_dbm, strict=True))))
    columns = rss_dbm.T.tolist()
    assert found.up.held.tolist() == flowchart(columns)
    assert found.down.held.tolist() == flowchart(columns[::-1])[::-1]
    for row, name in enumerate("abc"):
        holes = found.failures[name]
        for level, parts in ((-70, holes.under_threshold), (-84, holes.under_sensitivity)):
            assert [any(a <= 10 * at <= b for a, b in spans(parts)) for at in range(200)] == [
                max(column[:row] + column[row + 1 :]) < level <= column[row] for column in columns
            ]


def test_unknown_signal_beside_an_antenna_is_no_handoff_no_hole_and_no_coverage():
    found = map_handoffs(signal(a=[-50, N, N, N, -50, -60], b=[-80, -60, -75, -60, -60, -55]))
    assert found.up.handoffs == ()
    assert spans(found.up.unknown) == [(5, 35)]
    assert found.holes.under_threshold == ()
    assert spans(found.holes.unknown) == [(15, 25)]


def test_antennas_at_the_ends_of_the_line_are_held_through_their_unknown_stretches():
    found = map_handoffs(
        signal(
            a=[N, N, -45, -60, -75, -80, -90],
            b=[-65, -60, -50, -40, -55, -60, -65],
            c=[-90, -80, -75, -60, -45, N, N],
        )
    )
    assert (found.up.first, found.up.handoffs) == ("a", (Handoff(40, "a", "c"),))
    assert (found.down.first, found.down.handoffs) == ("c", (Handoff(20, "c", "a"),))


@pytest.mark.parametrize("last_dbm", [N, -110])
def test_a_train_does_not_cling_to_an_access_point_that_is_unknown_for_good(last_dbm):
    found = map_handoffs(
        signal(a=[-40, -50, N, N, N, N, last_dbm], b=[-95, -90, -80, -65, -40, -50, -60])
    )
    assert found.up.handoffs == (Handoff(30, "a", "b", uncertain=True),)
    assert spans(found.up.unknown) == [(15, 25)]


def test_an_access_point_that_comes_back_good_is_kept_past_its_neighbour():
    found = map_handoffs(signal(a=[-40, -50, N, N, N, -60], b=[-90, -80, -65, -40, -65, -80]))
    assert found.up.handoffs == ()


@pytest.mark.parametrize(
    ("third", "uncertain"), [([-50, N, -50, -90], True), ([N] * 3 + [-50], False)]
)
def test_a_handoff_is_uncertain_if_a_nearer_access_point_is_unknown(third, uncertain):
    found = map_handoffs(signal(a=[-40, -75, -90, -90], b=[-90, -60, -50, -60], c=third))
    assert found.up.handoffs == (Handoff(10, "a", "b", uncertain=uncertain),)


def test_a_short_unknown_stretch_only_delays_a_handoff():
    found = map_handoffs(signal(a=[-40, -68, N, -72, -80], b=[-80, -65, -60, -55, -40]))
    assert found.up.handoffs == (Handoff(30, "a", "b", uncertain=True),)


def test_an_unknown_access_point_is_neither_cleared_nor_blamed():
    found = map_handoffs(signal(a=[-50, -60, -90], b=[N, N, N]))
    assert (found.unused, found.perhaps_unused, found.critical) == ((), ("b",), ())
    assert list(found.failures) == ["a", "b"]
    assert spans(found.failures["b"].unknown) == [(15, 20)]
    assert spans(found.failures["a"].unknown) == [(0, 15)]


def test_a_failure_opens_one_hole_across_the_unknown_stretch_at_its_antenna():
    found = map_handoffs(signal(a=[-50, N, -50, -60], b=[-90, -80, -75, -60]))
    assert spans(found.failures["a"].under_threshold) == [(0, 25)]


def test_where_nothing_is_known_or_heard_the_train_holds_nothing():
    found = map_handoffs(signal(a=[N, N, OFF]))
    assert (found.up.first, found.up.handoffs) == (None, ())
    assert spans(found.up.unknown) == spans(found.holes.unknown) == [(0, 15)]


def test_results_say_when_they_rest_on_doubtful_numbers():
    found = map_handoffs(
        signal(
            a=[-40, -60, -75, -90, -90],
            b=[-90, -80, -60, -40, -75],
            doubtful=[[0, 1, 1, 0, 0], [0] * 5],
        )
    )
    assert found.up.handoffs == (Handoff(20, "a", "b", doubtful=True),)
    assert found.down.handoffs == (Handoff(10, "b", "a", doubtful=True),)
    assert spans(found.doubtful) == [(5, 15)]
    assert [hole.doubtful for hole in found.holes.under_threshold] == [False]
    assert [hole.doubtful for hole in found.failures["b"].under_threshold] == [True]


def test_a_failure_that_is_harmless_only_by_doubtful_numbers_is_marked():
    found = map_handoffs(signal(a=[-50] * 3, b=[-60] * 3, doubtful=[[0, 0, 0], [0, 1, 0]]))
    assert (found.failures, found.doubtful) == ({}, ())
    assert spans(found.doubtful_double) == [(5, 15)]


def test_a_surveys_empty_cells_mean_not_heard_where_the_signal_has_faded():
    found = map_handoffs(survey(a=[-50, -80, N, N, N], b=[N, N, N, -80, -50]))
    assert spans(found.holes.under_threshold) == [(5, 35)]
    assert spans(found.holes.under_sensitivity) == [(15, 25)]
    assert found.up.handoffs == (Handoff(30, "a", "b"),)
    assert found.critical == ("a", "b")


def test_a_reading_that_a_survey_missed_stays_unknown():
    found = map_handoffs(survey(a=[-50, N, -55, -60, N, N], b=[-65, -65, -65, -65, N, -75]))
    assert spans(found.up.unknown) == [(5, 15), (35, 45)]
    assert spans(found.holes.unknown) == [(35, 45)]
    assert found.up.handoffs == (Handoff(50, "a", "b", uncertain=True),)


def test_an_empty_first_cell_before_a_good_reading_is_no_hole():
    found = map_handoffs(survey(a=[N, -50, -60]))
    assert (found.holes.under_threshold, spans(found.holes.unknown)) == ((), [(0, 5)])


def test_levels_the_wrong_way_round_and_a_single_position_are_refused():
    with pytest.raises(PlanError, match="at or above the sensitivity"):
        map_handoffs(signal(a=[-50, -50]), -90, -84)
    with pytest.raises(PlanError, match="two positions"):
        map_handoffs(signal(a=[-50]))
