"""What a congested seed adds: narrow links, queues that others fill, and bulk beside the polls."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from random import Random

from overlay import MESSAGE_BYTES_MAX
from overlay.testing import faults
from overlay.testing.faults import Fault, LinkFault
from overlay.testing.network import SimulatedLink
from overlay.testing.traffic import Send
from overlay_lab.studies.simulate.chance import BULK_SERVICES, DIRECTIONS, spread

TRAINS = 1, 2
BULK_INTERVAL_S = 20.0
# These bound the time that it takes to simulate one stream of bulk.
BULK_MESSAGES_MAX = 800
BULK_BYTES_MAX = 800_000


def narrow(rng: Random, link: SimulatedLink) -> None:
    """Limit a link for the whole run. Half of them are lopsided."""
    down_kbps = _bandwidth_kbps(rng)
    up_kbps = rng.choice([down_kbps, _bandwidth_kbps(rng)])
    link.set("down", bandwidth_kbps=down_kbps, queue_bytes=_queue_bytes(rng))
    link.set("up", bandwidth_kbps=up_kbps, queue_bytes=_queue_bytes(rng))


def schedule(rng: Random, links: Sequence[str], seconds: float) -> Iterator[Fault]:
    """These last for longer than other faults, since a queue takes time to fill."""
    primaries = [link for link in links if link.endswith("/wifi")]
    at_s = 0.0
    while (at_s := at_s + rng.expovariate(1 / 25)) < seconds:
        link = rng.choice([*primaries, *links])
        kinds: list[LinkFault] = [
            faults.Bottleneck(link, _bandwidth_kbps(rng), _queue_bytes(rng)),
            faults.CrossTraffic(link, spread(rng, 0.5, 5)),
            faults.ClimbingDelay(link, spread(rng, 300, 5000), spread(rng, 1, 10)),
            faults.Cut(link),
        ]
        duration_s = round(min(spread(rng, 3, 30), seconds - at_s), 3)
        direction = rng.choice(DIRECTIONS)
        yield replace(
            rng.choice(kinds), direction=direction, at_s=round(at_s, 3), duration_s=duration_s
        )


def traffic(rng: Random, ends: Sequence[str], seconds: float) -> Iterator[Send]:
    """Quick polls in one direction, and streams of bulk of every size in both."""
    sender, receiver = rng.sample(ends, 2)
    interval_s = rng.choice([0.1, 0.25, 0.5])
    yield Send(
        sender,
        receiver,
        size=rng.randint(16, 200),
        count=int(seconds / interval_s),
        lifetime_ms=rng.choice([500, 1000, 1000, 2000]),
        service="status",
        interval_s=interval_s,
    )
    at_s = 0.0
    while (at_s := at_s + rng.expovariate(1 / BULK_INTERVAL_S)) < seconds:
        sender, receiver = rng.sample(ends, 2)
        size = int(spread(rng, 100, MESSAGE_BYTES_MAX))
        waits = rng.random() < 0.5
        interval_s = 0 if waits else size * 8 / 1000 / spread(rng, 100, 3000)
        count = min(BULK_MESSAGES_MAX, BULK_BYTES_MAX // size)
        yield Send(
            sender,
            receiver,
            size,
            count=int(min(count, (seconds - at_s) / interval_s)) if interval_s else count,
            lifetime_ms=rng.choice([None, 400, 5000, 30_000]),
            at_s=round(at_s, 3),
            service=rng.choice(BULK_SERVICES),
            interval_s=round(interval_s, 6),
            waits=waits,
        )


def _bandwidth_kbps(rng: Random) -> float:
    return round(spread(rng, 100, 20_000 if rng.random() < 0.3 else 1000))


def _queue_bytes(rng: Random) -> int:
    return rng.choice([4000, 30_000, 150_000, 150_000, 150_000, 1_000_000])
