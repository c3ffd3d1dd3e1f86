"""The search's derivatives and linear algebra, against differences and a dense solve."""

from unittest import mock

import numpy as np
import pytest

import ccgym
from ccgym.lower_bound import parabolas
from ccgym.lower_bound.search import barrier_method, newton
from ccgym.lower_bound.search.band import banded_solver
from ccgym.lower_bound.search.elimination import exact_solver


class Enough(Exception):
    pass


@pytest.mark.parametrize("solver", [exact_solver, banded_solver])
def test_one_guided_step_is_newtons(solver):
    """With chains that dead time puts out of order, lone rows and ranges. The band is whole at this size."""
    scenario = ccgym.load_scenario("corner").replace(steps=4, risk_per="episode", **{"system.delay": [0, 1]}, x0=[4, 4])
    with mock.patch.object(barrier_method, "_center", side_effect=Enough) as center, pytest.raises(Enough):
        ccgym.cost_bound(scenario)
    lagrangian, (multipliers, mu, law, local), _ = center.call_args.args
    with mock.patch.multiple(newton, exact_solver=solver, _MOST_SWEEPS=1):
        step = newton.newton_step(lagrangian, law, lagrangian.moments(law, mu), local)
    assert step.left < 1e-12 * step.predicted_gain

    def objective(change):
        moved = lagrangian.minimise(multipliers + change)
        return moved.value + mu * moved.log_det + parabolas.barrier(lagrangian.terms, multipliers + change, mu).value

    # Along any direction, the slope is what the step's own curvature takes away.
    along, other = 1e-3 * step.change, 1e-3 * multipliers * np.random.default_rng(0).uniform(size=multipliers.shape)
    slope = (objective(other) - objective(-other)) / 2
    mixed = (
        objective(along + other) - objective(along - other) - objective(other - along) + objective(-along - other)
    ) / 4
    assert -mixed / 1e-3 == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
def test_the_band_finds_the_same_floor():
    scenario = ccgym.load_scenario("corner").replace(steps=30, risk_per="horizon")
    with mock.patch.multiple(newton, _FEW_STATES=0, _MOST_STATES=0):
        banded = ccgym.cost_bound(scenario)
    assert banded.bound == pytest.approx(ccgym.cost_bound(scenario).bound, rel=1e-5)


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_so_and_stays_below():
    with mock.patch.object(barrier_method, "_MOST_STEPS", 14):
        short = ccgym.cost_bound("dc-dc-converter")
    assert "stopped early" in short.message
    assert short.bound < ccgym.cost_bound("dc-dc-converter").bound
