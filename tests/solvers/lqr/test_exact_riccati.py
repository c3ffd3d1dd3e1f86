"""No term that a solver adds may change an answer: plans against the Riccati recursion in exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import block_diag

import ccgym

exact = np.vectorize(Fraction, otypes=[object])


def solved(matrix, right):
    """Gauss-Jordan on a semidefinite system. An unknown that it does not determine is zero."""
    table = np.hstack([matrix, right])
    for k in range(len(table)):
        if table[k, k] != 0:
            table[k] /= table[k, k]
            for other in set(range(len(table))) - {k}:
                table[other] -= table[other, k] * table[k]
    return table[:, len(matrix) :]


def riccati(scenario):
    """The first input and the cost, without noise."""
    A, B, x0 = exact(scenario.system.A), exact(scenario.system.B), exact(scenario.x0)
    Q, R, P = exact(scenario.cost.Q[0]), exact(scenario.cost.R[0]), exact(scenario.cost.terminal)
    for _ in range(scenario.horizon):
        gain = -solved(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A + B @ gain)
    return (gain @ x0).astype(float), float(x0 @ P @ x0)


def weighted(seed, zeros):
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(2, 5)), int(rng.integers(1, 3))
    A = np.eye(n) + np.round(0.4 * rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.7), 2)
    Q, R, terminal = (10.0 ** rng.integers(-12, 15, size) * (rng.random(size) >= zeros) for size in (n, m, n))
    system = {"A": A, "B": np.round(rng.normal(size=(n, m)), 2)}
    cost = {"Q": Q, "R": R, "terminal": terminal}
    return ccgym.Scenario(horizon=6, x0=np.round(rng.normal(size=n), 2), system=system, noise={"std": 0}, cost=cost)


def floor(scenario):
    """The cost of the round-off in a path itself."""
    weights = [scenario.cost.Q[0], scenario.cost.R[0], scenario.cost.terminal]
    return 1e-24 * max(weight.max() for weight in weights)


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["lqg", "separation"])
@pytest.mark.parametrize("zeros", [0.0, 0.4])
def test_weights_over_26_decades(spec, zeros):
    doubted = 0
    for seed in range(40):
        scenario = weighted(seed, zeros).replace(risk=0.1, constraints=[{"type": "box", "x_max": 1e11}])
        controller, (u0, cost) = ccgym.make_controller(spec, scenario), riccati(scenario)
        plan = controller.plan(scenario.x0)
        if controller.notes:
            doubted += 1
            continue
        assert plan.cost == pytest.approx(cost, rel=1e-6, abs=floor(scenario)), seed
        if not zeros:
            assert plan.u0 == pytest.approx(u0, rel=1e-5, abs=1e-5 * np.abs(u0).max()), seed
    assert doubted <= 4


@pytest.mark.parametrize("terminal", [1e6, 1e11, 1e14])
def test_a_heavy_weight_given_across_stages(terminal):
    keys = {"horizon": 10, "x0": [-3, 0], "system": {"A": [[1, 1], [0, 1]], "B": [0.5, 1]}, "noise": {"std": 0}}
    staged = ccgym.Scenario(**keys, cost={"Q": 1, "R": 1, "terminal": terminal})
    across = ccgym.Scenario(**keys, cost={"M": block_diag(np.eye(20), terminal * np.eye(2), np.eye(10))})
    plan, (u0, cost) = ccgym.make_controller("lqg", across).plan([-3, 0]), riccati(staged)
    assert plan.u0 == pytest.approx(u0, rel=1e-8)
    assert plan.cost == pytest.approx(cost, rel=1e-8)


@pytest.mark.parametrize("R", [1e-12, 1, 1e14])
@pytest.mark.parametrize("solver", ["stagewise", "conic"])
def test_a_growing_state_is_held_back_no_more_than_its_bound_asks(R, solver):
    """Without noise and Q, the least effort that brings x(N) down to its bound is a closed form."""
    a, N, x0, origin = 1.5, 30, 0.5, 300.0
    system = {"A": a, "B": 1, "offset": (1 - a) * origin}
    limits = [{"type": "box", "x_max": origin + 1000}]
    keys = {"system": system, "noise": {"std": 0}, "cost": {"Q": 0, "R": R}, "constraints": limits}
    scenario = ccgym.Scenario(horizon=N, x0=origin + x0, risk=0.1, **keys)
    least = R * (x0 * a**N - 1000) ** 2 / sum(a ** (2 * k) for k in range(N))
    controller = ccgym.make_controller("separation", scenario, solver=solver)
    assert controller.plan(origin + x0).cost == pytest.approx(least, rel=1e-6)
    assert controller.plan(origin - x0).cost == 0  # it may run away downwards for nothing
    assert not controller.notes


def test_weights_that_doubles_cannot_resolve_are_said_to_be():
    """Two inputs differ in their effect by round-off, and a huge weight makes that difference matter."""
    system = {"A": np.eye(2), "B": [[1, 1], [1, 1 + 1e-13]]}
    cost = {"Q": [1e14, 1e14], "R": 1e-12}
    scenario = ccgym.Scenario(horizon=3, x0=[1, 2], system=system, noise={"std": 0}, cost=cost)
    (note,) = ccgym.evaluate(scenario, ["lqg"], 1).summary()["controllers"][0]["notes"]
    assert "too far apart for double precision" in note


@pytest.mark.parametrize("Q", [1e-12, 1, 1e14])
def test_a_free_input_does_all_the_work(Q):
    """The second state has no weight and an input of its own, which alone should keep the sum's bound."""
    system = {"A": np.eye(2), "B": np.eye(2)}
    limits = [{"type": "polytope", "Hx": [1, 1], "b": -5}]
    keys = {"system": system, "noise": {"std": 0}, "cost": {"Q": [Q, 0], "R": [Q, 0]}, "constraints": limits}
    scenario = ccgym.Scenario(horizon=4, x0=[1, 0], risk=0.1, **keys)
    plan, (u0, cost) = ccgym.make_controller("separation", scenario).plan([1, 0]), riccati(scenario)
    assert plan.cost == pytest.approx(cost, rel=1e-9)
    assert plan.u0[0] == pytest.approx(u0[0], abs=1e-6)
