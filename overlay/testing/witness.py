"""Watches one simulated node's engine, and notes what the checker needs to know of it."""

from collections.abc import Callable, Mapping
from typing import Protocol

from overlay.core.events import Message
from overlay.core.units import LONG_AGO, MS, NEVER
from overlay.core.wire.routes import node_id
from overlay.testing.ledger import Entry, Ledger
from overlay.testing.nonces import NonceChecker
from overlay.testing.outcome_properties import OutcomeChecker


class Watched(Protocol):
    name: str
    host: str

    def now(self) -> int: ...

    def true_us(self, local_us: int) -> int: ...

    def refusals(self) -> int: ...


class Witness:
    """The engine's `Observer`. All the times that it keeps are simulated time."""

    def __init__(
        self,
        node: Watched,
        nodes: Mapping[str, Watched],
        ledger: Ledger,
        outcomes: OutcomeChecker,
        on_routed: Callable[[str, bytes, bytes], None],
    ) -> None:
        self._node = node
        self._nodes = nodes
        self._ledger = ledger
        self._outcomes = outcomes
        self._on_routed = on_routed
        self._id = node_id(node.name)
        self.nonces = NonceChecker(node.host)
        # Until when each path was held by `join_path`, and when a signal was last reported.
        self.requested_us: dict[str, int] = {}
        self.reported_us = LONG_AGO
        # For each peer, the time of each call of `attach` (True) and of `release` (False).
        self.choices: dict[str, list[tuple[int, bool]]] = {}

    def on_start(self) -> None:
        self.requested_us.clear()
        self.nonces.on_start()
        self.choices.clear()

    def queued(
        self,
        born_us: int,
        peer: str,
        payload: bytes,
        lifetime_ms: int,
        backlog_bytes: int,
        service: str,
    ) -> None:
        node, receiver = self._node, self._nodes.get(peer)
        self._outcomes.sent(node.name, peer, payload, node.true_us(born_us) + lifetime_ms * MS)
        self._ledger.sent(
            Entry(
                self._ledger.account(node.name, peer, payload),
                node.true_us(born_us),
                lifetime_ms * MS,
                node.host,
                backlog_bytes,
                receiver.refusals() if receiver else 0,
                service,
            )
        )

    def tracked(
        self,
        born_us: int,
        ticket: int,
        peer: str,
        payload: bytes,
        lifetime_ms: int,
        is_request: bool,
    ) -> None:
        host, sent_us = self._node.host, self._node.true_us(born_us)
        self._outcomes.tracked(host, ticket, peer, payload, sent_us, lifetime_ms * MS, is_request)

    def forgotten(self, ticket: int) -> None:
        self._outcomes.forget(self._node.host, ticket)

    def arrived(self, sender: str, payload: bytes) -> None:
        self._ledger.arrived(sender, self._node.name, payload)

    def read(self, now: int, message: Message) -> None:
        # The ledger follows messages between two living processes. A stored one outlives them.
        if not message.stored:
            self._ledger.read(self._node.true_us(now), self._node.name, message)
            self._outcomes.read(message.sender, self._node.name, message.payload)

    def routed(self, route: bytes, body: bytes) -> None:
        if route.startswith(self._id):
            self.nonces.sent(body)
        self._on_routed(self._node.host, route, body)

    def path_requested(self, name: str, wanted: bool) -> None:
        self.requested_us[name] = NEVER if wanted else self._node.true_us(self._node.now())

    def attachment_chosen(self, peer: str, attached: bool) -> None:
        choices = self.choices.setdefault(peer, [])
        if not choices or choices[-1][1] is not attached:
            choices.append((self._node.true_us(self._node.now()), attached))

    def signal_reported(self, now: int) -> None:
        self.reported_us = self._node.true_us(now)
