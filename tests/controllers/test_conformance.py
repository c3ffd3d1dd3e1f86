import numpy as np
import pytest

import ccgym
from cart import cart
from ccgym.registry import registry
from ccgym.testing import check_controller

CONTROLLERS = list(registry().entries("controller"))
SCENARIOS = list(registry().entries("scenario"))
PAPERS = ["lqg", "separation", "ellipsoidal", "exponential", "lmi", "icc"]
BOX = [{"type": "box", "x_max": [1.3, 0.5], "u_min": -0.5, "u_max": 0.5}]


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLLERS)
def test_conforms(name):
    check_controller(name, steps=4)
    check_controller(name, cart(constraints=BOX, replan_every=2, noise={"std": 0.02}, horizon=5), steps=4)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("name", CONTROLLERS)
def test_runs_or_says_why_not(name, scenario):
    loaded = ccgym.load_scenario("spring-mass-chain:masses=3" if "chain" in scenario else scenario)
    # A first plan on a nonlinear plant takes dozens of solves.
    short = loaded.replace(steps=2, horizon=2 if loaded.system.step else loaded.horizon)
    (entry,) = ccgym.evaluate(short, [name], episodes=1, jobs=1).summary()["controllers"]
    if entry["status"] == "unsupported":
        assert entry["reason"]
        of_lqg = {"battery": "no finite optimum", "boiler": "actuator.levels"} if name == "lqg" else {}
        expected = of_lqg.get(scenario, "ellipsoid")
        assert name not in PAPERS or expected in entry["reason"]
    else:
        assert entry["status"] == "ok", entry["reason"]
        assert np.isfinite(entry["cost"]["mean"])


@pytest.mark.slow
@pytest.mark.parametrize("feedback", ["lqr", "none"])
@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_method_takes_a_fixed_feedback(name, feedback):
    scenario = ccgym.load_scenario("corner").replace(system={"A": [[0.7, -0.2], [-0.1, 0.6]]})
    fixed = ccgym.make_controller("lqg", scenario, feedback=feedback).plan(scenario.x0)
    plan = ccgym.make_controller(name, scenario, feedback=feedback).plan(scenario.x0)
    if name == "saturated":  # its G is on the clipped noise, of which the estimate takes a multiple
        assert np.allclose(plan.G * np.abs(fixed.G).max(), fixed.G * np.abs(plan.G).max())
    else:
        assert np.allclose(plan.G, fixed.G)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_without_constraints_every_method_is_lqg(name):
    scenario = cart()
    plan, lqg = (ccgym.make_controller(spec, scenario).plan(scenario.x0) for spec in (name, "lqg"))
    assert plan.d == pytest.approx(lqg.d, abs=1e-7)


class Forgetful(ccgym.Controller):
    calls = 0

    def act(self, observation):
        self.calls += 1
        return np.full(2, self.calls / 100)


class Unseeded(ccgym.Controller):
    def act(self, observation):
        return np.random.default_rng().normal(size=2)


class Narrow(ccgym.Controller):
    def act(self, observation):
        return np.zeros(1)


class Unpicklable(ccgym.Controller):
    def act(self, observation):
        self.kept = (k for k in range(2))
        return np.zeros(2)


class Peeking(ccgym.Controller):
    def act(self, observation):
        return np.zeros(2)

    def plan(self, x):
        return type("Plan", (), {"status": "optimal", "d": np.zeros(12), "G": np.eye(12)})


class Gossiping(ccgym.Controller):
    def act(self, observation):
        return -0.1 * observation

    def act_batch(self, observations):
        return -0.1 * observations[::-1]


@pytest.mark.parametrize(
    ("faulty", "fault"),
    [
        (Forgetful, "does not forget"),
        (Unseeded, "same seed"),
        (Narrow, "shape"),
        (Unpicklable, "pickle"),
        (Peeking, "not causal"),
        (Gossiping, "act_batch"),
    ],
)
def test_the_check_finds(faulty, fault):
    with pytest.raises(AssertionError, match=fault):
        check_controller(faulty)
