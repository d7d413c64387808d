"""A member that sends the wayside any message of `!revocations`.

The wayside may not raise, outgrow a bound, lose a poll, or believe what no authority has signed.
"""

from overlay.core.services import REVOCATIONS_SERVICE
from overlay.core.wire import structs
from overlay.core.wire.revocations import Listing, Part, Request, Summary, list_id
from overlay.testing.simulator import Simulator
from tests.fuzz.decoders import FLEET, TRAIN
from tests.fuzz.steps import step, steps
from tests.support.inside import table_of

HELD = FLEET.issuer.revoke({1001: 0}, now_s=0)
NEWER = FLEET.issuer.revoke({1001: 0, 1002: 0}, now_s=0)
CONFIGS = FLEET.train("rogue", heartbeat_ms=500), FLEET.wayside()


def rogue_lists(data: bytes) -> None:
    sim = Simulator(seed=0)
    rogue, wayside = (sim.add(config) for config in CONFIGS)
    wayside.engine.update_identity(wayside.now(), wayside.engine.identity.with_revocations([HELD]))
    sim.advance(0.3)
    polls = list[bytes]()
    for _, wait, body in steps(data, 1):
        table_of(rogue).send_internal(rogue.now(), "wayside", REVOCATIONS_SERVICE, body, 1000)
        rogue.flush(rogue.now())
        polls.append(b"%d" % len(polls))
        assert wayside.send("rogue", polls[-1])
        sim.advance(0.02 + wait / 1000)
    sim.advance(0.3)
    assert sorted(rogue.payloads) == sorted(polls) and wayside.messages == []
    assert HELD.serials <= wayside.engine.identity.revoked <= NEWER.serials


def _handover(der: bytes) -> bytes:
    key = list_id(der)
    summary = Summary(9, [Listing(key, NEWER.authority_key, 2, len(der))])
    messages = summary, Part(key, 0, der), Request(list_id(HELD.der), 0)
    return b"".join(step(0, 100, structs.encode(message)) for message in messages)


SEEDS = [_handover(der) for der in (NEWER.der, TRAIN.der, NEWER.der[1:])]
