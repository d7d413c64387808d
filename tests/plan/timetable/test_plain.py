"""Plain timetables, and the options that choose a timetable."""

import click
import pytest
from click.testing import CliRunner

from overlay_plan import PlanError, load_timetable
from overlay_plan.commands.timetable_options import print_stations, timetable_options
from overlay_plan.timetable.plain import SAMPLE
from overlay_plan.timetable.runs import parse_clock
from tests.plan.timetable.feeds import tables, write_zip

ROWS = "up,23:50,23:58,23:59,0:20\ndown,6:35,6:25,6:26,6:00\nfast,7:00,,-,7:20\nshort,,,8:00,8:30\n"
WIDE = "train,Alt 0 km,Über 9.5 km arr,Über 9.5 km dep,Zell 40 km\n" + ROWS
LONG = """train,station,km,arrival,departure
up,Alt,0,,23:50
up,Über,9.5,23:58,23:59
up,Zell,40,24:20,
down,Alt,0,6:35,
down,Über,9.5,6:25,6:26
down,Zell,40,,6:00
fast,Alt,0,,7:00
,Über,9.5,,
,Zell,40,7:20,
short,Über,9.5,,8:00
short,Zell,40,8:30,
"""
PRINTED = """station,km,,up,down,fast,short
Alt,0,,23:50,6:35,7:00,
Über,9.5,arr,23:58,6:26,|,
,,dep,23:59,6:25,|,8:00
Zell,40,,0:20,6:00,7:20,8:30
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "timetable.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_timetable(path)

    return load


@pytest.mark.parametrize(
    "content",
    [
        WIDE,
        LONG,
        "\n".join(",".join(line.split(",")[::-1]) for line in LONG.splitlines()),
        "Train,Alt,Über,,Zell\n,0 km dep.,9.5 km arr.,9.5 km dep.,40 km arr.\n" + ROWS,
        "Train,Alt,Über,,Zell\n,0 km dep.,9.5 km arr.,20 km dep.,40 km arr.\n" + ROWS,
        "Winter\n\nTrain,Alt,Über,,Zell\nkm,0,9.5,,40\n,dep,arr,dep,arr\n" + ROWS,
        "train,Alt (km 0),Über (km 9.5) arr,Über (km 9.5) dep,Zell (km 40)\n" + ROWS,
        WIDE.replace("6:25,6:26", "6:26,6:25").replace("\n", "\r\n").encode("utf-16"),
        WIDE.replace(",", ";").replace(".", ",").encode("cp1252"),
        "\ufeffWinter\n" + LONG.replace(",", ";").replace(".", ","),
        LONG.replace("km", "position (m)").replace("9.5", "9500").replace(",40,", ",40000,"),
        PRINTED,
        "service_id," + LONG.replace("train", "trip_id").replace("\n", "\nWK,").removesuffix("WK,"),
        "train type,"
        + LONG.replace("train", "train no").replace("\n", "\nIC,").removesuffix("IC,"),
        "train,Alt km 0+000,Über km 9+500 arr,Über km 9+500 dep,Zell 40+000 km\n" + ROWS,
        'train,Alt 0 m,"Über 9,500 m arr",Über 9.500 m dep,"Zell 40,000 m"\n' + ROWS,
        WIDE.replace("23:50,23:58,23:59,0:20", "23.50,23.58,23.59,0.20"),
    ],
    ids=range(17),
)
def test_every_form_gives_the_same_trips(load, content):
    timetable = load(content)
    assert [(s.name, s.km) for s in timetable.stations] == [("Alt", 0), ("Über", 9.5), ("Zell", 40)]
    assert [
        (t.name, t.direction, (t.times_s / 60).tolist(), t.knots.km.tolist())
        for t in timetable.trips
    ] == [
        ("down", -1, [360, 385, 386, 395], [40, 9.5, 9.5, 0]),
        ("fast", 1, [420, 440], [0, 40]),
        ("short", 1, [480, 510], [9.5, 40]),
        ("up", 1, [1430, 1438, 1439, 1460], [0, 9.5, 9.5, 40]),
    ]


def test_a_train_may_turn_back_or_run_for_days(load):
    back, far = load("train,km,time\nb,0,6:00\nb,9,6:10\nb,2,6:20\nf,0,22:00\nf,900,59:00\n").trips
    assert back.places([21900, 22200, 22500]).km.tolist() == [4.5, 9, 5.5]
    assert (far.direction, far.end_s) == (1, 59 * 3600)


@pytest.mark.parametrize("header", ["station,km,101,102", "km,station,Train 101,Train 102"])
def test_numbers_above_columns_of_times_are_trains_and_no_km(load, header):
    rows = [["A", "0", "6:00", "7:20"], ["B", "20", "6:20", "7:00"]]
    if header.startswith("km"):
        rows = [[km, station, *times] for station, km, *times in rows]
    timetable = load("\n".join([header, *map(",".join, rows)]))
    assert [(t.name[-3:], t.direction) for t in timetable.trips] == [("101", 1), ("102", -1)]
    assert timetable.length_km == 20


def test_a_station_may_be_called_mile_end(load):
    timetable = load("Train,Bow,Mile End\nkm,0,3\n1,6:00,6:05\n2,6:15,6:10\n")
    assert [(s.name, s.km) for s in timetable.stations] == [("Bow", 0), ("Mile End", 3)]


def test_a_name_that_is_used_again_is_another_trip_or_gets_a_note(load):
    rows = "Local,0,,6:00\nLocal,20,6:20,\nLocal,0,,9:00\nLocal,20,9:20,\n"
    timetable = load("train,km,arrival,departure\n" + rows)
    assert [(t.name, t.end_s - t.start_s) for t in timetable.trips] == [
        ("Local 06:00:00", 1200),
        ("Local 09:00:00", 1200),
    ]
    timetable = load("train,km,time\nLocal,0,6:00\nLocal,20,6:20\nLocal,0,9:00\n")
    assert "turn back" in timetable.notes[-1]


@pytest.mark.parametrize(
    ("before", "arrival_min"), [("6:01,6:01", 361), ("6:00:30,6:01", 362), (",", 361)]
)
def test_a_stay_is_kept_when_the_last_station_was_left_in_the_same_minute(
    load, before, arrival_min
):
    rows = f"1,0,,6:00\n1,1,{before}\n1,2,6:01,6:11\n1,3,6:12,\n"
    (trip,) = load("train,km,arrival,departure\n" + rows).trips
    assert trip.places([60 * arrival_min, 60 * 371]).km.tolist() == [2, 2]
    assert trip.places(21600).km == 0


def test_times_that_fit_both_directions_are_pointed_out(load):
    table = "train,A 0 km,B 650 km\nday,6:00,13:00\nnight,19:00,{}\n"
    assert load(table.format("8:00")).notes[-1].endswith("1, such as 'night'.")
    timetable = load(table.format("8:00 +1"))
    assert (len(timetable.notes), timetable.trips[1].direction) == (1, 1)


def test_a_train_with_one_time_is_left_out_with_a_note(load):
    timetable = load(WIDE + "lone,1:25,,,\n")
    assert len(timetable.trips) == 4
    assert timetable.notes[-1].endswith("1, such as 'lone'.")


@pytest.mark.parametrize(
    ("cell", "minutes"),
    [("6.05", 365), ("12:10 AM", 10), ("6:05:30 p.m.", 1085.5), ("1:10 +1", 1510), ("6h05", 365)],
)
def test_times_as_people_write_them(cell, minutes):
    assert parse_clock(cell) == 60 * minutes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE.replace("6:25", "6:75"), "line 3, column 'Über 9.5 km arr': '6:75' is not a time"),
        (WIDE.replace("23:58,23:59", "23:48,23:49"), "line 2: train 'up' is at km 9.5 at 23:48"),
        (WIDE.replace("Zell 40 km", "Zell"), "'Zell' has times but no position"),
        (WIDE.replace("40 km", "40000 km"), "from 0 to 20,000 km"),
        (LONG.replace("24:20", "13:00"), "line 4: .* count on past 24:00"),
        (LONG.replace("up,Zell,40", "up,Zell,"), "line 4, column 'km': '' gives no value"),
        (LONG.replace("km", "where"), "no column of km among 'train'"),
        ("train,km,time\na,0,6:00\nb,5,7:00\n", "no train has times at two stations"),
        ("", "empty"),
        (WIDE.replace(ROWS, ""), "no column of times"),
        (WIDE.replace("Zell 40 km", "Zell 1 240 km"), "'Zell 1 240 km' can be read in two ways"),
        (WIDE.replace("Zell 40 km", '"Zell 1,240 km"'), "can be read in two ways"),
        ("train,A 0 km,C 40 km,B 20 km\n1,6:00,6:40,6:20\n", "the stations' order"),
    ],
    ids=range(13),
)
def test_slips_are_refused_with_their_place(load, content, message):
    with pytest.raises(PlanError, match=message):
        load(content)


def test_the_sample_is_what_the_docs_say():
    timetable = load_timetable(SAMPLE)
    assert (len(timetable.trips), len(timetable.stations), timetable.length_km) == (96, 7, 80)
    assert len(timetable.notes) == 1


@click.command()
@timetable_options
def show(timetable):
    print_stations(timetable)


def test_the_options_show_km_0_and_the_stations(tmp_path):
    stops = {"A": (0, 0), "J": (10, 0), "B": (18, 6), "C": (14, -3)}
    feed = write_zip(tmp_path / "feed.zip", tables(stops, {"main": "A J B", "side": "A J C"}))
    arguments = ["--gtfs", str(feed), "--route", "1", "--route", "Q", "--date", "2024-01-03"]
    result = CliRunner().invoke(show, arguments)
    assert "Km 0 is at A; the main line ends at B, km 20.0." in result.stderr
    assert "| C | 10.00 | 5.00 km along the branch to C |" in " ".join(result.stdout.split())
    for wrong in ([], [*arguments, "--timetable", str(SAMPLE)]):
        assert CliRunner().invoke(show, wrong).exit_code == 2
