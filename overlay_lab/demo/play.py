"""Runs the demo: the processes, the emulated links between them, and the failures."""

from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import trio

from overlay import Use
from overlay.fleet.create import init_line
from overlay.fleet.zones import plan_zone
from overlay.observe.monitor.launch import missing_libraries
from overlay.testing.link import LinkModel
from overlay.util.address import Address
from overlay_lab.demo.line import FAST_FORWARD, FIRST, SECOND, ZONES, path_name
from overlay_lab.demo.member import ADHOC, Order, Report, TrainReport, WaysideReport
from overlay_lab.demo.process import DemoError, run_member
from overlay_lab.demo.scene import DemoTrain, Scene, Show
from overlay_lab.demo.traffic import LTE, WIFI
from overlay_lab.emulator.emulator import Emulator, open_emulator
from overlay_lab.support.measuring import LOOPBACK, free_ports
from overlay_lab.support.process import Program

# The links are thin enough for the upload to fill them, and their queues hold seconds of it.
WIFI_MODEL = LinkModel(delay_ms=2, jitter_ms=1, bandwidth_kbps=320)
LTE_MODEL = LinkModel(delay_ms=30, jitter_ms=5, bandwidth_kbps=192)
ADHOC_MODEL = LinkModel(delay_ms=3, jitter_ms=1)
FRAME_S = 0.1
START_WAIT_S = 60.0
SUCCESSOR = f"the successor of {SECOND}"


async def play(scene: Scene, lte_model: LinkModel, show: Show) -> None:
    await _Stage(scene, lte_model, show).play()


def _dashboard_address() -> Address | None:
    if missing_libraries():
        return None
    return Address(LOOPBACK, free_ports(1)[0])


class _Stage:
    def __init__(self, scene: Scene, lte_model: LinkModel, show: Show) -> None:
        self._scene = scene
        self._show = show
        self._models = {WIFI: WIFI_MODEL, LTE: lte_model, ADHOC: ADHOC_MODEL}
        paths = [path_name(zone, link) for zone in ZONES for link in (WIFI, LTE)]
        self._ports = dict(zip(paths, free_ports(len(paths)), strict=True))
        self._processes: dict[str, Program] = {}
        self._successor_is_ready = False
        self._links: dict[tuple[str, str], Emulator] = {}

    async def play(self) -> None:
        scene = self._scene
        async with trio.open_nursery() as members, AsyncExitStack() as emulators:
            # The keys go as soon as they are read, so that a killed demo leaves none behind.
            with TemporaryDirectory(prefix="overlay-demo-") as name:
                folder = Path(name)
                await self._start_waysides(folder, members)
                for train in scene.trains:
                    await self._start(train, folder, members, emulators)
                await self._wait_until(
                    lambda: (
                        self._successor_is_ready
                        and all(train.report.polls for train in scene.trains)
                    ),
                    "every train was polled",
                )
            await self._wait_until(
                lambda: all(train.report.authority_end_m is not None for train in scene.trains),
                "every train had a movement authority",
            )
            await self._ride()
            members.cancel_scope.cancel()

    async def _start_waysides(self, folder: Path, members: trio.Nursery) -> None:
        scene, monitor_at = self._scene, _dashboard_address()
        ports = {
            zone: [self._ports[path_name(zone, link)] for link in (WIFI, LTE)] for zone in ZONES
        }
        zones = [plan_zone(zone, LOOPBACK, ports[zone], None, "") for zone in ZONES]
        init_line(folder, trains=len(scene.trains), zones=zones)
        first, second = (str(folder / f"{zone}.toml") for zone in ZONES)
        orders = {
            FIRST: Order(first, border_m=scene.border_m, monitor_at=monitor_at),
            SECOND: Order(second, border_m=scene.border_m),
            SUCCESSOR: Order(second, border_m=scene.border_m, take_over=True),
        }
        for name, order in orders.items():
            members.start_soon(run_member, name, order, partial(self._take, None), self._processes)
        # Until the waysides have bound their ports, another socket could be given them.
        await self._wait_until(lambda: len(scene.waysides) == len(ZONES), "the waysides started")
        scene.dashboard_url = f"http://{monitor_at}/" if monitor_at else None

    async def _start(
        self, train: DemoTrain, folder: Path, members: trio.Nursery, emulators: AsyncExitStack
    ) -> None:
        paths, relays_at = await self._open_links(train, emulators), None
        if any(other.neighbour == train.name for other in self._scene.trains):
            (self._ports[ADHOC],) = free_ports(1)
            relays_at = Address(LOOPBACK, self._ports[ADHOC])
        order = Order(str(folder / f"{train.name}.toml"), paths, train.start_m, relays_at)
        members.start_soon(
            run_member, train.name, order, partial(self._take, train), self._processes
        )
        if relays_at:  # its port, too, must be bound before further sockets are
            await self._wait_until(lambda: bool(train.report.paths), f"{train.name} started")

    async def _open_links(
        self, train: DemoTrain, emulators: AsyncExitStack
    ) -> dict[str, tuple[Use, Address]]:
        paths = {}
        rescue = Use.JOIN_ON_FAILURE if train.neighbour else None
        uses = {WIFI: Use.PRIMARY, LTE: train.backup, ADHOC: rescue}
        for zone, link in [*product(ZONES, (WIFI, LTE)), (FIRST, ADHOC)]:
            if (use := uses[link]) is not None:
                path = path_name(zone, link)
                target = Address(LOOPBACK, self._ports[path])
                emulator = await emulators.enter_async_context(
                    open_emulator(target, self._models[link], seed=len(self._links))
                )
                self._links[train.name, path] = emulator
                paths[path] = use, emulator.address
        return paths

    def _take(self, train: DemoTrain | None, report: Report) -> None:
        if isinstance(report, WaysideReport):
            self._scene.update_wayside(report)
        elif isinstance(report, TrainReport) and train is not None:
            self._scene.update(train, report)
        else:
            self._successor_is_ready = True

    async def _wait_until(self, condition: Callable[[], bool], what: str) -> None:
        with trio.move_on_after(START_WAIT_S):
            while not condition():
                self._show(self._scene)
                await trio.sleep(FRAME_S)
            return
        raise DemoError(f"{START_WAIT_S:g} s went by before {what}. Is UDP on {LOOPBACK} blocked?")

    async def _ride(self) -> None:
        scene = self._scene
        scene.started = True
        scene.note("all trains are polled over Wi-Fi")
        self._keep_pace()
        started_s = trio.current_time()
        bytes_at_start = {train.name: self._lte_bytes(train) for train in scene.trains}
        fails_s, returns_s = scene.outage_s
        changes = [
            (fails_s, WIFI, False),
            (scene.lte_fails_s, LTE, False),
            (returns_s, WIFI, True),
            (returns_s, LTE, True),
        ]
        while scene.elapsed_s < scene.seconds:
            await trio.sleep(FRAME_S)
            scene.elapsed_s = trio.current_time() - started_s
            self._keep_pace()
            if scene.take_over_is_due and SECOND in self._processes:
                del self._processes[SECOND]
                self._tell(SUCCESSOR, b"")
            for train in scene.trains:
                train.lte_bytes = self._lte_bytes(train) - bytes_at_start[train.name]
                if changes and changes[0][0] == fails_s:
                    train.lte_bytes_before_failure = train.lte_bytes
            while changes and scene.elapsed_s >= changes[0][0]:
                _, path, up = changes.pop(0)
                self._set_link(path, up=up)
            self._show(scene)

    def _keep_pace(self) -> None:
        scene = self._scene
        hurries = scene.elapsed_s >= scene.fast_forward_s and len(scene.crossed) < len(scene.trains)
        if (pace := FAST_FORWARD if hurries else 1) != scene.pace:
            scene.pace = pace
            if hurries:
                scene.note(f"fast-forward to the border: trains move {pace} times as fast")
            for train in scene.trains:
                self._tell(train.name, b"%d" % pace)

    def _tell(self, name: str, line: bytes) -> None:
        with suppress(OSError, ValueError):  # `run_member` reports a process that has died
            self._processes[name].write_line(line)

    def _set_link(self, path: str, *, up: bool) -> None:
        """Wi-Fi changes for every train, and LTE for the one that has a neighbour."""
        scene = self._scene
        if path == WIFI:
            scene.wifi_up = up
            scene.note("Wi-Fi returns" if up else "Wi-Fi fails")
        for train in scene.trains:
            if path == LTE:
                if not train.neighbour:
                    continue
                scene.note(f"LTE {'returns' if up else 'fails too'} for {train.name}")
            link = self._links[train.name, path].link
            if up:
                link.restore()
            else:
                link.cut()

    def _lte_bytes(self, train: DemoTrain) -> int:
        emulators = (self._links.get((train.name, path_name(zone, LTE))) for zone in ZONES)
        return sum(each.link.up.bytes + each.link.down.bytes for each in emulators if each)
