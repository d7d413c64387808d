"""How the simulator watches an engine, to hold it to its promises."""

from typing import Protocol

from overlay.core.events import Message


class Observer(Protocol):
    """An observer only takes notes. It must not call the engine."""

    def queued(
        self,
        born_us: int,
        peer: str,
        payload: bytes,
        lifetime_ms: int,
        backlog_bytes: int,
        service: str,
    ) -> None:
        """A message is on its way, and its flow now holds `backlog_bytes`."""

    def tracked(
        self,
        born_us: int,
        ticket: int,
        peer: str,
        payload: bytes,
        lifetime_ms: int,
        is_request: bool,
    ) -> None:
        """A verdict on this message will follow, unless it is `forgotten` first."""

    def forgotten(self, ticket: int) -> None: ...

    def arrived(self, sender: str, payload: bytes) -> None:
        """A message has arrived whole and in time, though nobody may have read it yet."""

    def read(self, now: int, message: Message) -> None:
        """The application has taken a message."""

    def routed(self, route: bytes, body: bytes) -> None:
        """This node is about to send a packet on along its route."""

    def path_requested(self, name: str, wanted: bool) -> None: ...

    def attachment_chosen(self, peer: str, attached: bool) -> None: ...

    def signal_reported(self, now: int) -> None: ...
