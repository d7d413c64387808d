"""Version 1 of the wire protocol, as docs/reference/protocol.md gives it.

It stands for the nodes in the field, so it imports nothing of the product and never follows it.
"""

import hashlib
import hmac
import struct
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import msgpack

KEY_DISCOVER, KEY_HELLO, HINT, COOKIE, CERTIFICATE_REQUEST, CERTIFICATE = range(0x11, 0x17)
DISCOVER, HELLO, DATA, PATH_GOODBYE, NODE_GOODBYE = range(0x18, 0x1D)
PIECE, ACK, FLOOR, JOIN, CHALLENGE, RESPONSE, SLICE, PACKET, ADVERT = range(1, 10)
FRAME, SEEK, FOUND = 1, 2, 3
FRAGMENT, ORDERED, SERVICE, BUNDLE, OPTIONS = 1, 2, 4, 8, 16
CONFIRM, REQUEST = 1, 2
ECHO = 1
HEADER, TIMING = struct.Struct("!BIHI"), struct.Struct("!IIIBH")


class Keyring:
    """Private keys by their public ones. Either half of a pair gives the shared secret."""

    def __init__(self, private_keys):
        keys = map(X25519PrivateKey.from_private_bytes, private_keys)
        self._keys = {key.public_key().public_bytes_raw(): key for key in keys}

    def exchange(self, one, other):
        one, other = (one, other) if one in self._keys else (other, one)
        return self._keys[one].exchange(X25519PublicKey.from_public_bytes(other))


def prologue(overlay_id):
    return b"railoverlay\x01" + overlay_id.encode()


def mac(key, data):
    return hashlib.blake2s(data, key=key, digest_size=16).digest()


def node_id(name):
    return hashlib.blake2s(name.encode(), digest_size=6).digest()


class Handshake:
    """Noise IK, from a key Discover on. `keys` are then the initiator's and the responder's."""

    def __init__(self, keyring, overlay_id, purpose, listener_key, discover):
        mac_key = hashlib.sha256(b"mac" + prologue(overlay_id) + listener_key).digest()
        assert discover[-32:-16] == mac(mac_key, discover[:-32]), "the Discover's mac is wrong"
        self._keyring, self._ephemeral = keyring, discover[1:33]
        self._hash = self._chain = b"Noise_IK_25519_AESGCM_SHA256".ljust(32, b"\0")
        self._mix(prologue(overlay_id) + purpose)
        self._mix(listener_key)
        self._mix(self._ephemeral)
        self._static = self._open(self._agree(self._ephemeral, listener_key), discover[33:81])
        self.payload = self._open(self._agree(self._static, listener_key), discover[81:-32])
        self.keys = None

    def read_hello(self, hello):
        return self._open(self._second(hello[5:37]), hello[37:])

    def write_hello(self, ephemeral, payload):
        head = struct.pack("!BI", KEY_HELLO, msgpack.decode(self.payload)["session"])
        return head + ephemeral + self._second(ephemeral).encrypt(bytes(12), payload, self._hash)

    def _second(self, ephemeral):
        self._mix(ephemeral)
        self._agree(ephemeral, self._ephemeral)
        cipher = self._agree(ephemeral, self._static)
        self.keys = [AESGCM(key) for key in self._derive(b"")]
        return cipher

    def _mix(self, data):
        self._hash = hashlib.sha256(self._hash + data).digest()

    def _derive(self, secret):
        key = hmac.digest(self._chain, secret, "sha256")
        first = hmac.digest(key, b"\x01", "sha256")
        return first, hmac.digest(key, first + b"\x02", "sha256")

    def _agree(self, one, other):
        self._chain, key = self._derive(self._keyring.exchange(one, other))
        return AESGCM(key)

    def _open(self, cipher, sealed):
        plain = cipher.decrypt(bytes(12), sealed, self._hash)
        self._mix(sealed)
        return plain


@dataclass(frozen=True)
class Sealed:
    kind: int
    session: int
    path: int
    counter: int
    sent: int
    echo: int
    held: int
    flags: int
    lost: int
    records: list[tuple[int, bytes]]

    @classmethod
    def open(cls, cipher, frame):
        header = frame[: HEADER.size]
        plain = cipher.decrypt(bytes(6) + header[5:], frame[HEADER.size :], header)
        records = split_records(plain[TIMING.size :])
        return cls(*HEADER.unpack(header), *TIMING.unpack_from(plain), records)

    def seal(self, cipher):
        header = HEADER.pack(self.kind, self.session, self.path, self.counter)
        plain = TIMING.pack(self.sent, self.echo, self.held, self.flags, self.lost)
        plain += b"".join(struct.pack("!BH", kind, len(body)) + body for kind, body in self.records)
        return header + cipher.encrypt(bytes(6) + header[5:], plain, header)


def split_records(data):
    records = []
    while data:
        kind, size = struct.unpack_from("!BH", data)
        assert len(data) >= 3 + size, "a record is cut short"
        records.append((kind, data[3 : 3 + size]))
        data = data[3 + size :]
    return records


def split_packet(packet):
    """The kind, the route's ids and the body."""
    end = 2 + 6 * packet[1]
    return packet[0], tuple(packet[at : at + 6] for at in range(2, end, 6)), packet[end:]


def read_ack(body):
    (floor,) = struct.unpack_from("!Q", body)
    ranges = struct.iter_unpack("!II", body[8:])
    return {*range(floor), *(floor + start + n for start, size in ranges for n in range(size))}


def write_ack(numbers):
    floor = min(set(range(len(numbers) + 1)) - numbers)
    above = sorted(number for number in numbers if number > floor)[:32]
    return struct.pack("!Q", floor) + b"".join(struct.pack("!II", n - floor, 1) for n in above)


class Pieces:
    """Puts slices together into pieces, and pieces into messages."""

    def __init__(self):
        self.numbers = set()
        # The tickets that the sender has drawn, in order.
        self.tickets = []
        self._slices, self._fragments = {}, {}

    def add_slice(self, frame, body):
        """The records that it completes."""
        parts = self._slices.setdefault((frame.path, frame.counter - body[0]), {})
        parts[body[0]] = body[2:]
        return split_records(_joined(parts)) if len(parts) == body[1] else []

    def add(self, body):
        """The messages that it completes: service, lifetime, whether in order, and payload."""
        flags, number, _, lifetime_ms = struct.unpack_from("!BQII", body)
        self.numbers.add(number)
        data, service = body[17:], ""
        if flags & FRAGMENT:
            index, count = struct.unpack_from("!HH", data)
            parts = self._fragments.setdefault(number - index, {})
            parts[index] = data[4:]
            if len(parts) < count:
                return []
            data = _joined(parts)
        if flags & SERVICE:
            service, data = data[1 : 1 + data[0]].decode(), data[1 + data[0] :]
        if flags & OPTIONS:
            options, ticket, data = data[0], data[1:9], data[17:]
            if options & (CONFIRM | REQUEST) and ticket not in self.tickets:
                self.tickets.append(ticket)
            data = b"options %d, %b: %b" % (options, ticket, data)
        payloads = msgpack.decode(data) if flags & BUNDLE else [data]
        return [(service, lifetime_ms, bool(flags & ORDERED), payload) for payload in payloads]


def _joined(parts):
    return b"".join(parts[index] for index in sorted(parts))
