"""A study as text and as JSON."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import asdict

from overlay.testing.windows import ROUND_TRIPS_TO_DELIVER
from overlay_lab.studies.day import ways
from overlay_lab.studies.day.judge import Halt
from overlay_lab.studies.day.run import Broken
from overlay_lab.studies.day.scenario import Incident
from overlay_lab.studies.day.study import Study
from overlay_lab.studies.timetable.scene import STEPS_PER_S
from overlay_plan.commands.output import print_table, say
from overlay_plan.timetable.model import clock

REPLAY_MARGIN_S = 2
_TOTALS = {
    "overlay": "with the overlay",
    "avoidable": "of these, avoidable",
    "links_with_allowance": "unavoidable at most, by the links and the allowance",
    "links_without_allowance": "no link at all, by the links alone",
    "wifi_only": "the same trains with Wi-Fi only",
    "revoked": "the revoked train, which no other row counts",
}
_WAYS = {
    "wifi": "Wi-Fi",
    "lte_and_relay": "LTE and a relay",
    "only_lte": "only LTE",
    "only_relay": "only a relay",
    "nothing": "nothing",
}


def as_json(study: Study, options: Sequence[str]) -> dict[str, object]:
    scenario, line = study.scenario, study.scenario.line
    return {
        "source": line.source,
        "recordings": [trace.name for trace in scenario.recordings],
        "seed": scenario.seed,
        "from_s": study.steps.start / STEPS_PER_S,
        "to_s": study.steps.stop / STEPS_PER_S,
        "line": {
            "first_m": line.first_m,
            "last_m": line.last_m,
            "borders_m": line.borders_m,
            "holes_m": line.holes_m,
            "dead_m": line.dead_m,
        },
        "load": asdict(scenario.load),
        "incidents": [asdict(each) for each in incidents(study)],
        "allowance": {"notice_s": ways.NOTICE_S, "round_trips": ROUND_TRIPS_TO_DELIVER},
        "trains": len(line.running(study.steps)),
        "train_seconds": study.train_seconds(),
        "counts": study.counts,
        "totals": {name: asdict(total) for name, total in study.totals.items()},
        "halts": [{**asdict(each), "replay": _replay_halt(each, options)} for each in study.halts],
        "broken": [
            {**asdict(each), "replay": _replay_broken(each, options)} for each in study.broken
        ],
    }


def incidents(study: Study) -> list[Incident]:
    return [i for i in study.scenario.incidents if round(i.at_s * STEPS_PER_S) in study.steps]


def print_report(study: Study, options: Sequence[str]) -> None:
    if study.halts:
        print_table(
            ("halt at", "train", "km", "zone", "seconds", "verdict", "cause"),
            [
                (
                    _moment(h.start_s),
                    h.train,
                    f"{h.km:.2f}",
                    h.zone,
                    f"{h.seconds:.2f}",
                    h.verdict,
                    h.cause,
                )
                for h in study.halts
            ],
        )
        say()
    _print_scenario(study)
    say()
    print_table(
        ("halts", "count", "seconds halted"),
        [(_TOTALS[name], f"{t.halts:,}", f"{t.seconds:,.1f}") for name, t in study.totals.items()],
    )
    say()
    if polls := study.counts["polls_without_authority"]:
        say(
            f"Polls that left a train with no authority: {polls:,}. They count as no halt. The "
            "timetable may have run it too close to the train ahead, or a zone did not take it on."
        )
    for each in study.broken:
        say(f"At {_moment(each.at_s)} the promise `{each.promise}` broke: {each.detail}")
        say(
            f"So the run {'with Wi-Fi only' if each.wifi_only else 'with the overlay'} counts "
            f"nothing from {clock(each.lost_s[0])} to {clock(each.lost_s[1])}. "
            f"Replay it: {_replay_broken(each, options)}"
        )
    if study.avoidable:
        first = study.avoidable[0]
        say(f"The first avoidable halt is of {first.train} at {_moment(first.start_s)}:")
        for at_s, event in first.events:
            say(f"  {_moment(at_s)}  {event}")
        say(f"Replay it: {_replay_halt(first, options)}")
    elif not study.broken:
        say("No halt was avoidable, and no promise was broken.")
        if study.halts:
            say(f"Replay the first halt: {_replay_halt(study.halts[0], options)}")


def _print_scenario(study: Study) -> None:
    scenario, line, load = study.scenario, study.scenario.line, study.scenario.load
    seconds, counts = study.train_seconds(), study.counts
    total_s = sum(seconds.values())
    from_s, to_s = study.steps.start / STEPS_PER_S, study.steps.stop / STEPS_PER_S
    say(f"Line: {line.source}, {_km(line.first_m, line.last_m)}, in three equal zones.")
    say(
        f"Trains: {len(line.running(study.steps)):,} from {clock(from_s)} to {clock(to_s)}, "
        f"{total_s / 3600:,.1f} train-hours, {counts['polls']:,} polls."
    )
    say(
        f"Wi-Fi: holes at {' and '.join(_km(*hole_m) for hole_m in line.holes_m)}; "
        f"the access point that dies covers {_km(*line.dead_m)}."
    )
    say(f"LTE: {', '.join(trace.name for trace in scenario.recordings)}.")
    say(
        f"Load per train and minute: {load.video_seconds} s of video at {load.video_mbit_s:g} "
        f"Mbit/s and an upload of {load.upload_bytes:,} bytes. In all, "
        f"{counts['video_bytes'] / 1e6:,.1f} MB and "
        f"{counts['upload_bytes'] / 1e6:,.1f} MB arrived."
    )
    shares = (f"{_WAYS[name]} {each_s / total_s:.2%}" for name, each_s in seconds.items())
    say(f"What worked, as a share of the trains' time: {', '.join(shares)}.")
    say(
        f"Allowance: {ways.NOTICE_S:g} s to detect or retry and {ROUND_TRIPS_TO_DELIVER} round "
        f"trips to join, which is {ways.allowance_s(ways.WIFI_TRIP_S):.2f} s on Wi-Fi and "
        f"{ways.allowance_s(ways.LTE_TRIP_S):.2f} s on fast LTE."
    )
    for each in incidents(study):
        trains = ", ".join(each.trains)
        say(f"At {clock(each.at_s)}: {each.kind} ({each.node}), with {trains} in the zone.")


def _km(first_m: float, last_m: float) -> str:
    return f"km {first_m / 1000:.2f} to {last_m / 1000:.2f}"


def _moment(at_s: float) -> str:
    seconds, hundredths = divmod(round(100 * at_s), 100)
    return f"{clock(seconds)}.{hundredths:02}"


def _replay_halt(halt: Halt, options: Sequence[str]) -> str:
    return _replay(halt.start_s, halt.start_s + halt.seconds, options)


def _replay_broken(broken: Broken, options: Sequence[str]) -> str:
    """A warm-up is run only for the period that follows it, so the replay reaches into that."""
    return _replay(broken.at_s, broken.lost_s[0], options)


def _replay(start_s: float, end_s: float, options: Sequence[str]) -> str:
    from_s, to_s = max(math.floor(start_s) - REPLAY_MARGIN_S, 0), math.ceil(end_s) + REPLAY_MARGIN_S
    return shlex.join(
        ["overlay-lab", "day", *options, "--from", clock(from_s), "--to", clock(to_s)]
    )
