"""Floods against a wayside that the test itself starts."""

import socket
from contextlib import ExitStack
from random import Random

import pytest
import trio

import overlay
from overlay.core.handshake import cookies, credentials
from overlay.core.handshake.responder import OFFERS_MAX
from overlay.core.wire import frames
from tests.core.outsider import assert_undisturbed, count, watched
from tests.support.inside import size_of, table_of
from tests.support.security import railway
from tests.support.waiting import PATIENCE_S, until

DATAGRAMS = 8000


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(trains=2)


def junk(rng, _):
    return bytes([rng.randrange(0x10, 0x20)]) + rng.randbytes(rng.choice([0, 4, 41, 600, 1400]))


def discover(rng, wayside):
    """It passes the cheap check, as anyone who has seen the wayside's certificate can."""
    body = bytes([frames.KEY_DISCOVER]) + rng.randbytes(500)
    return body + frames.mac(credentials.mac_key(wayside), body) + bytes(frames.MAC_BYTES)


@pytest.mark.parametrize("make", [junk, discover])
async def test_joined_trains_keep_their_polls_in_a_flood_on_real_sockets(fleet, make):
    rng, sent, sent_bytes, answered_bytes = Random(1), 0, 0, 0
    async with railway(fleet) as (wayside, polls):
        member, address = wayside.config.identity.member, wayside.config.listens[0].address

        async def flood(sockets):
            nonlocal sent, sent_bytes, answered_bytes
            while True:
                for sock in sockets:
                    sent_bytes += sock.send(make(rng, member))
                    sent += 1
                    with pytest.raises(BlockingIOError):
                        while True:
                            answered_bytes += len(sock.recv(2000))
                await trio.lowlevel.checkpoint()

        with ExitStack() as stack, trio.fail_after(PATIENCE_S):
            sockets = [
                stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(32)
            ]
            for sock in sockets:
                sock.connect((address.host, address.port))
                sock.setblocking(False)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(flood, sockets)
                await polls.go_on()
                async with overlay.open_node(fleet / "train-2.toml"):
                    await until(lambda: "train-2" in wayside.peers() and sent >= DATAGRAMS)
                nursery.cancel_scope.cancel()

        table, counters = table_of(wayside), wayside.statistics().counters
        refused = sum(n for name, n in counters.items() if name.startswith(("frames_", "cookies_")))
        assert refused > DATAGRAMS / 2
        assert 0 < answered_bytes < sent_bytes / 10
        assert set(table.peers) <= {"train-1", "train-2"}
        # Only the two trains' handshakes leave anything behind.
        assert len(table.responder.answered) < 50 < OFFERS_MAX
        assert size_of(wayside, "session ids") < 50 and size_of(wayside, "timers") < 100
        assert len(table.responder.cookies.addresses) < 50 < cookies.BUCKETS


def test_a_flood_of_certificate_requests_gains_no_bytes_and_keeps_no_train_out():
    scene, outsider = watched()
    request = credentials.certificate_request(scene.wayside.config.identity.authority)
    for port in range(5000):
        outsider.to_wayside(request, port)
        scene.advance(1 / 10_000)
        if port == 2000:
            newcomer = scene.sim.add_train("train-2")
    assert newcomer.engine.reaches("wayside")
    assert max(map(len, outsider.answers)) < len(request)
    assert len(outsider.answers) + count(scene.wayside, "handshakes_limited") == 5000
    scene.hush()
    assert scene.up.whole and scene.down.whole and scene.down.gap_s < 0.011


def test_a_frame_of_another_fleets_session_delivers_nothing():
    scene, outsider = watched()
    _, foreign = watched(seed=2)
    session = outsider.heard["up"][-1][1:5]
    sealed = [frame for frame in foreign.heard["up"] if frame[0] >= frames.DISCOVER]
    for frame in sealed:
        outsider.to_wayside(frame[:1] + session + frame[5:])
    assert_undisturbed(scene)
    assert count(scene.wayside, "frames_forged") == len(sealed) > 0
