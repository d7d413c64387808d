"""How long a request waits for its reply, and the error when none comes."""

import math

from overlay.core.events import Outcome
from overlay.runtime.arguments import as_number

_EXPLANATIONS = {
    "no-peer": "there is no such peer; `wait_for_peer` waits until there is",
    "dropped": "the link did not take it in time",
    "timeout": "no reply came in time",
    "peer-left": "the peer left or restarted before it replied",
    "unsupported": "the peer runs release 0.1.0, which has no requests; upgrade it, or use `send`",
}


class RequestFailed(Exception):
    """A request got no reply. `outcome` is DROPPED if the peer surely never saw the request.

    `reason` is `no-peer` if there is no such peer, `dropped` if the link did not take the request
    in time, `timeout` if no reply came in time, `peer-left` if the peer left or restarted first,
    and `unsupported` if it runs release 0.1.0.
    """

    peer: str
    reason: str
    outcome: Outcome

    def __init__(self, peer: str, reason: str, outcome: Outcome) -> None:
        super().__init__(peer, reason, outcome)
        self.peer = peer
        self.reason = reason
        self.outcome = outcome

    def __str__(self) -> str:
        return f"the request to {self.peer} failed: {_EXPLANATIONS.get(self.reason, self.reason)}"


def answer_within_ms(timeout_s: float | None) -> int:
    """Check a request's timeout, and return it as the engine takes it, where 0 is the default."""
    if (timeout_s := as_number(timeout_s, "timeout")) is None:
        return 0
    if not 0 <= timeout_s < math.inf:
        raise ValueError(
            f"timeout is {timeout_s}, but must be a finite number of seconds from 0 up, "
            "or None for twice the lifetime"
        )
    return max(math.ceil(timeout_s * 1000), 1)
