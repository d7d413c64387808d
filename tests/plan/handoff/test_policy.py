"""The decision process, its solver and its figures, each against something independent."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from overlay_plan.errors import PlanError
from overlay_plan.handoff.policy import Channels, PolicyParameters, link, policy_table
from overlay_plan.handoff.policy.channels import PAPER
from overlay_plan.handoff.policy.outcome import evaluate
from overlay_plan.handoff.policy.process import BOTH, FIRST, SECOND, build
from overlay_plan.handoff.policy.solver import EPSILON, solve
from overlay_plan.handoff.policy.study import best_snr, compare, warnings, window_blind

DEFAULTS = PolicyParameters()
SMALL = PolicyParameters(window_max=6, window_threshold=4, penalty=0.05, weight=0.7)


def spelled_out(parameters):
    """The paper's equations, a state at a time: (state, action) -> reward, {next state: chance}."""
    top, process = parameters.window_max, {}
    errors = [1 - (1 - 0.2 * math.exp(1.5 * 10 ** (snr / 10) / (1 - 2**1.8))) ** 3200
              for snr in (10, 17.5, 22.5, 27.5)]  # fmt: skip

    def delay_ms(error):
        took_us, mean_us = 0, 0
        for failed, slots in enumerate([0, 32, 64, 128, 256, 512, 1024]):
            took_us += 9 + 13 * slots / 2 + 3200 / 18 + 32 + 20
            mean_us += error**failed * (1 - error) * took_us
        return 100 + (mean_us + error**7 * took_us) / 1000

    for state in itertools.product(range(3), range(4), range(4), range(1, top + 1)):
        held, first, second, window = state
        error = (errors[first], errors[second], errors[first] * errors[second])[held]
        delay, arrives = delay_ms(error), (1 - error**7) ** window
        throughput = (window / (2 * delay)) / (top / (2 * delay_ms(0)))
        quality = parameters.weight * throughput + (1 - parameters.weight) * delay_ms(0) / delay
        ends = 50 / (2 * delay)
        windows = [
            (window, 1 - ends),
            (min(top, window * 2 if window < parameters.window_threshold else window + 1),
             ends * arrives),
            (max(1, window // 2), ends * (1 - arrives)),
        ]  # fmt: skip
        for action in range(3) if held == BOTH else (held, BOTH):
            cost = quality if action != held else parameters.penalty if held == BOTH else 0
            steps = {}
            for one, two, (after, chance) in itertools.product(range(4), range(4), windows):
                chance *= PAPER.first[first, one] * PAPER.second[second, two]
                steps[action, one, two, after] = steps.get((action, one, two, after), 0) + chance
            process[state, action] = quality - cost, steps
    return process


@pytest.mark.parametrize("parameters", [DEFAULTS, SMALL], ids=["defaults", "small"])
def test_the_solver_agrees_with_quantecon(parameters):
    markov = pytest.importorskip("quantecon.markov")
    process = spelled_out(parameters)
    number = {state: n for n, state in enumerate(dict.fromkeys(state for state, _ in process))}
    steps = np.zeros((len(process), len(number)))
    for row, (_, chances) in zip(steps, process.values(), strict=True):
        row[[number[state] for state in chances]] = list(chances.values())
    theirs = markov.DiscreteDP(
        [reward for reward, _ in process.values()],
        steps,
        1 - 1 / 540,
        [number[state] for state, _ in process],
        [action for _, action in process],
    ).solve("policy_iteration")

    ours = solve(build(parameters, PAPER))

    assert abs(ours.value.ravel() - theirs.v).max() < EPSILON / 2
    assert ours.actions.ravel().tolist() == theirs.sigma.tolist()


def test_figures_agree_with_trains_that_are_simulated():
    parameters = replace(SMALL, spacing_m=300)
    process, actions = build(parameters, PAPER), best_snr(parameters)
    rng, trains = np.random.default_rng(1), 10_000

    def draw(chances):
        return (chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)

    held, alone, first, second, window = (np.full(trains, n) for n in (FIRST, FIRST, 3, 0, 5))
    epochs = reward = handoffs = on_both = kbit = delay_ms = 0
    while len(held):
        pair = 4 * first + second
        action = actions[held, pair, window]
        epochs += len(held)
        reward += process.reward[held, pair, action, window].sum()
        handoffs += ((action != BOTH) & (action != alone)).sum()
        on_both += (held == BOTH).sum()
        kbit += process.throughput_kbit_s[held, pair, window][action == held].sum()
        delay_ms += process.delay_ms[held, pair].sum()
        after = (
            action,
            np.where(action == BOTH, alone, action),
            draw(PAPER.first[first]),
            draw(PAPER.second[second]),
            draw(process.window_steps[held, pair, window]),
        )
        goes_on = rng.random(len(held)) < parameters.discount
        held, alone, first, second, window = (values[goes_on] for values in after)

    outcome = evaluate(process, actions)
    assert outcome.reward == pytest.approx(reward / trains, rel=0.04)
    assert outcome.handoffs == pytest.approx(handoffs / trains, rel=0.06)
    assert outcome.both_share == pytest.approx(on_both / epochs, rel=0.06)
    assert outcome.throughput_kbit_s == pytest.approx(kbit / epochs, rel=0.02)
    assert outcome.delay_ms == pytest.approx(delay_ms / epochs, abs=0.05)


def test_a_perfect_link_earns_one_an_epoch_and_carries_a_window_each_round_trip():
    process = build(DEFAULTS, Channels("still", np.eye(4), np.eye(4)))
    outcome = evaluate(process, solve(process).actions)
    one_way_ms = 100 + (9 + 3200 / 18 + 32 + 20) / 1000
    assert outcome.reward == pytest.approx(540)
    assert outcome.delay_ms == pytest.approx(one_way_ms)
    assert outcome.throughput_kbit_s == pytest.approx(32 * 3200 / (2 * one_way_ms))
    assert (outcome.handoffs, outcome.both_share) == pytest.approx((0, 0))


def test_joining_and_leaving_the_same_path_is_no_handoff():
    actions = np.full((3, 16, 32), BOTH)
    actions[BOTH] = FIRST
    outcome = evaluate(build(DEFAULTS, PAPER), actions)
    assert (outcome.reward, outcome.throughput_kbit_s, outcome.handoffs) == pytest.approx((0, 0, 0))
    assert outcome.both_share == pytest.approx(0.5, abs=0.001)


def test_frame_errors_follow_the_formula_and_a_worse_link_is_never_quicker():
    errors = link.frame_error_rate(np.array([10, 12.5]), DEFAULTS)
    assert errors == pytest.approx([0.78, 0.014], rel=0.03)
    assert (np.diff(link.delay_ms(np.linspace(0, 1, 50), DEFAULTS)) > 0).all()


def test_a_round_trip_shorter_than_an_epoch_still_gives_chances():
    steps = build(replace(DEFAULTS, wired_ms=0), PAPER).window_steps
    assert steps.min() >= 0
    assert steps.sum(axis=3) == pytest.approx(1)


@pytest.mark.parametrize("penalty", [0, 0.05, 0.5])
def test_no_baseline_earns_more_than_the_policy(penalty):
    parameters = replace(SMALL, penalty=penalty)
    policies = compare(parameters, PAPER).policies
    value = solve(build(parameters, PAPER)).value[FIRST, 12, -1]
    assert policies["smdp"].reward == pytest.approx(value, abs=EPSILON)
    assert value > max(policies["window-blind"].reward, policies["best-snr"].reward)


def test_with_no_weight_on_throughput_the_window_does_not_matter():
    best = solve(build(replace(SMALL, weight=0), PAPER)).actions
    assert (best == window_blind(SMALL, PAPER)).all()


def test_best_snr_heads_for_the_higher_level_by_way_of_both():
    actions = best_snr(DEFAULTS).reshape(3, 4, 4, 32)[..., 0]
    assert actions[:, 2, 3].tolist() == [BOTH, SECOND, SECOND]
    assert actions[:, 1, 0].tolist() == [FIRST, BOTH, FIRST]
    assert actions[:2, 2, 2].tolist() == [FIRST, SECOND]


@pytest.mark.parametrize("levels_db", [(15, 20, 25), (25, 30, 35)])
def test_the_table_leaves_a_dying_link_at_once_and_holds_two_for_one_epoch(levels_db):
    actions = policy_table(PolicyParameters(levels_db=levels_db))["actions"]
    for better in (1, 2, 3):
        assert actions["first"][0][better] == actions["second"][better][0] == "B" * 32
        assert (actions["both"][0][better], actions["both"][better][0]) == ("2" * 32, "1" * 32)
    for first, second in list(itertools.product(range(4), repeat=2))[1:]:
        for window, kept in enumerate(actions["both"][first][second]):
            assert actions[{"1": "first", "2": "second"}[kept]][first][second][window] == kept


def test_between_equal_actions_it_stays_and_holds_one_path():
    table = policy_table(PolicyParameters(penalty=0, throughput_scale=0, delay_scale=0))
    letters = {held: set("".join(map("".join, rows))) for held, rows in table["actions"].items()}
    assert letters == {"first": {"1"}, "second": {"2"}, "both": {"1"}}


@pytest.mark.parametrize(
    ("changes", "warned"),
    [
        ({}, []),
        ({"bandwidth_mhz": 20}, ["stays on the first path", "stays on the second path"]),
        ({"penalty": 0}, ["can keep both paths"]),
    ],
)
def test_a_table_that_would_serve_a_train_badly_gets_a_warning(changes, warned):
    parameters = replace(DEFAULTS, **changes)
    found = warnings(solve(build(parameters, PAPER)).actions, parameters)
    assert len(found) == len(warned)
    assert all(part in line for part, line in zip(warned, found, strict=True))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weight": math.nan}, "weight is nan"),
        ({"epoch_ms": 50.5}, "whole number"),
        ({"window_max": 65}, "from 1 to 64"),
        ({"levels_db": ()}, "0 bounds"),
        ({"levels_db": (20, 15, 25)}, "numbers that rise"),
        ({"levels_db": (15, 20, math.inf)}, "numbers that rise"),
        ({"levels_db": (15, 20)}, "Give 3 bounds"),
        ({"level_snr_db": (10, 20)}, "one SNR for each level"),
        ({"speed_kmh": 1}, "43,200.0 epochs"),
    ],
)
def test_parameters_that_make_no_sense_are_refused(changes, message):
    with pytest.raises(PlanError, match=message):
        policy_table(PolicyParameters(**changes))


@pytest.mark.parametrize("second", [np.eye(3), np.ones((4, 4)), 2 * np.eye(4) - 0.25])
def test_matrices_that_are_not_chances_are_refused(second):
    with pytest.raises(PlanError, match="mine: not two matrices"):
        Channels("mine", np.eye(4), second)
