"""Small invented GTFS feeds, laid out in km east and north of a point on the equator."""

import zipfile

from overlay_plan.timetable.model import clock

KM_PER_DEGREE_EAST, KM_PER_DEGREE_NORTH = 111.3195, 110.5743
WEEK = "monday,tuesday,wednesday,thursday,friday,saturday,sunday"
WEDNESDAY = "20240103"
STRAIGHT = {"A": (0, 0), "B": (2, 0), "C": (8, 0), "D": (10, 0)}


def degrees(east_km, north_km):
    return f"{north_km / KM_PER_DEGREE_NORTH:.7f},{10 + east_km / KM_PER_DEGREE_EAST:.7f}"


def tables(stops, trips, shapes=None):
    """A trip is its stops, as "A B C", ten minutes apart from 06:00; its shape has its id."""
    shapes = shapes or {}
    return {
        "routes.txt": "route_id,route_short_name,route_long_name\nR,1,Red line\nQ,2,Other\n",
        "calendar.txt": f"service_id,{WEEK},start_date,end_date\n"
        "W,1,1,1,1,1,0,0,20240101,20241231\n",
        "stops.txt": "stop_id,stop_name,stop_lat,stop_lon\n"
        + "".join(f"{name},{name},{degrees(*at)}\n" for name, at in stops.items()),
        "trips.txt": "route_id,service_id,trip_id,shape_id\n"
        + "".join(f"R,W,{name},{name}\n" for name in trips),
        "stop_times.txt": "trip_id,arrival_time,departure_time,stop_id,stop_sequence\n"
        + "".join(
            f"{name},{clock(21600 + 600 * n)},{clock(21600 + 600 * n)},{stop},{5 * n}\n"
            for name, calls in trips.items()
            for n, stop in enumerate(calls.split())
        ),
        "shapes.txt": "shape_id,shape_pt_lat,shape_pt_lon,shape_pt_sequence,shape_dist_traveled\n"
        + "".join(
            f"{name},{degrees(*at)},{n},{n * 1234}\n"
            for name, points in shapes.items()
            for n, at in enumerate(points)
        ),
    }


def write_zip(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path
