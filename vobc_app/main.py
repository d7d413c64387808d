"""`vobc-app`: a train's on-board controller, polled by the wayside through the overlay."""

import logging
import math
import signal
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

import click
import msgspec
import trio

import overlay
from overlay.polling import Vobc
from vobc_app.train import Train

STEP_S = 0.1
LOG_INTERVAL_S = 5.0

log = logging.getLogger("vobc_app")


async def run(config: overlay.Config | Path | str, **options: Any) -> None:
    """Open a node, and `drive` on it."""
    async with overlay.open_node(config) as node:
        await drive(node, **options)


async def drive(
    node: overlay.Node,
    *,
    position_m: float | None = None,
    halt_after: int = 3,
    switchover_after: int | None = None,
    rng: Random | None = None,
    train: Train | None = None,
    observe: Callable[[overlay.Node, Vobc, Train], None] | None = None,
) -> None:
    """Drive `train`, or one at `position_m`, until cancelled. `observe` follows every step."""
    check_role(node.config)
    vobc = Vobc(
        node.name,
        halt_after=halt_after,
        switchover_after=switchover_after,
        rng=rng,
        waysides=waysides_of(node.config),
    )
    train = train or Train(position_m)
    carry_over(node, vobc, train)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch_restarts, node, vobc, train)
        await answer_polls(node, vobc, train, observe)


async def watch_restarts(node: overlay.Node, vobc: Vobc, train: Train) -> None:
    """A server that has restarted polls only the trains that ask, so ask it at once."""
    async for event in node.events():
        if isinstance(event, overlay.PeerLeft) and event.reason == "restarted":
            vobc.ask_again(event.peer)
            for wayside, request in vobc.requests(trio.current_time(), train.status()):
                send(node, wayside, request)


async def answer_polls(
    node: overlay.Node,
    vobc: Vobc,
    train: Train,
    observe: Callable[[overlay.Node, Vobc, Train], None] | None,
) -> None:
    joined: list[str] = []
    attached: set[str] = set()
    now_s = log_at_s = trio.current_time()
    # The first step reads no message, so that `attached` and `joined` catch up with a take-over.
    step_at_s = -math.inf
    while True:
        state, before_s, message = vobc.state, now_s, None
        with trio.move_on_at(min(vobc.deadline_s, step_at_s)):
            message = await node.receive()
        now_s = trio.current_time()
        step_at_s = now_s + STEP_S
        train.drive(vobc, now_s - before_s)
        # Each time, since a reload may change the paths.
        vobc.waysides = waysides_of(node.config)
        uses = {path.name: path.use for path in node.config.paths}
        backups = [name for name, use in uses.items() if use in ("standby", "join-on-failure")]

        if message is not None and (sender := message.sender) in vobc.waysides:
            on_backup = message.path in backups
            reply = vobc.receive(
                now_s, message.payload, train.status(), on_backup=on_backup, sender=sender
            )
            if reply:
                send(node, sender, reply)
        requests = vobc.requests(now_s, train.status())
        for wayside in vobc.waysides:
            if (wayside in vobc.attached) != (wayside in attached):
                (node.release if wayside in attached else node.attach)(wayside)
        attached = set(vobc.attached)
        for wayside, request in requests:
            send(node, wayside, request)
        if (wanted := backups if vobc.wants_backup else []) != joined:
            for name in uses:
                if name in wanted or name in joined:
                    (node.join_path if name in wanted else node.leave_path)(name)
            joined = wanted

        if vobc.state != state or now_s >= log_at_s:
            log_at_s = now_s + LOG_INTERVAL_S
            log.info(describe(vobc, train))
        if observe is not None:
            observe(node, vobc, train)


def waysides_of(config: overlay.Config) -> list[str]:
    return list(dict.fromkeys(path.peer for path in config.paths))


def send(node: overlay.Node, wayside: str, payload: bytes) -> None:
    # One send is enough: the overlay puts a copy on the front and the rear radio.
    with suppress(trio.WouldBlock):
        node.send_nowait(wayside, payload)


def check_role(config: overlay.Config) -> None:
    if config.identity.member.role != "train":
        raise overlay.ConfigError(
            f"{config.source}: this is not a train's file. Give one such as train-1.toml."
        )


def carry_over(node: overlay.Node, vobc: Vobc, train: Train) -> None:
    """Go on where the last process stopped, and let the next one do the same."""
    # Trio's clock has a random offset in each process, but all of them share the system's.
    offset_s = time.monotonic() - trio.current_time()
    restore(node.inherited, vobc, train, offset_s)
    node.on_take_over("polling", lambda: overlay.Handover(vobc.snapshot(offset_s)))
    node.on_take_over(
        "train-v1",
        lambda: overlay.Handover(msgspec.json.encode([train.position_m, train.speed_mps])),
    )


def restore(
    inherited: Callable[[str], overlay.Handover | None], vobc: Vobc, train: Train, offset_s: float
) -> None:
    if handover := inherited("train-v1"):
        train.position_m, train.speed_mps = msgspec.json.decode(handover.state)
    if handover := inherited("polling"):
        vobc.restore(handover.state, offset_s)


def check(inherited: Mapping[str, overlay.Handover]) -> None:
    """Try the state while a take-over can still be given up."""
    restore(inherited.get, Vobc("trial"), Train(None), 0.0)


def describe(vobc: Vobc, train: Train) -> str:
    line = f"{vobc.state} polls={vobc.counters['polls']} missed={vobc.missed}"
    if train.position_m is not None:
        line += f" position_m={train.position_m:.0f} speed_mps={train.speed_mps:.1f}"
    if vobc.authority is not None:
        line += f" authority_end_m={vobc.authority.end_m:.0f}"
    return line + (f" waysides={','.join(vobc.attached)}" if len(vobc.waysides) > 1 else "")


async def run_until_signal(
    config: Path, options: dict[str, Any], take_over: bool = False, standby: bool = False
) -> None:
    async def serve(scope: trio.CancelScope) -> None:
        check_role(loaded := overlay.load_config(config))
        await overlay.serve(
            loaded, partial(drive, **options), take_over=take_over, standby=standby, check=check
        )
        scope.cancel()  # another process has taken over

    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve, nursery.cancel_scope)
            await anext(signals)
            nursery.cancel_scope.cancel()


def _refuse_nan(_: click.Context, __: click.Parameter, metres: float | None) -> float | None:
    if metres is not None and math.isnan(metres):
        raise click.BadParameter("give a finite number of metres.")
    return metres


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("config", type=click.Path(path_type=Path))
@click.option(
    "--position-m",
    type=click.FloatRange(-(10**9), 10**9),
    callback=_refuse_nan,
    help="Start here, not where the wayside finds room.",
)
@click.option(
    "--halt-after",
    type=click.IntRange(1, 1000),
    default=3,
    show_default=True,
    help="Halt after this many missed polls in a row.",
)
@click.option(
    "--switchover-after",
    type=click.IntRange(1, 1000),
    help="Join the backup paths after this many missed polls, even if the primary looks alive.",
)
@click.option("--take-over", is_flag=True, help="Replace the running process of CONFIG.")
@click.option("--standby", is_flag=True, help="Wait beside it, and serve when it dies.")
@click.option("--log-json", is_flag=True, help="Log one JSON object a line.")
@click.version_option(
    package_name="railoverlay", message=f"%(prog)s, version %(version)s\nBuild: {overlay.BUILD}"
)
def main(config: Path, take_over: bool, standby: bool, log_json: bool, **options: Any) -> None:
    """Run the train of CONFIG, such as train-1.toml, until Ctrl-C. SIGHUP reloads it."""
    if take_over and standby:
        raise click.UsageError("give either --take-over or --standby.")
    overlay.log_to_stderr(as_json=log_json)
    try:
        with redirect_stdout(sys.stderr):  # where a print cannot block
            trio.run(run_until_signal, config, options, take_over, standby)
    except ExceptionGroup as group:
        if not isinstance(group.exceptions[0], overlay.ConfigError):
            raise
        click.echo(f"Error: {group.exceptions[0]}", err=True)
        sys.exit(2)
