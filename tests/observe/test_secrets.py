"""No key and no payload in a log, a repr or an error."""

import base64
import gc
import logging
import traceback

import pytest

import overlay
from overlay.core.crypto import session
from tests.support.scene import Scene
from tests.support.security import identity, railway, refusal, run
from tests.support.waiting import until

PAYLOAD = b"the doors are open"


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(trains=2)


def shows(text, secrets):
    return any(
        form[:16] in text
        for secret in secrets
        for form in (repr(secret)[2:-1], secret.hex(), base64.b64encode(secret).decode())
    )


def key_line(path):
    return path.read_text().splitlines()[1]


def our_objects(root):
    seen, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        ours = any(kind.__module__.startswith("overlay.core") for kind in type(item).__mro__)
        plain = isinstance(item, dict | list | tuple) or type(item).__module__ == "collections"
        if id(item) not in seen and (ours or plain):
            seen[id(item)] = item
            waiting += gc.get_referents(item)
            if ours:
                yield item


def test_no_object_of_a_busy_engine_shows_a_key_or_a_payload(monkeypatch):
    keys, cipher = [], session.AESGCM
    monkeypatch.setattr(session, "AESGCM", lambda key: keys.append(bytes(key)) or cipher(key))
    scene = Scene(in_order=True).joined()
    scene.wifi.set(loss=0.3)
    for size in (1, 3000, 1):
        scene.train.send("wayside", PAYLOAD * size)
    scene.advance(0.008)
    assert keys
    nodes = scene.train, scene.wayside
    keys += [node.config.identity.private_key for node in nodes]
    objects = [item for node in nodes for item in our_objects(node.engine)]
    assert len(objects) > 50
    objects += [scene.sim.fleet.issuer, *(node.config for node in nodes)]
    assert not shows(repr(objects), [scene.sim.fleet.issuer.seed, *keys])
    leaks = {type(item).__name__ for item in objects if shows(repr(item), [PAYLOAD])}
    assert not leaks


@pytest.mark.usefixtures("quick_looks")
async def test_no_log_repr_or_error_of_a_running_node_holds_a_secret(fleet, caplog):
    caplog.set_level(logging.DEBUG)
    secrets = [PAYLOAD, *(identity(fleet, n).private_key for n in ("wayside", "train-2"))]
    async with railway(fleet) as (wayside, _), overlay.open_node(fleet / "train-2.toml") as train:
        await until(train.peers)
        await train.send("wayside", PAYLOAD)
        shown = [await train.receive(), train, train.config, train.config.files, train.statistics()]
        shown.append(overlay.MessageExpired("wayside", PAYLOAD, "lifetime"))
        for payload in (PAYLOAD * 10_000, PAYLOAD.decode()):
            with pytest.raises((ValueError, TypeError)) as caught:
                await train.send("wayside", payload)
            shown += traceback.format_exception(caught.value)
        (fleet / "train-2.crt").write_text((fleet / "train-2.key").read_text())
        await until(lambda: "identity_file_ignored" in caplog.text)
        shown.append(run("revoke", fleet, "train-2"))
        await until(lambda: wayside.peers() == ["train-1"])
    text = repr(shown) + caplog.text
    assert not shows(text, secrets)
    assert key_line(fleet / "train-2.key")[24:] not in text


@pytest.mark.parametrize("form", ['"""{pem}"""', '"{pem}"', '"{line}"', "{line}"])
def test_a_key_pasted_into_a_configuration_is_not_quoted(fleet, form):
    file, key = fleet / "train-1.toml", fleet / "train-1.key"
    pasted = form.format(pem=key.read_text(), line=key_line(key))
    file.write_text(file.read_text().replace('"train-1.key"', pasted))
    said = refusal("check", file)
    assert "holds a key" in said and key_line(key)[24:44] not in said


def test_a_key_given_as_another_file_is_not_quoted(fleet):
    key = fleet / "authority.key"
    said = refusal("sign", fleet, key) + refusal("check", key)
    (fleet / "revoked.crl").write_text(key.read_text())
    said += refusal("revoke", fleet, "train-1")
    assert key_line(key)[24:44] not in said
