"""Problems whose answers are known, and the edges of what the solver takes."""

from unittest import mock

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import ccgym
from ccgym.solvers.problem import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED
from ccgym.solvers.stagewise import solve as way_in
from ccgym.solvers.stagewise.solve import solve
from ccgym_controllers.allocation import exact_margin
from stage_programs import box_offsets, by_clarabel, problem_of, recomputed, stage_program, stds

ONE = np.eye(1)


def tank(N, noise=0.1, x0=2.0):
    """x' = x + u + noise, with directions u and next x."""
    return stage_program(ONE, ONE, ONE, ONE, noise * ONE, np.array([x0]), N, np.eye(3)[1:])


def bounded(built, upper, lower, factor=2.0, **more):
    return problem_of(built.problem, box_offsets(built, np.array(upper), np.array(lower)), factor, **more)


def total(built, answer):
    assert answer.status[0] == OPTIMAL
    return built.cost + answer.costs[0, :2].sum()


@pytest.mark.parametrize(
    ("name", "N", "risk", "upper", "lower", "cost"),
    [
        ("building", 96, 1e-3, [6] * 4 + [1e12] * 4, [-6] * 4 + [18] * 4, 41966.937),
        ("building", 384, 1e-3, [6] * 4 + [1e12] * 4, [-6] * 4 + [18] * 4, 199828.27),
        ("corner", 1000, 0.1, [5, 5, 3e38, 3e38], [-5, -5, 1, 1], 5089.8265),
        ("spring-mass", 200, 0.1 / 2800, [0.1, 0.3, 0.15] + [10] * 4, [-0.1, -0.3, -0.15] + [-10] * 4, 16.051341),
    ],
)
def test_long_horizons_meet_the_reference_costs(name, N, risk, upper, lower, cost):
    s = ccgym.load_scenario(name)
    (n, m), noise = s.system.B.shape, np.sqrt(s.noise.covariance)  # which is diagonal
    G, more = np.eye(2 * n + m)[n : n + len(upper)], {"terminal": s.cost.terminal, "offset": s.system.offset[0]}
    built = stage_program(s.system.A, s.system.B, s.cost.Q[0], s.cost.R[0], noise, s.x0, N, G, **more)
    answer = solve(**bounded(built, upper, lower, -ndtri(risk)))
    assert total(built, answer) == pytest.approx(cost, rel=1e-7)
    assert answer.iterations[0] <= 15


def test_the_iterations_do_not_grow_with_the_horizon():
    """Steps that stop at the first pair to block take 9 and 12 here."""
    s = ccgym.load_scenario("spring-mass")
    short, long = (ccgym.make_controller("separation", s.replace(horizon=N), solver="stagewise") for N in (48, 480))
    with mock.patch.object(way_in, "solve", side_effect=lambda *given: found.append(solve(*given)) or found[-1]):
        found = []
        short.plan(s.x0), long.plan(s.x0)
    assert found[1].iterations[0] <= found[0].iterations[0] + 1 <= 10


@pytest.mark.parametrize("bias", [0, np.inf])
@pytest.mark.parametrize("is_priced", [False, True])
def test_states_that_no_input_moves_are_still_answered(bias, is_priced):
    """A room and its wall, in kelvin, between the weather and a draught, which no heater changes."""
    A = np.array([[0.9, 0, 0, 0], [0.1, 0.7, 0.3, 0.2], [0, 0, 0.5, 0], [0, 0.1, 0, 0.9]])
    B, noise = np.array([[0], [0.4], [0], [0]]), np.diag([0.8, 0.02, 0.3, 0])
    x0, offset = np.array([278.0, 293.5, 0, 291]), np.array([27.8, 0, 0, 0])
    built = stage_program(A, B, np.zeros((4, 4)), ONE, noise, x0, 10, np.eye(9)[[4, 6]], offset=offset)
    more = {}
    if is_priced:
        more = {"cost_root": 0.5 * built.problem.cost_root, "gradient": np.linspace(0.1, 1, 50).reshape(10, 5)}
    problem = bounded(built, [5.2, 1e12], [0, 293], **more)
    answer, (status, cost) = solve(**problem, bias=bias), by_clarabel(problem)
    excess, own = recomputed(problem, answer)
    assert (answer.status[0], status) == (OPTIMAL, "optimal")
    assert own == pytest.approx(cost, rel=1e-6) and excess.max() <= 1e-9
    assert np.all(np.abs(answer.gains[0, 3, 0, [0, 2]]) > 0.01)
    assert answer.path[0, 1:, 1].all() and not answer.path[0][:, [0, 2]].any()


def test_an_lqr_that_keeps_the_rows_is_the_answer():
    built = tank(6)
    answer = solve(**bounded(built, [9, 9], [-9, -9]))
    assert (answer.status[0], answer.iterations[0], total(built, answer)) == (OPTIMAL, 0, built.cost)
    assert not answer.path.any()
    np.testing.assert_allclose(answer.gains[0], built.gains)
    np.testing.assert_allclose(answer.std[0], stds(built.problem))


@pytest.mark.parametrize("bias", [0, np.inf])
def test_an_input_between_equal_bounds_leaves_a_random_walk(bias):
    N, built = 30, tank(30)
    answer = solve(**bounded(built, [-0.1 + 5e-10, 1e12], [-0.1, -1e12]), bias=bias)
    k = np.arange(N + 1)
    assert total(built, answer) == pytest.approx(np.sum((2 - 0.1 * k) ** 2 + 0.01 * k) + 0.01 * N, rel=1e-7)
    np.testing.assert_allclose(answer.std[0, 1::2], 0.1 * np.sqrt(k[1:]), rtol=1e-6)


@pytest.mark.parametrize(("room", "status"), [(1.0001, OPTIMAL), (0.9999, INFEASIBLE)])
def test_dead_time_sets_the_least_std(room, status):
    """After 20 steps in transit, an input leaves 21 steps of noise unanswered."""
    A, Q, n = np.eye(21, k=1), np.diag(np.eye(21)[0]), 21
    A[0, 0] = 1
    built = stage_program(A, np.eye(n)[:, -1:], Q, ONE, 0.1 * Q[:, :1], np.zeros(n), 35, np.eye(2 * n + 1)[[n + 1]])
    bound = room * 2 * 0.1 * np.sqrt(21)
    assert solve(**bounded(built, [bound], [-bound])).status[0] == status


def test_a_row_out_of_reach_is_infeasible_if_hard_and_stays_broken_if_soft():
    built = stage_program(ONE, ONE, ONE, ONE, 0.1 * ONE, np.array([2.0]), 4, np.eye(3)[:1])
    assert solve(**bounded(built, [1.0], [-1.0])).status[0] == INFEASIBLE
    answer = solve(**bounded(built, [1.0], [-1.0], penalty=1e4))
    assert answer.status[0] == OPTIMAL
    assert answer.excess[0, 0] == pytest.approx(1)
    assert answer.excess[0, 1:].max() < 1e-8


def test_shares_go_to_the_row_that_binds():
    """Of one step's two sides only the lower is near, so it gets the whole risk."""
    built, std = tank(1), np.array([0.0, 0.1])
    more = {"function": exact_margin, "share": 0.0125, "group": 0, "fixed_std": std}
    answer = solve(**bounded(built, [9, 9], [-9, 1.5], 1.0, **more))
    x = 2 + (answer.path[0, 0, 1] + built.mean[0])
    assert ndtr((1.5 - x) / 0.1) == pytest.approx(0.05, rel=1e-6)
    assert answer.gains.shape == (1, 0, 1, 1)


def selling(upper, lower, **more):
    """A linear program that gains 2 for each unit of u, on `tank`."""
    built = tank(5, noise=0.0)
    costs = {"cost_root": np.zeros((5, 1, 2)), "gradient": np.tile([0.0, -1.0], (5, 1)), "scaling": np.ones(2)}
    return built, solve(**bounded(built, [upper, 1e31], [lower, -1e31], **costs, **more))


@pytest.mark.parametrize("upper", [3.0, 4e6])
def test_a_linear_program_ends_on_its_bound(upper):
    built, answer = selling(upper, -3, tolerance=1e-9 * upper)
    assert answer.status[0] == OPTIMAL
    np.testing.assert_allclose(built.mean[::2] + answer.path[0, :-1, 1], upper, rtol=1e-7)


@pytest.mark.parametrize(
    ("upper", "penalty", "status"), [(1e31, np.inf, UNBOUNDED), (3, 1.9, UNBOUNDED), (3, 2.1, OPTIMAL)]
)
def test_a_cost_is_unbounded_where_no_row_or_penalty_stops_it(upper, penalty, status):
    assert selling(upper, -3, penalty=penalty)[1].status[0] == status


def test_a_ray_of_an_infeasible_problem_is_not_called_unbounded():
    built = stage_program(ONE, np.array([[1.0, 0]]), ONE, np.eye(2), 0 * ONE, np.zeros(1), 3, np.eye(4)[1:2])
    costs = {"cost_root": np.zeros((3, 1, 3)), "gradient": np.tile([0.0, 0, -1], (3, 1)), "scaling": np.ones(3)}
    assert [solve(**bounded(built, [upper], [1.0], **costs)).status[0] for upper in (2, 0)] == [UNBOUNDED, INFEASIBLE]


def test_only_the_problems_that_failed_or_have_a_ray_are_solved_again():
    """Of three linear programs, the second has no upper bound and the third a gradient that is no number."""
    gradient = np.tile([0.0, -1.0], (3, 5, 1))
    gradient[2] = np.nan
    costs = {"cost_root": np.zeros((5, 1, 2)), "gradient": gradient, "scaling": np.ones(2)}
    each = [bounded(tank(5, noise=0.0), [upper, 1e31], [-3, -1e31], **costs) for upper in (3, 1e31, 3)]
    margins = each[0]["margins"]._replace(table=np.concatenate([one["margins"].table for one in each]))
    with mock.patch.object(way_in, "solve_batch", wraps=way_in.solve_batch) as compiled:
        assert solve(each[0]["problem"], margins).status.tolist() == [OPTIMAL, UNBOUNDED, FAILED]
    assert [len(call.args[6]) for call in compiled.call_args_list] == [3, 1, 1]


def test_a_cost_without_rows_is_minimised_whatever_the_scaling():
    """Each stage costs u^2 / 4 + 2 u."""
    built = stage_program(ONE, ONE, ONE, ONE, 0.1 * ONE, np.ones(1), 3, np.zeros((0, 3)))
    costs = {"cost_root": np.tile([0, 0.5], (3, 1, 1)), "gradient": np.tile([0.0, 1.0], (3, 1))}
    for scaling in (None, np.array([3.0, 30.0])):
        answer = solve(**problem_of(built.problem, np.zeros(0), 2.0, **costs, scaling=scaling))
        assert answer.status[0] == OPTIMAL
        np.testing.assert_allclose(answer.path[0, :-1, 1], -4, rtol=1e-6)
        assert answer.costs[0, 0] == pytest.approx(-12)


def test_a_singular_cost_that_is_said_to_be_definite_fails():
    assert solve(**bounded(tank(3), [1, 9], [-1, -9], cost_root=np.zeros((3, 1, 2)))).status[0] == FAILED


def test_a_margin_that_raises_fails_and_one_that_does_not_compile_is_declined():
    def raising(std, share, parameter):
        if share == 0:
            raise ValueError("no share")
        return std / share, 1 / share, 0.0, 0.0, 0.0

    built = tank(3)
    assert solve(**bounded(built, [1, 9], [-1, -9], function=raising)).status[0] == FAILED
    assert solve(**bounded(built, [1, 9], [-1, -9], function=lambda *point: ndtri(point))) is None


def test_arrays_of_the_wrong_shape_are_refused():
    problem = bounded(tank(3), [1, 9], [-1, -9])
    for name in ("hidden_std", "sign", "noise"):
        with pytest.raises(ValueError, match=f"{name}: expected the shape"):
            solve(**problem | {"problem": problem["problem"]._replace(**{name: getattr(problem["problem"], name)[1:]})})
