"""The lease that decides which backend answers the trains. It does no I/O and reads no clock.

The holder repeats its claim on every Redis server. A standby takes over once more than half of the
servers have carried no claim for the length of the lease, and the holder answers only while it
reaches at least half of them. Those two sets always share a server, so a standby cannot miss a
holder that is still answering.

Each claim says how long it lasts. A standby waits for the longer of that time and its own
`lease_ms`, counted from the last claim that it heard. It then claims with a term above all that it
has heard. A holder that hears a higher claim, by term and then by id, has lost for good. A frozen
holder may still answer when it wakes, until it hears that claim. So safety rests on the gateways:
each passes the frames of one holder at a time, and changes to a higher claim at once, but to a
lower one only when the last has lapsed. Holders share no session, so none can repeat a delivery.

A take-over on one machine is no change of holder. The old process first publishes a claim that is
long enough for the pause. The new one listens and claims nothing until the commit point, and then
goes on under the same id and term. From that point the old one neither claims nor releases.

A Redis key with an expiry would not work: a Redis that restarts forgets the key, and a standby
would then displace a healthy holder.
"""

import math

from overlay.cluster.messages import LEASE_MS_MAX, Claim, Presence

CLAIM_INTERVAL_S = 0.05
# A gateway avoids a Redis server on which claims have stopped for this long. It is half of a
# train's default detection time, so the gateway changes servers before the train's path goes down.
SUSPECT_S = 3 * CLAIM_INTERVAL_S
# After an outage of Redis, a standby waits this many extra round trips, because the holder may take
# longer to reconnect than the standby did.
REJOIN_ROUNDS = round(2.0 / CLAIM_INTERVAL_S)


class LeaseLost(RuntimeError):
    """Another control server has taken over. Open the node again to wait as its standby."""


def _rounds_in(duration_ms: int) -> int:
    return math.ceil(duration_ms / 1000 / CLAIM_INTERVAL_S)


class Lease:
    """The lease as a backend sees it, whether it is the holder or a standby.

    A standby measures the holder's silence in its own round trips to Redis, and not by the clock.
    Neither a stalled Redis nor a pause of the standby then looks like a failure of the holder.
    """

    def __init__(self, own_id: bytes, servers: int, lease_ms: int) -> None:
        self._id = own_id
        self._lease_ms = lease_ms
        self._rounds = _rounds_in(lease_ms)
        self._pause_ms = 0
        self._quiet_rounds = [0] * servers
        self._up: set[int] = set()
        self._term = 0
        self._claim: Claim | None = None
        self.lost = False
        # False while another process on this machine is the node, so that we only listen.
        self.may_claim = True

    @property
    def term(self) -> int:
        """The term of our claim, or 0 if we have made none."""
        return self._claim.term if self._claim else 0

    @property
    def taken(self) -> bool:
        return self._claim is not None

    @property
    def may_answer(self) -> bool:
        return self.taken and not self.lost and 2 * len(self._up) >= len(self._quiet_rounds)

    def beacon(self) -> Claim | Presence:
        """The message to publish periodically: a claim while we may answer, and else a presence."""
        if self._claim and self.may_answer:
            return Claim(self._id, self.term, min(self._lease_ms + self._pause_ms, LEASE_MS_MAX))
        return Presence(self._id, self._term)

    def expect_pause(self, pause_ms: int) -> None:
        """Make our claims last longer by so much, until this is called with 0."""
        self._pause_ms = pause_ms

    def inherit(self, holder: bytes, term: int) -> None:
        """Go on as the holder from which this process has taken over."""
        self._id, self._term = holder, max(self._term, term)
        self._claim = Claim(holder, term, self._lease_ms)

    def release(self) -> Claim | None:
        """Give the lease up. Returns the claim that announces this, if we held it."""
        claim = Claim(self._id, self._claim.term, 0) if self._claim and self.may_answer else None
        self.lost = True
        return claim

    def hear(self, message: Claim | Presence) -> None:
        self._term = max(self._term, message.term)
        if not isinstance(message, Claim):
            return
        if self._claim:
            self.lost |= message.lease_ms > 0 and message.rank > self._claim.rank
        else:
            wait = max(self._rounds, _rounds_in(message.lease_ms)) if message.lease_ms else 0
            self._quiet_rounds = [self._rounds - wait] * len(self._quiet_rounds)

    def round_trip(self, server: int) -> None:
        """Record that a server confirmed our beacon, so we have all that it carried before."""
        self._up.add(server)
        self._quiet_rounds[server] += 1
        quiet = sum(self._quiet_rounds[each] > self._rounds for each in self._up)
        if self.may_claim and not self._claim and 2 * quiet > len(self._quiet_rounds):
            self._claim = Claim(self._id, self._term + 1, self._lease_ms)

    def disconnected(self, server: int) -> None:
        self._up.discard(server)
        self._quiet_rounds[server] = min(
            self._quiet_rounds[server], -REJOIN_ROUNDS if self._term else 0
        )


class LeaseFollower:
    """The lease as a gateway sees it.

    It serves one backend at a time, even if two claim the lease.
    """

    def __init__(self, servers: int) -> None:
        self.term = 0
        self._claim: Claim | None = None
        self._until_s = -math.inf
        self._heard_s = [-math.inf] * servers

    def holder(self, now_s: float) -> bytes | None:
        return self._claim.sender if self._claim and now_s < self._until_s else None

    def hear(self, now_s: float, server: int, claim: Claim) -> None:
        self.term = max(self.term, claim.term)
        if self._claim and claim.sender != self._claim.sender:
            if now_s < self._until_s and claim.rank < self._claim.rank:
                return
            self._heard_s = [-math.inf] * len(self._heard_s)
        self._claim, self._until_s = claim, now_s + claim.lease_ms / 1000
        self._heard_s[server] = now_s

    def disconnected(self, server: int) -> None:
        self._heard_s[server] = -math.inf

    def server(self) -> int:
        """The Redis server to send on: the first where the holder's claims are not lagging."""
        recent_s = max(self._heard_s) - SUSPECT_S
        return next(index for index, heard_s in enumerate(self._heard_s) if heard_s >= recent_s)
