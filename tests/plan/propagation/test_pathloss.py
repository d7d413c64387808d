import math

import numpy as np
import pytest

from overlay_plan.errors import PlanError
from overlay_plan.propagation.pathloss import PRESETS, PathLoss, Slope


def test_an_exponent_of_two_is_friis():
    loss_db = PathLoss(Slope(1, 2, 0)).loss_db([0, 1, -1000], 2400)
    assert loss_db == pytest.approx([40.05, 40.05, 100.05], abs=0.01)


def test_two_slopes_meet_at_the_break():
    loss_db = PRESETS["two-slope-2138"].loss_db([10, 100, 100.001, 1000], 2137.6)
    assert np.diff(loss_db) == pytest.approx([3.2, 0, 39.8], abs=0.001)


def test_a_far_model_is_free_space_before_it_starts():
    loss_db = PRESETS["nearly-straight-465"].loss_db([10, 100, 1000], 465)
    assert np.diff(loss_db) == pytest.approx([20, 97.2])


@pytest.mark.parametrize("step_m", [2, 10])
def test_shadowing_has_its_sigma_and_correlation_at_any_step(step_m):
    distance_m = np.arange(-50_000, 50_000) * step_m
    draws = PRESETS["mixed-2400"].shadowing_db(distance_m, np.random.default_rng(1))
    lag = 20 // step_m
    assert draws.std() == pytest.approx(5.9, rel=0.03)
    assert np.corrcoef(draws[lag:], draws[:-lag])[0, 1] == pytest.approx(1 / math.e, abs=0.03)


def test_each_region_has_its_sigma_and_rows_are_independent():
    distance_m = np.tile([99.0, 101.0], (20_000, 1))
    draws = PRESETS["two-slope-2138"].shadowing_db(distance_m, np.random.default_rng(2))
    assert draws.std(axis=0) == pytest.approx([3.5, 5.1], rel=0.03)
    assert abs(np.corrcoef(draws[1:, 0], draws[:-1, 1])[0, 1]) < 0.03


def test_slopes_out_of_order_are_refused():
    with pytest.raises(PlanError, match="before the far one"):
        PathLoss(Slope(100, 2, 3), Slope(10, 4, 3))
