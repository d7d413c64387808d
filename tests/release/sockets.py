"""Talks to the local socket and the control socket of two running nodes of today's.

It follows docs/reference/local-socket.md, and stands for the programs and commands in the field.
`record` notes a dialogue, and a test holds today's nodes to it.
"""

import json
import os
import socket
import struct
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

from tests.release import inside
from tests.support.fleets import free_ports
from tests.support.waiting import PATIENCE_S

TRAIN, WAYSIDE = "train-1", "wayside"
HELLO, SEND, CONFIRMED, REQUEST, REPLY, WAIT, RECEIVE, EVENT, SIGNAL, ATTACH, RELEASE = range(1, 12)
RESULT, MESSAGE = 128, 129
HEADER = struct.Struct("<6BHIiQQQ")
TOKEN, TIME = slice(16, 24), slice(24, 32)
_PROGRAM = """
[[program]]
name = "program"
socket = "{}.sock"
services = ["route"]
"""
_TABLES = {
    TRAIN: 'controls = ["signal", "attach", "release"]\n'
    '[[forward]]\nservice = "log"\npeer = "wayside"\nlisten = "127.0.0.1:{}"\n',
    WAYSIDE: '[[forward]]\nservice = "log"\ntarget = "127.0.0.1:{}"\n'
    '[roster]\nfile = "wayside.roster"\n',
}


class Nodes:
    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        self._programs, self._tokens = {}, {}

    def call(self, node, packet):
        """Send a packet, with the present time, and with the token of the request if it replies."""
        packet = bytearray(packet)
        now_us = time.clock_gettime_ns(time.CLOCK_BOOTTIME) // 1000
        if packet[0] == SIGNAL:  # or a busy machine could make the reading stale
            now_us += PATIENCE_S * 1_000_000
        packet[TIME] = now_us.to_bytes(8, "little")
        if packet[0] == REPLY:
            packet[TOKEN] = self._tokens[node]
        if node not in self._programs:
            self._programs[node] = self._connect(
                self._folder / f"{node}.sock", socket.SOCK_SEQPACKET
            )
        self._programs[node].send(packet)

    def answer(self, node):
        packet = self._programs[node].recv(1 << 17)
        if packet[0] == MESSAGE:
            self._tokens[node] = packet[TOKEN]
        return packet

    def ask(self, node, line):
        """All that the control socket answers to a request, or the offer if it is a take-over."""
        (file,) = inside.control_sockets(self._folder / f"{node}.toml")
        with self._connect(file, socket.SOCK_STREAM) as connection:
            connection.sendall(line.encode() + b"\n")
            with connection.makefile("rb") as answer:
                first = answer.readline()
                return first + answer.read(json.loads(first)["size"] if "take-over" in line else -1)

    def _connect(self, file, kind):
        connection = self._stack.enter_context(socket.socket(socket.AF_UNIX, kind))
        connection.settimeout(PATIENCE_S)
        give_up_s = time.monotonic() + PATIENCE_S
        while connection.connect_ex(os.fspath(file)):
            assert time.monotonic() < give_up_s, f"nothing listens on {file}"
            time.sleep(0.01)
        return connection


@contextmanager
def running(folder):
    """A new fleet's train and wayside, once they have joined. `folder` must have a short path."""
    inside.init_fleet(folder, trains=1, ports=free_ports("127.0.0.1"))
    with ExitStack() as stack:
        processes = []
        for (node, tables), port in zip(_TABLES.items(), free_ports("127.0.0.1"), strict=True):
            file = folder / f"{node}.toml"
            text = file.read_text("utf-8").replace("misses = 3", "misses = 100")
            text = text.replace("lifetime_ms = 1000", "lifetime_ms = 60000")
            file.write_text(text + _PROGRAM.format(node) + tables.format(port), "utf-8")
            process = subprocess.Popen(
                [sys.executable, "-c", "from overlay.cli.main import main; main()", "run", file],
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        for process in processes:
            lines = []
            while b"peer_joined" not in (line := process.stdout.readline()):
                assert line, b"".join(lines).decode()
                lines.append(line)
        yield Nodes(folder, stack)


def meaning(packet):
    """An answer without what differs from run to run: times, tokens and the words of an error."""
    kind, code, *lengths, flags, version, call_id, value, token, _, deadline = HEADER.unpack_from(
        packet
    )
    end = HEADER.size + sum(lengths) if kind == RESULT and code else None
    fields = kind, code, lengths, flags, version, call_id, value, bool(token), bool(deadline)
    return *fields, packet[HEADER.size : end]


def _packet(call_id, kind, peer="", service="", path="", payload="", value=0):
    texts = [text.encode() for text in (peer, service, path, payload)]
    header = HEADER.pack(kind, 0, *map(len, texts[:3]), 0, 1, call_id, value, 0, 0, 0)
    return header + b"".join(texts)


def _answered(node, *call):
    return [(node, call), (node, None)]


_TAKEN = [*_answered(WAYSIDE, WAIT), *_answered(WAYSIDE, RECEIVE)]
# A node with a call to make, or with None for an answer to wait for.
_CALLS = [
    *_answered(TRAIN, HELLO),
    *_answered(WAYSIDE, HELLO),
    *_answered(TRAIN, EVENT),
    *_answered(WAYSIDE, RECEIVE),
    *_answered(TRAIN, SEND, WAYSIDE, "route", "", "plain", 50_000),
    *_TAKEN,
    (TRAIN, (CONFIRMED, WAYSIDE, "route", "", "confirmed")),
    *_TAKEN,
    (TRAIN, None),
    (TRAIN, (REQUEST, WAYSIDE, "route", "", "which platform?")),
    *_TAKEN,
    *_answered(WAYSIDE, REPLY, TRAIN, "route", "", "platform 2"),
    (TRAIN, None),
    *_answered(TRAIN, SEND, WAYSIDE, "log", "", "denied"),
    *_answered(WAYSIDE, SEND, "train-9", "route", "", "for nobody"),
    *_answered(TRAIN, SIGNAL, "", "", "wifi", "", 12_500),
    *_answered(TRAIN, ATTACH, WAYSIDE),
    *_answered(TRAIN, RELEASE, "zone-9"),
]
_REQUESTS = [
    (WAYSIDE, "status", None),
    (WAYSIDE, "events", None),
    (WAYSIDE, "certificates", None),
    (WAYSIDE, "expect", "train-2"),
    (WAYSIDE, "retire", "train-2"),
    (TRAIN, "status", None),
    (TRAIN, "ping", "wifi"),
    (TRAIN, "disable", "lte"),
    (TRAIN, "enable", "lte"),
    (TRAIN, "attach", WAYSIDE),
    (TRAIN, "snr-db", "wifi"),
    (TRAIN, "release", "zone-9"),
]


def record(folder, scratch):
    local, control = [], []
    with running(scratch) as nodes:
        for number, (node, call) in enumerate(_CALLS, 1):
            if call:
                nodes.call(node, packet := _packet(number, *call))
                local.append({"node": node, "call": packet.hex()})
            else:
                local.append({"node": node, "answer": nodes.answer(node).hex()})
        for node, command, path in _REQUESTS:
            line = inside.control_request(command, path, reading="12.5" * (command == "snr-db"))
            answer = nodes.ask(node, line).decode().splitlines()
            control.append({"node": node, "request": line, "answer": answer})
        for node in (TRAIN, WAYSIDE):  # The take-over is called off, since we then hang up.
            offer = nodes.ask(node, inside.control_request("take-over"))
            (folder / f"take-over/{node}.offer").write_bytes(offer)
    for name, rows in ("local", local), ("control", control):
        lines = "".join(json.dumps(row) + "\n" for row in rows)
        (folder / f"sockets/{name}.jsonl").write_text(lines, "utf-8", newline="\n")
