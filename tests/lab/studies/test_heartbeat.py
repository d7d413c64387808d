import json

import pytest
from click.testing import CliRunner

from overlay_lab.cli import main


def run(*arguments):
    return CliRunner().invoke(main, ["heartbeat", *map(str, arguments)])


@pytest.fixture
def ride(tmp_path):
    """A minute of probes: 3 s lost at 10 s, and 0.5 s of slow replies at 40 s."""
    trips_ms = ["40"] * 600
    trips_ms[100:130] = ["lost"] * 30
    trips_ms[400:405] = ["1200"] * 5
    path = tmp_path / "a ride.csv"
    path.write_text("time_s,rtt_ms\n" + "".join(f"{n / 10},{t}\n" for n, t in enumerate(trips_ms)))
    return path


def test_an_outage_is_a_true_switchover_and_a_slow_spell_a_false_one(ride):
    report = json.loads(run("--trace", ride, "--heartbeat-ms", "50,500,2000", "--json").stdout)
    quick, slow, slowest = report["results"]
    assert (quick["in_outages"], quick["false"], quick["false_per_hour"]) == (1, 1, 60)
    assert (slow["in_outages"], slow["false"]) == (1, 0)
    assert (slowest["in_outages"], slowest["false"], slowest["backup_share"]) == (0, 0, 0)
    # Both spells, and after each the wait before a failback.
    assert 5 < quick["backup_share"] * 60 < 8
    assert report["added_round_trip_ms"] == 0


def test_more_misses_ride_out_the_slow_spell(ride):
    table = run("--trace", ride, "--heartbeat-ms", 100, "--misses", 15).stdout
    cells = [cell.strip() for cell in table.splitlines()[-1].split("|")]
    assert cells[1:6] == ["100", "1500", "1", "0", "0.0"]


def test_a_long_steady_delay_causes_no_switchover(tmp_path):
    path = tmp_path / "satellite.csv"
    path.write_text("time_s,rtt_ms\n" + "".join(f"{n},700\n" for n in range(20)))
    (result,) = json.loads(run("--trace", path, "--heartbeat-ms", 100, "--json").stdout)["results"]
    assert (result["false"], result["backup_share"]) == (0, 0)


def test_no_recording_and_too_long_a_one_are_refused(tmp_path):
    path = tmp_path / "day.json"
    path.write_text('[{"duration_ms": 86400000, "bandwidth_kbps": 1000, "latency_ms": 20}]')
    for result, cause in [(run(), "--trace FILE"), (run("--trace", path), "the limit is")]:
        assert result.exit_code == 2 and cause in result.output
