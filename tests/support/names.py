"""A resolver that stands in for the system's, so that no test asks a name server."""

import socket

import pytest
import trio

from overlay.util import names as module


class Resolver(trio.abc.HostnameResolver):
    def __init__(self):
        self.hosts = {}

    async def getaddrinfo(self, host, port, family=0, type=0, proto=0, flags=0):
        if host == b"hangs.test":
            await trio.sleep_forever()
        if (ip := self.hosts.get(host.decode())) is None:
            raise socket.gaierror(socket.EAI_AGAIN, "no name server")
        return socket.getaddrinfo(ip, port, type=type, flags=socket.AI_NUMERICHOST)

    async def getnameinfo(self, sockaddr, flags):
        raise NotImplementedError


@pytest.fixture
async def names(monkeypatch):
    """The IP address of each name. A lookup of `hangs.test` never ends."""
    monkeypatch.setattr(module, "RETRY_INTERVAL_S", 0.01)
    monkeypatch.setattr(module, "REFRESH_INTERVAL_S", 0.02)
    trio.socket.set_custom_hostname_resolver(resolver := Resolver())
    return resolver.hosts
