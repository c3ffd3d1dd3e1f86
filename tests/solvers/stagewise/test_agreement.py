"""Random problems of every kind and method, against plain cvxpy and against their own rows."""

import numpy as np
import pytest

from ccgym.solvers.problem import INFEASIBLE, OPTIMAL, SPARE_SHARE
from ccgym.solvers.stagewise.solve import solve
from stage_programs import KINDS, METHODS, by_clarabel, in_other_units, random_problem, recomputed

ALONG_TIME, ACROSS_ROWS = 0.0, np.inf


def problems(method, rounds):
    first = len(KINDS) * METHODS.index(method)
    for seed in (first + turn * len(KINDS) * len(METHODS) + kind for turn in range(rounds) for kind in range(6)):
        yield seed, random_problem(seed, solve)[2]


def objective(problem, answer):
    price = problem["margins"].table[0, 3]
    soft = np.isfinite(price)
    return answer.costs[0, :2].sum() + price[soft] @ answer.excess[0, soft].clip(0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("method", ["factor", "relaxed", "soft", "fixed", "exponential", "priced", "held"])
def test_status_and_cost_are_clarabels(method):
    compared = 0
    for seed, problem in problems(method, 3):
        answer, (status, cost) = solve(**problem), by_clarabel(problem)
        if status != "failed":  # as Clarabel does on some exponential cones
            assert answer.status[0] == (OPTIMAL if status.startswith("optimal") else INFEASIBLE), seed
        if status == "optimal":
            excess, own = recomputed(problem, answer)
            assert np.all(excess[np.isinf(problem["margins"].table[0, 3])] <= 1e-9), seed
            # A plan that holds and is cheaper shows that Clarabel stopped short, as it does on exponential cones.
            shortfall = 1e-4 * abs(cost) if method == "exponential" else 0
            assert -shortfall - 1e-6 * abs(cost) - 1e-7 <= own - cost <= 1e-6 * abs(cost) + 1e-7, seed
            compared += cost != pytest.approx(0, abs=1e-4)
    assert compared >= 4


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_both_newton_methods_give_plans_that_hold_in_any_units(method):
    solved = 0
    for seed, problem in problems(method, 5):
        rescaled, unit = in_other_units(problem, np.random.default_rng(seed))
        answer, other = solve(**problem, bias=ALONG_TIME), solve(**rescaled, bias=ACROSS_ROWS)
        assert answer.status[0] == other.status[0], seed
        if answer.status[0] == INFEASIBLE:
            continue
        assert answer.status[0] == OPTIMAL, seed
        (excess, cost), margins = recomputed(problem, answer), problem["margins"]
        assert np.all(excess[np.isinf(margins.table[0, 3])] <= 1e-9), seed
        np.testing.assert_allclose(answer.excess[0], excess, rtol=1e-9, atol=1e-10)
        assert objective(problem, answer) == pytest.approx(cost, rel=1e-8, abs=1e-10), seed
        assert objective(rescaled, other) / unit == pytest.approx(cost, rel=1e-6, abs=1e-9), seed
        spent = np.bincount(margins.group + 1, answer.shares[0])[margins.group + 1]
        assert np.all(spent <= margins.budget(0) * (1 + SPARE_SHARE / 100)), seed
        solved += answer.iterations[0] > 0
    assert solved >= 8


@pytest.mark.parametrize("seed", [1, 7, 25, 37, 48])
def test_an_answer_does_not_depend_on_its_batch(seed):
    problem = random_problem(seed, solve)[2]
    margins = problem["margins"]
    tables = np.repeat(margins.table, 3, axis=0)
    tables[:, 0] += np.array([[0.3], [-50], [0]])
    batch = solve(**problem | {"margins": margins._replace(table=tables)})
    assert batch.iterations[0] > 0
    for together, alone in zip(batch, solve(**problem)):
        np.testing.assert_array_equal(together[2], alone[0])


@pytest.mark.parametrize("method", ["factor", "exponential", "priced", "held"])
def test_each_problem_of_a_batch_may_have_matrices_of_its_own(method):
    rng, solved = np.random.default_rng(0), 0
    for _, arguments in problems(method, 1):
        problem, margins = arguments["problem"], arguments["margins"]
        names = ["dynamics", "noise", "cost_root", "rows", "hidden_std", "gradient", "scaling"]
        shared = {name: getattr(problem, name) for name in names if getattr(problem, name) is not None}
        own = {name: array * rng.uniform(0.9, 1.1, (3, *array.shape)) for name, array in shared.items()}
        batch = solve(problem._replace(**own), margins._replace(table=np.repeat(margins.table, 3, axis=0)))
        for b in range(3):
            alone = solve(problem._replace(**{name: array[b] for name, array in own.items()}), margins)
            for together, expected in zip(batch, alone):
                np.testing.assert_array_equal(together[b], expected[0])
        solved += len(set(batch.costs[batch.status == OPTIMAL, 0])) == 3
    assert solved >= 2
