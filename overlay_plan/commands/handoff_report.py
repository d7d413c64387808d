"""Handoff maps as tables and as JSON."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from overlay_plan.commands.output import print_json, print_table, say
from overlay_plan.handoff.holes import Stretch, total_m
from overlay_plan.handoff.maps import Handoff, HandoffMap, Journey
from overlay_plan.handoff.placement import Placement
from overlay_plan.line.chainage import Chainage

JSON_VERSION = 1
_LISTED_MAX = 4
Finding = tuple[str, tuple[Stretch, ...]]


class Result(NamedTuple):
    label: str
    found: HandoffMap
    placement: Placement | None


def all_names(results: Sequence[Result]) -> list[str]:
    return list(dict.fromkeys(name for each in results for name in each.found.signal.names))


def print_as_json(results: Sequence[Result], picture: Path) -> None:
    first = results[0].found
    levels = {"threshold_dbm": first.threshold_dbm, "sensitivity_dbm": first.sensitivity_dbm}
    print_json(JSON_VERSION, {**levels, "maps": list(map(_plain, results)), "plot": picture})


def _plain(result: Result) -> dict[str, object]:
    label, found, placement = result

    def journey(each: Journey) -> dict[str, object]:
        return {"first": each.first, "handoffs": each.handoffs, "unknown": each.unknown}

    return {
        "source": label,
        "chainage": found.signal.chainage,
        "access_points": found.signal.names,
        "up": journey(found.up),
        "down": journey(found.down),
        "holes": found.holes,
        "doubtful": found.doubtful,
        "doubtful_double": found.doubtful_double,
        "unused": found.unused,
        "perhaps_unused": found.perhaps_unused,
        "critical": found.critical,
        "failures": found.failures,
        "notes": found.signal.notes,
        "suggestion": placement and _plain_placement(placement),
    }


def _plain_placement(placement: Placement) -> dict[str, object]:
    keys = ("level_dbm", "candidates", "least", "proved", "short", "unknown", "doubtful")
    mount = ("name", "position_m", "offset_m", "height_m", "eirp_dbm", "fixed")
    more = ("lost", "lost_reshadowed", "uncovered", "barred", "displaced", "file")
    return {
        "names": placement.signal.names,
        "access_points": [
            {key: getattr(each, key) for key in mount} | {"facing": each.antenna.facing}
            for each in placement.access_points
        ],
        **{key: getattr(placement, key) for key in (*keys, *more)},
    }


def print_as_tables(results: Sequence[Result]) -> None:
    labels, maps = [each.label for each in results], [each.found for each in results]
    say(f"Threshold {maps[0].threshold_dbm:g} dBm, sensitivity {maps[0].sensitivity_dbm:g} dBm.")
    say("* rests on doubtful signal; ? rests on unknown signal.")
    say()
    header = ["source", "handoffs up", "down", "holes, m", "silent, m", "unknown, m", "doubtful, m"]
    print_table([*header, "never used", "critical"], map(_summary, results))
    chainages = [each.signal.chainage for each in maps]
    unit = "by chainage" if any(chainages) else "in m"
    for way, journeys in (("Up", [m.up for m in maps]), ("Down", [m.down for m in maps])):
        say()
        say(f"{way} the line: where a train takes each access point, {unit}.")
        say()
        rows = (
            [name, *(_taken(*each, name) for each in zip(journeys, chainages, strict=True))]
            for name in all_names(results)
        )
        print_table(["access point", *labels], rows)
    for label, found, placement in results:
        _print_findings(
            f"{label}: holes and failures.", list(_findings(found)), found.signal.chainage
        )
        if placement:
            _print_placement(label, placement, found.signal.chainage)


def _summary(result: Result) -> list[object]:
    found, holes = result.found, result.found.holes
    parts = (holes.under_threshold, holes.under_sensitivity, holes.unknown, found.doubtful)
    unused = [*found.unused, *(f"{name}?" for name in found.perhaps_unused)]
    critical = [name + "?" * (name not in found.critical) for name in found.failures]
    return [
        result.label,
        len(found.up.handoffs),
        len(found.down.handoffs),
        *(_metres(total_m(each)) for each in parts),
        ", ".join(unused) or "-",
        ", ".join(critical) or "-",
    ]


def _taken(journey: Journey, chainage: Chainage | None, name: str) -> str:
    def place(handoff: Handoff) -> str:
        return (
            _place(handoff.position_m, chainage) + "*" * handoff.doubtful + "?" * handoff.uncertain
        )

    places = [place(each) for each in journey.handoffs if each.new == name]
    places = ["start", *places] if journey.first == name else places
    return _listed(places[:_LISTED_MAX], len(places))


def _findings(found: HandoffMap) -> Iterator[Finding]:
    yield "hole (under the threshold)", found.holes.under_threshold
    yield "silent (under the sensitivity)", found.holes.under_sensitivity
    yield "coverage unknown", found.holes.unknown
    yield "coverage doubtful", found.doubtful
    yield "double coverage doubtful", found.doubtful_double
    yield "held signal unknown, up", found.up.unknown
    yield "held signal unknown, down", found.down.unknown
    for name, holes in found.failures.items():
        yield f"{name} fails: new hole", holes.under_threshold
        yield f"{name} fails: newly silent", holes.under_sensitivity
        yield f"{name} fails: unknown", holes.unknown


def _print_findings(title: str, findings: list[Finding], chainage: Chainage | None) -> None:
    rows = [
        (what, _metres(total_m(parts)), _where(parts, chainage))
        for what, parts in findings
        if parts
    ]
    say()
    say(title if rows else f"{title} None.")
    if rows:
        say()
        where = "chainage" if chainage else "where, m"
        print_table(["what", "length, m", f"{where} (the longest)"], rows)


def _print_placement(label: str, placement: Placement, chainage: Chainage | None) -> None:
    names, level = placement.signal.names, f"{placement.level_dbm:g} dBm"
    say()
    if placement.displaced:
        say(f"{label}: left out, as in a forbidden stretch: {', '.join(placement.displaced)}.")
    if placement.barred:
        say(
            f"{label}: the forbidden stretches make double coverage IMPOSSIBLE with these "
            f"candidates over {_metres(total_m(placement.barred))} m."
        )
    if not names:
        say(f"{label}: no candidate is known to reach {level} anywhere, so none is suggested.")
        return
    extent = ", as far as any can" if placement.short or placement.unknown else ""
    proof = "proved the fewest" if placement.proved else f"not proved: {placement.least} might do"
    say(
        f"{label}: {len(names)} of {placement.candidates} candidates give double coverage "
        f"at {level}{extent} ({proof})."
    )
    say()
    if placement.access_points:
        rows = (
            (
                each.name,
                *([chainage.text(each.position_m, 2)] if chainage else []),
                *(f"{m:.9g}" for m in (each.position_m, each.offset_m, each.height_m)),
            )
            for each in placement.access_points
        )
        marks = ["chainage"] if chainage else []
        print_table(["access point", *marks, "position, m", "offset, m", "height, m"], rows)
    else:
        print_table(["keep"], ([name] for name in names))
    if placement.lost is not None:
        say()
        say(f"Predicted again with these alone, it {'FAILS' if placement.lost else 'holds'}.")
    findings = [
        ("no candidate covers", placement.uncovered),
        ("no two candidates cover", placement.short),
        ("lost to the forbidden stretches", placement.barred),
        ("double coverage unknown", placement.unknown),
        ("double coverage doubtful", placement.doubtful),
        ("lost when predicted again", placement.lost or ()),
        ("lost with other shadowing (try --margin-db)", placement.lost_reshadowed or ()),
    ]
    _print_findings(f"{label}: exceptions to double coverage.", findings, chainage)
    if placement.access_points and placement.short:
        say()
        say("A smaller --spacing-m gives more candidates, which may close these gaps.")


def _where(parts: tuple[Stretch, ...], chainage: Chainage | None) -> str:
    longest = sorted(parts, key=lambda part: -part.length_m)[:_LISTED_MAX]
    places = [
        f"{_place(part.start_m, chainage)} to {_place(part.end_m, chainage)}{'*' * part.doubtful}"
        for part in sorted(longest, key=lambda part: part.start_m)
    ]
    return _listed(places, len(parts))


def _listed(shown: list[str], count: int) -> str:
    more = f" and {count - len(shown)} more" if count > len(shown) else ""
    return ", ".join(shown) + more or "-"


def _place(position_m: float, chainage: Chainage | None) -> str:
    return chainage.text(position_m, 2) if chainage else _metres(position_m)


def _metres(length_m: float) -> str:
    return f"{length_m:.2f}".rstrip("0").removesuffix(".")
