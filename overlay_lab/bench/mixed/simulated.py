"""One run in the simulator."""

from collections import Counter

import trio

import overlay
from overlay.testing import LinkModel, PropertyViolation, SimulatedLink, Simulator
from overlay.testing.link import HEADER_BYTES
from overlay.util.nursery import first_cause
from overlay_lab.bench.mixed.measurement import Measurement, RunError, flow
from overlay_lab.bench.mixed.scenario import CUT_S, DELAY_MS, Scenario, queue_bytes
from overlay_lab.bench.mixed.traffic import DRAIN_S, End

# The nodes have this long to join, on a link that only delays, before the traffic starts.
JOIN_S = 1.0


def simulate(scenario: Scenario, seed: int) -> Measurement:
    sim = Simulator(seed, link=LinkModel(delay_ms=DELAY_MS))
    paths = None if scenario.backup_kbps else {"wifi": overlay.Use.PRIMARY}
    wayside, train = sim.add_wayside(), sim.add_train(paths=paths)
    primary = sim.link(train, "wifi")
    if kbps := scenario.backup_kbps:
        sim.link(train, "lte").set(bandwidth_kbps=kbps, queue_bytes=queue_bytes(kbps))
    if scenario.cuts_primary:
        sim.after(JOIN_S + CUT_S, primary.cut)
    up, down = (End(scenario, way, lambda: sim.now - JOIN_S) for way in ("up", "down"))

    async def run_end(end: End, config: overlay.Config) -> None:
        async with overlay.open_node(config) as node:
            await end.run(node)

    async def main() -> list[float]:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(run_end, up, train.config)
            nursery.start_soon(run_end, down, wayside.config)
            await trio.sleep_until(JOIN_S)
            _narrow(primary, scenario)
            before = _offered_bytes(primary)
            await trio.sleep(scenario.end_s)
            after = _offered_bytes(primary)
        return [(b - a) / 125 / scenario.end_s for a, b in zip(before, after, strict=True)]

    try:
        up_kbps, down_kbps = sim.run(main, limit_s=JOIN_S + scenario.end_s + DRAIN_S + 60)
    except Exception as error:
        if isinstance(cause := first_cause(error), PropertyViolation):
            raise RunError(f"a promise was broken: {cause}") from None
        raise
    return Measurement(
        {
            "up": flow(scenario, up.record, down.record, up_kbps),
            "down": flow(scenario, down.record, up.record, down_kbps),
        },
        Counter(event.reason for event in train.events(overlay.Switchover)),
    )


def _narrow(link: SimulatedLink, scenario: Scenario) -> None:
    link.set(queue_bytes=queue_bytes(scenario.kbps))
    if trace := scenario.trace:
        # A recording repeats, so this offset puts its beginning at the start of the traffic.
        start_s = -JOIN_S % trace.duration_s
        link.set(trace=trace, trace_start_s=start_s, delay_ms=0 if trace.has_delay else DELAY_MS)
    else:
        link.set(bandwidth_kbps=scenario.kbps)


def _offered_bytes(link: SimulatedLink) -> list[int]:
    return [way.bytes + HEADER_BYTES * way.datagrams for way in (link.up, link.down)]
