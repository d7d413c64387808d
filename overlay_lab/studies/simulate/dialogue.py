"""Confirmed messages and requests, which give the checks of outcomes something to judge."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from random import Random

from overlay import Message
from overlay.testing.host import SimulatedNode
from overlay.testing.pending import Pending
from overlay.testing.simulator import Simulator
from overlay_lab.studies.simulate import chance

ASK_INTERVAL_S = 4.0
READ_INTERVAL_S = 1.0


class Dialogue:
    """The wayside and its trains ask each other things, on two services.

    `route` is read and answered at once. `limit` is read only now and then, so that some of its
    messages are acknowledged and then go stale unread.
    """

    def __init__(self, sim: Simulator, rng: Random, numbers: Iterator[int], seconds: float) -> None:
        self._sim, self._rng, self._numbers, self._end_s = sim, rng, numbers, seconds
        self._sent: list[Pending] = []
        self._wayside, *self._trains = sim.nodes.values()
        for node in sim.nodes.values():
            node.subscribe("route", partial(self._answer, node))
            sim.after(0, self._read_slowly, node)
        sim.after(rng.expovariate(1 / ASK_INTERVAL_S), self._ask)

    def counts(self) -> Counter[str]:
        counts = Counter(f"outcomes_{sent.outcome}" for sent in self._sent if sent.outcome)
        return counts + Counter(replies=sum(sent.reply is not None for sent in self._sent))

    def _ask(self) -> None:
        rng = self._rng
        sender, receiver = rng.sample([self._wayside, rng.choice(self._trains)], 2)
        send = rng.choice([sender.send_confirmed, sender.request])
        lifetime_ms, service = rng.choice([None, 300, 5000]), rng.choice(["route", "limit"])
        self._sent.append(
            send(receiver.name, self._payload(), lifetime_ms=lifetime_ms, service=service)
        )
        if self._sim.now < self._end_s:
            self._sim.after(rng.expovariate(1 / ASK_INTERVAL_S), self._ask)

    def _answer(self, node: SimulatedNode, message: Message) -> None:
        if message.request_id:
            node.reply(message, self._payload())

    def _read_slowly(self, node: SimulatedNode) -> None:
        if node.awake:
            node.engine.subscribe("limit")  # a restarted node has forgotten it
            while message := node.engine.read(node.now(), "limit"):
                self._answer(node, message)
            node.flush(node.now())
        self._sim.after(self._rng.expovariate(1 / READ_INTERVAL_S), self._read_slowly, node)

    def _payload(self) -> bytes:
        return next(self._numbers).to_bytes(8).ljust(chance.message_bytes(self._rng), b".")
