"""Plays the recorded nodes of an earlier release to one node of today's.

Today's node draws random bytes of its own, so its session keys are not those of the recording.
Each recorded frame is therefore opened and sealed again. It stays as it was but for what answers
today's node: the session id, the echo, the ack, a ticket and the response to a challenge.
"""

import json
from base64 import b64decode
from collections import deque
from dataclasses import dataclass, replace

from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from msgspec import msgpack

from tests.release import version_1 as wire
from tests.release.network import Network

# How long, in all, the recording waits for a handshake frame that is late today.
PATIENCE_MS = 1000


class Recording:
    def __init__(self, file):
        self.fleet = file.parents[1] / "fleet"
        self.head, *self.rows = map(json.loads, file.read_text("utf-8").splitlines())
        assert self.head["version"] == 1
        self.names = {wire.node_id(name): name for name in self.head["seen"]}
        statics = {
            name: load_pem_private_key((self.fleet / f"{name}.key").read_bytes(), None)
            for name in self.names.values()
        }
        self.public_keys = {n: key.public_key().public_bytes_raw() for n, key in statics.items()}
        self.keyring = wire.Keyring(
            [key.private_bytes_raw() for key in statics.values()]
            + [bytes.fromhex(key) for key in self.head["ephemeral_keys_for_tests_only"]]
        )
        subject = x509.load_pem_x509_certificate((self.fleet / "wayside.crt").read_bytes()).subject
        self.overlay_id = subject.get_attributes_for_oid(x509.NameOID.ORGANIZATION_NAME)[0].value

    def datagrams(self, sender):
        return [b64decode(row["datagram"]) for row in self.rows if row.get("from") == sender]


class NotYet(Exception):
    """Today's node has not sent what the next recorded frame answers."""


@dataclass
class Said:
    """A recorded datagram, opened. `inner` is a relayed frame in it, for the node under test."""

    talk: tuple[str, bytes]
    datagram: bytes
    hello: bytes = b""
    frame: wire.Sealed | None = None
    inner: Said | None = None


class Talk:
    """One session of the node under test, as its peer knows it."""

    def __init__(self):
        self.handshake = self.discover = self.initiator = None
        self.session = 0
        self.pieces = wire.Pieces()
        self.newest, self.challenges = {}, {}

    def cipher(self, sender):
        if not self.handshake or not self.handshake.keys:
            raise NotYet
        return self.handshake.keys[sender != self.initiator]


class Observer:
    """Reads all that the node `name` sends and gets. `facts` are what that node has said."""

    def __init__(self, recording, name):
        self._recording, self._name = recording, name
        self.talks = {}
        self.facts = set()

    def talk(self, key):
        return self.talks.setdefault(key, Talk())

    def read(self, at_ms, key, sender, datagram):
        """`key` is the peer and the purpose of a session."""
        talk, said, ours = self.talk(key), Said(key, datagram), sender == self._name
        if datagram[0] == wire.KEY_DISCOVER:
            if datagram != talk.discover:
                self._begin(key, sender, datagram)
            if ours:
                self._introduced(key, talk.handshake.payload)
        elif datagram[0] == wire.KEY_HELLO:
            said.hello = talk.handshake.read_hello(datagram)
            if ours:
                self._introduced(key, said.hello)
        elif datagram[0] < wire.DISCOVER:
            if ours and datagram[0] in (wire.CERTIFICATE_REQUEST, wire.CERTIFICATE):
                self.facts.add((key, "open frame", datagram))
        else:
            said.frame = frame = wire.Sealed.open(talk.cipher(sender), datagram)
            if ours:
                self._note_frame(at_ms, key, frame)
            for packet in (body for kind, body in frame.records if kind == wire.PACKET):
                said.inner = self._read_packet(at_ms, key, packet, ours)
        return said

    def _begin(self, key, initiator, discover):
        recording, talk = self._recording, self.talk(key)
        listener = recording.public_keys[key[0] if initiator == self._name else self._name]
        talk.initiator, talk.discover = initiator, discover
        talk.handshake = wire.Handshake(
            recording.keyring, recording.overlay_id, key[1], listener, discover
        )

    def _introduced(self, key, payload):
        introduction = msgpack.decode(payload)
        self.talk(key).session = introduction["session"]
        self.facts.add((key, "certificate", introduction["certificate"]))
        self.facts.add((key, "bytes of run", len(introduction["run"])))

    def _read_packet(self, at_ms, key, packet, ours):
        kind, route, body = wire.split_packet(packet)
        first, last = (self._recording.names[route[end]] for end in (0, -1))
        if kind == wire.FRAME and self._name == (first if ours else last):
            return self.read(at_ms, (last if ours else first, b""), first, body)
        if ours:  # a seek starts with random bytes
            self.facts.add((key, "packet", kind, route, body[4:] if kind == wire.SEEK else body))
        return None

    def _note_frame(self, at_ms, key, frame):
        talk, facts = self.talk(key), [("frame", frame.kind, frame.path)]
        talk.newest[frame.path] = frame.sent, at_ms
        if reason := frame.flags >> 3 & 7:
            facts.append(("leads", frame.path, reason))
        facts += [("carries", frame.path)] if frame.flags & 4 else []
        records = list(frame.records)
        for kind, body in records:
            if kind == wire.SLICE:
                records += talk.pieces.add_slice(frame, body)
            elif kind == wire.PIECE:
                for *message, payload in talk.pieces.add(body):
                    for number, ticket in enumerate(talk.pieces.tickets):
                        payload = payload.replace(ticket, b"ticket %d" % number)
                    facts.append(("message", *message, payload))
            elif kind == wire.ACK:
                facts += [("acknowledges", number) for number in wire.read_ack(body)]
                facts += [("acknowledges past a gap",)] if len(body) > 8 else []
            elif kind == wire.JOIN:
                facts += [("joins", frame.path, *pair) for pair in msgpack.decode(body).items()]
            elif kind in (wire.RESPONSE, wire.ADVERT):
                facts.append(("record", kind, body))
            elif kind == wire.FLOOR:
                facts.append(("gives up a piece",))
        challenge = dict(records).get(wire.CHALLENGE)
        if talk.challenges.get(frame.path) and not challenge:
            facts.append(("takes the response", frame.path))
        talk.challenges[frame.path] = challenge
        # Whether a Hello is needed, or a frame that leaves anyway does its job, is up to timing.
        self.facts |= {(key, *fact) for fact in facts if fact[:2] != ("frame", wire.HELLO)}


class Replay:
    """After `run`, `then` and `now` have observed the recorded node and today's."""

    def __init__(self, recording, name, seed):
        self._recording, self._name = recording, name
        self._network = Network(recording.head["links"])
        self.host = self._network.add(recording.fleet, name, recording.head["calendar_s"], seed)
        self.then, self.now = Observer(recording, name), Observer(recording, name)

    def run(self):
        network, rows = self._network, deque(self._open_rows())
        at_ms = late_ms = 0
        while at_ms < self._recording.head["duration_ms"] + late_ms:
            # The script goes first, and the recorded nodes answer last, as when it was recorded.
            while rows and "do" in rows[0] and rows[0]["at_ms"] + late_ms <= at_ms:
                network.act(at_ms, *rows.popleft()["do"])
            for link, datagram in network.step(at_ms):
                self.now.read(at_ms, self._key(link), self._name, datagram)
            try:
                while rows and "said" in rows[0] and rows[0]["at_ms"] + late_ms <= at_ms:
                    datagram = self._renew(at_ms, rows[0]["said"])
                    network.put(at_ms, rows[0]["from"], rows.popleft()["link"], datagram)
            except NotYet:
                late_ms += 1
                assert late_ms < PATIENCE_MS, f"no handshake: {dict(self.host.counters())}"
            at_ms += 1

    def _key(self, link):
        purpose = b" neighbour" if link.endswith("/adhoc") else b""
        return self._network.across(link, self._name), purpose

    def _open_rows(self):
        for row in self._recording.rows:
            if "do" in row:
                yield row
            elif (key := self._key(row["link"]))[0]:
                said = self.then.read(row["at_ms"], key, row["from"], b64decode(row["datagram"]))
                if row["from"] != self._name:
                    yield row | {"said": said}

    def _renew(self, at_ms, said):
        talk, peer = self.now.talk(said.talk), said.talk[0]
        if said.hello:
            if not talk.handshake:
                raise NotYet
            return talk.handshake.write_hello(said.datagram[5:37], said.hello)
        if not said.frame:
            return self.now.read(at_ms, said.talk, peer, said.datagram).datagram
        cipher, frame = talk.cipher(peer), said.frame
        records = []
        for kind, body in frame.records:
            if kind == wire.ACK:
                body = wire.write_ack(talk.pieces.numbers)
            elif kind == wire.PACKET and said.inner:
                body = body[: -len(said.inner.datagram)] + self._renew(at_ms, said.inner)
            elif kind == wire.PIECE:
                tickets = self.then.talk(said.talk).pieces.tickets, talk.pieces.tickets
                for recorded, todays in zip(*tickets, strict=False):
                    body = body.replace(recorded, todays)
            elif kind == wire.RESPONSE:
                body = talk.challenges.get(frame.path) or body
            records.append((kind, body))
        if frame.flags & wire.ECHO:
            if frame.path not in talk.newest:
                raise NotYet
            echo, heard_ms = talk.newest[frame.path]
            frame = replace(frame, echo=echo, held=(at_ms - heard_ms) * 1000)
        return replace(frame, session=talk.session, records=records).seal(cipher)
