"""Every fuzz target on its seeds and on seeded mutations of them. This needs no atheris."""

from random import Random

import pytest

from overlay.core.wire import frames
from tests.fuzz import members
from tests.fuzz.steps import step
from tests.fuzz.targets import TARGETS, load

# These targets are slower.
MUTATIONS = {
    "take-over": 500,
    "operation": 60,
    "configuration": 300,
    "acceptance": 500,
    "planner": 300,
}


def mutate(rng, seeds):
    data = bytearray(rng.choice(seeds))
    if rng.random() < 0.3:
        data += rng.choice(seeds)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data))
        data[at] = rng.choice([0, 1, 0x7F, 0xFF, data[at] ^ 1, rng.randrange(256)])
    return bytes(data[: rng.randrange(len(data))] if rng.random() < 0.1 else data)


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_finds_nothing_in_its_seeds_or_near_them(name):
    target, seeds = load(name)
    rng = Random(name)
    count = 40 if "rogue" in name else MUTATIONS.get(name, 1500)
    for data in seeds + [mutate(rng, seeds) for _ in range(count)]:
        try:
            target(data)
        except Exception as error:
            error.add_note(f"The input was {data.hex()}")
            raise


@pytest.mark.parametrize("is_train", [True, False])
def test_the_rogue_speaks_from_behind_the_encryption(is_train):
    rogue = members.Rogue(is_train=is_train)
    piece = frames.encode_piece(0, 0, 1000, 0, 0, 1, b"nonsense")
    rogue.play(step(members.Action.SEAL, 0, members.sealed(piece)))
    assert rogue.victim.payloads[0] == b"nonsense"
