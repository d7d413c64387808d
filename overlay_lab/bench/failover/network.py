"""A train and a wayside, each in a namespace, and the two links between them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from overlay_lab.support.netns import Host, Namespaces

SUBNETS = {"wifi": "192.0.2", "lte": "198.51.100"}
WAYSIDE_ADDRESSES = {link: f"{subnet}.1" for link, subnet in SUBNETS.items()}
TRAIN_ADDRESSES = {link: f"{subnet}.2" for link, subnet in SUBNETS.items()}
PORT = 47001

_TRAIN_MAC, _WAYSIDE_MAC = "02:00:00:00:00:02", "02:00:00:00:00:01"
# Nothing else sends with this time to live, so it can mark a packet as lost.
_LOST_TTL = 1


@dataclass(frozen=True)
class Network:
    train: Host
    wayside: Host

    def cut(self, link: str) -> None:
        """Both directions at one instant, and neither sender is told.

        One change cannot span two namespaces, so the train marks what the wayside is to drop.
        """
        self.train.nft(
            f'add rule inet faults input iifname "{link}" drop',
            f'add rule inet faults output oifname "{link}" ip ttl set {_LOST_TTL}',
        )

    def carried_bytes(self) -> dict[str, int]:
        """Both directions of each link so far, from the Ethernet header on."""
        return {link: self.train.interface_bytes(link) for link in SUBNETS}


@contextmanager
def open_network() -> Iterator[Network]:
    with Namespaces() as namespaces:
        train, wayside = namespaces.add("train"), namespaces.add("wayside")
        # With no IPv6 and no ARP, every byte on a link is the contender's.
        for host in (train, wayside):
            host.sysctl("ipv6/conf/default/disable_ipv6", 1)
        for link in SUBNETS:
            near, far = TRAIN_ADDRESSES[link], WAYSIDE_ADDRESSES[link]
            train.link(link, [f"{near}/24"], wayside, link, [f"{far}/24"])
            _fix_neighbour(train, link, _TRAIN_MAC, far, _WAYSIDE_MAC)
            _fix_neighbour(wayside, link, _WAYSIDE_MAC, near, _TRAIN_MAC)
        wayside.drop(f"ip ttl {_LOST_TTL}")
        yield Network(train, wayside)


def _fix_neighbour(host: Host, link: str, own_mac: str, address: str, mac: str) -> None:
    host.ip(
        f"link set {link} address {own_mac}",
        f"neigh replace {address} lladdr {mac} dev {link} nud permanent",
    )
