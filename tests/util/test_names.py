import socket
import threading

import trio

from overlay.util.address import Address
from overlay.util.names import Name
from tests.support.waiting import PATIENCE_S, until


async def test_lookups_that_hang_hold_up_no_other_and_take_one_thread_for_each_name(monkeypatch):
    release, asked = threading.Event(), []

    def getaddrinfo(host, port, **_):
        asked.append(host)
        if host != "quick.test":
            release.wait(PATIENCE_S)
        return [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", ("127.0.0.1", port))]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    slow = [Name(Address(f"slow-{port % 50}.test", port)) for port in range(100)]
    async with trio.open_nursery() as tasks:
        for name in slow:
            tasks.start_soon(name.follow)
        await until(lambda: len(asked) >= 50)
        await (quick := Name(Address("quick.test", 1))).look_up(PATIENCE_S)
        assert quick.targets
        assert await trio.to_thread.run_sync(len, asked) == 51
        release.set()
        await until(lambda: all(name.targets for name in slow))
        tasks.cancel_scope.cancel()
    assert [name.first()[1][1] for name in slow] == list(range(100))
