"""A train and its wayside on the simulator, with numbered traffic between them."""

from dataclasses import replace
from itertools import pairwise

from overlay import PathState
from overlay.core.crypto.identity import public_key_of
from overlay.testing.link import LinkModel
from overlay.testing.simulator import Simulator

WIFI_ONLY = {"wifi": "primary"}


def with_backup(use):
    return {"wifi": "primary", "lte": use}


class Stream:
    """200 bytes at a steady pace, one way."""

    def __init__(self, sim, sender, receiver, interval_s=0.01):
        self.sim, self.sender, self.receiver = sim, sender, receiver
        self.interval_s = interval_s
        self.sent = []  # the time of each message, by its number
        self.arrivals = []  # time, number, message
        self.on = True
        receiver.on_message = self._arrive
        self._send()

    def _send(self):
        if self.on:
            if self.sender.send(self.receiver.name, len(self.sent).to_bytes(200)):
                self.sent.append(self.sim.now)
            self.sim.after(self.interval_s, self._send)

    def _arrive(self, message):
        number = int.from_bytes(message.payload)
        assert self.sim.now - self.sent[number] <= message.age
        assert message.age <= self.sender.config.overlay.lifetime_ms / 1000
        self.arrivals.append((self.sim.now, number, message))

    @property
    def numbers(self):
        return [number for _, number, _ in self.arrivals]

    @property
    def whole(self):
        return bool(self.sent) and sorted(self.numbers) == list(range(len(self.sent)))

    @property
    def doubled(self):
        return len(self.numbers) - len(set(self.numbers))

    @property
    def gap_s(self):
        return max(b[0] - a[0] for a, b in pairwise(self.arrivals))

    def first_after(self, time_s):
        return next(at for at, _, _ in self.arrivals if at > time_s) - time_s


class Scene:
    def __init__(
        self, paths=None, *, seed=1, wifi_ms=5, lte_ms=25, wayside=None, path_keys=None, **settings
    ):
        self.sim = sim = Simulator(seed, link=LinkModel(delay_ms=wifi_ms))
        shared = {key: settings[key] for key in ["lifetime_ms"] if key in settings}
        self.wayside = sim.add_wayside(**(wayside or shared))
        config = sim.fleet.train("train-1", paths, **settings)
        keys = path_keys or {}
        rows = tuple(replace(path, **keys.get(path.name, {})) for path in config.paths)
        self.train = sim.add(replace(config, paths=rows))
        self.wifi = sim.links.get("train-1/wifi")
        self.lte = sim.links.get("train-1/lte")
        if self.lte:
            self.lte.set(delay_ms=lte_ms)
        self.advance = sim.advance

    def joined(self):
        self.advance(2)
        assert self.train.engine.reaches("wayside")
        return self

    def talk(self, interval_s=0.01):
        self.up = Stream(self.sim, self.train, self.wayside, interval_s)
        self.down = Stream(self.sim, self.wayside, self.train, interval_s)
        self.advance(0.5)
        return self

    def hush(self):
        self.up.on = self.down.on = False
        self.advance(2)

    def path(self, name, end="train"):
        node, peer = (self.train, "wayside") if end == "train" else (self.wayside, "train-1")
        return node.statistics().peers[peer].paths[name]

    def is_up(self, name):
        return self.path(name).state is self.path(name, "wayside").state is PathState.UP


def act(node, method, *arguments, **options):
    result = getattr(node.engine, method)(node.now(), *arguments, **options)
    node.flush(node.now())
    return result


def set_enabled(node, name, enabled):
    node.engine.set_enabled(name, enabled=enabled)
    node.flush(node.now())


def revocation_of(scene, *members):
    """What to `update` a node with, so that it holds these certificates revoked."""
    serials = {member.serial: 0 for member in members}
    return {"revocations": (scene.sim.fleet.issuer.revoke(serials, now_s=0),)}


def update(node, **changes):
    node.engine.update_identity(node.now(), replace(node.config.identity, **changes))
    node.flush(node.now())


def renewal(scene, node, private_key, not_before_s=1_700_000_000):
    old = node.config.identity.member
    member = scene.sim.fleet.issuer.issue(
        old.name,
        old.role,
        public_key_of(private_key),
        serial=99,
        not_before_s=not_before_s,
        not_after_s=old.not_after_s,
    )
    return {"member": member, "private_key": private_key}


def lose(scene, payload, **options):
    scene.wifi.cut()
    scene.train.send("wayside", payload, **options)
    scene.wifi.restore()


def give(node, signed):
    """Hand a running node a list of revocations, as an operator does."""
    node.engine.update_identity(node.now(), node.engine.identity.with_revocations([signed]))
    node.flush(node.now())
