"""Several zones and their trains, joined by a network that the test controls."""

from itertools import combinations
from random import Random

from overlay.polling import Border, Direction, Server, Vobc
from vobc_app.train import Train

STEP_S = 0.05


class Zones:
    """The waysides are A, B and so on. With `way` down, every position is mirrored."""

    def __init__(self, borders_m, positions, way=Direction.UP):
        self.rng, self.now_s, self.way = Random(1), 0.0, way
        self.names = "ABCDE"[: len(borders_m) + 1]
        self.borders = {name: {} for name in self.names}
        onward, back = ("next", "previous")[::way]
        for one, other, at_m in zip(self.names, self.names[1:], borders_m, strict=False):
            self.borders[one][onward] = Border(other, at_m * way)
            self.borders[other][back] = Border(one, at_m * way)
        self.servers, self.trains, self.vobcs = {}, {}, {}
        self.cuts = set()  # of (sender, receiver)
        self.in_flight, self.sent = [], []
        for name in self.names:
            self.restart(name)
        for name, position_m in positions.items():
            self.add(name, position_m)

    def add(self, name, position_m):
        self.trains[name] = Train(position_m and position_m * self.way, 0.0, self.way)
        self.restart(name)

    def restart(self, name):
        if name in self.trains:
            self.vobcs[name] = Vobc(name, rng=self.rng, waysides=list(self.names))
        else:
            self.servers[name] = Server(self.now_s, rng=self.rng, **self.borders[name])

    def take_over(self, name):
        machines = self.vobcs if name in self.trains else self.servers
        data = machines[name].snapshot()
        self.restart(name)
        machines[name].restore(data)

    def cut(self, name, others):
        self.cuts |= {pair for other in others for pair in [(name, other), (other, name)]}

    def front_m(self, name):
        return self.trains[name].position_m * self.way

    def end_m(self, name):
        return self.vobcs[name].authority.end_m * self.way

    def send(self, sender, receiver, payload):
        if payload is not None:
            self.sent.append((sender, receiver, payload))
            if (sender, receiver) not in self.cuts:
                self.in_flight.append((sender, receiver, payload))

    def deliver(self, sender, receiver, payload):
        if receiver in self.servers:
            answer = self.servers[receiver].receive(self.now_s, sender, payload)
        else:
            status = self.trains[receiver].status()
            answer = self.vobcs[receiver].receive(self.now_s, payload, status, sender=sender)
        self.send(receiver, sender, answer)

    def step(self, duration_s=STEP_S):
        self.now_s += duration_s
        for name, vobc in self.vobcs.items():
            self.trains[name].drive(vobc, duration_s)
            for wayside, request in vobc.requests(self.now_s, self.trains[name].status()):
                self.send(name, wayside, request)
        for name, server in self.servers.items():
            for receiver, payload in server.tick(self.now_s):
                self.send(name, receiver, payload)

    def run(self, duration_s, until=lambda: False):
        for _ in range(round(duration_s / STEP_S)):
            self.step()
            while self.in_flight:
                self.deliver(*self.in_flight.pop(0))
            self.check_authorities()
            if until():
                return

    def check_authorities(self):
        way = self.way
        held = [(name, vobc.authority) for name, vobc in self.vobcs.items() if vobc.authority]
        for (_, one), (_, other) in combinations(held, 2):
            end_m = min(one.end_m * way, other.end_m * way)
            assert end_m <= max(one.start_m * way, other.start_m * way), held
