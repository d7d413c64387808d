"""Laying out the line from where trains call."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlay_plan import PlanError, load_gtfs
from overlay_plan.timetable.model import Places
from tests.plan.timetable.feeds import STRAIGHT, WEDNESDAY, degrees, tables, write_zip

SQUARE = {"A": (0, 0), "B": (0, 4), "C": (4, 4.001), "D": (4, 0)}


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("track") / "feed.zip"
    return lambda files, routes="R", date=WEDNESDAY: load_gtfs(write_zip(path, files), routes, date)


def km_of(timetable):
    return {s.name: round(s.km, 1) for s in timetable.stations if not s.branch}


def at(timetable, name, minutes):
    (trip,) = (trip for trip in timetable.trips if trip.name == name)
    return trip.places(21600 + 60 * np.asarray(minutes))


@pytest.mark.parametrize(
    "trips",
    [
        {"local": "D C B A"},
        {"local": "A B C D", "express": "D A", "short": "C B"},
        {"odd": "A B D", "even": "D C A"},
        {"west": "A B", "middle": "C B", "east": "D C"},
        {"express": "A D", "short": "A B", "other": "C D"},
        {"there and back": "A B D C A"},
    ],
)
def test_every_way_of_serving_a_line_gives_one_track(load, trips):
    timetable = load(tables(STRAIGHT, trips))
    assert km_of(timetable) == {"A": 0, "B": 2, "C": 8, "D": 10}
    assert timetable.is_plain


def test_km_0_is_the_northern_end_on_every_date(load):
    files = tables({"A": (0, 0), "B": (0, 3), "C": (0, 7)}, {"short": "A B", "sunday": "A B C"})
    files["trips.txt"] = files["trips.txt"].replace("W,sunday", "S,sunday")
    files["calendar_dates.txt"] = "service_id,date,exception_type\nS,20240107,1\n"
    for date in (WEDNESDAY, "20240107"):
        timetable = load(files, date=date)
        assert km_of(timetable) == {"C": 0, "B": 4, "A": 7}
        assert timetable.notes[0] == "Km 0 is at C; the main line ends at A, km 7.0."
        assert [trip.direction for trip in timetable.trips] == [-1]


@pytest.mark.parametrize(
    ("name", "parent", "north_km"),
    [("{}", "", 0.3), ("{} west", "", 0.05), ("Track 2", "{}P", 0.5)],
)
def test_each_direction_may_have_its_own_platforms(load, name, parent, north_km):
    files = tables({}, {"out": "A1 B1 C1 D1", "back": "D2 C2 B2 A2"})
    files["trips.txt"] = "route_id,service_id,trip_id,direction_id\nR,W,out,1\nR,W,back,1\n"
    files["stops.txt"] = "stop_id,stop_name,stop_lat,stop_lon,parent_station\n" + "".join(
        f"{s}P,{s},,,\n{s}1,{s},{degrees(km, 0)},{parent.format(s)}\n"
        f"{s}2,{name.format(s)},{degrees(km, north_km)},{parent.format(s)}\n"
        for s, (km, _) in STRAIGHT.items()
    )
    timetable = load(files)
    assert km_of(timetable) == {"A": 0, "B": 2, "C": 8, "D": 10}
    assert {trip.name: trip.direction for trip in timetable.trips} == {"out": 1, "back": -1}


def test_each_direction_may_even_have_its_own_parent_stations(load):
    files = tables({}, {"out": "A1 B1 C1 D1", "back": "D2 C2 B2 A2"})
    files["stops.txt"] = "stop_id,stop_name,stop_lat,stop_lon,parent_station\n" + "".join(
        f"{s}{n}P,{s},,,\n{s}{n},{s},{degrees(km, 0.02 * n)},{s}{n}P\n"
        for s, (km, _) in STRAIGHT.items()
        for n in (1, 2)
    )
    timetable = load(files)
    assert (km_of(timetable), timetable.is_plain) == ({"A": 0, "B": 2, "C": 8, "D": 10}, True)


@pytest.mark.parametrize(
    ("shape", "length_km"),
    [
        ([(-5, 0), (0, 0), (4, 3), (8, 0), (20, 0)], 10),
        ([(8, 0), (6, 1.5), (4, 3), (2, 1.5), (0, 0)], 10),
        ([(0, 0), (4, 900), (8, 0)], 8),
        ([(50, 50), (60, 60)], 8),
        ([(0, 0)], 8),
    ],
)
def test_lengths_follow_a_shape_that_fits(load, shape, length_km):
    timetable = load(tables({"A": (0, 0), "B": (8, 0)}, {"out": "A B"}, {"out": shape}))
    assert timetable.length_km == pytest.approx(length_km, abs=0.01)
    assert any("straight" in note for note in timetable.notes) == (length_km == 8)


def test_an_express_follows_a_bend_unless_its_shape_cuts_it_off(load):
    stops = {"A": (0, 0), "B": (4, 3), "C": (8, 0), "D": (12, 0)}
    trips = {"local": "A B C D", "express": "A C D"}
    # A shape that only joins the stops says nothing of the way between them.
    for shapes in ({}, {"express": [stops[stop] for stop in "ACD"]}):
        express = at(load(tables(stops, trips, shapes)), "express", 5)
        assert express.km == pytest.approx(5, abs=0.01)
    timetable = load(tables(stops, trips, {"express": [(0, 0), (4, 0), (12, 0)]}))
    assert [branch.name for branch in timetable.branches] == ["the link A to C"]
    express = at(timetable, "express", 7.5)
    distances_km = timetable.distance_km(express, Places.on_main([0, 5, 14]))
    assert distances_km == pytest.approx([6, 7, 6], abs=0.01)


def test_trains_on_two_branches_are_apart_by_way_of_the_junction(load):
    stops = {"A": (0, 0), "J": (10, 0), "B": (18, 6), "C": (14, -3)}
    timetable = load(tables(stops, {"main": "A J B", "side": "A J C", "back": "C J A"}))
    assert km_of(timetable) == {"A": 0, "J": 10, "C": 15}  # the busier way
    main, side = (at(timetable, name, [5, 15, 20, 21]) for name in ("main", "side"))
    assert main.branch.tolist() == [0, 1, 1, 0]
    assert main.out_km[1:3] == pytest.approx([5, 10], abs=0.01)
    expected_km = pytest.approx([0, 7.5, 15, np.nan], abs=0.01, nan_ok=True)
    assert timetable.distance_km(main, side) == expected_km


@pytest.mark.parametrize("shaped", [False, True])
def test_a_ring_closes(load, shaped):
    shapes = {"with": [SQUARE[stop] for stop in "ABCDA"]} if shaped else {}
    timetable = load(tables(SQUARE, {"with": "A B C D A", "against": "A D C B A"}, shapes))
    assert timetable.ring and not timetable.branches
    assert km_of(timetable) == {"C": 0, "D": 4, "A": 8, "B": 12}
    assert at(timetable, "with", [0, 15, 25, 40]).km == pytest.approx([8, 14, 2, 8], abs=0.01)
    assert timetable.distance_km(Places.on_main(1), Places.on_main(15)) == pytest.approx(
        2, abs=0.01
    )


def test_a_turning_loop_joins_again(load):
    timetable = load(tables(SQUARE | {"T": (-9, 0)}, {"round": "T A B C D A T"}))
    assert km_of(timetable) == {"T": 0, "A": 9, "B": 13, "C": 17, "D": 21}
    places = at(timetable, "round", [35, 45, 55])
    assert timetable.distance_km(places, Places.on_main(0)) == pytest.approx(
        [15, 11, 4.5], abs=0.01
    )


def test_a_route_in_pieces_is_joined_but_unrelated_routes_are_refused(load):
    files = tables(STRAIGHT, {"west": "A B", "east": "C D"})
    timetable = load(files)
    assert km_of(timetable)["D"] == 10
    assert any("No trip links B with C" in note for note in timetable.notes)
    files["trips.txt"] = files["trips.txt"].replace("R,W,east", "Q,W,east")
    with pytest.raises(PlanError, match="'R' and 'Q' share no station"):
        load(files, ["R", "Q"])


@settings(max_examples=60, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=7, max_size=7, unique=True),
    st.lists(st.lists(st.sampled_from("ABCDEFG"), min_size=2, max_size=7), max_size=5),
)
def test_on_any_tangle_trains_reach_their_stops_and_never_jump(load, points, calls):
    stops = dict(zip("ABCDEFG", points, strict=True))
    trips = {f"t{n}": " ".join(each) for n, each in enumerate([["A", "B"], *calls])}
    timetable = load(tables(stops, trips))
    stations = {
        s.name: Places(*map(np.array, (s.km, s.branch, s.out_km))) for s in timetable.stations
    }
    for trip in timetable.trips:
        for n, stop in enumerate(trips[trip.name].split()):
            gap_km = timetable.distance_km(trip.places(21600 + 600 * n), stations[stop])
            assert math.isclose(gap_km, 0, abs_tol=1e-6)
        places = trip.places(np.arange(trip.start_s, trip.end_s, 2))
        assert timetable.distance_km(places[1:], places[:-1]).max() < 0.3
