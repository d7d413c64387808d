"""Any polling messages, in sequence and with time passing, at the server and at a train."""

from random import Random

from msgspec.structs import replace

from overlay.polling import messages
from overlay.polling.messages import Accept, Direction, Poll, Reply, Request, Status
from overlay.polling.server import Server
from overlay.polling.vobc import Vobc
from tests.fuzz.decoders import POLLING_SEEDS
from tests.fuzz.steps import step, steps

SAY, WAIT = range(2)
TRAINS = 3
TICK_S = 0.1


def _with_numbers(payload: bytes, token: int, sequence: int) -> bytes:
    """Fill in what a member knows and a fuzzer could never guess."""
    try:
        message = messages.decode_untrusted(payload)
    except messages.MalformedError:
        return payload
    if isinstance(message, Accept):
        message = replace(message, token=token)
    elif isinstance(message, Poll | Reply):
        message = replace(message, sequence=sequence)
    return messages.encode(message)


def server(data: bytes) -> None:
    """Whatever the trains say, each is polled on time with a poll that it can read."""
    now_s, wayside = 0.0, Server(0.0, rng=Random(0))
    sequences: dict[str, int] = {}
    for action, argument, body in [*steps(data, 2), (WAIT, 50, b"")]:
        if action == SAY:
            name = f"train-{argument % TRAINS}"
            wayside.receive(now_s, name, _with_numbers(body, 0, sequences.get(name, 0)))
            continue
        now_s += argument * TICK_S
        for name, payload in wayside.tick(now_s):
            poll = messages.decode_untrusted(payload)
            assert isinstance(poll, Poll) and poll.vobc == name
            sequences[name] = poll.sequence
        assert wayside.deadline_s > now_s
    assert sequences.keys() == wayside.trains.keys()


def vobc(data: bytes) -> None:
    """Whatever the wayside says, the train holds no authority that it is not within."""
    now_s, train = 0.0, Vobc("train-1", switchover_after=1, rng=Random(0))
    token = sequence = 0
    for action, argument, body in steps(data, 2):
        if action == WAIT:
            now_s += argument * TICK_S
            if payload := train.tick(now_s):
                request = messages.decode_untrusted(payload)
                assert isinstance(request, Request)
                token = request.token
            assert train.deadline_s > now_s
            continue
        way = Direction.DOWN if argument & 1 else Direction.UP
        status = Status(None if argument & 2 else float(argument), way, 10.0)
        payload = _with_numbers(body, token, sequence + (argument >> 2 & 1))
        if answer := train.receive(now_s, payload, status):
            reply = messages.decode_untrusted(answer)
            assert isinstance(reply, Reply)
            sequence = reply.sequence
            if (held := train.authority) and status.position_m is not None:
                assert held.direction == way
                assert held.start_m * way <= status.position_m * way <= held.end_m * way


_REQUEST, _, _EMPTY_POLL, _POLL, *_REPLIES = POLLING_SEEDS
_CONNECT = b"".join(step(SAY, train, _REQUEST) for train in range(TRAINS)) + step(WAIT, 30)
SERVER_SEEDS = [
    _CONNECT + (step(SAY, 1, first) + step(SAY, 2, second) + step(WAIT, 5)) * 2
    for first in _REPLIES
    for second in _REPLIES
]
VOBC_SEEDS = [
    step(WAIT, 1)
    + step(SAY, 0, messages.encode(Accept(0, 0, 500)))
    + step(SAY, 0, _EMPTY_POLL)
    + step(SAY, 100, _POLL)
    + step(WAIT, 40)
    + step(SAY, 6, _POLL)
]
