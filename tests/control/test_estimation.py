"""Conditioning on the past, against plain Gaussian algebra."""

import numpy as np
import pytest

import ccgym
from cart import A, B, cart
from simulation import simulate, to_its_end

BOX = [{"type": "box", "x_max": 3, "u_min": -0.4}]
ROOT = 0.05 * np.random.default_rng(0).normal(size=(12, 12))
NOISES = {
    "ar1": ({"correlation": 0.8}, np.kron(0.8 ** np.abs(np.subtract.outer(*2 * [np.arange(6)])), 0.01 * np.eye(2))),
    "stacked": ({"stacked_covariance": ROOT @ ROOT.T}, ROOT @ ROOT.T),
}


def disturbances(run):
    x = run.observations
    return x[:, 1:] - x[:, :-1] @ A.T - run.inputs @ B.T


@pytest.mark.parametrize("seen", [0, 1, 3])
@pytest.mark.parametrize("kind", NOISES)
def test_a_later_plan_is_conditioned_on_the_noise_seen(kind, seen):
    noise, covariance = NOISES[kind]
    past, known = np.random.default_rng(1).normal(0, 0.1, (seen, 2)), slice(6 - 2 * seen, 6)
    gain = covariance[6:, known] @ np.linalg.inv(covariance[known, known])
    conditioned = cart(
        constraints=BOX,
        system={"offset": (gain @ past.ravel()).reshape(3, 2)},
        noise={"stacked_covariance": covariance[6:, 6:] - gain @ covariance[known, 6:]},
    )
    expected = ccgym.make_controller("separation", conditioned).plan([1, 0])
    found = ccgym.make_controller("separation", cart(constraints=BOX, noise=noise)).plan([1, 0], 3, past_noise=past)
    assert found.cost == pytest.approx(expected.cost, rel=1e-7)
    assert np.allclose(found.G, expected.G, atol=1e-3)


@pytest.mark.parametrize("kind", NOISES)
def test_act_passes_on_the_past(kind):
    limits = [*BOX, {"type": "rate", "du_max": 0.1}]
    scenario = cart(
        constraints=limits, noise=NOISES[kind][0], steps=8, cost={"x_ref": np.arange(16).reshape(8, 2) / 20}
    )
    controller = ccgym.make_controller("separation", scenario)
    run = simulate(scenario, controller, 1)
    for t in (1, 4, 7):
        past = {"past_noise": disturbances(run)[0, :t], "previous_input": run.inputs[0, t - 1]}
        assert controller.plan(run.observations[0, t], t, **past).u0 == pytest.approx(run.inputs[0, t], abs=1e-7)


@pytest.mark.parametrize("noise", [{}, NOISES["ar1"][0], NOISES["stacked"][0], {"std": [0.1, 0], "mean": 0.05}])
@pytest.mark.parametrize("limit", [None, 0.2])
def test_inputs_are_g_w_plus_d(noise, limit):
    scenario = to_its_end(cart(constraints=BOX, noise=noise, system={"u_limit": limit}))
    controller = ccgym.make_controller("separation", scenario)
    plan, run = controller.plan(scenario.x0), simulate(scenario, controller, 4)
    commanded, run.inputs = run.inputs[..., 0], np.clip(run.inputs, -(limit or 9), limit or 9)
    w = (disturbances(run) - scenario.noise.mean).reshape(4, -1)
    assert np.allclose(commanded, w @ plan.G.T + plan.d)


@pytest.mark.parametrize("replan_every", [1, 3])
def test_lqg_is_the_riccati_law_on_the_kalman_estimate(replan_every):
    C, P, gains = np.array([[1.0, 0.0]]), np.eye(2), []
    for _ in range(3):
        gains.insert(0, -np.linalg.solve(B.T @ P @ B + 1, B.T @ P @ A))
        P = np.eye(2) + A.T @ P @ (A + B @ gains[0])
    scenario = cart(measurement={"C": C, "std": 0.2}, x0_covariance=0.3, steps=90, replan_every=replan_every)
    controller = ccgym.make_controller("lqg", scenario)
    run, x, error, innovations = simulate(scenario, controller, 1), scenario.x0, 0.3 * np.eye(2), []
    for t, (y, u) in enumerate(zip(run.observations[0], run.inputs[0])):
        gain = error @ C.T / (C @ error @ C.T + 0.04)
        innovations.append(y - C @ x)
        x, error = x + gain @ innovations[-1], error - gain @ C @ error
        assert u == pytest.approx(gains[t % replan_every] @ x)
        if t == 3:
            plan = controller.plan(x, t=3, covariance=error)
            assert plan.cost == pytest.approx(controller.plan(x, t=3).cost)
        x, error = A @ x + B @ u, A @ error @ A.T + 0.01 * np.eye(2)
    if replan_every == 3:
        assert run.inputs[0, 3:6, 0] == pytest.approx(plan.G @ np.ravel(innovations[4:7]) + plan.d)


def test_an_uncertain_state_widens_the_first_rows():
    P = np.array([[0.04, 0.01], [0.01, 0.02]])
    plan = ccgym.make_controller("separation", cart(constraints=BOX)).plan([1, 0], t=3, covariance=P)
    assert plan.std[:2] == pytest.approx(np.sqrt(np.diag(A @ P @ A.T) + 0.01))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [1, 2, 3]}, r"x: expected the shape \(2,\)"),
        ({"x": [1, np.nan]}, "finite"),
        ({"x": "far"}, "numbers"),
        ({"x": [0, 0], "t": -1}, "t: expected"),
        ({"x": [0, 0], "covariance": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"x": [0, 0], "t": 1, "past_noise": np.zeros((2, 2))}, "at most"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ccgym.InputError, match=message):
        ccgym.make_controller("lqg", cart()).plan(**arguments)
