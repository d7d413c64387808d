"""Stored messages and failing disks. Each message that reaches a spool must be read once."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import permutations
from random import Random

from overlay import Message
from overlay.config import SpoolConfig
from overlay.core.engine import Outputs, Stored
from overlay.testing import faults
from overlay.testing.host import SimulatedNode
from overlay.testing.ledger import PropertyViolation
from overlay.testing.simulator import Simulator
from overlay_lab.studies.simulate import chance

# The simulator keeps the rows in memory, and so never opens the file.
SPOOL = SpoolConfig("spool", size_mb=1)
SERVICE = "diagnostics"
LIFETIME_MS = 24 * 3_600_000
STORE_INTERVAL_S = 6.0
DISK_FAILURE_INTERVAL_S = 60.0
# On sound links, every backlog of a run has been delivered within this time.
DELIVERY_S_MAX = 300


@dataclass
class _Parcel:
    sender: str
    recipient: str
    on_disk: bool = False
    read: bool = False


class Parcels:
    """The wayside and the trains store messages for each other, and trains for trains."""

    def __init__(
        self,
        sim: Simulator,
        rng: Random,
        wayside: SimulatedNode,
        trains: list[SimulatedNode],
        numbers: Iterator[int],
        seconds: float,
    ) -> None:
        self._sim, self._rng, self._numbers, self._end_s = sim, rng, numbers, seconds
        self._wayside, self._trains, self._nodes = wayside, trains, [wayside, *trains]
        self._by_payload: dict[bytes, _Parcel] = {}
        self._by_key: dict[bytes, _Parcel] = {}
        for node in self._nodes:
            node.subscribe(SERVICE, partial(self._read, node))
            node.listener = partial(self._note_writes, node.listener)
        sim.after(rng.expovariate(1 / STORE_INTERVAL_S), self._store)

    def disk_failures(self) -> Iterator[faults.Fault]:
        rng, at_s = self._rng, 0.0
        while (at_s := at_s + rng.expovariate(1 / DISK_FAILURE_INTERVAL_S)) < self._end_s:
            yield faults.DiskFailure(
                rng.choice(self._nodes).host,
                hangs=rng.random() < 0.5,
                at_s=round(at_s, 3),
                duration_s=chance.spread(rng, 0.05, 10),
            )

    def check_delivery(self) -> None:
        """Call this once the links are sound."""
        for _ in range(DELIVERY_S_MAX):
            if not (missing := self._missing()):
                return
            for train in self._trains:  # it may have left that zone, and must come back for them
                train.attach(self._wayside.name)
            self._meet_after_a_change_of_authority()
            self._sim.advance(1)
        raise PropertyViolation("stored", f"stored messages never reached {dict(missing)}")

    def _meet_after_a_change_of_authority(self) -> None:
        """A sender cannot seal for a certificate of a retired authority. It needs the new one."""
        for sender, recipient in permutations(self._trains, 2):
            if self._sim.fleet.issuer.authority not in sender.config.identity.authorities:
                sender.seek(recipient.name)

    def _store(self) -> None:
        rng = self._rng
        sender, recipient = rng.sample(self._nodes, 2)
        payload = next(self._numbers).to_bytes(8).ljust(chance.message_bytes(rng), b".")
        if sender.awake:
            result = sender.engine.send(sender.now(), recipient.name, payload, LIFETIME_MS, SERVICE)
            if isinstance(result, Stored):
                parcel = _Parcel(sender.name, recipient.name)
                self._by_payload[payload] = self._by_key[result.key] = parcel
            sender.flush(sender.now())
        if self._sim.now < self._end_s:
            self._sim.after(rng.expovariate(1 / STORE_INTERVAL_S), self._store)

    def _note_writes(self, listener: Callable[[Outputs], None], outputs: Outputs) -> None:
        for key in outputs.stored:
            if parcel := self._by_key.get(key):
                parcel.on_disk = True
        listener(outputs)

    def _read(self, node: SimulatedNode, message: Message) -> None:
        parcel = self._by_payload.get(message.payload)
        if parcel is None or (parcel.sender, parcel.recipient) != (message.sender, node.name):
            raise PropertyViolation("stored", f"{node.host} read what was not stored for it")
        if parcel.read:
            raise PropertyViolation("stored", f"{node.host} read a stored message twice")
        parcel.read = True

    def _missing(self) -> Counter[str]:
        """A kill may cost a recipient the one message that it had just marked as read."""
        unread = Counter(
            parcel.recipient
            for parcel in self._by_payload.values()
            if parcel.on_disk and not parcel.read
        )
        if any(node.statistics().counters.get("spool_waiting") for node in self._nodes):
            return unread
        return unread - Counter({node.name: node.starts - 1 for node in self._nodes})
