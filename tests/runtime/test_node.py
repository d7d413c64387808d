"""The public API on real sockets. These tests wait for events, and time nothing."""

import logging
import socket
import subprocess
import sys
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest
import trio

import overlay
from overlay.util.address import Address


@asynccontextmanager
async def pair(fleet):
    async with (
        overlay.open_node(fleet / "wayside.toml") as wayside,
        overlay.open_node(str(fleet / "train-1.toml")) as train,
    ):
        await train.wait_for_peer("wayside")
        await wayside.wait_for_peer("train-1")
        yield train, wayside


async def next_of(events, kind):
    async for event in events:
        if isinstance(event, kind):
            return event
    raise AssertionError(f"the node closed with no {kind}")


@pytest.mark.parametrize("host", ["127.0.0.1", "::1", "localhost"])
async def test_a_train_and_its_wayside_talk(make_fleet, host):
    async with pair(make_fleet(host)) as (train, wayside):
        assert await train.send("wayside", bytearray(b"position 1520"))
        message = await wayside.receive()
        assert (message.sender, message.payload, message.path) == (
            "train-1",
            b"position 1520",
            "wifi",
        )
        assert message.age > 0
        assert await wayside.broadcast(b"poll") == 1
        assert (await anext(train)).payload == b"poll"
        assert (train.peers(), wayside.peers()) == (["wayside"], ["train-1"])


async def test_refusals(fleet):
    async with pair(fleet) as (train, _):
        assert not await train.send("nobody", b"")
        assert train.statistics().counters["messages_no_peer"] == 1
        with pytest.raises(trio.WouldBlock):
            train.receive_nowait()
        for payload in ("text", 5):
            with pytest.raises(TypeError):
                await train.send("wayside", payload)
    with pytest.raises(trio.ClosedResourceError):
        train.send_nowait("wayside", b"")
    assert [message async for message in train] == []


async def test_send_waits_for_room_where_send_nowait_would_block(fleet):
    async with pair(fleet) as (train, wayside):
        count = 0
        with pytest.raises(trio.WouldBlock):
            while True:
                train.send_nowait("wayside", count.to_bytes(1000))
                count += 1
        for number in range(count, count + 500):
            await train.send("wayside", number.to_bytes(1000))
        numbers = [int.from_bytes((await wayside.receive()).payload) for _ in range(count + 500)]
        assert sorted(numbers) == list(range(count + 500))


async def test_a_last_message_and_a_goodbye_leave_with_the_node(fleet):
    async with overlay.open_node(fleet / "wayside.toml") as wayside:
        events = wayside.events()
        async with overlay.open_node(fleet / "train-1.toml") as train:
            await train.wait_for_peer("wayside")
            await train.send("wayside", b"last")
        assert await next_of(events, overlay.PeerLeft) == overlay.PeerLeft("train-1", "goodbye")
        assert wayside.receive_nowait().payload == b"last"


async def test_a_train_that_starts_first_joins_when_the_wayside_comes(fleet):
    async with overlay.open_node(fleet / "train-1.toml") as train:
        events = train.events()
        assert not train.send_nowait("wayside", b"too early")
        await trio.sleep(0.05)  # its Discovers draw ICMP errors
        async with overlay.open_node(fleet / "wayside.toml"):
            assert await next_of(events, overlay.PeerJoined) == overlay.PeerJoined("wayside")


async def test_a_name_that_does_not_resolve_stops_only_its_own_path(fleet):
    class Resolver(trio.abc.HostnameResolver):
        known = False

        async def getaddrinfo(self, host, port, *_, **__):
            if not self.known:
                raise socket.gaierror(socket.EAI_AGAIN, "no name server yet")
            return socket.getaddrinfo("127.0.0.1", port, type=socket.SOCK_DGRAM)

        async def getnameinfo(self, *_):
            raise NotImplementedError

    trio.socket.set_custom_hostname_resolver(resolver := Resolver())
    config = overlay.load_config(fleet / "train-1.toml")
    wifi, lte = config.paths
    lte = replace(lte, remote=Address("wayside.invalid", lte.remote.port), use=overlay.Use.STANDBY)
    async with (
        overlay.open_node(fleet / "wayside.toml"),
        overlay.open_node(replace(config, paths=(wifi, lte))) as train,
    ):
        await train.wait_for_peer("wayside")
        events, resolver.known = train.events(), True
        while (await next_of(events, overlay.PathChanged)).state != "up":
            pass
        assert train.statistics().peers["wayside"].paths["lte"].state == "up"


async def test_each_change_is_logged_once_and_no_message_is(fleet, caplog):
    caplog.set_level(logging.DEBUG, "overlay")
    async with pair(fleet) as (train, wayside):
        events, logged = wayside.events(), len(caplog.messages)
        await train.send("wayside", b"position")
        await wayside.receive()
        assert len(caplog.messages) == logged
        train.join_path("lte")
        await next_of(events, overlay.Switchover)
    line = "event=switchover node=train-1 peer=wayside old_path=wifi new_path=lte reason=requested"
    assert caplog.messages.count(line) == 1


async def test_a_port_in_use_is_named(fleet):
    async with overlay.open_node(fleet / "wayside.toml"):
        with pytest.raises(overlay.ConfigError, match=r"wayside.toml.*wifi.*already in use"):
            async with overlay.open_node(fleet / "wayside.toml"):
                pass


async def test_an_error_in_the_body_comes_out_as_itself_and_frees_the_ports(fleet):
    for _ in range(2):
        with pytest.raises(KeyError):
            async with overlay.open_node(fleet / "wayside.toml"):
                raise KeyError


def test_the_library_prints_nothing_and_loads_no_extra():
    code = """
import sys, overlay, overlay.observe.log
overlay.observe.log.log_event("train-1", overlay.PeerLeft("wayside", "timeout"))
assert not {"numpy", "matplotlib", "hypothesis"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
