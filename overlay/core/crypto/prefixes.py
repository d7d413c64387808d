"""The IP prefixes that a certificate grants, and the X.509 extension that holds them."""

from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network
from typing import Final

from cryptography import x509
from cryptography.hazmat import asn1

type Network = IPv4Network | IPv6Network

# It is made from a UUID, as ITU-T X.667 allows. RFC 3779 has an extension for addresses, but that
# cannot tell own prefixes from shared ones, and the authority's certificate would need it too.
OID: Final = x509.ObjectIdentifier("2.25.56832730779579956830648764145534221794")
_VERSION: Final = 1
_KINDS: Final = 3
# It is more than a fleet has nodes, so each certificate is parsed once.
_CACHED_MAX: Final = 16_384


@dataclass(frozen=True, slots=True)
class Prefixes:
    """The IP prefixes that the authority has granted to a node. It is false if there are none.

    No other node has the prefixes in `own`, and the node is the first host of each. `networks` lie
    behind a wayside, and zones may share them. They include the fleet's networks if trains may
    reach each other. `fleet` holds the networks from which own prefixes are taken, and grants
    nothing.
    """

    own: tuple[Network, ...] = ()
    networks: tuple[Network, ...] = ()
    fleet: tuple[Network, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.own or self.networks or self.fleet)


def as_text(prefixes: Prefixes) -> dict[str, list[str]]:
    """The form that they have in JSON."""
    return {
        "own": [str(each) for each in prefixes.own],
        "networks": [str(each) for each in prefixes.networks],
        "fleet": [str(each) for each in prefixes.fleet],
    }


NO_PREFIXES: Final = Prefixes()


def extension_of(prefixes: Prefixes) -> x509.UnrecognizedExtension:
    body = bytearray([_VERSION])
    for kind, networks in enumerate((prefixes.own, prefixes.networks, prefixes.fleet)):
        for network in networks:
            body += bytes([kind << 4 | network.version, network.prefixlen])
            body += network.network_address.packed[: (network.prefixlen + 7) // 8]
    return x509.UnrecognizedExtension(OID, asn1.encode_der(bytes(body)))


@lru_cache(maxsize=_CACHED_MAX)
def prefixes_in(certificate: bytes) -> Prefixes | None:
    """What a verified certificate grants, or None if its extension cannot be read."""
    try:
        for extension in x509.load_der_x509_certificate(certificate).extensions:
            if extension.oid == OID:
                return _decode(asn1.decode_der(bytes, extension.value.public_bytes()))
    except ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType:
        return None
    return NO_PREFIXES


def _decode(body: bytes) -> Prefixes:
    if body[:1] != bytes([_VERSION]):
        raise ValueError("the version is unknown")
    lists: list[list[Network]] = [[] for _ in range(_KINDS)]
    rest = body[1:]
    while rest:
        tag, length = rest[:2]
        kind, family, size = tag >> 4, tag & 0x0F, (length + 7) // 8
        address, rest = rest[2 : 2 + size], rest[2 + size :]
        if kind >= _KINDS or family not in (4, 6) or len(address) < size:
            raise ValueError("an entry is malformed")
        if family == 4:
            lists[kind].append(IPv4Network((address.ljust(4, b"\0"), length)))
        else:
            lists[kind].append(IPv6Network((address.ljust(16, b"\0"), length)))
    return Prefixes(tuple(lists[0]), tuple(lists[1]), tuple(lists[2]))
