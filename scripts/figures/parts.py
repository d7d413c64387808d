"""What is measured. All parts but the soak together take under half an hour on two cores."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from . import capacity, links
from .builds import PURE
from .runs import Run


@dataclass(frozen=True)
class Part:
    """One marked place of the page. `plot` describes the picture of the first run, if shown."""

    name: str
    draw: Callable[..., Iterable[str]]
    runs: tuple[Run, ...]
    plot: str | None = None


def _on_both(name: str, command: str, seconds: int, quick: str) -> tuple[Run, Run]:
    return Run(name, command, seconds, quick), Run(f"{name}-pure", command, seconds, quick, PURE)


FEW = "--trials 2 --gap-trials 1"
ALONE = "--parallel 1 --heartbeat-ms 100 --trials 30 --gap-trials 8"
RECORDINGS = {
    "belgium": "belgium-train_0002.json",
    "new-york": "nyu-Long_Island_Rail_Road.csv",
    "oslo": "norway-train-oslo-vestby-2011-02-14.json",
}
DRIVE = "mahimahi-ATT-LTE-driving-2016.down"
SMALL_FLEET = "--trains 20 --seconds 2"

PARTS = (
    Part(
        "switchover",
        links.switchover,
        (
            *(
                Run(f"switchover-{name}", f"switchover {ALONE} --transport {name}", 60, FEW)
                for name in links.BACKUPS
            ),
            Run(
                "switchover-heartbeats",
                "switchover --parallel 1 --heartbeat-ms 25,1000 --trials 30 --gap-trials 0",
                25,
                "--trials 2",
            ),
        ),
    ),
    Part(
        "recorded",
        links.recorded,
        tuple(
            Run(
                f"recorded-{name}",
                f"switchover --heartbeat-ms 100 --trials 50 --gap-trials 8 --trace {file}",
                30,
                FEW,
            )
            for name, file in RECORDINGS.items()
        ),
    ),
    Part("relays", links.relays, (Run("relays", "bench adhoc --runs 3", 80, "--runs 1"),)),
    Part("idle", links.idle, (Run("idle", "overhead --seconds 10", 13, "--seconds 1"),)),
    Part(
        "failover",
        links.failover,
        (Run("failover", "bench failover --cuts 4", 130, "--cuts 1 --idle-s 1"),),
        "The gap of each cut, and idle traffic",
    ),
    Part(
        "early-join",
        links.early_join,
        (
            *(Run(f"early-join-{ms}", f"early-join --round-trip-ms {ms}", 3) for ms in (10, 50)),
            Run("early-join-price", f"early-join --trace {DRIVE}", 15, "--interval-ms 500"),
        ),
    ),
    Part(
        "cost",
        capacity.cost,
        (
            Run(
                "cost",
                "bench cost --runs 5 --only floor,overlay,zeromq,zenoh-tuned,aioquic-tuned",
                70,
                "--runs 1 --seconds 0.05",
            ),
            Run(
                "cost-pure",
                "bench cost --runs 5 --only floor,overlay",
                28,
                "--runs 1 --seconds 0.05",
                PURE,
            ),
        ),
    ),
    Part(
        "fleet-sizes",
        capacity.sizes,
        (
            Run("fleet-sizes", "bench fleet --seconds 10 --trains 1000,1500,2500", 95, SMALL_FLEET),
            Run("fleet-pure", "bench fleet --seconds 10 --trains 750,1000", 60, SMALL_FLEET, PURE),
        ),
    ),
    Part(
        "fleet-faults",
        capacity.faults,
        (
            Run(
                "fleet-faults",
                "bench fleet --seconds 10 --trains 500,1000 --scenario wifi-loss,restart",
                80,
                SMALL_FLEET,
            ),
        ),
    ),
    Part(
        "takeover",
        capacity.takeover,
        (
            Run("takeover", "bench takeover --only tunnel --trials 3", 50, "--trials 1"),
            Run(
                "takeover-fleet",
                "bench takeover --only fleet --trials 2 --trains 500",
                90,
                "--trials 1 --trains 10",
            ),
            Run(
                "takeover-large",
                "bench takeover --only fleet,take-over,standby --trials 1 --trains 1000",
                55,
                "--trains 20",
            ),
        ),
    ),
    Part(
        "gateways",
        capacity.gateways,
        tuple(
            Run(f"gateways-{name}", f"gateways --trains 300 {options}", 16, SMALL_FLEET)
            for name, options in (("direct", "--gateways 0"), ("killed", "--kill gateway"))
        ),
    ),
    Part(
        "monitor",
        capacity.monitor,
        (Run("monitor", "bench monitor --trains 500", 55, "--trains 20"),),
    ),
    Part(
        "mixed",
        links.mixed,
        (
            Run(
                "mixed-simulated",
                "bench mixed --only steady,recording,thin-backup,fast-backup --trace .",
                170,
                f"--rate-mbit-s 0.256 --message-bytes 1000 --sender waiting --seconds 3 "
                f"--trace {DRIVE} --parallel 1",
            ),
            Run(
                "mixed-real",
                "bench mixed --only tbf --transport udp",
                60,
                "--rate-mbit-s 0.256 --seconds 1",
            ),
        ),
    ),
    Part(
        "beside-tcp",
        links.beside_tcp,
        (Run("beside-tcp", "bench mixed --only tcp --rate-mbit-s 10", 45, "--seconds 1"),),
    ),
    # In fewer seconds, the idle link would get too few probes for a 98th percentile.
    Part("tunnel", links.tunnel, (Run("tunnel", "bench tunnel --seconds 6", 240),)),
    Part(
        "simulator",
        capacity.simulator,
        _on_both("simulator", "bench simulator --seconds 5", 15, "--runs 1 --seconds 1"),
    ),
    Part(
        "soak",
        capacity.soak,
        (
            Run(
                "soak", "bench fleet --scenario soak --trains 300", 1210, "--trains 20 --seconds 12"
            ),
        ),
        "Polls, CPU and memory through the soak",
    ),
)
# These run only when they are named.
LONG = ("soak",)
