"""A line of nodes: the product's relays and ends, each with its radios."""

from collections import Counter
from collections.abc import Callable
from random import Random

from overlay.core.chain.forwarding import End, Relay
from overlay.core.chain.pacer import Pacer
from overlay.core.units import NEVER, SECOND
from overlay.core.wire.chain import KEY_BYTES, OVERHEAD_BYTES, RUN_BYTES, Direction, HopKeys
from overlay.testing.network import Schedule
from overlay_lab.studies.chain.medium import ALL_ROUND, Medium, Radio
from overlay_lab.studies.chain.scenarios import END_RADIOS, Scenario

CHANNELS = 3


class Mast:
    """A relay. Its right radio shares a channel with the next top and the left after that."""

    def __init__(self, line: Line, index: int) -> None:
        self._line = line
        self.relay = Relay(line.keys)
        self.counters: Counter[str] = Counter()
        scenario = line.scenario
        position_m, dbm = index * scenario.spacing_m, scenario.relay_dbm
        right, top, left = (
            Radio(position_m, (index - step) % CHANNELS, facing, dbm, self._hear, self.counters)
            for step, facing in enumerate((1, ALL_ROUND, -1))
        )
        self._sides = {Direction.LEFT: left}
        if index not in scenario.faulty:
            self._sides[Direction.RIGHT] = right
        self.radios = [top, *self._sides.values()]

    def _hear(self, datagram: bytes, born_us: int) -> None:
        if sends := self.relay.receive(datagram):
            self.counters["delay_us"] += self._line.schedule.now_us - born_us
            for side, onward in sends:
                if side in self._sides:
                    self._line.medium.send(self._sides[side], onward, born_us)


class Terminal:
    """The train or the wayside. As in the paper, both have omnidirectional radios."""

    def __init__(self, line: Line, name: str, index: int, channels: tuple[int, ...]) -> None:
        self._line = line
        self.counters: Counter[str] = Counter()
        scenario = line.scenario
        position_m = index * scenario.spacing_m
        fitted = scenario.train_radios if index == 0 else ()
        self.radios = [
            Radio(
                position_m, each % CHANNELS, ALL_ROUND, scenario.end_dbm, self._hear, self.counters
            )
            for role, each in zip(END_RADIOS, channels, strict=True)
            if role in (fitted or scenario.end_radios)
        ]
        # The bare packets and the overlay's frames have an end each, to be counted apart.
        self.packets = End(f"{name} packets", line.keys, line.rng.randbytes(RUN_BYTES))
        self.frames = End(name, line.keys, line.rng.randbytes(RUN_BYTES))
        self.on_frame: Callable[[bytes, bytes], None] | None = None
        self.delays_us: list[int] = []
        self._pacer: Pacer[bytes] = Pacer(self.counters, scenario.gap_us)
        self._wake_us = NEVER

    def send_packet(self, destination: bytes, payload: bytes) -> None:
        for _, datagram in self.packets.wrap(destination, payload):
            self._broadcast(datagram)

    def send_frame(self, destination: bytes, payload: bytes) -> None:
        for _, datagram in self.frames.wrap(destination, payload):
            self._pacer.add(datagram)
        self._pace()

    def _pace(self) -> None:
        for datagram in self._pacer.take(self._line.schedule.now_us):
            self._broadcast(datagram)
        if self._pacer.deadline_us not in (NEVER, self._wake_us):
            self._wake_us = self._pacer.deadline_us
            self._line.schedule.at(self._wake_us, self._pace)

    def _broadcast(self, datagram: bytes) -> None:
        for radio in self.radios:
            self._line.medium.send(radio, datagram, self._line.schedule.now_us)

    def _hear(self, datagram: bytes, born_us: int) -> None:
        if self.on_frame and (frame := self.frames.unwrap(datagram)):
            self.on_frame(*frame)
        elif not self.packets.unwrap(datagram):
            return
        self.delays_us.append(self._line.schedule.now_us - born_us)


class Line:
    def __init__(self, scenario: Scenario, schedule: Schedule, seed: int) -> None:
        self.scenario = scenario
        self.schedule = schedule
        self.rng = Random(seed)
        self.keys = HopKeys({1: self.rng.randbytes(KEY_BYTES)}, 1)
        last = scenario.nodes - 1
        self.train = Terminal(self, "train-1", 0, (2, 3, 1))
        self.wayside = Terminal(self, "wayside", last, (last - 1, last - 2, last - 3))
        self.masts = {i: Mast(self, i) for i in range(1, last) if i not in scenario.failed}
        radios = self.train.radios + self.wayside.radios
        radios += [radio for mast in self.masts.values() for radio in mast.radios]
        self.medium = Medium(schedule, radios, scenario, self.rng)

    def start_packets(self, seconds: float) -> None:
        """Evenly spaced packets from now on, with no overlay above them."""
        scenario = self.scenario
        if scenario.packets_per_s:
            flows = [(self.train, self.wayside), (self.wayside, self.train)]
            for sender, receiver in flows if scenario.two_way else flows[:1]:
                phase_us = self.rng.random() * min(1 / scenario.packets_per_s, seconds) * SECOND
                count = max(round(seconds * scenario.packets_per_s), 1)
                at_us = self.schedule.now_us + phase_us
                self.schedule.at(round(at_us), self._packet, sender, receiver, at_us, count)

    def _packet(self, sender: Terminal, receiver: Terminal, at_us: float, count: int) -> None:
        payload = bytes(self.scenario.packet_bytes - OVERHEAD_BYTES)
        sender.send_packet(receiver.packets.address, payload)
        if count > 1:
            at_us += SECOND / self.scenario.packets_per_s
            self.schedule.at(round(at_us), self._packet, sender, receiver, at_us, count - 1)
