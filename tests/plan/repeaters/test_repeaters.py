"""Trains at random places as relays: against formulas, a plain graph search, and chance."""

import math
from dataclasses import replace

import numpy as np
import pytest

from overlay_plan import PlanError
from overlay_plan.coverage.radio import Radio
from overlay_plan.repeaters import closed_forms as forms
from overlay_plan.repeaters import rounds
from overlay_plan.repeaters.choices import advise_repeaters, with_bases
from overlay_plan.repeaters.intervals import from_rounds
from overlay_plan.repeaters.paper import MODELS
from overlay_plan.repeaters.scenario import RandomLine
from overlay_plan.repeaters.study import study_repeaters

LONE = RandomLine(500, 100, Radio((250,), 40, 10))


def with_radio(line, **changes):
    return replace(line, radio=replace(line.radio, **changes))


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


def test_the_closed_forms_give_the_known_values():
    past_km = np.array([0.0, 2, 5, 8, 10, 25])
    expected = [0.867, 0.801, 0.634, 0.330, 0, 0]
    assert forms.one_relay(past_km, 500, 100, 10) == pytest.approx(expected, abs=5e-4)
    assert forms.closed_forms(LONE).paper_error_max == pytest.approx(-0.045, abs=1e-3)
    # Two trains can take the two places in either order, and the paper counts one of the orders.
    far_km = np.array([10.0, 14, 20, 25])
    exact = forms.two_relays(far_km, 50, 2, 10)
    assert exact == pytest.approx(2 * forms.two_relays_paper(far_km, 50, 2, 10))


def test_there_is_no_closed_form_where_it_would_be_wrong():
    assert forms.closed_forms(with_radio(LONE, base_range_km=4)) is None
    assert forms.closed_forms(with_radio(LONE, train_range_km=0)) is None
    assert forms.closed_forms(replace(LONE, length_km=29)) is None


@pytest.mark.parametrize("line", [LONE, RandomLine(60, 4, Radio((30,), 6, 10))])
def test_the_rounds_agree_with_the_exact_forms_on_both_sides(line):
    study = study_repeaters(line, rounds=20_000)
    along, radio = study.along, line.radio
    past_km = abs(along.km - radio.bases_km[0]) - radio.base_range_km
    out = past_km > 1e-6
    assert (along.direct == ~out).all()
    for found, form in ((along.one_relay, forms.one_relay), (along.two_relays, forms.two_relays)):
        assert found[out] == pytest.approx(
            form(past_km[out], line.length_km, line.trains, 10), abs=0.012
        )
    gain = 2 * forms.closed_forms(line).one_relay_gain_km / line.length_km
    assert study.by_relays[0].added.mean == pytest.approx(gain, rel=0.02)


def search(line, draw, row, km):
    """The fewest relays for one more train at each of `km`, by breadth-first search."""

    def hears(one_km, other_km, range_km):
        return range_km > 0 and abs(one_km - other_km) <= range_km + 1e-9

    bases = list(zip(draw.bases_km, draw.base_ranges_km[row], strict=True))
    trains = list(zip(draw.trains_km[row], draw.train_ranges_km[row], strict=True))
    depth = {n: 1 for n, (at, _) in enumerate(trains) if any(hears(at, *base) for base in bases)}
    queue = list(depth)
    for near in queue:
        for far, (at, range_km) in enumerate(trains):
            if far not in depth and hears(at, trains[near][0], min(range_km, trains[near][1])):
                depth[far] = depth[near] + 1
                queue.append(far)
    limit = math.inf if line.radio.relays_max is None else line.radio.relays_max
    own_km = draw.own_range_km[row, 0]
    ways = [(0, *base) for base in bases] + [
        (relays, trains[n][0], min(trains[n][1], own_km))
        for n, relays in depth.items()
        if relays <= limit
    ]
    return [
        min((n for n, at, reach in ways if hears(x, at, reach * line.weak_radio)), default=None)
        for x in km
    ]


@pytest.mark.parametrize("seed", range(120))
def test_every_place_needs_the_relays_that_a_graph_search_finds(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    bases_km = tuple(rng.integers(-5, 65, pick(1, 2, 4)).tolist())
    line = RandomLine(
        60,
        pick(0, 1, 12, 30, 30, 60),
        Radio(bases_km, pick(0, 0.5, 3, 3, 8), pick(0, 2, 5, 5, 9, 70), pick(None, None, 0, 1, 3)),
        failed_km=bases_km[: pick(0, 0, 1)],
        weak_radio=pick(1, 1, 1, 0.4),
        range_spread=pick(0, 0.3, 1),
        grid_km=pick(None, None, 1, 0.1, 7),
    )
    [draw] = rounds.draws(line, 4, seed)
    found = rounds.connected(line, draw)
    km = rng.uniform(0, 60, 80)
    if line.grid_km:
        km = km // line.grid_km * line.grid_km
    for row in range(4):
        relays = []
        for x in km + (line.grid_km or 0) / 2:
            here = found.relays[(found.round == row) & (found.start_km <= x) & (x < found.end_km)]
            relays.append(here.item() if here.size else None)
        assert relays == search(line, draw, row, km)


def test_a_way_may_turn_back_to_a_train_with_a_longer_range():
    # The base reaches only km 10. Then 10 -> 9 -> 14: the train at 10 cannot reach 14 itself.
    trains_km, ranges_km = np.array([[9.0, 10, 14]]), np.array([[5.0, 1, 5]])
    draw = rounds.Draw(trains_km, ranges_km, np.ones((1, 1)), np.array([10.0]), np.array([[0.5]]))
    assert rounds.relays_of_trains(draw).tolist() == [[1, 0, 2]]


@pytest.mark.parametrize(("trains", "count", "most"), [(8, 200, 0.995), (1, 30, 1)])
def test_the_intervals_hold_the_truth_95_times_in_100(trains, count, most):
    # The failed base leaves a hole from km 20 to 30, which is one hop.
    line = RandomLine(30, trains, Radio((10, 25), 10, 10, 1), failed_km=(25,))
    gain_km = forms.closed_forms(line).one_relay_gain_km
    at_25 = forms.one_relay(np.array(5.0), 30, trains, 10)
    hits = []
    for seed in range(300):
        study = study_repeaters(line, rounds=count, seed=seed)
        at = study.along.km.searchsorted(25)
        hits.append(
            [
                holds(study.online_relayed, (20 + gain_km) / 30),
                holds(study.hole.online, gain_km / 10),
                holds(study.range_gain, gain_km / 10),
                study.along.relayed_low[at] <= at_25 <= study.along.relayed_high[at],
            ]
        )
    shares = np.mean(hits, axis=0)
    assert ((shares >= 0.92) & (shares <= most)).all(), shares


def test_rounds_that_all_agree_claim_no_certainty():
    assert from_rounds(np.zeros(100)).high == pytest.approx(0.037, abs=1e-3)
    assert from_rounds(np.ones(100)).low == pytest.approx(0.963, abs=1e-3)


def test_the_size_of_a_batch_changes_nothing(monkeypatch):
    line = replace(MODELS["failed-base"], range_spread=0.2)
    whole = study_repeaters(line, rounds=50)
    monkeypatch.setattr(rounds, "_RADIOS_PER_BATCH", 1000)
    parts = study_repeaters(line, rounds=50)
    assert parts.along.relayed.tolist() == whole.along.relayed.tolist()
    assert parts.hole.online.mean == pytest.approx(whole.hole.online.mean)
    assert parts.online_relayed.low == pytest.approx(whole.online_relayed.low)


def test_a_limit_gives_the_matching_step_of_no_limit():
    free = study_repeaters(LONE, rounds=200)
    limited = study_repeaters(with_radio(LONE, relays_max=3), rounds=200)
    assert [step.relays for step in limited.by_relays] == [1, 2, 3]
    assert limited.online_relayed.mean == pytest.approx(free.by_relays[2].online.mean)
    assert sum(step.share_of_gain for step in free.by_relays) == pytest.approx(1)


@pytest.mark.parametrize("bases_km", [(250,), (0, 90, 100), (-30, 480, 480, 900)])
def test_bases_with_the_equivalent_range_do_as_well_with_no_relay(bases_km):
    line = with_radio(LONE, bases_km=bases_km)
    study = study_repeaters(line, rounds=100)
    longer = with_radio(line, base_range_km=40 * (1 + study.range_gain.mean), relays_max=0)
    alone = study_repeaters(longer, rounds=2)
    assert alone.online_relayed.mean == pytest.approx(study.online_relayed.mean)


def test_a_weak_radio_leaves_a_hole_at_each_edge_that_healthy_trains_fill():
    study = study_repeaters(replace(with_radio(LONE, relays_max=1), weak_radio=0.5), rounds=4000)
    assert np.ravel(study.hole.stretches_km) == pytest.approx([210, 230, 270, 290])
    # At km 280 any train within 5 km is itself in the base's range.
    at = study.along.km.searchsorted(280)
    assert study.along.relayed[at] == pytest.approx(1 - (1 - 10 / 500) ** 100, abs=0.02)


def test_a_hole_narrower_than_the_points_along_the_line_is_still_measured():
    line = RandomLine(5000, 0, Radio((101, 141, 181.5), 40, 10), failed_km=(141,))
    hole = study_repeaters(line, rounds=2).hole
    assert (hole.length_km, hole.least.mean) == (pytest.approx(0.5), 0)
    assert 141 < hole.least_at_km < 141.5


def test_a_spare_base_at_the_same_km_leaves_no_hole():
    line = replace(with_radio(LONE, bases_km=(250, 250)), failed_km=(250,))
    assert study_repeaters(line, rounds=2).hole is None


def test_a_random_range_fades_evenly_across_its_spread():
    study = study_repeaters(replace(LONE, trains=0, range_spread=0.5), rounds=20_000)
    expected = np.clip((60 - abs(study.along.km - 250)) / 40, 0, 1)
    assert study.along.direct == pytest.approx(expected, abs=0.012)
    assert study.online_direct.low < study.online_direct.high


def test_the_advice_finds_the_lone_base_and_the_gap():
    line = RandomLine(100, 0, Radio((10, 12, 53, 73, 93), 10, 5))
    advice = advise_repeaters(line, rounds=2)
    lost = {loss.km: round(loss.change.mean, 6) for loss in advice.losses}
    assert lost == {53: 0.2, 73: 0.2, 93: 0.17, 10: 0.02, 12: 0.02}
    assert advice.losses[0].km in (53, 73)
    assert 32 <= advice.addition.km <= 33
    assert advice.addition.change.mean == pytest.approx(0.2)
    assert advise_repeaters(with_bases(line, 5), rounds=2).addition is None


def test_the_best_place_is_as_good_as_any_of_a_fine_search():
    line = RandomLine(100, 25, Radio((30,), 8, 6))
    best = advise_repeaters(line, rounds=500).addition
    others = [with_radio(line, bases_km=(30, km)) for km in range(101)]
    most = max(rounds.shares_online(other, 500, 0).mean() for other in others)
    assert best.online_relayed.mean == pytest.approx(most, abs=0.005)


@pytest.mark.parametrize(
    "changes",
    [
        {"length_km": math.nan},
        {"trains": 2.5},
        {"trains": 2001},
        {"weak_radio": 2},
        {"range_spread": -0.1},
        {"grid_km": 0},
        {"failed_km": (250, 250)},
    ],
)
def test_a_line_made_in_code_is_checked(changes):
    with pytest.raises(PlanError):
        replace(LONE, **changes)
