"""What all parts of one engine share: its identity, its randomness and its outputs."""

import random
from collections import Counter, deque
from collections.abc import Callable, Hashable

from overlay.core.crypto.identity import Identity
from overlay.core.crypto.noise import KeyPair
from overlay.core.delivery.inbox import Inbox
from overlay.core.events import Event
from overlay.core.settings import Settings
from overlay.core.units import SECOND

# An endpoint's name, and an address that only its transport understands. A train's path is an
# endpoint of its own, and there None means every address that is configured for it.
Place = tuple[str, Hashable]
# The endpoint of all ways through other nodes. There an address is a route.
ROUTED = ":routed"


class Context:
    def __init__(
        self,
        identity: Identity,
        settings: Settings,
        random_bytes: Callable[[int], bytes],
        calendar_s: Callable[[], float],
    ) -> None:
        self.identity = identity
        self.static = KeyPair(identity.private_key)
        self.settings = settings
        self.random_bytes = random_bytes
        self.calendar_s = calendar_s
        self.counters: Counter[str] = Counter()
        self.events: deque[Event] = deque()
        self.datagrams: list[tuple[Place, bytes]] = []
        self.reopens: list[str] = []
        self.inbox = Inbox(self.counters, self.events)
        # For the mesh: packets that have come, each with its bringer's id; peers that have just
        # joined; and a count that moves whenever a way may have come or gone.
        self.carried: list[tuple[bytes, bytes]] = []
        self.joined: list[str] = []
        self.reviews = 0
        # These differ on the board of neighbours. The advert goes in each handshake.
        self.purpose = self.advert = b""
        # How long sessions and delivery state outlive the last path.
        self.linger_us = 60 * SECOND
        self.session_ids: set[int] = set()
        # Tells this process from another that holds the same identity.
        self.process = random_bytes(8)
        self._serial = 0
        self._jitter = random.Random(random_bytes(8))

    def jitter(self, interval_us: int) -> int:
        """Up to a quarter less, so that a fleet that failed together does not retry together."""
        return interval_us - int(self._jitter.random() * interval_us / 4)

    def new_session_id(self) -> int:
        while (session_id := int.from_bytes(self.random_bytes(4))) in self.session_ids:
            pass
        self.session_ids.add(session_id)
        return session_id

    def new_serial(self) -> int:
        self._serial += 1
        return self._serial
