"""The `overlay-lab chain` command."""

from dataclasses import replace
from pathlib import Path
from textwrap import fill
from typing import Any

import click

from overlay.core.wire.chain import DATAGRAM_BYTES_MAX, OVERHEAD_BYTES
from overlay_common.cli import BadInput
from overlay_lab.studies.chain import report, study
from overlay_lab.studies.chain.phy import STANDARD_SINR_DB
from overlay_lab.studies.chain.scenarios import GROUPS, SCENARIOS, Scenario
from overlay_plan.commands import output

NODES_MAX = 500
TRAINS_MAX = 50
SECONDS_MAX = 3600
PACKETS_MAX = 1_000_000
MESSAGES_MAX = 100_000


def _parse_receiver(
    context: click.Context, parameter: click.Parameter, value: str | None
) -> str | float | None:
    if value in (None, "coded", "ideal", "standard"):
        return value
    try:
        return float(output.Number(0, 60).convert(value, parameter, context))
    except click.BadParameter:
        raise click.BadParameter(
            f"{value!r} is not 'coded', 'ideal', 'standard' or a number of dB from 0 to 60."
        ) from None


def _parse_failed(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> tuple[int, ...] | None:
    """An empty list revives a scenario's dead relays, so it differs from none given."""
    if not values:
        return None
    allowed: click.ParamType[int] = click.IntRange(1, NODES_MAX)
    parts = (part for part in ",".join(values).split(",") if part.strip())
    return tuple(sorted({allowed.convert(part, parameter, context) for part in parts}))


def _choose(names: tuple[str, ...], changes: dict[str, Any], seconds: float) -> dict[str, Scenario]:
    chosen: dict[str, Scenario] = {}
    for name in names or ("base",):
        if name not in GROUPS and name not in SCENARIOS:
            raise BadInput(
                f"there is no scenario {name!r}. Choose from {', '.join([*GROUPS, *SCENARIOS])}."
            )
        chosen |= GROUPS.get(name) or {name: SCENARIOS[name]}
    given = {key: value for key, value in changes.items() if value is not None}
    for name in chosen:
        chosen[name] = scenario = replace(chosen[name], **given)
        if max(given.get("failed", ()), default=0) > scenario.nodes - 2:
            raise BadInput(f"--failed: the relays of {name} are 1 to {scenario.nodes - 2}.")
        length_m = (scenario.nodes - 1) * scenario.spacing_m
        if scenario.train_start_m + (scenario.trains - 1) * scenario.train_spacing_m >= length_m:
            raise BadInput(
                f"the trains of {name} do not fit on its {length_m:g} m. "
                "Lower --trains, --train-start-m or --train-spacing-m."
            )
        if not scenario.packets_per_s and scenario.messages_per_s is None:
            raise BadInput(f"{name} would send nothing. Give --packets-per-s or --messages-per-s.")
        if (
            scenario.packets_per_s * scenario.trains * seconds > PACKETS_MAX
            or (scenario.messages_per_s or 0) * scenario.trains * seconds > MESSAGES_MAX
        ):
            raise BadInput(
                f"a run sends at most {PACKETS_MAX:,} packets and {MESSAGES_MAX:,} messages "
                f"each way, and {name} would send more. Lower --seconds, --trains or the rate."
            )
    return chosen


@click.command(epilog="\b\nScenarios:\n" + fill(", ".join(SCENARIOS), 76, break_on_hyphens=False))
@click.argument("names", nargs=-1, metavar="[SCENARIO]...")
@click.option(
    "--seconds",
    type=output.Number(0.001, SECONDS_MAX),
    default=5.0,
    show_default=True,
    help="Simulated time of each run.",
)
@click.option("--seed", type=int, default=1, show_default=True, help="Decides all chance.")
@click.option(
    "--receiver",
    metavar="coded|ideal|standard|DB",
    callback=_parse_receiver,
    help="802.11a's error curve (the default), or a hard threshold of SINR: Shannon's limit, "
    "the standard's, or a number.",
)
@click.option("--noise-figure-db", type=output.Number(0, 30), help="Of every receiver; else 4.")
@click.option("--nodes", type=click.IntRange(3, NODES_MAX), help="Relays and the two ends.")
@click.option("--spacing-m", type=output.Number(10, 10_000), help="From one node to the next.")
@click.option(
    "--failed",
    metavar="N[,N...]",
    multiple=True,
    callback=_parse_failed,
    help="Dead relays, from 1.",
)
@click.option("--rate-mbit-s", type=click.Choice(list(STANDARD_SINR_DB)), help="Of every radio.")
@click.option("--relay-dbm", type=output.Number(-30, 40), help="Power of a relay.")
@click.option("--end-dbm", type=output.Number(-30, 40), help="Power of the train and the wayside.")
@click.option("--sensitivity-dbm", type=output.Number(-100, -30), help="The weakest signal heard.")
@click.option(
    "--loss",
    "--error-rate",
    "error_rate",
    type=output.Number(0, 1),
    help="Share of receptions lost at random.",
)
@click.option(
    "--packet-bytes",
    type=click.IntRange(OVERHEAD_BYTES, DATAGRAM_BYTES_MAX),
    help="Size of a packet with the chain's header, and of a message.",
)
@click.option("--packets-per-s", type=output.Number(0, 10_000), help="Bare packets, never resent.")
@click.option("--two-way/--one-way", default=None, help="Whether the wayside sends packets too.")
@click.option(
    "--messages-per-s",
    type=output.Number(0, 1000),
    help="Run the overlay and the polling protocol too, with this many messages each way.",
)
@click.option("--trains", type=click.IntRange(1, TRAINS_MAX), help="Each has the traffic given.")
@click.option("--train-start-m", type=output.Number(0, 5_000_000), help="Of the hindmost train.")
@click.option("--train-spacing-m", type=output.Number(10, 100_000), help="From one to the next.")
@click.option("--speed-kmh", type=output.Number(0, 600), help="Of the trains, towards the wayside.")
@click.option("--gap-us", type=click.IntRange(0, 100_000), help="Between the overlay's frames.")
@output.output_options
def chain(
    names: tuple[str, ...], seconds: float, seed: int, out: Path, as_json: bool, **changes: Any
) -> None:
    """Simulate the radios of a trackside chain.

    Runs each SCENARIO, by default "base", or a group of them: "paper", "field", "trains",
    "overlay" or "all". An option that has no default changes that setting in each scenario.

    A node's figures are in percent of the frames sent towards it, so "total" is 200 where both
    neighbours are heard. An "erroneous" frame was strong enough to hear but was spoilt, and a
    "collision" is a frame that another audible one overlapped.
    """
    scenarios = _choose(names, changes, seconds)
    output.check_folder(out)
    results = {}
    for number, (name, scenario) in enumerate(scenarios.items(), 1):
        label = f"{name} ({number} of {len(scenarios)})"
        with output.progress(label) as progress:
            results[name] = result = study.run(scenario, seconds, seed, progress)
        output.note(f"{label}: {result.cpu_s:.1f} s of CPU")
    if as_json:
        output.print_json(report.VERSION, report.as_object(results, seed))
    else:
        output.show(report.render(results))
    with output.writing(out):
        report.write_files(results, out)
    output.note(f"Wrote {out / 'chain.csv'}, {out / 'chain.png'} and a plot of each scenario")
