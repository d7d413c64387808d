"""A new process goes on from the old one's snapshot, and the peer notices only a pause."""

import pytest

from overlay import PathChanged, PeerLeft
from tests.support.scene import Scene

ENDS = pytest.mark.parametrize("end", ["wayside", "train"])


def handshakes(scene):
    return scene.train.totals()["handshakes"]


@ENDS
@pytest.mark.parametrize("called_off", [False, True])
def test_nothing_is_lost_or_doubled_and_no_handshake_is_needed(end, called_off):
    scene = Scene().joined().talk()
    changes = [len(node.events(PathChanged)) for node in (scene.train, scene.wayside)]
    getattr(scene, end).take_over(0.05, called_off=called_off)
    scene.advance(1)
    assert handshakes(scene) == 1
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert max(scene.up.gap_s, scene.down.gap_s) < 0.075
    assert [len(node.events(PathChanged)) for node in (scene.train, scene.wayside)] == changes
    assert not scene.train.events(PeerLeft) + scene.wayside.events(PeerLeft)
