"""What a simulated node's application holds while it waits to learn what became of a message."""

from dataclasses import dataclass

from overlay.core.engine import NO_PEER, Outputs, SendResult, Ticket, Verdict
from overlay.core.events import Message, Outcome


@dataclass
class Pending:
    """The result of a confirmed send or a request, which is filled in as time passes.

    `outcome` is None until the wait is over. A request then has its `reply`, or else a `failure`,
    which is a reason of `RequestFailed`.
    """

    outcome: Outcome | None = None
    reply: Message | None = None
    failure: str = ""


class PendingSends:
    """Those of one node that have no outcome yet."""

    def __init__(self) -> None:
        self._by_ticket: dict[int, Pending] = {}

    def add(self, result: SendResult | Ticket) -> Pending:
        """Take what `Engine.send_tracked` has returned."""
        if isinstance(result, Ticket):
            return self._by_ticket.setdefault(result.id, Pending())
        return Pending(Outcome.DROPPED, failure="no-peer" if result is NO_PEER else "dropped")

    def settle(self, outputs: Outputs) -> None:
        for verdict in outputs.verdicts:
            if pending := self._by_ticket.pop(verdict.ticket, None):
                pending.outcome = verdict.outcome
                pending.reply, pending.failure = verdict.answer, verdict.failure


def lost_with_process(tickets: list[int]) -> Outputs:
    """The verdicts on messages whose sender's engine was killed before it could give any."""
    outputs = Outputs()
    outputs.verdicts = [Verdict(ticket, Outcome.UNKNOWN, None, "peer-left") for ticket in tickets]
    return outputs
