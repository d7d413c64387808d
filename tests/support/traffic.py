"""Polls beside bulk on the simulator."""

from itertools import count, pairwise

from overlay.core.engine import QUEUED


class Polls:
    """200 bytes every 100 ms, with no service."""

    def __init__(self, sim, sender, receiver, interval_s=0.1, **options):
        self._sim, self._sender, self._receiver = sim, sender, receiver
        self._interval_s, self._options = interval_s, options
        self.sent, self.arrived = [], {}
        self.on = True
        listen(receiver, self._take)
        self._send()

    def _send(self):
        if self.on:
            payload = b"poll" + len(self.sent).to_bytes(196)
            self.sent.append(self._sim.now)
            self._sender.send(self._receiver.name, payload, **self._options)
            self._sim.after(self._interval_s, self._send)

    def _take(self, message):
        if message.payload.startswith(b"poll"):
            self.arrived[int.from_bytes(message.payload[4:])] = self._sim.now

    def lost(self, since_s=0, until_s=None):
        """Those sent in the last second may still arrive, and do not count."""
        until_s = until_s or self._sim.now - 1
        sent = enumerate(self.sent)
        return sum(since_s <= at_s <= until_s and n not in self.arrived for n, at_s in sent)

    def delay_ms(self, share=1.0, since_s=0):
        delays = [at - self.sent[n] for n, at in self.arrived.items() if self.sent[n] >= since_s]
        return 1000 * sorted(delays)[round(share * (len(delays) - 1))]

    @property
    def gap_s(self):
        return max(b - a for a, b in pairwise(sorted(self.arrived.values())))


class Bulk:
    """Offers `kbps`, or with None all that is taken. One that `waits` is paced as `send` is."""

    _numbers = count()

    def __init__(
        self, sim, sender, receiver, size, *, kbps=None, waits=False, lifetime_ms=None, service="b"
    ):
        self._sim, self._sender, self._receiver, self._size = sim, sender, receiver, size
        self._kbps, self._options = kbps, (lifetime_ms, service, False, waits)
        self._service, self._began_s = service, sim.now
        self.offered = self.taken = 0
        self.arrived = []
        self.on = True
        listen(receiver, self._take)
        self._send()

    def _send(self):
        if not self.on:
            return
        node, elapsed_s = self._sender, self._sim.now - self._began_s
        while not self._kbps or self.offered * self._size * 8 <= self._kbps * 1000 * elapsed_s:
            payload = b"bulk" + next(self._numbers).to_bytes(8) + bytes(self._size - 12)
            taken = node.engine.send(node.now(), self._receiver.name, payload, *self._options)
            self.offered += 1
            self.taken += taken is QUEUED
            if taken is not QUEUED and not self._kbps:
                break
        node.flush(node.now())
        self._sim.after(0.01, self._send)

    def _take(self, message):
        if message.service == self._service and message.payload.startswith(b"bulk"):
            self.arrived.append(self._sim.now)

    def kbps(self, since_s):
        recent = sum(at_s > since_s for at_s in self.arrived)
        return recent * self._size * 8 / 1000 / (self._sim.now - since_s)


def listen(node, take):
    """Add a reader of the node's messages to those that it has."""
    before = getattr(node, "_readers", [])
    node._readers = readers = [*before, take]
    node.on_message = lambda message: [each(message) for each in readers]
