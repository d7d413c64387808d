"""A host and a port, as configuration files and commands write them."""

import errno
import ipaddress
import re
from dataclasses import dataclass
from typing import Self

PORT_MAX = 65_535
_HOST_CHARACTERS_MAX = 253
_LABEL = r"[A-Za-z0-9_]([A-Za-z0-9_-]{0,61}[A-Za-z0-9_])?"
_HOST_NAME = re.compile(rf"{_LABEL}(\.{_LABEL})*\.?")
_ZONE = re.compile(r"[A-Za-z0-9._-]+")
_FORM = 'Write host:port, as in "192.0.2.1:47001" or "[2001:db8::1]:47001".'


@dataclass(frozen=True, slots=True)
class Address:
    """A host and a port. `host` is a name or an IPv4 or IPv6 address, without brackets."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read "host:port". A ValueError says what is wrong and how to write it."""
        host, colon, port = text.strip().rpartition(":")
        if "://" in text:
            raise ValueError(f"an address is not a URL. {_FORM}")
        if not colon or not port or port.endswith("]"):
            raise ValueError(f"it has no port. {_FORM}")
        if ":" in host and not host.startswith("["):
            raise ValueError(f"an IPv6 address needs brackets, and then a port. {_FORM}")
        if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > PORT_MAX:
            raise ValueError(f"the port must be a number up to {PORT_MAX}. {_FORM}")
        if not host:
            raise ValueError(f"it has no host. {_FORM}")
        return cls(parse_host(host), int(port))

    @property
    def is_wildcard(self) -> bool:
        """Whether the host means "every address of this machine"."""
        ip = ip_of(self.host)
        return ip is not None and ip.is_unspecified


def ip_of(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """The host as an IP address, or None if it is not one."""
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def parse_host(text: str) -> str:
    """Check a host name or IP address, and return it without brackets."""
    host = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    if ip := ip_of(host):
        _, percent, zone = host.partition("%")
        if not percent or _ZONE.fullmatch(zone):
            return str(ip)
    # Refuse a name that ends in a number: a resolver would read "10.1.1" or "10.0.0.010" as an IPv4
    # address, and not the one that was meant.
    elif host.rstrip(".").rpartition(".")[2].isdigit():
        raise ValueError("an IPv4 address is four numbers from 0 to 255, without leading zeros.")
    elif len(host) <= _HOST_CHARACTERS_MAX and _HOST_NAME.fullmatch(host):
        return host
    raise ValueError("the host is neither an IP address nor a host name.")


def explain_bind_error(address: Address, error: OSError) -> str:
    """Say why nothing can listen at `address`, and what to do about it."""
    causes = {
        errno.EADDRINUSE: (
            f"port {address.port} is already in use. Stop the program that holds it "
            "(this node may be running already), or choose another port"
        ),
        errno.EADDRNOTAVAIL: (
            f"{address.host} is not an address of this machine. "
            "Use one that is, or 0.0.0.0 or [::] for all of them"
        ),
        errno.ENODEV: "its interface is missing. Check the name against `ip link`",
        errno.EACCES: f"port {address.port} needs privileges. Choose a port above 1023",
        errno.EAFNOSUPPORT: "this machine has no IPv6. Use an IPv4 address",
    }
    return f"cannot listen on {address}: {causes.get(error.errno or 0, error.strerror or error)}."
