import json

import pytest

from overlay.testing.trace import TraceError, load_trace
from overlay_lab.emulator.trace_report import summarise

# Duration (s), mean (Mbit/s), longest outage (s), time at zero (%), outages of 3 s or more.
RECORDINGS = {
    "mahimahi-ATT-LTE-driving-2016.down": (120, 4.56, 1.1, 0.9, 0),
    "mahimahi-ATT-LTE-driving-2016.up": (120, 1.91, 4.1, 10.7, 1),
    "mahimahi-ATT-LTE-driving.up": (1012, 0.83, 78.3, 11.1, 3),
    "mahimahi-Verizon-EVDO-driving.down": (1062, 0.52, 11.6, 8.5, 7),
    "norway-metro-kalbakken-jernbanetorget-2010-09-21.json": (1134, 0.68, 87.0, 11.9, 3),
    "norway-tram-jernbanetorget-ljabru-2010-12-16.json": (1273, 0.75, 0, 0, 0),
    "norway-train-oslo-vestby-2011-02-11.json": (2201, 0.89, 183.7, 13.7, 4),
    "norway-train-oslo-vestby-2011-02-14.json": (2709, 1.29, 58.9, 2.9, 2),
    "belgium-train_0001.json": (506, 23.09, 3.0, 2.8, 3),
    "belgium-train_0002.json": (503, 23.67, 13.0, 4.8, 3),
    "belgium-tram_0002.json": (658, 14.06, 3.0, 6.4, 3),
    "nyu-7Train1.csv": (4910, 6.81, 0, 0, 0),
    "nyu-7Train2.csv": (3116, 9.07, 0, 0, 0),
    "nyu-Long_Island_Rail_Road.csv": (1447, 4.29, 12, 4.0, 5),
}


@pytest.mark.parametrize("name", RECORDINGS)
def test_real_recordings_give_their_known_figures(test_data, name):
    summary = summarise(load_trace(test_data / "traces" / name))
    assert (
        round(summary["duration_s"]),
        round(summary["mean_kbps"] / 1000, 2),
        round(summary["longest_outage_s"], 1),
        round(summary["outage_share"] * 100, 1),
        summary["long_outages"],
    ) == RECORDINGS[name]


@pytest.mark.parametrize(
    ("text", "format", "duration_s", "mean_kbps"),
    [
        ("0\n500\n500\n1000\n", "mahimahi", 1, 48),
        ("Drive 3\n\n1\n", "mahimahi", 0.001, 12_000),
        ("1.5,Mbits/sec\r\n500,Kbits/sec\r\n", "iperf-rates", 2, 1000),
        ("Line 7\nrate;unit\n1,5;Mbits/sec\n;Mbits/sec\n", "iperf-rates", 2, 750),
        ('"1,5","Mbits/sec"\n', "iperf-rates", 1, 1500),
        ('[{"duration_ms": 500, "bandwidth_kbps": 8}]', "json-steps", 0.5, 8),
    ],
)
def test_format_is_told_from_the_content(load, text, format, duration_s, mean_kbps):
    trace = load(text)
    assert (trace.format, trace.duration_s) == (format, duration_s)
    assert trace.mean_kbps == pytest.approx(mean_kbps)


@pytest.mark.parametrize(("latencies", "delay_s"), [((100, 100), 0), ((100, 300), 0.15)])
def test_latency_is_replayed_only_where_it_varies(load, latencies, delay_s):
    steps = [{"duration_ms": 1000, "bandwidth_kbps": 9, "latency_ms": ms} for ms in latencies]
    assert load(json.dumps(steps)).delay_s(1.5, up=True) == delay_s


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n", "empty"),
        ("Dear reader,\nnothing here.\n", "no recording"),
        ("45\n52\n41\n", "line 3.*header rtt_ms"),
        ("1\n2\nthree\n", "line 3: 'three'"),
        ("1,Mbits/sec\n-2,Mbits/sec\n", "line 2"),
        ("0,Mbits/sec\n0,Mbits/sec\n", "zero from start to end"),
        ("[]", "no step"),
        ('[{"duration_ms": 1, "bandwidth_kbps": -1}]', r"\[0\].bandwidth_kbps"),
        ('[{"duration_ms": 1', "truncated"),
        ("1700000000000\n1700000000001\n", "7 days"),
        ("x" * 20_000, "line 1 has over"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused_with_name_and_place(load, text, message):
    with pytest.raises(TraceError, match=f"ride.log: .*{message}"):
        load(text)
