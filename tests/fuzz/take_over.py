"""All that a process reads when it takes over. It refuses a part, or can pass it on again."""

import socket
import zlib
from collections.abc import Callable
from contextlib import closing
from functools import partial
from random import Random

import msgspec

from overlay.cluster import succession
from overlay.core.engine import SnapshotError
from overlay.core.snapshot import codec
from overlay.polling import Server, Vobc
from overlay.runtime.takeover.channel import Broken, Channel
from overlay.tunnel import saved as forwards
from overlay.tunnel.host import tunnel
from overlay.tunnel.host.setup import Changes
from overlay.util.handover import Handover
from tests.core.snapshot.record import busy_scene
from tests.fuzz.kinds import one_of
from tests.polling.zones import Zones

_SIM = busy_scene().sim
_SNAPSHOTS = {name: node.engine.snapshot(node.now()) for name, node in _SIM.nodes.items()}
_MARK_AND_VERSION = _SNAPSHOTS["wayside"][: len(b"railoverlay snapshot") + 2]
_ZONES = Zones([300], {"x": 5.0, "y": 400.0})
_ZONES.run(5)


def engine(name: str, body: bytes) -> None:
    """The checksum is right, since a fuzzer would never get past it."""
    node = _SIM.nodes[name]
    first, second = node._new_engine(), node._new_engine()
    try:
        first.restore(node.now(), _MARK_AND_VERSION + zlib.crc32(body).to_bytes(4) + body)
    except SnapshotError:
        return
    assert first.take_output(node.now()).datagrams == [], "it sealed before the commit point"
    second.restore(node.now(), first.snapshot(node.now()))
    assert second.joined() == first.joined()


def polling(new: Callable[[], Server | Vobc], data: bytes) -> None:
    first, second = new(), new()
    before = first.snapshot()
    try:
        first.restore(data)
    except ValueError:
        assert first.snapshot() == before, "a snapshot that was refused has changed something"
        return
    second.restore(first.snapshot())


def part(decode: Callable[[bytes], object], encode: Callable[..., bytes], data: bytes) -> None:
    try:
        found = decode(data)
    except ValueError:
        return
    assert decode(encode(found)) == found


def channel(data: bytes) -> None:
    near, far = socket.socketpair()
    with far:
        far.sendall(data)
    with closing(Channel(near)) as ours:
        ours.allow(10)
        try:
            offer = ours.receive_offer(ours.receive_head())
        except Broken:
            return
    assert all(each.state in data and not each.sockets for each in offer.values())


def _offer() -> bytes:
    near, far = socket.socketpair()
    with near, far:
        ours = Channel(near)
        ours.allow(10)
        ours.send_offer({"/engine": Handover(b"state"), "app": Handover(b"")})
        return far.recv(4096)


def _body(name: str) -> bytes:
    return msgspec.msgpack.encode(codec.decode(_SNAPSHOTS[name]))


_ADDRESS, _ID = ("127.0.0.1", 5000), bytes(8)
_MAIN = forwards.SavedMainClient(_ADDRESS, 0.5, 1.0, [_ADDRESS], None)
_FORWARDS = forwards.SavedForwards(
    ends=[
        ("ma", "wayside", forwards.SavedListen(_MAIN, [("1", _ADDRESS)])),
        ("log", None, forwards.SavedTarget((2, True), [("train-1", "", _ADDRESS)])),
    ],
    resolved={"localhost:5000": [(2, _ADDRESS)]},
)
_CHANGES = Changes(frozenset({"10.78.0.1/24"}), (False, 1500))
_TUN = tunnel.Saved(tunnel.VERSION, "rail0", _CHANGES, {"train-1": ["10.78.1.0/24"]})
_BACKEND = succession.SavedBackend(
    succession.VERSION,
    _ID,
    3,
    [succession.SavedProcess(_ID, "gateway-1", "127.0.0.1:6379", 9)],
    [(_ID, ("127.0.0.1", b"route", b"frame"))],
)

TARGET, SEEDS = one_of(
    *((partial(engine, name), [_body(name)]) for name in _SNAPSHOTS),
    (
        partial(polling, lambda: Server(5.0, rng=Random(0), **_ZONES.borders["A"])),
        [each.snapshot() for each in _ZONES.servers.values()],
    ),
    (partial(polling, lambda: Vobc("x")), [each.snapshot() for each in _ZONES.vobcs.values()]),
    (partial(part, forwards.decode, forwards.encode), [forwards.encode(_FORWARDS)]),
    (partial(part, tunnel._decode, msgspec.json.encode), [msgspec.json.encode(_TUN)]),
    (partial(part, succession.decode, succession.encode), [succession.encode(_BACKEND)]),
    (channel, [_offer(), b'{"end":true,"refused":"it is busy."}\n']),
)
