"""`overlay run` is replaced under programs that go on talking."""

import signal
import socket
from contextlib import closing

import pytest
import trio

import overlay
from overlay.tunnel import udp
from overlay.tunnel.local import is_in_use
from overlay.tunnel.trial import PortTrial
from tests.tunnel.programs import conversation

wait = trio.to_thread.run_sync


def in_use(port):
    return is_in_use(socket.AF_INET, ("127.0.0.1", port))


@pytest.mark.parametrize("replaced", ["wayside", "train-1"])
async def test_programs_notice_nothing_although_other_forwards_change(
    fleet, forward, program, port, free_port, overlay_run, replaced
):
    server, vobc, other, fixed = program(), program(), program(), free_port()
    forward("wayside", target=server.port, sources={"train-1": fixed})

    def add_forward(port):
        if replaced == "wayside":
            return forward("wayside", "extra", target=free_port(), sources={"train-1": port})
        return forward("train-1", "extra", peer="wayside", listen=port)

    removed, added = free_port(), free_port()
    plain = (fleet / f"{replaced}.toml").read_text()
    file = add_forward(removed)
    nodes = {name: overlay_run(fleet / f"{name}.toml") for name in ("wayside", "train-1")}
    await wait(nodes["train-1"].wait_for, "event=peer_joined")
    async with conversation(server, [vobc, other], port) as talk:
        await talk.goes_on()
        file.write_text(plain)
        add_forward(added)
        new = overlay_run(file, "--take-over")
        await wait(nodes[replaced].finish)
        await talk.goes_on()
    assert talk.sources[0] == {fixed} and len(talk.sources[1]) == 1
    assert in_use(added) and not in_use(removed)
    await wait(new.finish, signal.SIGTERM)


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
async def test_a_new_forward_whose_port_is_in_use_leaves_the_old_process_serving(
    forward, program, port, overlay_run, daemon, host
):
    server, vobc, stranger = program(), program(), program()
    file = forward("wayside", target=server.port)
    old = overlay_run(file)
    await wait(old.wait_for, "event=started")
    extra = '[[forward]]\nservice = "extra"\ntarget = "127.0.0.1:%d"\nsources.train-1 = "%s:%d"\n'
    file.write_text(file.read_text() + extra % (server.port, host, stranger.port))
    new = overlay_run(file, "--take-over")
    await wait(new.wait_for, "Nothing was taken over")
    await wait(old.wait_for, "event=take_over_failed")
    async with daemon("train-1"):
        assert await vobc.source_at(server, port)


async def test_a_standby_holds_no_port_until_it_serves(
    fleet, forward, program, port, free_port, overlay_run, daemon
):
    server, vobc, fixed = program(), program(), free_port()
    file = forward("wayside", target=server.port)
    first = overlay_run(file)
    await wait(first.wait_for, "event=started")
    file.write_text(file.read_text() + f'sources = {{ train-1 = "127.0.0.1:{fixed}" }}\n')
    standby = overlay_run(file, "--standby")
    await wait(standby.wait_for, "event=standing_by")
    assert not in_use(fixed)
    first.kill()
    await wait(standby.wait_for, "event=started")
    async with daemon("train-1"):
        assert await vobc.source_at(server, port) == fixed


STATE_1 = (
    b'{"version":1,"ends":[["cbtc",null,{"type":"target","reach":[2,true],"clients":[["train-1","",'
    b'["127.0.0.1",%d]]]}],["cbtc","train-1",{"type":"listen","main":{"address":["127.0.0.1",5001],'
    b'"silent_s":0.5,"pause_s":0.1,"successors":[],"displaced":null},"others":[["0123456789ab",'
    b'["127.0.0.1",5002]]]}]],"resolved":{"localhost:6000":[[2,["127.0.0.1",6000]]]}}'
)


@pytest.mark.parametrize("version", [1, 2])
async def test_version_1_is_read_and_a_later_one_is_refused(forward, free_port, version):
    ports = {"client": free_port(), "fixed": free_port()}
    sockets = {name: socket.socket(type=socket.SOCK_DGRAM) for name in ports}
    for name, port in ports.items():
        sockets[name].bind(("127.0.0.1", port))
    state = (STATE_1 % ports["client"]).replace(b'"version":1', b'"version":%d' % version)
    config = overlay.load_config(forward("wayside", target=6000, sources={"x": ports["fixed"]}))
    handover = overlay.Handover(state, sockets)
    with sockets["client"], sockets["fixed"]:
        if version == 2:
            with pytest.raises(ValueError, match="version 2"):
                PortTrial(config).check({udp.HANDOVER: handover})
            return
        with closing(udp.Forwarder(config, handover)):
            assert in_use(ports["fixed"]) and in_use(ports["client"])
