"""Someone on the air who holds no key: they hear, copy and send frames from any address."""

from overlay.core.engine import listener_transport
from tests.support.scene import Scene


class Outsider:
    def __init__(self, scene):
        self.scene = scene
        self.heard = {"up": [], "down": []}
        self.answers = []
        self.on_frame = None
        self.link = scene.sim.link("outsider", "air")
        self.link.cut()
        self.link.tap = lambda _, datagram: self.answers.append(datagram)
        scene.wifi.tap = self._hear

    def _hear(self, direction, datagram):
        self.heard[direction].append(datagram)
        if self.on_frame and direction == "up":
            self.on_frame(datagram)

    def to_wayside(self, datagram, port=0):
        self.scene.wayside.arrive(listener_transport("all"), (self.link.name, port), datagram)

    def to_train(self, datagram):
        self.scene.train.arrive("wifi", None, datagram)

    @property
    def answered_bytes(self):
        return sum(map(len, self.answers))


def watched(paths=None, **settings):
    scene = Scene(paths, **settings)
    outsider = Outsider(scene)
    scene.joined().talk()
    scene.marks = len(scene.train.timeline), len(scene.wayside.timeline)
    return scene, outsider


def assert_undisturbed(scene):
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert max(scene.up.gap_s, scene.down.gap_s) < 0.011
    assert (len(scene.train.timeline), len(scene.wayside.timeline)) == scene.marks


def count(node, name):
    return node.statistics().counters[name]
