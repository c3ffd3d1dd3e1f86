"""The floor against the best of all controllers, where that can be worked out."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import multivariate_normal

import ccgym
from ccgym.lower_bound.parabolas import proven_constants
from ccgym.lower_bound.terms import Terms

A, STD, R, STEPS, START = 0.9, 0.3, 0.5, 5, 1.5
# x >= 1 is the limit, and lies on an edge between two cells.
EDGES = np.linspace(-3, 5, 801)
CELLS = (EDGES[1:] + EDGES[:-1]) / 2
BROKEN = CELLS < 1
# From each mean of the next state, the chance of each cell.
CHANCES = np.diff(ndtr((np.r_[-np.inf, EDGES[1:-1], np.inf] - CELLS[:, None]) / STD))


def scalar(constraints):
    system, cost = {"A": [[A]], "B": [[1]]}, {"Q": 1, "R": R}
    keys = {"horizon": STEPS, "steps": STEPS, "x0": [START], "noise": {"std": STD}}
    return ccgym.Scenario(**keys, system=system, cost=cost, constraints=constraints)


def dynamic_program(price, once):
    """The cost and each step's risk under the controller with the least cost plus price times risks.

    No controller with those risks costs less. With `once`, only an episode's first break counts.
    """
    states = np.append(CELLS, START)
    stage = states[:, None] ** 2 + R * (CELLS - A * states[:, None]) ** 2
    counting = spent = CELLS**2
    laws = []
    for _ in range(STEPS):
        after = np.where(BROKEN, price + (spent if once else counting), counting)
        totals = [stage + CHANCES @ value for value in (after, spent)]
        laws.append([total.argmin(axis=1) for total in totals])
        counting, spent = (total.min(axis=1)[:-1] for total in totals)
    masses = np.zeros((2, len(states)))
    masses[0, -1] = 1.0
    cost, risks = 0.0, []
    for law in reversed(laws):
        cost += sum(mass @ stage[np.arange(len(states)), means] for mass, means in zip(masses, law))
        arrived = np.array([mass @ CHANCES[means] for mass, means in zip(masses, law)])
        risks.append(arrived[0] @ BROKEN)
        if once:
            arrived = np.array([arrived[0] * ~BROKEN, arrived[1] + arrived[0] * BROKEN])
        masses = np.pad(arrived, ((0, 0), (0, 1)))
    return cost + masses.sum(axis=0)[:-1] @ CELLS**2, risks


def per_row(risks):
    tables = [{"type": "box", "x_min": 1, "stages": [t], "risk": risk} for t, risk in enumerate(risks)]
    return ccgym.cost_bound(scalar(tables)).bound


def per_episode(risk):
    return ccgym.cost_bound(scalar([{"type": "box", "x_min": 1, "risk": risk, "risk_per": "episode"}])).bound


@pytest.mark.slow
@pytest.mark.parametrize("price", [6, 20, 200])
def test_just_under_dynamic_programming_per_row(price):
    optimum, risks = dynamic_program(price, once=False)
    assert 0.98 * optimum < per_row(risks) < optimum
    # The control: a floor for smaller risks does not hold for this controller.
    assert per_row(0.7 * np.array(risks)) > optimum


@pytest.mark.parametrize("price", [20, 200])
@pytest.mark.slow
def test_under_dynamic_programming_per_episode(price):
    optimum, risks = dynamic_program(price, once=True)
    assert per_row([sum(risks)] * STEPS) < 0.93 * optimum < per_episode(sum(risks)) < optimum
    assert per_episode(0.3 * sum(risks)) > optimum


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-0.95, 0, 0.6, 0.99, 1])
def test_rows_of_one_step_share_a_risk_whatever_their_correlation(correlation):
    """One step, in which both states are moved above 3 at the least cost."""
    covariance = np.array([[1, correlation], [correlation, 1]])
    scenario = ccgym.Scenario(
        horizon=1,
        steps=1,
        x0=[0, 0],
        risk=0.02,
        risk_per="step",
        system={"A": np.eye(2), "B": np.eye(2)},
        noise={"covariance": covariance},
        cost={"Q": 0, "R": 1},
        constraints=[{"type": "box", "x_min": 3}],
    )
    both_hold = multivariate_normal(cov=covariance, allow_singular=True, seed=0).cdf
    cost = 2 * (3 + brentq(lambda margin: both_hold([margin, margin]) - 0.98, 1, 4, xtol=1e-14)) ** 2
    found, each_alone = (ccgym.cost_bound(scenario.replace(risk_per=per)).bound for per in ("step", "row"))
    assert found < cost
    assert found > each_alone * (1.01 if correlation < 0.9 else 1 - 1e-6)


@pytest.mark.parametrize("is_noisy", [True, False])
def test_any_multipliers_give_a_parabola_under_the_chance_on_the_whole_line(is_noisy):
    rng, count = np.random.default_rng(0), 300
    nothing, every = np.zeros(count), np.ones(count, dtype=bool)
    terms = Terms(nothing, nothing, nothing, every & is_noisy, ~every, ~every, ~every, np.full(count, -1), nothing)
    slope = 0.398 * rng.uniform(size=count) ** rng.choice([0.02, 1, 8], count)
    concavity = slope**2 * 10 ** rng.uniform(-1, 1, count)
    level = proven_constants(terms, np.column_stack([slope, concavity, np.ones(count)]))
    near = np.repeat(np.linspace(-12, 12, 9601)[:, None], count, axis=1)
    s = np.vstack([near, np.linspace(-1, 3, 401)[:, None] * slope / (2 * concavity)])
    room = ((ndtr(s) if is_noisy else s > 0) - (level + slope * s - concavity * s**2)).min(axis=0)
    assert -1e-14 < room.min() <= room.max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("price", [3.0, 10.0])
def test_an_average_is_bounded_nearly_as_well_as_the_best_risks_by_row(price):
    cost, risks = dynamic_program(price, once=False)
    found = ccgym.cost_bound(scalar([{"type": "box", "x_min": 1, "risk": np.mean(risks), "risk_per": "average"}]))
    assert found.message == ""
    assert 0.99 * per_row(risks) <= found.bound <= min(per_row(risks) * (1 + 1e-5), cost)
