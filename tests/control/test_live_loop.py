"""Missing readings, reported inputs, late starts and updates of the model, against a textbook Kalman filter."""

import numpy as np
import pytest

import ccgym
from cart import cart
from kiln import NOISE, OFFSET, A, B, kiln, readings, run
from simulation import simulate, to_its_end

SENSORS = {"C": np.eye(2), "std": [0.5, 2.0]}


def controller_for(spec="separation", **changes):
    return ccgym.make_controller(spec, kiln(**changes))


@pytest.mark.parametrize("measurement", [None, SENSORS])
def test_missing_readings_and_reported_inputs_give_the_textbook_filter(measurement):
    controller = controller_for(measurement=measurement, x0_covariance=4)
    R = np.diag(SENSORS["std"]) ** 2 if measurement else np.zeros((2, 2))
    seen = readings(9)
    seen[[0, 2, 3, 4, 4, 5, 5], [1, 0, 0, 0, 1, 0, 1]] = np.nan
    x, P, applied = np.array([905.0, 703.0]), 4 * np.eye(2), None
    for t, y in enumerate(seen):
        u = controller.act(y, applied=applied)
        came = ~np.isnan(y)
        gain = P[:, came] @ np.linalg.inv((P + R)[np.ix_(came, came)])
        x, P = x + gain @ (y - x)[came], P - gain @ P[came]
        plan = controller.last_plan
        assert plan.t == t and plan.states[0] == pytest.approx(x, abs=1e-9)
        assert plan.covariances[0] == pytest.approx(P, abs=1e-9)
        if not controller.fell_back:  # the wider covariance is kept inside the bound
            assert plan.states[1, 0] - 1.28155 * np.sqrt((A @ P @ A.T + NOISE)[0, 0]) >= 900 - 1e-4
        applied = 0.9 * u if t % 2 else None
        x, P = A @ x + B @ (u if applied is None else applied) + OFFSET, A @ P @ A.T + NOISE


def test_an_episode_with_missing_readings_is_the_same_in_any_batch():
    seen = np.stack([readings(6, seed=seed) for seed in range(4)], axis=1)
    seen[[1, 1, 2, 4], [0, 2, 2, 3], [0, 0, 1, 1]] = np.nan
    controller = controller_for("adaptive", measurement=SENSORS, replan_every=2)
    controller.reset_batch(range(4))
    together = np.array([controller.act_batch(y) for y in seen])
    for episode in range(4):
        controller.reset()
        np.testing.assert_array_equal(run(controller, seen[:, episode]), together[:, episode])


def test_a_missing_reading_ends_a_plan_that_counted_on_it():
    for spec, changes, falls_back in (
        ("separation", {"replan_every": 6}, False),
        ("separation:span=episode", {}, True),
    ):
        controller = controller_for(spec, **changes)
        run(controller, [[902, 703], [902, 703], [np.nan, 703]])
        assert (controller.last_plan.t, controller.fell_back) == (2, falls_back)


def test_a_reported_input_takes_the_place_of_the_one_in_transit():
    controller = controller_for(system={"delay": 2})
    first = controller.act([915, 703], applied=12_000)
    controller.act([915, 703], applied=first / 2)
    expected = controller.plan([915, 703], 1, previous_input=[[12_000], first / 2])
    assert controller.last_plan.states == pytest.approx(expected.states)
    assert controller.last_plan.states[1, 0] == pytest.approx(A[0] @ [915, 703] + 0.004 * 12_000 + 15)


@pytest.mark.parametrize("applied", [[1, 2], np.inf])
def test_a_refused_call_loses_nothing(applied):
    controller, twin = controller_for(), controller_for()
    run(controller, readings(2))
    with pytest.raises(ccgym.InputError, match="applied"):
        controller.act([902, 703], applied=applied)
    with pytest.raises(ccgym.InputError, match="observation"):
        controller.act([np.inf, 703], applied=0)
    with pytest.raises(ccgym.InputError, match="t: "):
        controller.reset(t=-1)
    assert controller.act([902, 703]) == run(twin, [*readings(2), [902, 703]])[-1]


def test_a_late_start_from_a_known_state_is_a_scenario_that_starts_there():
    keys = {"measurement": {"C": [1, 0], "std": 0.5}, "x0_covariance": 1}
    late = controller_for(**keys)
    late.reset(t=4 * 365 + 1, estimate=[903, 710], covariance=np.diag([2, 3]))
    keys |= {"x0": [903, 710], "x0_covariance": [2, 3], "cost": {"u_price": [[3e-4], [2e-4], [1e-4], [1e-4]]}}
    assert run(late, readings(5, 1)) == pytest.approx(run(controller_for(**keys), readings(5, 1)), rel=1e-5)


def test_a_late_start_meets_correlated_noise_at_its_full_size():
    controller = controller_for(noise={"correlation": 0.8})
    controller.reset(t=7)
    controller.act([902, 703])
    assert controller.last_plan.covariances[1] == pytest.approx(NOISE)


HEATER = {
    "horizon": 4,
    "x0": 290,
    "risk": 0.05,
    "parameters": {"loss": 0.1},
    "system": {"inputs": ["power"], "equations": {"room": "room - loss * (room - 270) + 0.001 * power"}},
    "noise": {"std": 0.1},
    "cost": {"u_price": 1},
    "constraints": [{"type": "box", "x_min": 290, "u_min": 0}],
}


@pytest.mark.parametrize("change", [{"noise.std": 0.3}, {"parameters.loss": 0.2}, {"parameters": {"loss": 0.05}}])
def test_an_update_of_the_model_plans_as_that_scenario_does_and_ends_with_the_episode(change):
    scenario, bound = ccgym.Scenario(**HEATER), {"constraints.0.x_min": 291}
    controller = ccgym.make_controller("separation", scenario)
    before = controller.act(291)
    controller.update(**bound)
    controller.update(**change)
    assert controller.last_plan is None
    expected = ccgym.make_controller("separation", scenario.replace(**change, **bound)).act(291)
    assert controller.act(291) == pytest.approx(expected, rel=1e-6) and abs(expected - before) > 10
    controller.reset()
    assert controller.act(291) == before
    controller.update(**change)
    controller.reset()
    assert controller.act(291) == ccgym.make_controller("separation", scenario.replace(**change)).act(291)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"noise.correlation": 0.5}, "noise.correlation: cannot be updated"),
        ({"measurement.std": 1}, "no .measurement."),
        ({"parameters.los": 1}, "los"),
        ({"noise.std": 1, "then": "pattern"}, "no schedule to resume"),
        ({"cost.u_price": 1, "then": "resume"}, "then: expected hold or pattern"),
    ],
)
def test_a_bad_update_is_named_and_changes_nothing(change, said):
    controller = ccgym.make_controller("separation", ccgym.Scenario(**HEATER))
    before = controller.act(291)
    with pytest.raises(ccgym.InputError, match=said):
        controller.update(**change)
    assert controller.act(291) == before


@pytest.mark.parametrize(("period", "old"), [(3, [1, 2, 3]), (None, [1, 2, 3, 4, 5, 6, 7, 8]), (3, [1])])
def test_the_old_schedule_resumes_after_an_update(period, old):
    keys = {"horizon": 1, "steps": 14, "x0": 0, "system": {"A": 0, "B": 1}, "noise": {"std": 0}}
    scenario = ccgym.Scenario(**keys, period=period, cost={"Q": 0, "R": 1, "u_ref": np.reshape(old, (-1, 1))})
    expected = [old[t % len(old) if period else min(t, len(old) - 1)] for t in range(14)]
    expected[1:5] = 10, 21, 12, 13
    controller, inputs = ccgym.make_controller("lqg", scenario), []
    for t in range(14):
        if rows := {1: [[10], [11], [12], [13]], 2: [[21]]}.get(t):
            controller.update(**{"cost.u_ref": rows}, then="pattern")
        inputs.append(controller.act(0)[0])
    assert inputs == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "changes"),
    [
        ("separation", {"system": {"delay": 1}}),
        ("separation:solver=conic", {"noise": {"correlation": 0.6}}),
        ("saturated", {}),
    ],
)
def test_a_plan_gives_the_moments_that_following_it_has(spec, changes):
    limits = [{"type": "box", "x_max": [2, 0.7], "u_min": -0.6, "u_max": 0.6}]
    scenario = to_its_end(cart(horizon=4, noise={"std": 0.05}, constraints=limits).replace(**changes))
    controller = ccgym.make_controller(spec, scenario)
    plan, paths = controller.plan(scenario.x0), simulate(scenario, controller, 4000)
    assert paths.observations.mean(axis=0) == pytest.approx(plan.states, abs=0.01)
    assert paths.inputs.mean(axis=0) == pytest.approx(plan.inputs, abs=0.01)
    for k in range(1, 5):
        assert np.cov(paths.observations[:, k].T) == pytest.approx(
            plan.covariances[k], abs=0.08 * plan.covariances[k].max()
        )


def test_a_plugin_may_keep_a_last_plan_of_its_own():
    class Own(ccgym.TighteningController):
        def __init__(self, scenario):
            super().__init__(scenario)
            self.last_plan = "mine"

    assert Own(kiln()).last_plan == "mine"


def test_a_plugin_that_updates_itself_claims_no_promise_for_the_closed_loop():
    class Updating(ccgym.TighteningController):
        def factor(self, risk, count):
            return 3.0

        def act(self, observation):
            self.update(**{"constraints.0.x_min": {"gas": 890}})
            return super().act(observation)

    (entry,) = ccgym.evaluate(kiln(replan_every=6, steps=6), [Updating], 2, jobs=1).summary()["controllers"]
    assert not entry["closed_loop"] and any("updated" in note for note in entry["notes"])
