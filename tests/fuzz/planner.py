"""The planner's readers. They refuse with PlanError, or give numbers that can be worked with."""

import json
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from overlay_plan import PlanError, load_line, load_signal
from overlay_plan.geo.track import load_track
from overlay_plan.line.msi import load_msi
from overlay_plan.line.pattern import amplitude_towards
from overlay_plan.survey.readings import save_signal
from tests.fuzz.kinds import check_refusal, folder, one_of, saved
from tests.support.patterns import msi

_DEGREES = [(45.0, 10.0), (45.0, 10.0076), (45.0036, 10.0076)]
_GEOMETRY = {"type": "LineString", "coordinates": [point[::-1] for point in _DEGREES]}
_FEATURE = {"type": "Feature", "properties": {"name": "up"}, "geometry": _GEOMETRY}
_POINTS = "".join(f'<trkpt lon="{lon}" lat="{lat}"></trkpt>' for lat, lon in _DEGREES)
_LINE = """version = 1
chainage_origin = "12+400"
[track]
file = "track"
start = [45.0, 10.0]
[antenna.panel]
pattern = "panel.msi"
[[section]]
length_m = 600
shape = "arch"
width_m = 4.4
height_m = 4.6
wall_height_m = 2.6
radius_m = 300
[[section]]
length_m = 400
shape = "open"
[[access_point]]
name = "AP-1"
position_m = 100
height_m = 3
antenna = "panel"
[[receiver]]
height_m = 3
"""
saved("track", json.dumps(_GEOMETRY).encode())
saved("panel.msi", msi(step_deg=30).encode())
LINE = load_line(saved("line.toml", _LINE.encode()))


def refusing(read: Callable[[bytes], None]) -> Callable[[bytes], None]:
    def target(data: bytes) -> None:
        try:
            read(data)
        except PlanError as error:
            check_refusal(error)

    return target


@refusing
def pattern(data: bytes) -> None:
    gain_dbi, found = load_msi(saved("fuzz.msi", data), 2440, LINE.polarisation)
    angle = np.radians(np.arange(0, 360, 45))
    amplitude = amplitude_towards(found, np.ones(8), np.cos(angle), np.sin(angle), np.zeros(8))
    assert abs(gain_dbi) < 200 and ((amplitude > 0) & (amplitude <= 1)).all()


@refusing
def drawing(data: bytes) -> None:
    given = replace(LINE.track, path=str(saved("fuzz.track", data)))
    track = load_track(given, LINE.length_m, LINE.source)
    assert 0.5 < track.stretch < 2 and np.isfinite(track.curve.points).all()


@refusing
def line(data: bytes) -> None:
    found = load_line(saved("fuzz.toml", data))
    assert 0 < found.length_m < np.inf
    assert all(0 <= site.position_m <= found.length_m for site in found.access_points)


def survey(on_line: bool) -> Callable[[bytes], None]:
    @refusing
    def target(data: bytes) -> None:
        signal = load_signal(saved("fuzz.csv", data), line=LINE if on_line else None)
        assert np.isfinite(signal.position_m).all() and (np.diff(signal.position_m) > 0).all()
        assert signal.rss_dbm.shape == (len(signal.names), signal.position_m.size)
        assert not (signal.rss_dbm == np.inf).any()

    return target


_TABLES = [
    "Chainage (km);AP-1 (dBm);AP-2 (dBm)\n12,45;-60;-\n12,5;-62,5;-80\n12,9;n/a;-70\n",
    "run,position_m,ap,rssi\n1,12450,AP-1,-60\n1,12460,AP-2,-70\n2,12450,AP-1,-65\n",
    "where\trssi\n12+450\t-60\n12+900\t-75\n",
]
_FIXES = [
    "lat,lon,satellites,rssi\n45.000011,10.001234,9,-50\n45.000012,10.002345,9,-55\n0,0,0,-60\n",
    "WigleWifi-1.4,appRelease=1.0\n"
    "MAC,SSID,AuthMode,FirstSeen,Channel,RSSI,CurrentLatitude,CurrentLongitude,AccuracyMeters,Type\n"
    "02:00:00:00:00:01,rail,[ESS],2027-01-10 10:00:00,6,-50,45.000011,10.001234,4,WIFI\n"
    "02:00:00:00:00:01,rail,[ESS],2027-01-10 10:00:05,6,-55,45.000012,10.002345,4,WIFI\n",
]
save_signal(load_signal(saved("seed.csv", _TABLES[0].encode()), line=LINE), folder() / "saved.csv")

TARGET, SEEDS = one_of(
    (pattern, [msi(step_deg=30), msi("GAIN 12,5\nTILT ELECTRICAL\nPOLARIZATION V", step_deg=20)]),
    (
        drawing,
        [
            json.dumps({"type": "FeatureCollection", "features": [_FEATURE]}),
            f'<?xml version="1.0"?><gpx><trk><name>up</name><trkseg>{_POINTS}</trkseg></trk></gpx>',
        ],
    ),
    (line, [_LINE]),
    (survey(on_line=False), [*_TABLES, (folder() / "saved.csv").read_bytes()]),
    (survey(on_line=True), _TABLES + _FIXES),
)
