"""What a simulated node's application holds while it waits to learn what became of a message."""

from dataclasses import dataclass

from overlay.core.engine import Verdict
from overlay.core.events import Message, Outcome


@dataclass
class Pending:
    """It is filled in as time passes. `outcome` is None until the wait is over.

    A request then has its `reply`, or else a `failure`, which is a reason of `RequestFailed`.
    """

    outcome: Outcome | None = None
    reply: Message | None = None
    failure: str = ""

    def settle(self, verdict: Verdict) -> None:
        self.outcome, self.reply, self.failure = verdict.outcome, verdict.answer, verdict.failure


def lost_with_process(ticket: int) -> Verdict:
    """The verdict on a message whose sender's engine was killed before it could give one."""
    return Verdict(ticket, Outcome.UNKNOWN, None, "peer-left")
