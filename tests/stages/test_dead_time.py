"""Plans on the predicted state, against plans that keep every input in transit as a state."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import ccgym
from ccgym.control.chance import planner_of

SMALL = ccgym.load_scenario(Path(__file__).parents[1] / "faults" / "small.toml")
BOX = {"type": "box", "x_max": [452, 447], "u_min": 0, "u_max": [3000, 900]}
# An oven and its load in kelvin, with two heaters in watts.
OVEN = ccgym.Scenario(
    horizon=8,
    steps=12,
    x0=[440, 435],
    u_before=[1500, 100],
    risk=0.1,
    risk_per="row",
    system={"A": [[0.8, 0.1], [0.2, 0.75]], "B": [[0.01, 0], [0, 0.004]], "offset": [29, 20], "delay": 3},
    noise={"std": [0.3, 0.1]},
    cost={"Q": [1, 2], "R": 1e-6, "x_ref": [453, 448], "u_ref": [1500, 100]},
    constraints=[BOX],
)
KEYS = {
    "plain": {},
    "unlike delays": {"system": {"delay": [4, 2]}},
    "longer than the horizon": {"system": {"delay": 9}, "replan_every": 2},
    "moves": {"cost": {"R_move": 1e-5}, "constraints": [BOX, {"type": "rate", "du_max": 300}], "replan_every": 4},
    "sensor": {"measurement": {"C": [[1, 0]], "std": 0.2}, "x0_covariance": 0.1, "replan_every": 8},
    "memory": {"noise": {"correlation": 0.6}, "load": {"through": [[0.01], [0]], "std": 10}, "replan_every": 6},
    "varying": {
        "period": 2,
        "system": {"B": [[[0.01, 0], [0, 0.004]], [[0.011, 0], [0.001, 0.003]]]},
        "replan_every": 3,
    },
    "prices": {"cost": {"u_price": [[1e-3, 2e-3], [3e-3, 1e-3]], "x_price": [0.1, 0]}, "period": 2},
    "held": {"control_horizon": 3, "risk_per": "horizon"},
    "clipping": {"system": {"u_limit": [1700, 1000], "delay": [2, 3]}, "replan_every": 8},
    "outputs": {"outputs": {"C": [[0.5, 0.5]]}, "cost": {"Qy": 1, "y_ref": 449}, "replan_every": 5},
}


def both_forms(spec, scenario, monkeypatch):
    predicting = ccgym.make_controller(spec, scenario)
    with monkeypatch.context() as patched:
        patched.setattr("ccgym.control.planner.predictable_delay", lambda _: 0)
        keeping = ccgym.make_controller(spec, scenario)
    assert planner_of(predicting).dims.states < planner_of(keeping).dims.states
    return predicting, keeping


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*horizon of")
@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize(
    "spec",
    [
        "lqg",
        "separation",
        *(
            pytest.param(spec, marks=pytest.mark.slow)
            for spec in ("separation:solver=conic", "separation:feedback=none", "scenario", "lmi")
        ),
    ],
)
def test_both_forms_give_the_same_plans_and_closed_loops(spec, key, monkeypatch):
    scenario = OVEN.replace(**KEYS[key])
    controllers = both_forms(spec, scenario, monkeypatch)
    past = np.random.default_rng(0).uniform(0.95, 1.05, (9, 2)) * scenario.u_before
    ours, theirs = (controller.plan(scenario.x0, 1, previous_input=past) for controller in controllers)
    assert ours.status == theirs.status
    if ours.status == "optimal":
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)
        assert ours.labels == theirs.labels
        for name in ("d", "G", "mean", "std"):
            expected = getattr(theirs, name)
            assert getattr(ours, name) == pytest.approx(expected, abs=2e-3 * np.abs(expected).max()), name
    ours, theirs = ccgym.evaluate(scenario, dict(zip("ab", controllers)), 3, jobs=1).values()
    assert np.array_equal(ours.fell_back, theirs.fell_back)
    assert ours.costs == pytest.approx(theirs.costs, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["lmi", "expectation"])
def test_both_forms_keep_an_ellipsoid_alike(spec, monkeypatch):
    ball = {"type": "ellipsoid", "Wx": 1, "x_center": [440, 435], "bound": 40, "stages": [-1]}
    scenario = OVEN.replace(horizon=5, constraints=[BOX, ball])
    ours, theirs = (controller.plan(scenario.x0) for controller in both_forms(spec, scenario, monkeypatch))
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)
    assert ours.cost > ccgym.make_controller(spec, scenario.replace(constraints=[BOX])).plan(scenario.x0).cost + 1


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints": [{"type": "polytope", "Hx": [1, 0], "Hu": [1, 0], "b": 3000}]},
        {"cost": {"Qxu": [[1e-4, 0], [0, 0]]}},
        {"cost": {"terminal": "riccati"}},
        {"outputs": {"C": [[1, 0]], "D": [[1e-3, 0]]}, "cost": {"Qy": 1}},
    ],
)
def test_what_joins_states_and_inputs_keeps_the_states(changes):
    assert planner_of(ccgym.make_controller("separation", OVEN.replace(**changes))).dims.states == 8


@pytest.mark.slow
def test_a_long_dead_time_takes_little_memory_and_keeps_its_margin():
    """After the dead time the level is held at its bound less z stds of the noise of 1,001 steps."""
    scenario = SMALL.replace(horizon=1200, system={"delay": 1000})
    ccgym.make_controller("separation", SMALL).plan(0)  # which loads the solver
    tracemalloc.start()
    plan = ccgym.make_controller("separation", scenario).plan(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e8
    assert plan.u0 == pytest.approx(1 - 1.644854 * 0.1 / np.sqrt(1 - 0.9**2), abs=1e-5)


def test_a_dead_time_that_does_not_fit_is_refused_by_its_keys():
    joining = {"type": "polytope", "Hx": 1, "Hu": 1, "b": 3}
    with pytest.raises(ccgym.Unsupported, match=r"horizon = 1,200.*system\.delay"):
        ccgym.make_controller("separation", SMALL.replace(horizon=1200, system={"delay": 1000}, constraints=[joining]))
