"""What a snapshot holds. Each record is written and read by the class that owns that state.

Only what cannot be worked out again is here. Queues, congestion windows and routes start afresh,
as they do in a switchover. Times are on the engine's clock, which both processes share.

The names of the fields are the format. A new field needs a default that means what earlier
releases did. It is left out while it has that value, so that those releases can still take over.

This module is never compiled, since mypyc cannot compile a msgspec Struct.
"""

from typing import Any

from msgspec import Struct

from overlay.core.events import Attachment, PathState
from overlay.core.wire.revocations import Listing
from overlay.core.wire.structs import Join

# The name of a transport, and a remote address that only that transport understands.
Address = tuple[str, Any]


class _Record(Struct, frozen=True, gc=False, omit_defaults=True, forbid_unknown_fields=True):
    """It never shows its fields, because they hold keys and messages."""

    def __repr__(self) -> str:
        return f"<saved {type(self).__name__}>"

    def __rich_repr__(self) -> list[tuple[str, object]]:
        return []


# Certificates and sessions


class Member(_Record, frozen=True):
    """It is saved in full, because checking a fleet's certificates again would take too long."""

    overlay_id: str
    name: str
    role: str
    public_key: bytes
    serial: bytes
    not_before_s: int
    not_after_s: int
    der: bytes
    authority_key: bytes


class ReplayWindow(_Record, frozen=True):
    highest: int
    missing: bytes


class Session(_Record, frozen=True):
    send_key: bytes
    receive_key: bytes
    local_id: int
    remote_id: int
    remote_process: bytes
    remote_advert: bytes
    remote_features: int
    serial: int
    created_us: int
    frame_count: int
    # Both are by path id. A counter is the next one to be sealed under.
    counters: dict[int, int]
    windows: dict[int, ReplayWindow]


class Incarnation(_Record, frozen=True):
    id: bytes
    train: tuple[str, bytes]
    begun: bool


class Offer(_Record, frozen=True):
    session: Session
    member: Member
    incarnation: Incarnation
    hello: bytes


class Responder(_Record, frozen=True):
    answered: list[tuple[bytes, int, int]]
    offers: list[Offer]
    incarnations: list[Incarnation]


class Initiator(_Record, frozen=True):
    remote: Member
    incarnation: bytes
    # When the next handshake is due. For one that is under way, that is at once.
    rekey_us: int


# Delivery


class Piece(_Record, frozen=True):
    body: bytes
    number: int
    sent: bool
    done: bool


class Outgoing(_Record, frozen=True):
    """A message or a bundle. Its payloads are in the bodies of its pieces."""

    service: str
    flags: int
    created_us: int
    lifetime_ms: int
    ticket: int
    pieces: list[Piece]


class Flow(_Record, frozen=True):
    family: str
    lifetime_class: int
    fifo: bool
    messages: list[Outgoing]


class Outbox(_Record, frozen=True):
    flows: list[Flow]
    body_bytes: int
    has_options: bool
    in_order: bool
    next_number: int
    sequences: dict[str, list[int]]
    abandoned: int
    floor_owed: bool


class Arrival(_Record, frozen=True):
    sender: str
    payloads: list[bytes]
    path: str
    born_us: int
    expires_us: int
    service: str
    cost_bytes: int
    options: int
    ticket: int


class Partial(_Record, frozen=True):
    total: int
    born_us: int
    dead_us: int
    bodies: dict[int, bytes]


class Sequence(_Record, frozen=True):
    last: int
    # Each message's number, its predecessor's, and when it stops waiting.
    waiting: list[tuple[int, int, int, Arrival]]


class Receiver(_Record, frozen=True):
    cumulative: int
    edges: list[int]
    partials: dict[int, Partial]
    # Each message's number, and when it stops waiting.
    waiting: list[tuple[int, int, Arrival]]
    turn: int
    sequences: dict[str, Sequence]
    overtaken: int | None


class Inbox(_Record, frozen=True):
    arrivals: list[Arrival]
    groups: list[str]
    unreported: dict[str, int]


# Paths


class Validator(_Record, frozen=True):
    address: Address
    home: Address
    token: bytes | None
    credit_bytes: int


class Loss(_Record, frozen=True):
    frames_sent: int
    frames_received: int
    bytes_sent: int
    bytes_received: int
    lost_inward: int
    lost_outward: int
    reported: int | None
    frames_before: float
    lost_before: float


class Rtt(_Record, frozen=True):
    latest_us: int
    least_us: int
    smoothed_us: int
    variation_us: int
    timeout_us: int
    ack_interval_us: int


class Path(_Record, frozen=True):
    id: int
    join: Join
    join_owed: bool
    state: PathState
    changed_us: int
    carry: bool
    validator: Validator
    loss: Loss
    rtt: Rtt | None
    frame_bytes: int
    stamp_us: int
    heard_serial: int
    heard_stamp: int
    heard_us: int
    starved_until_us: int
    tell_until_us: int


class Switchovers(_Record, frozen=True):
    # The active path's id, and the reason why it is active.
    active: tuple[int, str] | None
    count: int
    # The old path, the new path and the reason.
    last: tuple[str, str, str] | None
    last_us: int


class Failover(_Record, frozen=True):
    state: str
    good_since_us: int
    failures: int


class Handoff(_Record, frozen=True):
    reports: dict[str, tuple[float, int]]
    held: list[str]
    weak: list[str]


class Policy(_Record, frozen=True):
    failover: Failover
    handoff: Handoff
    # The bytes that each path has used, and when its budget is renewed.
    budgets: dict[str, tuple[int, int]]
    requested: list[str]


# Peers


class Peer(_Record, frozen=True):
    name: str
    member: Member
    session: Session | None
    previous_session: Session | None
    remote_incarnation: bytes
    linger_us: int
    outbox: Outbox
    receiver: Receiver
    clock: tuple[int, int | None]
    paths: list[Path]
    switchovers: Switchovers
    # The reason of each alarm that stands, by the id of its path.
    alarms: dict[int, str]
    advert: bytes


class InitiatorPeer(_Record, frozen=True, tag="initiator"):
    peer: Peer
    handshake: Initiator
    path_ids: dict[str, int]
    policy: Policy
    # When each path is next tested.
    tests_us: dict[str, int]


class ResponderPeer(_Record, frozen=True, tag="responder"):
    peer: Peer
    incarnation: Incarnation
    active_stamp: int | None


class Table(_Record, frozen=True):
    peers: list[InitiatorPeer | ResponderPeer]
    responder: Responder
    serial: int
    counters: dict[str, int]
    # The figures of each service, in the order of the fields of `ServiceStatistics`.
    services: dict[str, tuple[int, int, int, int, int, int, int]]
    # The budgets and choices for our own paths to each wayside that has joined us.
    reserves: dict[str, Policy] = {}


class Attachments(_Record, frozen=True):
    # Each peer's state, and the number of the latest message about its release.
    peers: dict[str, tuple[Attachment, int]] = {}
    choices: dict[str, bool] = {}
    on_demand: list[str] = []


class ConfiguredPaths(_Record, frozen=True):
    # The peers that the configuration gave paths to.
    peers: list[str]
    disabled: list[str]


# The clients of the peer table


class Outcomes(_Record, frozen=True):
    last_ticket: int
    reports: dict[str, dict[int, int]]
    unsure_through: dict[str, int]


class Waiting(_Record, frozen=True):
    target: str
    payload: bytes
    service: str
    created_us: int
    lifetime_ms: int
    until_us: int
    served: list[str]


class Groups(_Record, frozen=True):
    waiting: list[Waiting]
    met: list[str]


class Membership(_Record, frozen=True):
    announcements: int
    peers: dict[str, tuple[int, list[str]]]


class Train(_Record, frozen=True):
    routes: list[bytes]
    used_us: int


class Neighbours(_Record, frozen=True):
    table: Table
    # The address of each neighbour that we have joined, its detection time, and when we met it.
    outgoing: dict[str, tuple[Address, int, int]]


class Mesh(_Record, frozen=True):
    active: bool
    neighbours: Neighbours | None
    membership: Membership
    groups: Groups
    trains: dict[str, Train]
    barred: list[bytes]


class Channel(_Record, frozen=True):
    # Which table holds the peer: 0 for the application's peers, and 1 for neighbours.
    table: int
    name: str
    summary_number: int
    listings: list[Listing]
    untold: bool


class Revocations(_Record, frozen=True):
    lists: list[bytes]
    summary_number: int
    offered: list[bytes]
    channels: list[Channel]


class Engine(_Record, frozen=True):
    taken_us: int
    member: Member
    in_order: bool
    table: Table
    paths: ConfiguredPaths
    inbox: Inbox
    outcomes: Outcomes
    mesh: Mesh
    revocations: Revocations
    attachments: Attachments = Attachments()
