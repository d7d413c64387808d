"""The `overlay-lab demo` command."""

import signal
import sys
from pathlib import Path

import click
import trio

from overlay import ConfigError
from overlay.testing.link import LinkModel
from overlay_common.cli import json_option
from overlay_common.scripts import SIGNAL_STATUS_BASE
from overlay_common.text import printable
from overlay_lab.demo.play import LTE_MODEL, play
from overlay_lab.demo.process import DemoError
from overlay_lab.demo.scene import SUMMARY_VERSION, Scene, Show
from overlay_lab.demo.view import open_view, summary_lines
from overlay_lab.support.options import read_trace, trace_options
from overlay_plan.commands import output

SECONDS_MAX = 86_400


@click.command()
@click.option(
    "--seconds",
    type=output.Number(0, SECONDS_MAX, min_open=True),
    default=32,
    show_default=True,
    help="Length of the ride. The Wi-Fi failure needs at least 5, and the whole story 30.",
)
@trace_options
@json_option
def demo(seconds: float, trace: Path | None, trace_column: str | None, as_json: bool) -> None:
    """Watch four trains ride through a Wi-Fi failure, and into a second zone.

    Two waysides and the trains run as real processes, over emulated links on loopback. One train
    has LTE as join-on-failure, one as complete redundancy, and one has no backup. The fourth loses
    LTE as well, and its neighbour relays for it. Each also sends video, which stays on Wi-Fi, and
    an upload that fills its link. Then the trains cross into the second zone, whose wayside is
    replaced under them. With --trace, LTE replays a recording. The first wayside serves its
    dashboard on loopback, at the address that is printed.
    """
    scene, lte_model = Scene(seconds), LTE_MODEL
    if recording := read_trace(trace, trace_column):
        scene.trace_name = printable(recording.name)
        delay_ms = 0 if recording.has_delay else LTE_MODEL.delay_ms
        lte_model = LinkModel(delay_ms=delay_ms, trace=recording)

    with open_view(scene, as_json=as_json) as show:
        try:
            status = trio.run(_play_until_signal, scene, lte_model, show)
        except ExceptionGroup as group:
            cause = _first_cause(group)
            if isinstance(cause, BrokenPipeError):  # as under `| head`: click ends quietly
                raise cause from None
            if isinstance(cause, DemoError | ConfigError | OSError):
                raise click.ClickException(str(cause)) from None
            raise
    if as_json:
        output.print_json(SUMMARY_VERSION, scene.summary())
    else:
        output.show("\n".join(summary_lines(scene)))
    sys.exit(status)


async def _play_until_signal(scene: Scene, lte_model: LinkModel, show: Show) -> int:
    status = 0

    async def play_to_the_end() -> None:
        await play(scene, lte_model, show)
        nursery.cancel_scope.cancel()

    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(play_to_the_end)
            status = SIGNAL_STATUS_BASE + await anext(signals)
            nursery.cancel_scope.cancel()
        # Trio would deliver a second Ctrl-C again on the way out, and that would lose the summary.
        with trio.move_on_after(0.01):
            async for _ in signals:
                pass
    return status


def _first_cause(error: BaseException) -> BaseException:
    return _first_cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
