"""Small scenes whose halts can be worked out by hand."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from overlay.core.multipath.failover import Failover
from overlay.polling import Direction
from overlay.testing.ledger import PropertyViolation
from overlay.testing.properties import PropertyChecker
from overlay.testing.trace.model import CapacityTrace
from overlay_lab import cli
from overlay_lab.studies.day import run
from overlay_lab.studies.day.judge import Verdict, judge
from overlay_lab.studies.day.line import WAYSIDES, Line, Run, generated_timetable, lay_line
from overlay_lab.studies.day.scenario import Incident, Kind, Load, Scenario, plan_day
from overlay_lab.studies.day.study import study_day
from overlay_lab.studies.day.ways import find_ways
from overlay_lab.studies.simulate.railway import Control
from overlay_plan.timetable.model import Places, Timetable, Trip

NO_LOAD = Load(video_mbit_s=0, upload_bytes=0)
# On this line of 12 km, the first hole runs from 1,800 to 2,200 m, far from any border.
LENGTH_M = 12_000
# This train is in that hole from 4 s to 12 s.
THROUGH_HOLE = (0, 1600), (16, 2400)
TABLE = "train,A 0 km,B 2.4 km\n$one,00:00:00,00:00:24\n"


class Scene(Scenario):
    """`recordings` has one for each train, which is replayed from its start."""

    def lte(self, train, origin_s=0):
        trace = self.recordings[self.line.runs.index(train)]
        start_s = origin_s % trace.duration_s
        return replace(super().lte(train), trace=trace, trace_start_s=start_s)


def lte(*outages_s):
    edges_s = [0, *(at_s for outage in outages_s for at_s in outage), 100]
    sizes = [1e6 * seconds * (index % 2 == 0) for index, seconds in enumerate(np.diff(edges_s))]
    return CapacityTrace("lte", "steps", edges_s[1:], sizes)


NO_LTE = lte((0.001, 99))


def scene(*trains, incidents=(), load=NO_LOAD):
    """Each train is its recording, and then its times and positions."""
    runs = []
    for number, (_, *knots) in enumerate(trains, 1):
        at_s, at_m = np.array(knots, float).T
        way = Direction.UP if at_m[-1] >= at_m[0] else Direction.DOWN
        runs.append(Run(f"train-{number}", str(number), way, at_s, at_m))
    return Scene(Line("scene", 0, LENGTH_M, runs), [each[0] for each in trains], incidents, load, 0)


def study(scenario):
    found = study_day(scenario, scenario.line.steps)
    assert found.broken == []
    return found


def served_s(scenario, way, allowance=True):
    ways = find_ways(scenario, scenario.line.steps, allowance=allowance)[scenario.line.runs[0]]
    edges = np.diff(getattr(ways, way), prepend=False, append=False)
    return (np.flatnonzero(edges) / 10).tolist()


def never_use_a_backup(monkeypatch):
    """Plant a fault in the overlay. The checker is off, so the judge alone must find it."""
    monkeypatch.setattr(Failover, "needs_backup", False)
    monkeypatch.setattr(PropertyChecker, "check", lambda self: None)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.csv").write_text(TABLE)
    return lambda line: CliRunner().invoke(cli.main, [*shlex.split(line), "--parallel", "1"])


def test_a_way_serves_only_after_its_allowance_and_a_backups_starts_when_wifi_ends():
    scenario = scene((lte((7, 10)), *THROUGH_HOLE))
    assert served_s(scenario, "wifi", allowance=False) == [0, 4.1, 12, 16]
    assert served_s(scenario, "wifi") == [0.6, 4.1, 12.6, 16]
    assert served_s(scenario, "lte") == [4.9, 7, 10.8, 12.6]


def test_a_neighbour_is_a_way_only_while_it_is_a_member_and_has_a_way_itself():
    trains = (NO_LTE, *THROUGH_HOLE), (lte((6, 8)), (0, 2000), (16, 2000))
    assert served_s(scene(*trains), "relay") == [4.9, 6, 8.8, 12.6]
    revoked = [Incident(Kind.REVOCATION, 10, "train-2", ())]
    assert served_s(scene(*trains, incidents=revoked), "relay") == [4.9, 6, 8.8, 10]


def test_an_outage_of_every_link_is_one_unavoidable_halt_and_wifi_alone_halts_for_longer():
    found = study(scene((lte((6, 10)), *THROUGH_HOLE)))
    [halt] = found.halts
    assert (halt.verdict, halt.zone) == (Verdict.UNAVOIDABLE, "wayside")
    assert halt.cause == "Wi-Fi hole, LTE out, no train in range"
    assert 7.25 <= halt.start_s <= 7.8
    totals = found.totals
    assert totals["links_without_allowance"].seconds <= halt.seconds
    assert halt.seconds <= totals["links_with_allowance"].seconds
    assert totals["wifi_only"].halts == 1
    assert 6.25 <= totals["wifi_only"].seconds <= 7.3


@pytest.mark.parametrize(
    ("trains", "way"),
    [
        ([(lte(), *THROUGH_HOLE)], "LTE"),
        ([(NO_LTE, *THROUGH_HOLE), (NO_LTE, (0, 2290), (16, 2210))], "a relay"),
    ],
)
def test_the_judge_flags_a_train_that_leaves_a_way_unused(trains, way, monkeypatch):
    found = study(scene(*trains))
    assert (found.halts, found.totals["wifi_only"].halts) == ([], 1)
    never_use_a_backup(monkeypatch)
    [halt] = study(scene(*trains)).halts
    assert (halt.verdict, halt.cause) == (Verdict.AVOIDABLE, f"{way} worked")


def test_a_halt_that_had_to_begin_is_avoidable_if_it_lasts_past_the_allowance():
    scenario = scene((lte((6, 10)), *THROUGH_HOLE))
    ways = find_ways(scenario, scenario.line.steps, allowance=True)
    stops = [run.Stop("train-1", 7.5, end_s) for end_s in (10.8, 11.3)]
    in_time, late = judge(scenario, ways, stops)
    assert (in_time.verdict, late.verdict) == (Verdict.UNAVOIDABLE, Verdict.AVOIDABLE)
    assert late.cause == "resumed 0.50 s late, though LTE worked"


def test_a_crash_excuses_no_halt_and_a_revoked_train_has_a_class_of_its_own(monkeypatch):
    incidents = [
        Incident(Kind.UPGRADE, 2, "wayside", ()),
        Incident(Kind.CRASH, 6, "wayside", ()),
        Incident(Kind.REVOCATION, 13, "train-1", ()),
    ]
    scenario = scene((lte(), *THROUGH_HOLE), incidents=incidents)
    found = study(scenario)
    assert [halt.verdict for halt in found.halts] == [Verdict.REVOKED]
    assert (found.totals["overlay"].halts, found.totals["revoked"].halts) == (0, 1)
    monkeypatch.setattr(run, "PAUSE_S", 2)
    causes = [halt.cause for halt in study(scenario).avoidable]
    assert causes == ["Wi-Fi worked; upgrade (wayside)", "LTE worked; crash (wayside)"]


def test_a_train_is_polled_between_a_crash_and_an_outage_that_follows_it_closely():
    crash = Incident(Kind.CRASH, 2.1, "wayside", ())
    assert study(scene((lte((2.65, 3.95)), (0, 1900), (6, 2000)), incidents=[crash])).halts == []


def test_a_halt_across_the_end_of_a_period_stays_one_halt(monkeypatch):
    scenario = scene((lte((6, 11)), *THROUGH_HOLE))
    [whole] = study(scenario).halts
    monkeypatch.setattr(run, "PERIOD_STEPS", 90)
    monkeypatch.setattr(run, "WARM_UP_STEPS", 60)
    [cut] = study(scenario).halts
    assert cut.verdict is Verdict.UNAVOIDABLE
    assert (cut.start_s, cut.seconds) == pytest.approx((whole.start_s, whole.seconds), abs=0.5)


def test_periods_leave_out_an_empty_line_and_begin_the_same_whatever_is_asked_for():
    times_s = (100, 500), (520, 1300), (2000, 2100)
    line = scene(*((lte(), (start, 0), (end, 9000)) for start, end in times_s)).line

    def periods(steps):
        return [job[:2] for job in run.jobs(line, steps) if job.wifi_only]

    assert periods(line.steps) == [
        (970, range(1000, 12_000)),
        (11_700, range(12_000, 13_000)),
        (19_970, range(20_000, 21_000)),
    ]
    assert periods(range(9000, 9050)) == [(970, range(9000, 9050))]


def test_every_incident_falls_while_a_train_is_in_its_zone():
    line = lay_line(generated_timetable())
    incidents = plan_day(line, [lte()], NO_LOAD, 0).incidents
    assert sorted(each.kind for each in incidents) == sorted([*Kind, Kind.UPGRADE, Kind.UPGRADE])
    for each in incidents:
        zone = each.node if each.node in WAYSIDES else "zone-2"
        places_m = [r.position_m(each.at_s) for r in line.runs if r.name in each.trains]
        assert {line.wayside_at(at_m) for at_m in places_m} == {zone}


def test_a_trip_is_cut_to_the_chosen_track_and_where_it_turns_back():
    there_and_back = Trip("a", 1, np.array([0.0, 50, 60, 110]), Places.on_main([0, 5, 5, 0]))
    line = lay_line(Timetable("line", 5, [there_and_back]), (2, 9))
    found = [(r.direction, *r.times_s[[0, -1]], *r.positions_m[[0, -1]]) for r in line.runs]
    assert found == [(1, 20, 60, 2000, 5000), (-1, 60, 90, 5000, 2000)]


def test_an_avoidable_halt_fails_the_command_and_its_replay_shows_the_same(lab, monkeypatch):
    start = "day --timetable line.csv --video-seconds 60 --video-mbit-s 0.08"
    result = lab(f"{start} --to 00:00:02")
    assert result.exit_code == 0, result.output
    assert "No halt was avoidable" in result.stdout
    assert "LTE is generated" in result.stderr
    never_use_a_backup(monkeypatch)
    result = lab(f"{start} --to 00:00:10 --json")
    found = json.loads(result.stdout)
    assert (result.exit_code, found["version"]) == (1, 1)
    assert found["counts"]["video_bytes"] > 0
    halt = next(each for each in found["halts"] if each["verdict"] == "avoidable")
    again = lab(halt["replay"].removeprefix("overlay-lab") + " --json")
    assert halt in json.loads(again.stdout)["halts"]


def test_a_broken_promise_fails_the_command(lab, monkeypatch):
    def fail(self):
        raise PropertyViolation("once", "twice")

    monkeypatch.setattr(PropertyChecker, "check", fail)
    result = lab("day --timetable line.csv")
    assert result.exit_code == 1
    assert "the promise `once` broke: twice" in result.stdout


def test_a_promise_that_breaks_in_a_warm_up_is_replayed_with_its_lost_time(lab, monkeypatch):
    def fail(self):
        raise PropertyViolation("once", "twice")

    def begin(period, scenario, job):
        plain(period, scenario, job)
        if job.origin == 20 and not job.wifi_only:
            period.sim.after(1, fail, None)

    plain = run.Period.__init__
    monkeypatch.setattr(run.Period, "__init__", begin)
    monkeypatch.setattr(run, "PERIOD_STEPS", 60)
    monkeypatch.setattr(run, "WARM_UP_STEPS", 40)
    found = json.loads(lab("day --timetable line.csv --from 0:00:06 --to 0:00:09 --json").stdout)
    [broken] = found["broken"]
    assert (broken["at_s"], broken["lost_s"], found["counts"]["polls"]) == (3, [6, 9], 0)
    again = lab(broken["replay"].removeprefix("overlay-lab"))
    assert again.exit_code == 1
    assert "with the overlay counts nothing from 00:00:06" in again.stdout


def test_polls_that_bring_no_authority_are_counted_although_they_prevent_a_halt(monkeypatch):
    scenario = scene((lte(), (0, 3950), (6, 4050)))
    assert study(scenario).counts["polls_without_authority"] == 0
    tick = Control._tick
    monkeypatch.setattr(Control, "_tick", lambda c: np.inf if c.node.name == "zone-2" else tick(c))
    found = study(scenario)
    assert found.halts == []
    assert 5 <= found.counts["polls_without_authority"] <= 7


def test_the_ends_of_the_track_may_be_given_in_either_order():
    line = lay_line(generated_timetable(), (2.2, 0.1))
    assert (line.first_m, line.last_m) == (100, 2200)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ("--km 0 1", "three zones need 2 km of track, but 1 km are chosen"),
        ("--from 07:00", "no train runs between --from and --to. The first starts at 06:00:00"),
        ("--from 06:02 --to 06:01", "no train runs between"),
        ("--route 1", "Give --gtfs"),
    ],
)
def test_bad_input_is_refused_with_a_reason(lab, options, error):
    result = lab(f"day {options}")
    assert result.exit_code == 2
    assert error in result.stderr
