import struct
import subprocess
from pathlib import Path

import pytest

from overlay.core.wire import frames
from overlay.core.wire.chain import Direction, Frame, HopKeys, address_of
from overlay.testing import Simulator

DISSECTOR = Path(__file__).parents[2] / "deploy/wireshark/railoverlay.lua"
FIELDS = [
    *(
        f"railoverlay.{name}"
        for name in ["kind", "session", "aside", "path", "counter", "tag", "mac"]
    ),
    *("railoverlay.malformed", "railoverlay.unknown", "_ws.lua.error", "_ws.col.Info"),
    *(
        f"railchain.{name}"
        for name in ["direction", "epoch", "origin", "run", "counter", "destination"]
    ),
]
RAW_IP = 101


@pytest.fixture(scope="module")
def samples():
    """A join, messages, a switchover, a failback, the wayside's restart and a Goodbye."""
    sim, heard = Simulator(seed=1), []
    wayside, train = sim.add_wayside(), sim.add_train()
    for path in ("wifi", "lte"):
        sim.link(train, path).tap = lambda _, datagram: heard.append(datagram)
    wifi = sim.link(train, "wifi")
    steps = wifi.change_address, wifi.cut, wifi.restore, wayside.kill, wayside.start, train.stop
    for step in steps:
        sim.advance(3)
        train.send("wayside", b"position 1520")
        sim.advance(0.1)
        step()
    return heard


@pytest.fixture
def dissect(system_tool, tmp_path):
    def run(datagrams, *options, port=47001, snap_bytes=65535):
        capture = bytearray(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, RAW_IP))
        for second, datagram in enumerate(datagrams):
            size, hosts = 28 + len(datagram), bytes([192, 0, 2, 1, 192, 0, 2, 2])
            packet = struct.pack("!BBHIBBH8s", 0x45, 0, size, 0, 64, 17, 0, hosts)
            packet += struct.pack("!HHHH", 50000, port, size - 20, 0) + datagram
            packet = packet[:snap_bytes]
            capture += struct.pack("<IIII", second, 0, len(packet), size) + packet
        (tmp_path / "overlay.pcap").write_bytes(capture)
        command = [system_tool("tshark"), "-n", "-X", f"lua_script:{DISSECTOR}", *options]
        command += ["-r", tmp_path / "overlay.pcap", "-T", "fields", *(f"-e{f}" for f in FIELDS)]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        lines = done.stdout.splitlines()
        rows = [dict(zip(FIELDS, line.split("\t"), strict=True)) for line in lines]
        assert len(rows) == len(datagrams)
        assert not any(row["_ws.lua.error"] for row in rows)
        return rows

    return run


def check(row, frame):
    assert row["railoverlay.kind"] == str(frame[0] & 15)
    assert not row["railoverlay.malformed"]
    if frame[0] >= frames.DISCOVER:
        _, session, path, counter = frames.HEADER.unpack_from(frame)
        assert int(row["railoverlay.session"], 16) == session
        assert int(row["railoverlay.path"]) == path & ~frames.PROBE
        assert (row["railoverlay.aside"] in ("1", "True")) == bool(path & frames.PROBE)
        assert int(row["railoverlay.counter"]) == counter
        assert row["railoverlay.tag"] == frame[-frames.TAG_BYTES :].hex()
        assert f"session=0x{session:08x} " in row["_ws.col.Info"]
    elif frame[0] in (frames.KEY_HELLO, frames.STATELESS_RESET):
        assert int(row["railoverlay.session"], 16) == frames.ADDRESSED.unpack_from(frame)[1]
    elif frame[0] == frames.KEY_DISCOVER:
        assert row["railoverlay.mac"] == frame[-32:-16].hex()


def test_every_header_reads_as_it_was_sent_also_inside_the_chain(samples, dissect):
    # A wayside sends these two only under load, or to a train that lacks its certificate.
    samples = [*samples, bytes([frames.COOKIE, *range(32)]), bytes([frames.CERTIFICATE, 0x30, 0])]
    assert {frame[0] for frame in samples} == {*range(0x11, 0x17), *range(0x18, 0x1D)}
    assert any(frame[0] >= frames.DISCOVER and frame[5] & 0x80 for frame in samples)
    keys, origin, to = (
        HopKeys({7: bytes(32)}, 7),
        address_of("train-1/chain"),
        address_of("wayside"),
    )
    chained = [
        keys.seal(Frame(Direction.LEFT, 7, origin + b"some run", 2**60 + number, to, frame))
        for number, frame in enumerate(samples)
    ]
    rows = dissect(samples + chained)
    for row, frame in zip(rows, samples * 2, strict=True):
        check(row, frame)
    for number, row in enumerate(rows[len(samples) :]):
        header = ["1", "7", origin.hex(), b"some run".hex(), str(2**60 + number), to.hex()]
        assert [row[field] for field in FIELDS[-6:]] == header


def test_short_and_foreign_datagrams_are_marked_on_a_port_of_ones_choice(dissect):
    short = [bytes([frames.HELLO]).ljust(size, b"x") for size in range(1, frames.SEALED_BYTES)]
    foreign = [b"\x29" + bytes(50), b"\x17", b"\x01" + bytes(53)]
    rows = dissect(short + foreign, "-o", "railoverlay.ports:6000", port=6000)
    assert all(row["railoverlay.malformed"] for row in rows[: len(short)])
    assert all(row["railoverlay.unknown"] for row in rows[len(short) :])


def test_a_capture_of_headers_alone_is_not_malformed(samples, dissect):
    rows = dissect(samples, "-d", "udp.port==6000,railoverlay", port=6000, snap_bytes=28 + 11)
    assert not any(row["railoverlay.malformed"] for row in rows)
    counters = [
        frames.HEADER.unpack_from(frame)[3] for frame in samples if frame[0] >= frames.DISCOVER
    ]
    assert [int(n) for row in rows if (n := row["railoverlay.counter"])] == counters
