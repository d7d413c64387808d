"""Ten relays as `overlay init --radios` makes them, each an `overlay run` on a host of its own.

A bridge stands for each stretch of air: channel N joins the right radio of relay N - 1, the top
of N and the left of N + 1. No radio has an IPv4 address and all are set alike, so nothing tells a
relay where it is. Plain UDP programs talk through the train and the wayside.
"""

import itertools
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.support.chain_line import make_chain, relays
from tests.support.waiting import PATIENCE_S

RADIOS = ("left", "right", "top")
NUMBERS = range(1, 11)
CHANNELS = {f"relay-{n}": (n - 1, n + 1, n) for n in NUMBERS}
CHANNELS |= {"wayside": (0, 1, None), "train-1": (10, 11, None)}
FORWARDS = {
    "wayside": 'target = "127.0.0.1:6000"',
    "train-1": 'peer = "wayside"\nlisten = "127.0.0.1:5000"',
}
OVERLAY = sys.executable, "-c", "from overlay.cli.main import main; main()"


class Trackside:
    def __init__(self, namespaces, folder, cleanup):
        make_chain(folder, len(NUMBERS), radios=RADIOS)
        for name, lines in FORWARDS.items():
            with (folder / f"{name}.toml").open("a") as file:
                file.write(f'\n[[forward]]\nservice = "cbtc"\n{lines}\n')
        self._air = namespaces.add("air")
        hosts = {name: namespaces.add(name) for name in CHANNELS}
        self._air.ip(*(f"link add channel{n} up type bridge" for n in range(12)))
        self.processes = {}
        for name, host in hosts.items():
            self._plug(name, host)
            command = host.command(*OVERLAY, "run", str(folder / f"{name}.toml"))
            process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
            self.processes[name] = cleanup.enter_context(process)
            cleanup.callback(process.kill)
        for name, process in self.processes.items():
            wanted = "event=peer_joined" if name in FORWARDS else "event=started"
            assert any(wanted in line for line in process.stderr), name
        with hosts["wayside"].entered():
            self._server = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            self._server.bind(("127.0.0.1", 6000))
        with hosts["train-1"].entered():
            self._vobc = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            self._vobc.connect(("127.0.0.1", 5000))
        self._numbers = itertools.count()

    def _plug(self, name, host):
        pair = "link add {0}{1} up type veth peer name {1} netns {2}"
        self._air.ip(*(pair.format(name, radio, host.name) for radio in RADIOS))
        self.restore([name])
        host.ip(*(f"link set {radio} up" for radio in RADIOS))

    def silence(self, names):
        self._air.ip(*(f"link set {name}{radio} nomaster" for name in names for radio in RADIOS))

    def restore(self, names):
        self._air.ip(
            *(
                f"link set {name}{radio} master channel{channel}"
                for name in names
                for radio, channel in zip(RADIOS, CHANNELS[name], strict=True)
                if channel is not None
            )
        )

    def ask(self, count=5):
        sent = [b"%d" % next(self._numbers) for _ in range(count)]
        for payload in sent:
            self._vobc.send(payload)
        return sent

    def expect(self, sent, wait_s=PATIENCE_S):
        """Each arrives at the server, and its answer at the train, with nothing else between."""
        self._server.settimeout(wait_s)
        self._vobc.settimeout(wait_s)
        arrived = [self._server.recvfrom(100) for _ in sent]
        assert sorted(payload for payload, _ in arrived) == sorted(sent)
        for payload, source in arrived:
            self._server.sendto(payload, source)
        assert sorted(self._vobc.recv(100) for _ in sent) == sorted(sent)


def test_ten_nodes_deliver_with_any_one_dead_and_with_every_second_one_dead(namespaces, tmp_path):
    with ExitStack() as cleanup:
        line = Trackside(namespaces, tmp_path, cleanup)
        line.expect(line.ask())
        for dead in [*([number] for number in NUMBERS), NUMBERS[::2]]:
            line.silence(relays(dead))
            line.expect(line.ask())
            line.restore(relays(dead))

        # There is no way round the chain: two neighbours break it, and what waited then arrives.
        line.silence(relays([5, 6]))
        waiting = line.ask()
        with pytest.raises(TimeoutError):
            line.expect(waiting, wait_s=0.3)
        line.restore(relays([5, 6]))
        line.expect(waiting)

        for name in relays(NUMBERS[1::2]):
            line.processes[name].kill()
            line.processes[name].wait()
        line.expect(line.ask())
        for name in relays(NUMBERS[::2]):
            line.processes[name].terminate()
            assert line.processes[name].wait(PATIENCE_S) == 0
        assert "chain_forwarded=" in line.processes["relay-5"].stderr.read()
