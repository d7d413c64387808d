"""Local programs that speak plain UDP."""

import socket
from contextlib import asynccontextmanager

import trio

from tests.support.waiting import until


class Program:
    def __init__(self, host="127.0.0.1", port=0):
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.socket = trio.socket.from_stdlib_socket(
            sock := socket.socket(family, socket.SOCK_DGRAM)
        )
        sock.bind((host, port))
        self.host, self.port = sock.getsockname()[:2]
        self.close = self.socket.close

    async def send(self, datagram, port):
        await self.socket.sendto(datagram, (self.host, port))

    async def receive(self):
        with trio.fail_after(60):
            datagram, source = await self.socket.recvfrom(70_000)
        return datagram, source[1]

    async def source_at(self, server, port):
        await self.send(b"who am I", port)
        datagram, source = await server.receive()
        assert datagram == b"who am I"
        return source


class Conversation:
    """Clients send numbers to a server that echoes them, without waiting for the answers."""

    def __init__(self, clients):
        self.sent = 0
        self.served = [[] for _ in clients]
        self.answered = [[] for _ in clients]
        self.sources = [set() for _ in clients]

    async def goes_on(self):
        wanted = self.sent + 20
        await until(lambda: all(wanted in numbers for numbers in self.answered))


@asynccontextmanager
async def conversation(server, clients, port):
    """At the end, each number must have arrived exactly once in each direction."""
    talk, speaking, silent = Conversation(clients), trio.CancelScope(), trio.Event()

    async def speak():
        with speaking:
            while True:
                with trio.CancelScope(shield=True):
                    for index, client in enumerate(clients):
                        await client.send(b"%d %d" % (index, talk.sent), port)
                talk.sent += 1
                await trio.sleep(0.005)
        silent.set()

    async def echo():
        while True:
            datagram, source = await server.receive()
            index, number = map(int, datagram.split())
            talk.served[index].append(number)
            talk.sources[index].add(source)
            await server.send(datagram, source)

    async def listen(index):
        while True:
            datagram, _ = await clients[index].receive()
            assert int(datagram.split()[0]) == index
            talk.answered[index].append(int(datagram.split()[1]))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(speak)
        nursery.start_soon(echo)
        for index in range(len(clients)):
            nursery.start_soon(listen, index)
        yield talk
        speaking.cancel()
        await silent.wait()  # a last round may be under way, and is not counted yet
        await until(lambda: all(len(numbers) >= talk.sent for numbers in talk.answered))
        nursery.cancel_scope.cancel()
    for numbers in (*talk.served, *talk.answered):
        assert sorted(numbers) == list(range(talk.sent)), (talk.sent, numbers)
