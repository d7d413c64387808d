"""The rides here are made up."""

from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from overlay.testing.trace import AmbiguousColumnError, TraceError

RIDE = {0: 45.5, 1: None, 2: 1250, 3: 61}
TRIPS = ["45.5", "", "1250", "61"]


def table(header, *columns, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, r)) for r in zip(*columns, strict=True))])


@pytest.mark.parametrize(
    "times",
    [
        [f"2025-03-14T07:42:0{n}Z" for n in range(4)],
        [f"2025-03-14 07:42:0{n}.250+01:00" for n in range(4)],
        [f"2025-10-26T02:{t}" for t in ("59:58+02", "59:59+02", "00:00+01", "00:01+01")],
        [f"2025.03.14_07.42.0{n}" for n in range(4)],
        [f"14.03.2025 07:42:0{n}" for n in range(4)],
        [
            "3/14/25 11:59:58 AM",
            "3/14/25 11:59:59 AM",
            "3/14/25 12:00:00 PM",
            "3/14/25 12:00:01 PM",
        ],
        ["23:59:58", "23:59:59", "00:00:00", "0:00:01"],
        ["59:58.3", "59:59.3", "00:00.3", "00:01.3"],
        [1741938125.5 + n for n in range(4)],
        [1741938125000 + 1000 * n for n in range(4)],
        [(1741938125 + n) * 10**9 for n in range(4)],
        [45730.25 + n / 86400 for n in range(4)],
        [0, 1, 2, 3],
        [0, 1000, 2000, 3000],
    ],
    ids=lambda times: str(times[0]),
)
def test_ways_to_write_a_time(probes, times):
    assert probes(table("time,lat,rtt_ms,speed", times, [59.9] * 4, TRIPS, [80] * 4)) == RIDE


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("RTT (s)", ["0.0455", "", "1.25", "0.061"]),
        ("latency", ["0.0455", "NaN", "1.25", "0.061"]),
        ("rtt_us", ["45500", "-1", "1250000", "61000"]),
        ("pingMs", ["45.5", "timeout", '"1,250.0"', "61"]),
        ("Round trip", ["45.5 ms", "-", "1.25 s", "61ms"]),
        ("Latenz [ms]", ['"45,5"', "#N/A", '"1.250"', "61"]),
        ("ResponseTime", ["45.5", "0", "1250", "61"]),
        ("time_ms", TRIPS),
        ("value", TRIPS),
    ],
)
def test_ways_to_write_a_round_trip(probes, name, cells):
    assert probes(table(f"timestamp,{name},rsrp", range(4), cells, [-90] * 4)) == RIDE


@pytest.mark.parametrize(
    ("text", "values_ms", "line", "read_as"),
    [
        ("rtt_ms\n1,250\n", [1.25], 2, 1.25),
        ('time,rtt_ms\n0,"1,250"\n1,"2,500"\n', [1.25, 2.5], 2, 1.25),
        ("time\trtt_ms\n0\t45\n1\t1,250\n2\t61\n", [45, 1250, 61], 3, 1250),
        ("time;rtt_ms\n0;45\n1;1,250\n2;61\n", [45, 1250, 61], 3, 1250),
    ],
)
def test_an_ambiguous_number_is_read_with_a_warning(load, probes, text, values_ms, line, read_as):
    assert list(probes(text).values()) == values_ms
    (warning,) = [note for note in load(text).notes if "thousands" in note]
    assert warning.startswith(f"Line {line}, column 'rtt_ms': '1,250' may have decimals")
    assert f"is read as {read_as}. Save the column" in warning


def test_an_ambiguous_time_gets_the_warning_too(load):
    trace = load("time_s\trtt_ms\n1,250\t45\n2,250\t61\n")
    assert trace.interval_s == 1
    assert "column 'time_s': '1,250' may have decimals" in trace.notes[0]


@pytest.mark.parametrize(
    ("text", "values_ms"),
    [
        ("time_s,rtt_ms\n0,1.250\n1,45.125\n", [1.25, 45.125]),
        ("time_s;rtt_ms\n0;1,250\n1;45,125\n", [1.25, 45.125]),
        ("time_s\trtt_ms\n0\t1,250\n1\t45,5\n", [1.25, 45.5]),
        ("time_s\trtt_ms\n0\t1,250\n1\t45.5\n", [1250, 45.5]),
    ],
)
def test_a_number_that_the_table_settles_gets_no_warning(load, probes, text, values_ms):
    assert list(probes(text).values()) == values_ms
    assert load(text).notes == ()


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nPing log, Oslo to Bergen\nDatum;14.03.2025\n\nDatum;Uhrzeit;Ping (ms);Ort\n"
        '14.03.2025;07:42:00;45,5;"Oslo; S"\n14.03.2025;07:42:01;;Tunnel\n;;;\n'
        "14.03.2025;07:42:02;1250;\n14.03.2025;07:42:03;61\nMittelwert;;452,2\n",
        "time\trtt\ns\tms\n0\t45.5\n1\n2\t1250\n3\t61\n",
        "# a ride\n# time, rtt\n0, 45.5\n1,\n# tunnel\n2, 1250\n3, 61\n",
        "time rtt\n2025-03-14 07:42:00  45.5\n2025-03-14 07:42:01\n2025-03-14 07:42:02  1250\n"
        "2025-03-14 07:42:03  61\n",
        "1741938125,45.5\n1741938126,\n1741938127,1250\n1741938128,61\n",
        "07:42:00;45,5\n07:42:01;\n07:42:02;1250\n07:42:03;61\n",
        "rtt_ms\n45,5\n\n1250\n61\n",
        "time,rtt\n3,61\n2,1250\n1,\n0,45.5\n",
        "time,rtt\n0,45.5\n1,\ntime,rtt\n2,1250\n3,61\n",
        "time,rtt\n0,45.5\n2,1250\n3,61\n",
        "seq,rtt\n7,45.5\n10,61\n9,1250\n10,700\n",
        "time,icmp_seq,rtt\n0,65534,45.5\n2,0,1250\n3,1,61\n",
        "time,seq,rtt\n0,1,45.5\n1,,\n2,3,1250\n3,4,61\n",
        "time,seq,rtt\n10.0455,1,45.5\n13.061,4,61\n13.25,3,1250\n",
        "received,sent,rtt,jitter_ms\n0.0455,0,45.5,1\n,1,,2\n3.25,2,1250,1\n3.061,3,61,1\n",
        "time,seq,rtt\n0,2,45.5\n1,1,\n2,2,1250\n3,3,61\n",
        "seq,send_time,recv_time\n1,0,0.0455\n2,1,\n3,2,3.25\n4,3,3.061\n",
        "seq,time\n1,45.5\n3,1250\n4,61\n",
        "time,Ping #,trip,train_delay_min,rtt\n0,1,7,3,45.5\n2,3,7,3,1250\n3,4,7,3,61\n",
        "| time | rtt |\n|---|---|\n| 0 | 45.5 |\n| 1 | |\n| 2 | 1250 |\n| 3 | 61 |\n",
        "```csv\ntime,rtt\n0,45.5\n1,\n2,1250\n3,61\n```\n",
        "time,rtt\n-,-\n0,45.5\n1,\n2,1250\n3,61\n",
        "time,rtt,status\n0,45.5,ok\n1,4000,TimedOut\n2,1250,ok\n3,61,ok\n",
        "time,rtt,lost\n0,45.5,0\n1,9999,1\n2,1250,0\n3,61,0\n",
        "time,rtt,raw\n0,45.5,icmp_seq=1 time=45.5 ms\n1,,\n2,1250,x\n3,61,x\n",
    ],
)
def test_ways_to_lay_out_a_table(probes, text):
    assert probes(text) == RIDE


def test_probes_faster_than_the_clock_are_spread_out(probes):
    times = ["07:42:00"] * 2 + ["07:42:01"] * 2
    assert probes(table("time,rtt", times, TRIPS)) == {0: 45.5, 0.5: None, 1: 1250, 1.5: 61}


def test_a_tunnel_with_no_rows_is_an_outage(load):
    trace = load(table("time,rtt", [0, 1, 2, 63, 64, 65], [50] * 6))
    assert trace.outages == ((3, 60),)


def test_waiting_for_a_late_reply_is_no_loss(load):
    trace = load(table("time,rtt", [0, 1.05, 2.1, 8.1, 9.15], [50, 50, 5000, 50, 50]))
    assert trace.outages == ()


def test_clock_set_back_an_hour_keeps_the_order(probes):
    times = ["02:59:58", "02:59:59", "02:00:00", "02:00:01"]
    assert probes(table("time,rtt", times, TRIPS)) == RIDE


TWO_MODEMS = table("time,rtt_wifi,RTT LTE (ms)", range(4), [5] * 4, TRIPS)


def test_several_round_trips_are_asked_about(load):
    with pytest.raises(AmbiguousColumnError) as caught:
        load(TWO_MODEMS)
    assert caught.value.columns == ("rtt_wifi", "RTT LTE (ms)")


@pytest.mark.parametrize("column", ["RTT LTE (ms)", "rtt lte", "3"])
def test_the_chosen_column_is_read(probes, column):
    assert probes(TWO_MODEMS, column=column) == RIDE


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (TWO_MODEMS, "rtt_5g", "no column 'rtt_5g'.*'rtt_wifi'"),
        ("time,lat,speed\n0,59.9,80\n1,59.8,81\n", None, "no column looks like"),
        ("time,rtt\n0,45\n1,4x5\n", None, "line 3, column 'rtt': '4x5'"),
        ("time,rtt\n0,45\nsoon,46\n2,47\n3,48\n", None, "line 3, column 'time'"),
        ("time,rtt\n0,45,5\n1,46,5\n", None, "line 2.*decimal commas"),
        ('time,rtt,note\n0,45,\n1,46,"open\n2,47,\n', None, "line 3.*quotation"),
        ("time,rtt\n0,\n1,\n", None, "no probe has a reply"),
        ("time,rtt\n0,1\n1,1\n2,1\n99999999,1\n", None, "limit"),
        ("1\n2\n", "rtt", "no column"),
    ],
)
def test_bad_tables_are_refused_with_the_place(load, text, column, message):
    with pytest.raises(TraceError, match=message):
        load(text, column=column)


PIECES = [
    *[
        "time",
        "rtt",
        "seq",
        "ms",
        "s",
        "lost",
        "0",
        "1",
        "2",
        "65535",
        "-1",
        "4.5",
        "1e99",
        "07:42:00",
        "1741938125",
        '"',
        "#",
        "[",
        "]",
        "nan",
    ],
    *[
        ",",
        ",",
        ";",
        " ",
        "\n",
        "\n",
        "\n",
        "time,rtt\n",
        "seq,time,rtt\n",
        "icmp_seq=",
        " time=4 ms",
    ],
    *["PING a 56", "2 sent, 0 got, 1%", ",Mbits/sec", "Request timed out.", "[1.5] "],
]


@settings(suppress_health_check=list(HealthCheck), deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_gives_a_trace_or_a_trace_error(load, text):
    with suppress(TraceError):
        assert load(text).duration_s > 0
