import json
import os

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from noise.connection import Keypair, NoiseConnection

from overlay.core.crypto.noise import PROTOCOL_NAME, Initiator, KeyPair, NoiseError, Responder


def seal(key, counter, plain):
    return AESGCM(key).encrypt(counter.to_bytes(12), plain, b"")


def test_the_published_vector(test_data):
    vectors = json.loads((test_data / "noise/ik-25519.json").read_text())["vectors"]
    (vector,) = (v for v in vectors if v["protocol_name"] == PROTOCOL_NAME.decode())
    given = {k: bytes.fromhex(v) for k, v in vector.items() if k.startswith(("init_", "resp_"))}
    plain = [bytes.fromhex(message["payload"]) for message in vector["messages"]]

    initiator = Initiator(
        given["init_prologue"],
        KeyPair(given["init_static"]),
        KeyPair(given["init_ephemeral"]),
        given["init_remote_static"],
        plain[0],
    )
    responder = Responder(given["resp_prologue"], KeyPair(given["resp_static"]), initiator.message)
    answer, theirs = responder.finish(KeyPair(given["resp_ephemeral"]), plain[1])
    payload, ours = initiator.finish(answer)
    sealed = [seal((ours, theirs)[n % 2].send, n // 2, text) for n, text in enumerate(plain[2:])]

    assert [responder.payload, payload] == plain[:2]
    assert [m.hex() for m in (initiator.message, answer, *sealed)] == [
        message["ciphertext"] for message in vector["messages"]
    ]
    assert ours.handshake_hash.hex() == vector["handshake_hash"]
    assert (ours.send, ours.receive) == (theirs.receive, theirs.send)


def other_end(static, remote=None):
    other = NoiseConnection.from_name(PROTOCOL_NAME)
    other.set_prologue(b"line 1")
    other.set_keypair_from_private_bytes(Keypair.STATIC, static)
    if remote:
        other.set_as_initiator()
        other.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, remote)
    else:
        other.set_as_responder()
    other.start_handshake()
    return other


def fresh():
    return KeyPair(os.urandom(32))


def test_we_join_noiseprotocol():
    static = os.urandom(32)
    other = other_end(static)
    ours = Initiator(b"line 1", fresh(), fresh(), KeyPair(static).public, b"discover")
    assert other.read_message(ours.message) == b"discover"
    payload, keys = ours.finish(bytes(other.write_message(b"hello")))
    assert payload == b"hello"
    assert other.decrypt(seal(keys.send, 0, b"up")) == b"up"
    assert other.encrypt(b"down") == seal(keys.receive, 0, b"down")


def test_noiseprotocol_joins_us():
    static, theirs = fresh(), os.urandom(32)
    other = other_end(theirs, static.public)
    ours = Responder(b"line 1", static, bytes(other.write_message(b"discover")))
    assert (ours.remote, ours.payload) == (KeyPair(theirs).public, b"discover")
    answer, keys = ours.finish(fresh(), b"hello")
    assert other.read_message(answer) == b"hello"
    assert other.decrypt(seal(keys.send, 0, b"down")) == b"down"


def test_another_prologue_fails_and_a_forged_answer_spoils_nothing():
    static = fresh()
    initiator = Initiator(b"line 1", fresh(), fresh(), static.public, b"")
    with pytest.raises(NoiseError):
        Responder(b"line 2", static, initiator.message)
    answer, _ = Responder(b"line 1", static, initiator.message).finish(fresh(), b"true")
    for forged in (b"", bytes(len(answer)), os.urandom(len(answer))):
        with pytest.raises(NoiseError):
            initiator.finish(forged)
    assert initiator.finish(answer)[0] == b"true"
