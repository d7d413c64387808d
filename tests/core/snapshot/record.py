"""Makes the fixture of a version of the snapshot: `python -m tests.core.snapshot.record`.

It holds a train and its wayside in the middle of an exchange. Its keys are for tests only. A
fixture that has been released is never made again.
"""

from pathlib import Path

import msgspec

from overlay.core.snapshot.codec import VERSION
from tests.support.scene import Scene, give, with_backup

FOLDER = Path(__file__).parent
LARGE = bytes(range(250)) * 12


def busy_scene():
    services = [{"name": "orders", "in_order": True}]
    scene = Scene(with_backup("standby"), lifetime_ms=5000, services=services).joined()
    train, wayside = scene.train, scene.wayside
    train.join_group("eastbound")
    give(wayside, scene.sim.fleet.issuer.revoke({900: 0}, now_s=0))
    scene.advance(0.5)
    wayside.reading = False
    train.request("wayside", b"unread", service="route")
    scene.advance(0.02)

    # The second fragment is lost, so one message is half built and the next waits for its turn.
    frames = []
    scene.wifi.tap = lambda *_: (
        frames.append(1),
        scene.wifi.cut("up") if len(frames) == 2 else scene.wifi.restore(),
    )
    for payload in (LARGE, b"waiting"):
        train.send("wayside", payload, service="orders")
    scene.advance(0.006)
    scene.wifi.tap = None
    scene.wifi.cut()
    wayside.send_burst("train-1", [b"a", b"b", b"c"], None)
    return scene


def record(node):
    identity = node.config.identity
    return {
        "authority": identity.authority.der,
        "certificate": identity.member.der,
        "private_key": identity.private_key,
        "peers": [member.der for member in identity.peers],
        "now": node.now(),
        "snapshot": node.engine.snapshot(node.now()),
    }


if __name__ == "__main__":
    nodes = {name: record(node) for name, node in busy_scene().sim.nodes.items()}
    with (FOLDER / f"version-{VERSION}.msgpack").open("xb") as file:
        file.write(msgspec.msgpack.encode(nodes))
