"""A train and a wayside with a kernel's network between them.

    train  wifi 192.0.2.2 ------------------------------------- wifi 192.0.2.1     wayside
           lte 100.64.0.2 -- carrier (source NAT) 198.51.100.2 -- wan 198.51.100.1

Both paths lead to 203.0.113.1, a third address of the wayside, and the train's best route is by
LTE. So nothing works unless paths keep to their links, and answers to their addresses.
"""

import itertools
from contextlib import asynccontextmanager
from dataclasses import replace

import trio

import overlay
from overlay.fleet.create import init_fleet
from overlay.util.address import Address
from tests.support.waiting import until

SERVICE, SERVICE_6 = "203.0.113.1", "2001:db8:f::1"
PORTS = {"wifi": 47001, "lte": 47002}
BY_SOURCE = {"interface": None, "source": "192.0.2.2"}
# With these no heartbeat is missed within a test's patience, so only the kernel can tell.
NO_HEARTBEATS = {"heartbeat_ms": 1000, "misses": 100}


class Railway:
    def __init__(self, namespaces, folder):
        self.train, self.carrier, self.wayside = map(namespaces.add, ("train", "lte", "wayside"))
        self.wayside.ip(f"addr add {SERVICE}/32 dev lo", f"addr add {SERVICE_6}/128 dev lo")
        self.carrier.link("wan", ["198.51.100.2/24"], self.wayside, "wan", ["198.51.100.1/24"])
        self.carrier.ip("route add default via 198.51.100.1")
        self.carrier.masquerade("wan")
        self.plug_wifi()
        self.plug_lte()
        self.folder = folder
        init_fleet(folder, trains=1, host=SERVICE, ports=list(PORTS.values()))

    def plug_wifi(self, host=2):
        ours = [f"192.0.2.{host}/24", f"2001:db8:1::{host}/64"]
        self.train.link("wifi", ours, self.wayside, "wifi", ["192.0.2.1/24", "2001:db8:1::1/64"])
        self.route_wifi()

    def route_wifi(self):
        self.train.ip(
            "route replace default via 192.0.2.1 metric 200",
            "route replace ::/0 via 2001:db8:1::1",
        )

    def plug_lte(self):
        self.train.link("lte", ["100.64.0.2/24"], self.carrier, "cell", ["100.64.0.1/24"])
        self.train.ip("route add default via 100.64.0.1 metric 100")

    def mend(self):
        for host in (self.train, self.carrier, self.wayside):
            host.mend()

    def configs(self, wifi=(), lte=(), listen=(), transport="udp", **timing):
        train = overlay.load_config(self.folder / "train-1.toml")
        wayside = overlay.load_config(self.folder / "wayside.toml")
        timing = {"heartbeat_ms": 40, "lifetime_ms": 60_000, "failback_ms": 50, **timing}
        paths = [
            replace(path, **{"interface": path.name, "transport": transport, **dict(changes)})
            for path, changes in zip(train.paths, (wifi, lte), strict=True)
        ]
        listens = [
            replace(each, transport=transport, address=Address("0.0.0.0", each.address.port))
            for each in wayside.listens
        ]
        listens[0] = replace(listens[0], **dict(listen))
        return (
            replace(train, paths=tuple(paths), overlay=replace(train.overlay, **timing)),
            replace(wayside, listens=tuple(listens), overlay=replace(wayside.overlay, **timing)),
        )

    @asynccontextmanager
    async def ride(self, on="wifi", **changes):
        """Messages flow both ways throughout. At the end each must have arrived, and once."""
        train_config, wayside_config = self.configs(**changes)
        # A listener with no interface opens no socket later, so one thread can serve both ends.
        with self.wayside.entered():
            async with overlay.open_node(wayside_config) as wayside:
                with self.train.entered():
                    async with (
                        overlay.open_node(train_config) as train,
                        trio.open_nursery() as tasks,
                    ):
                        ride = Ride(train, wayside, tasks)
                        await ride.flows_on(on)
                        yield ride
                        await ride.finish()
                        tasks.cancel_scope.cancel()


class Ride:
    def __init__(self, train, wayside, tasks):
        self.train, self.wayside = train, wayside
        self.padding = 0
        self.events = []
        self._sending = True
        self._sent = {train: 0, wayside: 0}
        self._arrived = {train: [], wayside: []}  # by sender: each message's number and path
        tasks.start_soon(self._note, train.events())
        for sender, receiver in ((train, wayside), (wayside, train)):
            tasks.start_soon(self._send, sender, receiver)
            tasks.start_soon(self._receive, sender, receiver)

    def path(self, name):
        return self.train.statistics().peers["wayside"].paths[name]

    def count(self, counter):
        return self.train.statistics().counters[counter]

    def reasons_down(self, name):
        changes = [event for event in self.events if isinstance(event, overlay.PathChanged)]
        return [each.reason for each in changes if (each.path, each.state) == (name, "down")]

    async def is_down(self, name):
        await until(lambda: self.path(name).state == "down")

    async def flows_on(self, name):
        """Wait until, both ways, a few messages sent from now on have come by that path."""
        marks = dict(self._sent)
        await until(
            lambda: all(
                sum(number >= mark and path == name for number, path in self._arrived[sender]) >= 3
                for sender, mark in marks.items()
            )
        )

    async def finish(self):
        self._sending = False
        await until(lambda: all(len(self._arrived[end]) >= n for end, n in self._sent.items()))
        for sender, count in self._sent.items():
            assert sorted(number for number, _ in self._arrived[sender]) == list(range(count))

    async def _note(self, events):
        async for event in events:
            self.events.append(event)

    async def _send(self, sender, receiver):
        await sender.wait_for_peer(receiver.name)
        for number in itertools.count():
            if not self._sending:
                return
            self._sent[sender] += 1
            assert await sender.send(receiver.name, number.to_bytes(4) + bytes(self.padding))
            await trio.sleep(0.01)

    async def _receive(self, sender, receiver):
        async for message in receiver:
            self._arrived[sender].append((int.from_bytes(message.payload[:4]), message.path))
