"""The `overlay-lab` command. Each child process loads this again, so it imports little."""

import click

from overlay_common.cli import LazyGroup, version_option
from overlay_plan.errors import PlanError

# Each command's module, and its line in the help.
COMMANDS = {
    "demo": ("demo.command", "Watch four trains ride through a Wi-Fi failure."),
    "switchover": ("bench.switchover.command", "Measure joins, gaps and loss on an emulated link."),
    "switchover-train": ("bench.switchover.command", "The same on real links: the train's half."),
    "switchover-wayside": (
        "bench.switchover.command",
        "The same on real links: the wayside's half.",
    ),
    "accept": ("accept.command", "Test a train's links against a requirement."),
    "accept-wayside": ("accept.command", "Be the wayside of that test."),
    "accept-report": ("accept.command", "Make that test's results again from its record."),
    "compare": ("accept.compare", "Set two acceptance runs side by side."),
    "overhead": ("bench.overhead", "Measure an idle path's bit/s against the heartbeat."),
    "emulate": ("emulator.link_commands", "Put an emulated link in front of a UDP address."),
    "trace": ("emulator.link_commands", "Tell what a recording of a link holds."),
    "heartbeat": ("studies.heartbeat", "Count false switchovers on a recorded link."),
    "early-join": ("studies.early_join", "Weigh what join_early gains against what it costs."),
    "simulate": ("studies.simulate.command", "Check every promise under random faults."),
    "chain": ("studies.chain.command", "Simulate the radios of a trackside chain."),
    "ride": ("studies.ride.command", "Find the gaps and halts of trains on a planned line."),
    "timetable": (
        "studies.timetable.command",
        "Check a coverage plan against the real relay protocol.",
    ),
    "day": ("studies.day.command", "Run a day of a line, and find each avoidable halt."),
    "gateways": ("bench.gateways.command", "Run Redis, gateways and trains, and kill one process."),
    "bench": ("bench.cli", "Measure the overlay beside its alternatives."),
}


@click.group(
    cls=LazyGroup,
    extra="lab",
    input_errors=(PlanError,),
    summaries={name: summary for name, (_, summary) in COMMANDS.items()},
    modules={name: f"overlay_lab.{module}" for name, (module, _) in COMMANDS.items()},
)
@version_option
def main() -> None:
    """Show and measure the overlay, on emulated, recorded and real links."""
