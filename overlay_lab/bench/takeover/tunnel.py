"""Trials with one train, whose datagrams go through `overlay run` at both ends."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from random import uniform

from overlay.fleet.create import init_line
from overlay.fleet.zones import zone_at
from overlay_lab.bench.gateways.site import Site
from overlay_lab.bench.takeover.results import BORDER, TUNNEL_QUIC, Case, Trial
from overlay_lab.bench.takeover.stream import Route, Stream
from overlay_lab.bench.takeover.wayside import OVERLAY, PAUSE_S, Wayside, await_exit, make_fleet
from overlay_lab.support.measuring import LOOPBACK, free_ports

TRAIN, ZONES = "train-1", ("wayside", "zone-2")
# A backup that was joined at first is left in 1 s.
SETTLE_S = 1.2
# A trial goes on for this long after the traffic is back, to catch any second gap.
TAIL_S = 0.5
# Longer than a message's lifetime, so that what has not arrived by then is lost.
DRAIN_S = 1.1


class _Border:
    """The train crosses into the other zone, and in the next trial it crosses back."""

    def __init__(self, site: Site, routes: dict[str, Route], stream: Stream) -> None:
        self._site, self._routes, self._stream = site, routes, stream
        self._here, self._next = ZONES
        for zone in ZONES:
            site.launch(zone, [*OVERLAY, "run", f"{zone}.toml"])

    def prepare(self) -> None:
        self._stream.run(uniform(*PAUSE_S))

    def strike(self) -> None:
        self._command("attach", self._next)
        self._stream.switch_to(self._routes[self._next])
        self._command("release", self._here)
        self._here, self._next = self._next, self._here

    def _command(self, verb: str, zone: str) -> None:
        self._site.launch(verb, [*OVERLAY, verb, f"{TRAIN}.toml", zone])
        await_exit(self._site, verb, self._stream)


def _append(file: Path, text: str) -> None:
    with file.open("a", encoding="utf-8") as opened:
        opened.write(text)


def _add_forward(folder: Path, zone: str, route: Route) -> None:
    """With fixed addresses at both ends, so that either program can send first."""
    start = f'\n[[forward]]\nservice = "to-{zone}"\n'
    _append(
        folder / f"{TRAIN}.toml",
        f'{start}peer = "{zone}"\nlisten = "{LOOPBACK}:{route.listen}"\n'
        f'client = "{LOOPBACK}:{route.client.getsockname()[1]}"\n',
    )
    _append(
        folder / f"{zone}.toml",
        f'{start}target = "{LOOPBACK}:{route.server.getsockname()[1]}"\n'
        f'sources = {{ {TRAIN} = "{LOOPBACK}:{route.source}" }}\n',
    )


def _write_files(site: Site, case: Case, stream: Stream) -> dict[str, Route]:
    zones = ZONES if case.event == BORDER else ZONES[:1]
    if case.event == BORDER:
        init_line(site.folder, trains=1, zones=[zone_at(z, LOOPBACK, free_ports(2)) for z in zones])
    else:
        make_fleet(site, case.event, trains=1)
    routes = {zone: stream.add_route() for zone in zones}
    for zone, route in routes.items():
        _add_forward(site.folder, zone, route)
    if case.load == TUNNEL_QUIC:
        for file in site.folder.glob("*.toml"):
            text = file.read_text(encoding="utf-8")
            file.write_text(text.replace('"udp"', '"quic"'), encoding="utf-8")
    return routes


def trials(site: Site, case: Case, count: int, train_overlay: Sequence[str]) -> Iterator[Trial]:
    """`train_overlay` is the `overlay` command that the train runs."""
    with closing(Stream(site.check)) as stream:
        routes = _write_files(site, case, stream)
        event = (
            _Border(site, routes, stream)
            if case.event == BORDER
            else Wayside(site, case.event, [*OVERLAY, "run"], stream)
        )
        site.launch(TRAIN, [*train_overlay, "run", f"{TRAIN}.toml"])
        stream.await_delivery()
        stream.run(SETTLE_S)
        for _ in range(count):
            event.prepare()
            # The datagram that was sent last is still under way.
            first = stream.next_number - 1
            event.strike()
            stream.await_delivery()
            stream.run(TAIL_S)
            numbers = range(first, stream.next_number)
            stream.run(DRAIN_S)
            stream.await_delivery()  # a gap counts only once it has ended
            yield stream.trial(numbers)
