"""The floor against plans, closed loops and the harness's own charges."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import ccgym
from ccgym.envs.judge.judge import judge_episodes
from ccgym.envs.plant import Plant
from random_mixes import random_mix
from random_problems import in_other_units, random_keys


def floor(scenario):
    found = ccgym.cost_bound(scenario)
    assert found.status == "ok", found.message
    assert "stopped early" not in found.message
    return found.bound


def plan_cost(spec, scenario):
    return ccgym.make_controller(spec, scenario).plan(scenario.x0).cost


def heater(origin=0.0, **changes):
    """A room in degrees above `origin`, whose set-point is beyond its cap."""
    keys = {
        "horizon": 4,
        "steps": 8,
        "x0": [origin + 19],
        "risk": 0.05,
        "risk_per": "row",
        "system": {"A": [[0.875]], "B": [[5e-4]], "offset": [0.125 * (origin + 5)]},
        "noise": {"std": 0.2},
        "cost": {"Q": 1, "R": 1e-8, "x_ref": [origin + 23]},
        "constraints": [{"type": "box", "x_max": origin + 21}],
    }
    return ccgym.Scenario(**keys).replace(**changes)


@pytest.mark.parametrize(
    ("name", "per", "least", "whole_plan"),
    [
        ("corner", "row", 254.00, 256.896),
        ("dc-dc-converter", "row", 1044, 1141.115),
        ("building", "row", 15435.9, 15676.96),
        ("corner", "episode", 450, 492.19),
        ("dc-dc-converter", "episode", 1049, 1157.68),
    ],
)
@pytest.mark.slow
def test_built_in_floors(name, per, least, whole_plan):
    assert least <= floor(ccgym.load_scenario(name).replace(risk_per=per)) <= whole_plan


def random_episode(seed):
    """Keys whose first plan covers the episode, and keeps the risks if it exists."""
    rng, kind = np.random.default_rng(seed), ("plain", "unstable", "singular", "mix", "mix")[seed % 5]
    keys = random_mix(rng) if kind == "mix" else random_keys(rng, kind)
    for table in keys["constraints"]:
        table.pop("soft", None)
    keys["cost"].pop("preview", None)
    keys.pop("control_horizon", None)
    if seed % 10 == 0:
        keys["load"] = {"through": rng.normal(size=(len(keys["x0"]), 1)), "std": 0.05, "drift": 0.01}
    return keys | {"steps": keys["horizon"]}


@pytest.mark.slow
def test_between_lqg_and_a_feasible_plan():
    raised = unconstrained = 0
    for seed in range(40):
        scenario = ccgym.Scenario(**random_episode(seed))
        lqg, planned = plan_cost("lqg", scenario), plan_cost("separation", scenario)
        if planned is None:
            continue
        found, slack = floor(scenario), 1e-8 * abs(lqg) + 1e-12
        assert lqg - slack <= found <= planned + slack, seed
        assert floor(scenario.replace(constraints=[])) == pytest.approx(lqg, abs=slack), seed
        raised += found > lqg + 1e-3 * abs(lqg)
        unconstrained += planned <= lqg + slack
    assert raised >= 8
    assert unconstrained >= 3


@pytest.mark.parametrize("seed", range(12))
def test_without_noise_or_limits_it_is_the_least_that_the_harness_charges(seed):
    """Over two windows and a part of a third, with stage weights and M. The charge is a quadratic in the inputs."""
    rng = np.random.default_rng(seed)
    keys = random_mix(rng) | {"noise": {"std": 0}, "constraints": []}
    N, (n, m) = keys["horizon"], np.shape(keys["system"]["B"])[-2:]
    if keys["cost"].get("terminal") is None:
        root = rng.normal(size=(3, (N + 1) * n + N * m))
        keys["cost"] |= {"M": root.T @ root, "Q": rng.uniform(1, 3, (N, 1, 1)) * keys["cost"]["Q"]}
    scenario = ccgym.Scenario(**keys, steps=2 * N + 1)
    plant, size = Plant(scenario), scenario.steps * m

    def charged(flat):
        inputs = flat.reshape(-1, scenario.steps, m)
        states = [plant.start(np.zeros((len(inputs), plant.initial_width)))]
        for t in range(scenario.steps):
            states.append(plant.step(states[-1], inputs[:, t], np.zeros((len(inputs), scenario.noise.width))))
        return judge_episodes(scenario, np.stack([state.x for state in states], axis=1), inputs).cost

    each = np.eye(size)
    at_rest, up, down = charged(np.zeros(size)), charged(each), charged(-each)
    hessian = charged(each[:, None] + each).reshape(size, size) - up - up[:, None] + at_rest
    assert floor(scenario) == pytest.approx(charged(np.linalg.solve(hessian, (down - up) / 2))[0], rel=1e-8)


CLOSED_LOOPS = {
    "windows": {"risk_per": "horizon", "steps": 10},
    "sensor": {"risk_per": "horizon", "measurement": {"C": [[1]], "std": 0.2}, "x0_covariance": 0.1},
    "dead time": {"system.delay": 2, "u_before": 3500},
    "correlation": {"noise.correlation": 0.8, "risk_per": "horizon"},
    "load": {"load": {"through": [[1]], "std": 0.2, "drift": 0.05}},
    "laplace": {"noise.distribution": "laplace", "measurement": {"C": [[1]], "std": 0.1}},
    "ellipsoid": {"constraints": [{"type": "ellipsoid", "Wx": 1, "x_center": [19], "bound": 4}]},
    "sum": {"constraints": [{"type": "stacked", "Tx": [[1, 1, 1, 1]], "y": [84]}]},
}


@pytest.mark.parametrize("case", CLOSED_LOOPS)
@pytest.mark.slow
def test_under_a_closed_loop_at_the_risk_that_it_measures(case):
    scenario = heater(**CLOSED_LOOPS[case])
    spec = "lmi" if case == "ellipsoid" else "separation"
    (run,) = ccgym.evaluate(scenario, [spec], episodes=40 if spec == "lmi" else 2000, jobs=1).summary()["controllers"]
    found = floor(scenario.replace(risk=run["constraints"][0]["high"]))
    assert 1.5 * floor(scenario.replace(constraints=[])) < found < run["cost"]["high"]


@pytest.mark.slow
def test_a_wider_scope_raises_the_floor():
    corner = ccgym.load_scenario("corner").replace(steps=12)
    floors = [floor(corner.replace(risk_per=per)) for per in ("row", "step", "horizon", "episode")]
    assert all(1.03 * lower < higher for lower, higher in itertools.pairwise(floors))


@pytest.mark.slow
def test_only_what_gets_a_verdict_counts():
    free = floor(heater(constraints=[]))
    unjudged = heater(**{"constraints.0.judged": False})
    assert floor(unjudged) == free
    assert "not judged" in ccgym.cost_bound(unjudged).message
    assert floor(heater(**{"constraints.0.soft": 1e-3}, control_horizon=1)) == pytest.approx(floor(heater()))
    assert floor(heater(horizon=9, risk_per="horizon")) == free
    assert floor(heater(horizon=9, **{"constraints.0.stages": [1, 2]})) == free
    first_five = heater(**{"constraints.0.x_max": [[21]] * 6 + [[np.inf]]}, risk_per="episode")
    assert floor(heater(horizon=5, risk_per="horizon")) == pytest.approx(floor(first_five), rel=1e-5)


@pytest.mark.parametrize("origin", [273.15, 1e7])
@pytest.mark.slow
def test_origin_does_not_matter(origin):
    assert floor(heater(origin, risk_per="episode")) == pytest.approx(floor(heater(risk_per="episode")), rel=1e-5)


@pytest.mark.parametrize("seed", [41, 42, 46, 47, 151])
@pytest.mark.slow
def test_units_do_not_matter(seed):
    keys, rng = random_episode(seed), np.random.default_rng(0)
    other = in_other_units(keys, *(10.0 ** rng.integers(-6, 7, size) for size in keys["system"]["B"].shape))
    assert floor(ccgym.Scenario(**other)) == pytest.approx(floor(ccgym.Scenario(**keys)), rel=1e-5)


def test_a_limit_that_a_command_beyond_the_clip_keeps_is_left_out():
    """Commanding -100 keeps x + u <= -4 at the price of an input of -1, which clips."""
    keys = {"horizon": 1, "steps": 1, "x0": [0], "risk": 0.01, "noise": {"std": 0}, "cost": {"Q": 0, "R": 1}}
    rows = [{"type": "polytope", "Hx": [[1]], "Hu": [[1]], "b": [-4]}]
    unclipped = ccgym.Scenario(**keys, system={"A": [[1]], "B": [[1]]}, constraints=rows)
    clipped = unclipped.replace(**{"system.u_limit": 1})
    run = judge_episodes(clipped, np.array([[[0.0], [-1.0]]]), np.array([[[-100.0]]]))
    assert not run.broken.any()
    assert floor(clipped) <= run.cost[0] < floor(unclipped)
    assert "that the actuator cannot deliver" in ccgym.cost_bound(clipped).message
    # With one input alone, the best controller keeps the limit in 99 episodes of 100 and else does nothing.
    alone = clipped.replace(constraints=[{"type": "box", "u_max": -0.5}])
    assert floor(alone) == pytest.approx(0.99 * 0.5**2, rel=1e-5)
    assert floor(alone.replace(**{"constraints.0.u_max": -4})) <= run.cost[0]


def test_prices_alone_have_a_floor_only_if_the_actuator_clips():
    priced = heater(cost={"Q": 0, "R": 0, "u_price": [[2e-4], [-1e-4]]}, period=2, constraints=[])
    found = ccgym.cost_bound(priced)
    assert (found.status, found.bound) == ("unsupported", None)
    assert "no finite lower bound" in found.message
    assert floor(priced.replace(**{"system.u_limit": 5000})) == pytest.approx(-4 * 5000 * 3e-4, rel=1e-5)


def test_a_limit_that_a_free_input_moves_is_left_out():
    found = ccgym.cost_bound(heater(cost={"Q": 1, "R": 0, "terminal": 0, "x_ref": [23]}))
    assert "costs nothing" in found.message
    without_last = heater(cost={"Q": 1, "R": 0, "x_ref": [23], "terminal": 1}, steps=7)
    assert found.bound == pytest.approx(floor(without_last), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"system.delay": 2, "x0": [30]}, "at step 0"),
        ({"system.u_limit": 100, "constraints.0.x_min": 20}, "the actuator's range"),
    ],
)
def test_infeasible(changes, cause):
    found = ccgym.cost_bound(heater(**changes))
    assert (found.status, found.bound) == ("infeasible", None)
    assert cause in found.message


def test_what_is_not_linear_or_quadratic():
    assert ccgym.cost_bound(heater(**{"system.step": lambda x, u, t: x})).status == "unsupported"
    assert ccgym.cost_bound(heater(**{"cost.function": lambda x, u: cp.sum(u)})).status == "unsupported"
    weaker = ccgym.cost_bound(heater(**{"cost.function": lambda x, u: cp.norm1(u)}))
    assert weaker.bound == floor(heater())
    assert "cost.function is left out" in weaker.message


def test_a_window_that_is_too_long_to_keep_is_left_out():
    total = {"type": "stacked", "Tx": np.ones((1, 130)), "y": [130 * 21]}
    long = heater(horizon=130, steps=130, constraints=[total])
    found = ccgym.cost_bound(long)
    assert found.bound == floor(long.replace(constraints=[]))
    assert "too many steps" in found.message


def test_overflow_is_reported():
    found = ccgym.cost_bound(heater(steps=400, constraints=[], **{"system.A": [[10]], "system.B": [[0]]}))
    assert (found.status, found.bound) == ("failed", None)
