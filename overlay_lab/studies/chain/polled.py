"""Whole nodes over the simulated chain: the real engine, and the polling protocol above it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

from overlay import Message
from overlay.config.validate import to_settings
from overlay.core.engine import Address, listener_transport
from overlay.polling import VobcState
from overlay.testing.host import SimulatedNode
from overlay.testing.simulator import Simulator
from overlay_lab.studies.chain.line import Line
from overlay_lab.studies.chain.scenarios import Scenario
from overlay_lab.studies.simulate.railway import OTHER, OnBoard, Railway

JOIN_S_MAX = 60
_PATH = "chain"
_STEP_S = 0.1


@dataclass(frozen=True)
class Application:
    """Both directions together. A message that `send` refused counts as lost."""

    joined_after_s: float | None
    frames_sent: int
    frames_lost: int
    messages_sent: int
    messages_lost: int
    message_delay_ms_mean: float | None
    message_delay_ms_max: float | None
    polls: int
    polls_missed: int
    halts: int


class _Railway(Railway):
    def check_halt(self, on_board: OnBoard, polled_s: float) -> None:
        self.counters["halts"] += 1  # a result here, not a broken promise


class Polled(Simulator):
    """A simulator whose one link is the chain."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(seed)
        self.checker.progress = False  # it cannot see what the chain loses
        self.line = line = Line(scenario, self.schedule, seed)
        self._wayside = wayside = self.add_wayside()
        self._train = train = self.add_train(paths={_PATH: "primary"})
        listen = listener_transport(wayside.config.listens[0].name)
        line.wayside.on_frame = partial(wayside.arrive, listen)
        line.train.on_frame = lambda _, frame: train.arrive(_PATH, None, frame)
        self._railway = _Railway(self, wayside)
        self._on_board = self._railway.add(train, position_m=0)
        for node in train, wayside:
            node.on_message = partial(self._read, node.on_message)
        self._joined_after_s: float | None = None
        self._messages_sent = 0
        self._delays_us: list[int] = []

    def start(self, seconds: float, messages_per_s: float) -> float:
        """Join, then start the traffic. Returns how long it takes until every fate is known."""
        while self._on_board.vobc.state is not VobcState.RUNNING and self.now < JOIN_S_MAX:
            self.advance(_STEP_S)
        if self._on_board.vobc.state is VobcState.RUNNING:
            self._joined_after_s = round(self.now, 3)
        count = max(round(seconds * messages_per_s), 1) if messages_per_s else 0
        for sender, receiver in (self._train, self._wayside), (self._wayside, self._train):
            for _ in range(count):
                self.after(self.line.rng.random() * seconds, self._send, sender, receiver.name)
        # The packets go on, or the last messages would be resent over an empty chain.
        seconds += to_settings(self._train.config).lifetime_ms / 1000
        self.line.start_packets(seconds)
        return seconds

    def result(self) -> Application:
        frames = self.line.train.frames.counters + self.line.wayside.frames.counters
        delays_us = self._delays_us
        return Application(
            joined_after_s=self._joined_after_s,
            frames_sent=frames["chain_sent"],
            frames_lost=frames["chain_sent"] - frames["chain_delivered"],
            messages_sent=self._messages_sent,
            messages_lost=self._messages_sent - len(delays_us),
            message_delay_ms_mean=sum(delays_us) / len(delays_us) / 1000 if delays_us else None,
            message_delay_ms_max=max(delays_us) / 1000 if delays_us else None,
            polls=self._railway.counters["polls"],
            polls_missed=self._on_board.vobc.counters["missed_polls"],
            halts=self._railway.counters["halts"],
        )

    def fall_silent(self) -> None:
        """Send no more, so that a frame still on its way is not taken for lost."""
        self._train.kill()
        self._wayside.kill()

    def _send(self, sender: SimulatedNode, peer: str) -> None:
        self._messages_sent += 1
        payload = OTHER + self.schedule.now_us.to_bytes(8)
        sender.send(peer, payload.ljust(self.line.scenario.packet_bytes, b"\0"))

    def _read(self, application: Callable[[Message], None], message: Message) -> None:
        if message.payload.startswith(OTHER):
            self._delays_us.append(self.schedule.now_us - int.from_bytes(message.payload[1:9]))
        else:
            application(message)

    def _transmit(self, node: SimulatedNode, address: Address, datagram: bytes) -> None:
        train, wayside = self.line.train, self.line.wayside
        if node is self._train:
            train.send_frame(wayside.frames.address, datagram)
        else:
            wayside.send_frame(cast(bytes, address[1]), datagram)
