"""What the log says when Redis cannot be used."""

import logging
import re
import subprocess
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest
import trio

from overlay.cluster import redis
from overlay.cluster.failures import AUTHORITY_COMMAND, explain
from overlay.config.model import RedisConfig
from overlay.util.address import Address
from tests.cluster.scene import open_scene
from tests.support.waiting import until

PAGE = Path(__file__).parents[2] / "docs/operate/deploy.md"


def shell(site, commands):
    subprocess.run(["sh", "-ec", commands], cwd=site.folder, check=True, capture_output=True)


@pytest.fixture
def tls_site(site, system_tool, caplog):
    """A Redis with the certificates that the manual's commands make."""
    system_tool("openssl")
    caplog.set_level(logging.INFO)
    site.make_fleet(trains=1, gateways=1)
    [commands] = re.findall(r"```sh\n(openssl .*?)```", PAGE.read_text(), re.DOTALL)
    assert AUTHORITY_COMMAND in commands
    shell(site, commands)
    file = site.folder / "redis-1.conf"
    settings = (
        "tls-cert-file redis-server.crt\ntls-key-file redis-server.key\n"
        "tls-ca-cert-file redis-ca.crt\n"
    )
    file.write_text(file.read_text().replace("port ", f"{settings}port 0\ntls-port "))
    site.edit("# tls = true", 'tls = true\ntls_authority = "redis-ca.crt"')
    return site


async def test_a_plain_authority_is_explained_and_the_command_shown_mends_it(tls_site, caplog):
    shell(tls_site, "echo tls-auth-clients no >> redis-1.conf")
    shell(tls_site, re.sub(r"-addext \S+", "", AUTHORITY_COMMAND))
    tls_site.start("redis-1")
    async with open_scene(tls_site) as scene:
        await scene.gateway()
        await until(lambda: AUTHORITY_COMMAND in caplog.text)
        assert "key usage" in caplog.text
        shell(tls_site, AUTHORITY_COMMAND)
    async with open_scene(tls_site) as scene:
        gateway = await scene.gateway()
        await until(lambda: gateway.connections[0].up)


async def test_a_missing_client_certificate_is_named(tls_site, caplog):
    tls_site.start("redis-1")
    async with open_scene(tls_site) as scene:
        await scene.gateway()
        await until(lambda: "certificate required" in caplog.text)


def test_every_cause_in_a_group_is_told_and_no_wrapper():
    wrapper = ConnectionError("Unable to establish a connection")
    wrapper.__cause__ = ExceptionGroup("attempts", [OSError("refused"), OSError("unreachable")])
    group = ExceptionGroup("nursery", [ConnectionError("the connection was closed"), wrapper])
    assert explain(group, None) == "refused; unreachable"


@pytest.mark.parametrize(
    "answer", ["no hunter2 here", "unknown command 'HELLO', with args beginning with: 'hunt"]
)
def test_no_part_of_a_password_is_told(answer):
    assert "hunt" not in explain(OSError(answer), "hunter2")


async def test_changing_causes_are_logged_at_a_bounded_rate(autojump_clock, caplog, monkeypatch):
    async def fail(self):
        raise OSError(f"failure at {trio.current_time()}")

    monkeypatch.setattr(redis.Connection, "_connect", fail)
    owner = SimpleNamespace(name="gateway", counters=Counter(), disconnected=lambda server: None)
    config = RedisConfig(addresses=(Address("127.0.0.1", 1),))
    with trio.move_on_after(4 * redis.LOG_INTERVAL_S - 1):
        await redis.Connection(owner, 0, config, None).run()
    assert owner.counters["redis_connect_errors"] > 100
    assert caplog.text.count("redis_down") == 4
