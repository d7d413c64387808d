"""A local program that speaks plain UDP."""

import socket

import trio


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
