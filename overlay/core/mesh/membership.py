"""Who is in which group. Each node tells its peers its own groups, whenever they change."""

from collections.abc import Iterable

from overlay.core.delivery.inbox import Inbox
from overlay.core.notices import InternalMessage, Notice, PeerForgotten
from overlay.core.peer.table import PeerTable
from overlay.core.services import GROUPS_SERVICE
from overlay.core.settings import GROUP, GROUPS_MAX, LIFETIME_MS_MAX
from overlay.core.snapshot import saved
from overlay.core.wire import frames, structs


class Membership:
    """The names of groups have their prefix here, except in `set_member`."""

    def __init__(self, table: PeerTable, inbox: Inbox) -> None:
        self._table = table
        self._inbox = inbox
        self._announcements = 0
        # Each peer's groups, with the number of the announcement that listed them.
        self._peers: dict[str, tuple[int, frozenset[str]]] = {}
        table.env.subscribe(self)

    def take_notice(self, notice: Notice) -> None:
        if isinstance(notice, PeerForgotten):
            self._peers.pop(notice.name, None)

    def includes_us(self, group: str) -> bool:
        return group in self._inbox.groups

    def includes(self, peer: str, group: str) -> bool:
        return peer in self._peers and group in self._peers[peer][1]

    def set_member(self, now: int, group: str, member: bool) -> None:
        groups, name = self._inbox.groups, GROUP + frames.check_name(group, "group")
        if member == (name in groups):
            return
        if member and len(groups) >= GROUPS_MAX:
            raise ValueError(f"a node can be in at most {GROUPS_MAX} groups: leave one first")
        self._inbox.set_groups(groups ^ frozenset([name]))
        self._announce(now, [peer.name for peer in self._table.views.values() if peer.joined])

    def greet(self, now: int, peer: str) -> None:
        """Tell our groups to a peer that has just joined."""
        if self._inbox.groups:
            self._announce(now, [peer])

    def receive(self, message: InternalMessage) -> bool:
        """Take a peer's announcement, and return whether it is news. Raises Rejected."""
        listed = structs.decode_group_list_untrusted(message.payload)
        known = self._peers.get(message.sender)
        if listed.number <= (known[0] if known else 0):
            return False
        groups = frozenset([GROUP + name for name in listed.names])
        self._peers[message.sender] = listed.number, groups
        return True

    def save(self) -> saved.Membership:
        peers = {name: (number, sorted(groups)) for name, (number, groups) in self._peers.items()}
        return saved.Membership(self._announcements, peers)

    def restore(self, state: saved.Membership) -> None:
        self._announcements = state.announcements
        for name, (number, groups) in state.peers.items():
            self._peers[name] = number, frozenset(groups)

    def _announce(self, now: int, peers: Iterable[str]) -> None:
        self._announcements += 1
        names = sorted([name.removeprefix(GROUP) for name in self._inbox.groups])
        payload = structs.encode(structs.GroupList(self._announcements, names))
        for peer in peers:
            self._table.withdraw_internal(peer, GROUPS_SERVICE)
            self._table.send_internal(now, peer, GROUPS_SERVICE, payload, LIFETIME_MS_MAX)
