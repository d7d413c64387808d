"""A member that hands any packet, advert or own message to a relay and to the wayside.

Neither may raise or outgrow a bound, and the relay's own traffic must lose nothing.
"""

from dataclasses import replace
from enum import IntEnum

from overlay.config import SpoolConfig
from overlay.core.services import GROUPS_SERVICE, SPOOL_SERVICE
from overlay.core.spool import parcel
from overlay.core.wire import frames, routes
from overlay.testing.simulator import Simulator
from tests.fuzz.decoders import FLEET
from tests.fuzz.steps import step, steps
from tests.support.inside import mesh_of, table_of

SPOOL = SpoolConfig("unused.spool")
PATHS = {"wifi": "primary", "adhoc": "standby"}
CONFIGS = (
    FLEET.train("rogue", PATHS, relays=True, heartbeat_ms=500),
    replace(FLEET.train("relay", PATHS, relays=True, heartbeat_ms=500), spool=SPOOL),
    replace(FLEET.wayside(), spool=SPOOL),
)
ROGUE, RELAY, WAYSIDE, NOBODY = map(routes.node_id, ("rogue", "relay", "wayside", "nobody"))
WAIT_S_MAX = 10.0


class Action(IntEnum):
    PACKET = 0
    ADVERT = 1
    GROUPS = 2
    PARCEL = 3
    WAIT = 4


def rogue_neighbour(data: bytes) -> None:
    sim = Simulator(seed=0)
    sim.checker.progress = False
    vars(sim.checker.ledger).update(read=lambda *_: None, overdue=lambda _: ())
    vars(sim.checker.relays).update(passes=lambda *_: None)  # a rogue may repeat itself
    rogue, relay, wayside = (sim.add(config) for config in CONFIGS)
    sim.advance(0.2)
    tables, polls = (table_of(rogue), mesh_of(rogue).neighbours.table), list[bytes]()
    for action, argument, body in steps(data, len(Action)):
        links = [
            (table, peer.name) for table in tables for peer in table.views.values() if peer.joined
        ]
        if action == Action.WAIT or not links:
            sim.advance(max(min(argument / 50, WAIT_S_MAX - sim.now), 0))
            continue
        table, name = links[argument % len(links)]
        if action in (Action.GROUPS, Action.PARCEL):
            service = GROUPS_SERVICE if action == Action.GROUPS else SPOOL_SERVICE
            table.send_internal(rogue.now(), name, service, body, 1000)
        else:
            encode = frames.encode_packet if action == Action.PACKET else frames.encode_advert
            table.send_record(rogue.now(), name, encode(body))
        rogue.flush(rogue.now())
        polls.append(b"%d" % len(polls))
        assert wayside.send("relay", polls[-1])
        sim.advance(0.02)
    sim.advance(0.6)
    assert sorted(m.payload for m in relay.messages if m.sender == "wayside") == sorted(polls)


def _seeds() -> list[bytes]:
    certificate = CONFIGS[0].identity.member.der
    bodies = {
        routes.FRAME: [bytes([frames.DATA]) * 60, bytes([frames.CERTIFICATE]) + certificate],
        routes.SEEK: [
            bytes(4) + frames.encode_target(target) + certificate for target in ("*", "relay", "#a")
        ],
        routes.FOUND: [certificate],
    }
    ends = (RELAY, WAYSIDE, RELAY + WAYSIDE, WAYSIDE + RELAY, RELAY + NOBODY)
    packets = [
        [routes.encode_packet(kind, ROGUE + end, body) for end in ends]
        for kind in bodies
        for body in bodies[kind]
    ]
    adverts = [routes.encode_advert([ROGUE + end, ROGUE, WAYSIDE]) for end in ends]
    groups = [b"\x82\xa6number\x01\xa5names\x91\xa1a", GROUPS_SERVICE.encode()]
    rows = [(Action.ADVERT, adverts), (Action.GROUPS, groups)]
    rows += [(Action.PACKET, some) for some in packets]
    for recipient in ("relay", "wayside"):
        label = parcel.Label(bytes(parcel.ID_BYTES), "rogue", recipient, 10**6, False, False)
        handover = parcel.Offer(1, label, 0, 200), parcel.Chunk(2, bytes(200))
        rows.append((Action.PARCEL, [parcel.encode(part) for part in handover]))
    return [
        b"".join(step(action, link, body) for body in some for link in range(3))
        + step(Action.WAIT, 50)
        for action, some in rows
    ]


SEEDS = _seeds()
