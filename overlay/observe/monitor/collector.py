"""Asks the node for snapshots of its status. Clients that wait at the same time share one."""

from collections.abc import Callable

import msgspec
import trio

from overlay.observe.monitor.feed import ASK, Note, Part, rest_s
from overlay.observe.monitor.history import History, sample_interval_s
from overlay.observe.status import PeerStatus, Status

ANSWER_S_MAX = 4.0

_DECODER = msgspec.json.Decoder(Part)


class Collector:
    def __init__(self, stream: trio.abc.Stream) -> None:
        self.history = History()
        self._stream = stream
        self._status: Status | None = None
        self._peers = 0
        self._rendered: dict[Callable[[Status], bytes], bytes] = {}
        self._wanted, self._next_taken = trio.Event(), trio.Event()

    async def fresh(self, render: Callable[[Status], bytes]) -> bytes | None:
        """Render a snapshot that is taken after this call.

        Returns None if the node does not answer.
        """
        self._wanted.set()
        with trio.move_on_after(ANSWER_S_MAX + 2 * rest_s(self._peers)):
            await self._next_taken.wait()
            assert self._status is not None
            if render not in self._rendered:
                self._rendered[render] = render(self._status)
            return self._rendered[render]
        return None

    async def run(self) -> None:
        """Take snapshots on demand and at the history's interval, until the node is gone."""
        try:
            while True:
                taken, self._wanted, self._next_taken = self._next_taken, trio.Event(), trio.Event()
                status, notes = await self._take()
                self._status = self.history.add(status, notes)
                self._peers, self._rendered = len(status.peers), {}
                taken.set()
                with trio.move_on_after(sample_interval_s(self._peers)):
                    await self._wanted.wait()
        except trio.BrokenResourceError, EOFError:
            return

    async def _take(self) -> tuple[Status, list[Note]]:
        await self._stream.send_all(ASK)
        peers: dict[str, PeerStatus] = {}
        notes: list[Note] = []
        rest = b""
        async for chunk in self._stream:
            *lines, rest = (rest + chunk).split(b"\n")
            for part in map(_DECODER.decode, lines):
                peers.update(part.peers)
                notes += part.notes
                if part.status is not None:
                    return msgspec.structs.replace(part.status, peers=peers), notes
        raise EOFError
