"""One seed's run."""

import hashlib
import itertools
import traceback
from collections import Counter
from dataclasses import dataclass, replace
from random import Random

from overlay.config import SpoolConfig
from overlay.testing.faults import TakeOver
from overlay.testing.host import SimulatedNode
from overlay.testing.ledger import PropertyViolation
from overlay.testing.simulator import Simulator
from overlay.testing.trace.model import Trace
from overlay_lab.studies.simulate import authority, chance, congestion, zones
from overlay_lab.studies.simulate.convoy import Convoy
from overlay_lab.studies.simulate.dialogue import Dialogue
from overlay_lab.studies.simulate.parcels import SPOOL, Parcels
from overlay_lab.studies.simulate.railway import OTHER, Railway
from overlay_lab.studies.simulate.revocations import Revocations

OTHER_INTERVAL_S = 5.0
# One seed in so many has trains that relay for each other. Such a run takes the longest.
RELAYED_EVERY = 10
# These seeds of every ten have narrow links, and bulk beside the polls.
CONGESTED = (1, 3, 5, 7)
# These seeds of every twenty have a line of several zones. The last of them has relays too.
ZONED = (2, 6, 12, 16, 19)
# In one seed of so many, the fleet changes its authority.
AUTHORITY_EVERY = 7
# In one seed of so many, the trains and their first wayside have spools.
SPOOLED_EVERY = 3
_COUNTED = (
    "messages_sent",
    "messages_delivered",
    "messages_expired",
    "switchovers",
    "early_joins",
    "early_joins_needless",
    "relay_packets",
    "reroutes",
    "revocation_lists_fetched",
    "spool_carried",
    "spool_delivered",
)


@dataclass(frozen=True)
class Failure:
    property: str
    detail: str
    at_s: float
    timeline: list[str]


@dataclass(frozen=True)
class Result:
    """`digest` covers every event and the bytes on every link, to show that a replay is one."""

    seed: int
    trains: int
    train_seconds: float
    counts: dict[str, int]
    digest: str
    failure: Failure | None


def run_seed(seed: int, seconds: float, trace: Trace | None = None) -> Result:
    rng = Random(f"{seed} scenario")
    sim = Simulator(seed)
    spool = SPOOL if seed % SPOOLED_EVERY == 0 else None
    config = sim.fleet.wayside(
        lifetime_ms=rng.choice([1000, 3000, 10_000]), services=chance.services(rng, ["wifi", "lte"])
    )
    wayside = sim.add(replace(config, spool=spool))
    layout = zones.layout(rng) if seed % 20 in ZONED else zones.Layout()
    later = [
        sim.add_wayside(name, peers=[last]) for last, name in itertools.pairwise(layout.waysides)
    ]
    railway = Railway(sim, wayside, *later, borders_m=layout.borders_m)
    numbers = itertools.count()
    relayed = seed % RELAYED_EVERY == RELAYED_EVERY - 1
    congested = sim.checker.congestion = seed % 10 in CONGESTED
    sizes = chance.CONVOY_TRAINS if relayed else congestion.TRAINS if congested else chance.TRAINS
    for index in range(rng.randint(*sizes)):
        name = f"train-{index + 1}"
        train = _add_train(sim, rng, name, layout.waysides, relayed=relayed, spool=spool)
        railway.add(train, *layout.place(rng, index))
        if congested:
            for send in congestion.traffic(rng, (train.name, wayside.name), seconds):
                send.apply(sim)
        else:
            _other_traffic(sim, Random(rng.random()), numbers, train, wayside)
    nodes = [on_board.node for on_board in railway.trains]
    if relayed:
        Convoy(sim, Random(rng.random()), nodes, numbers, seconds)
    dialogue = Dialogue(sim, Random(rng.random()), numbers, seconds)
    faults = list(chance.schedule(rng, list(sim.links), list(sim.nodes), seconds, trace))
    if congested:
        for link in sim.links.values():
            congestion.narrow(rng, link)
        # Most of the other faults go, or too few links would be sound for long enough to judge.
        faults = [fault for fault in faults if rng.random() < 0.3]
        faults += congestion.schedule(rng, list(sim.links), seconds)
    faults += list(chance.replacements(Random(f"{seed} replacements"), list(sim.nodes), faults))
    parcels = None
    if spool:
        parcels = Parcels(sim, Random(f"{seed} parcels"), wayside, nodes, numbers, seconds)
        faults += parcels.disk_failures()
    sim.apply(faults)
    for name, node in sim.nodes.items():
        if not congested and any(path.join_early for path in node.config.paths):
            for send in chance.streams(Random(f"{seed} {name} streams"), name, faults):
                send.apply(sim)
    revocations = Revocations(sim)
    if seed % AUTHORITY_EVERY == AUTHORITY_EVERY - 1:
        authority.change(sim, Random(f"{seed} authority"), seconds)
    else:  # the lists of an authority that is retired meanwhile would rightly stop spreading
        revocations.schedule(Random(f"{seed} revocations"), seconds)
    failure = None
    try:
        sim.advance(seconds)
        sim.settle()
        revocations.check_spread()
        if layout.borders_m:
            railway.check_crossing()
        if parcels:
            parcels.check_delivery()
    except Exception as error:
        known = isinstance(error, PropertyViolation)
        name, detail = error.args if known else ("crash", _crash(error))
        failure = Failure(name, detail, round(sim.now, 6), sim.timeline().split("\n"))
    counts = railway.counters + dialogue.counts() + Counter(faults=len(faults))
    counts["take_overs"] = sum(isinstance(fault, TakeOver) for fault in faults)
    digest = hashlib.sha256(repr([link.bytes for link in sim.links.values()]).encode())
    for node in sim.nodes.values():
        counts.update({name: node.totals()[name] for name in _COUNTED})
        digest.update(repr(node.timeline).encode())
    trains = len(railway.trains)
    return Result(
        seed,
        trains,
        round(trains * sim.now, 3),
        dict(sorted(counts.items())),
        digest.hexdigest()[:16],
        failure,
    )


def _add_train(
    sim: Simulator,
    rng: Random,
    name: str,
    waysides: tuple[str, ...],
    *,
    relayed: bool,
    spool: SpoolConfig | None,
) -> SimulatedNode:
    paths = chance.convoy_paths(rng) if relayed else chance.paths(rng)
    relays = relayed and rng.random() < 0.9
    services = chance.services(rng, list(paths))
    settings = chance.train_settings(rng)
    config = sim.fleet.train(
        name,
        paths,
        waysides=waysides,
        on_demand=waysides[1:],
        relays=relays,
        services=services,
        **settings,
    )
    rows = tuple(replace(path, **chance.limits(rng, path.name)) for path in config.paths)
    rows = chance.with_early_joins(Random(f"{sim.seed} {name} early joins"), rows)
    train = sim.add(replace(config, paths=rows, spool=spool))
    for row, path in zip(rows, itertools.cycle(paths)):
        if path != "adhoc":
            sim.link(train, row.name).set(delay_ms=chance.delay_ms(rng, path))
    return train


def _other_traffic(
    sim: Simulator, rng: Random, numbers: itertools.count[int], *pair: SimulatedNode
) -> None:
    """Bursts of messages of any size and lifetime, beside the polls."""
    sender, receiver = rng.sample(pair, 2)
    for _ in range(rng.choice([1, 1, 1, 3])):
        payloads = [
            (OTHER + next(numbers).to_bytes(8)).ljust(chance.message_bytes(rng), b".")
            for _ in range(rng.choice([1, 1, 1, 3]))
        ]
        sender.send_burst(receiver.name, payloads, rng.choice([None, None, 100, 30_000]))
    sim.after(rng.expovariate(1 / OTHER_INTERVAL_S), _other_traffic, sim, rng, numbers, *pair)


def _crash(error: Exception) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{error!r} in {frame.name}, line {frame.lineno}"
