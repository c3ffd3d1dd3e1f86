import gymnasium as gym
import numpy as np
import pytest
from matplotlib.path import Path
from scipy import stats

import ccgym
from ccgym.envs.judge.judge import judge_episodes
from ccgym.envs.rendering.traces import traces
from ccgym.report.figures.signals import bounds_on, signals_of, worst_rates
from harbour import TRIANGLE, Still, harbour

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def judged(scenario, points, inputs=(0, 0)):
    """Of one step to each point."""
    states = np.tile(scenario.x0, (len(points), 2, 1))
    states[:, 1, : np.shape(points)[1]] = points
    found = judge_episodes(scenario, states, np.zeros((len(points), 1, 2)) + inputs)
    return found.excess[:, 0, 0], found.broken[:, 0, 0]


def test_the_true_shapes_are_judged():
    points = np.random.default_rng(0).uniform(0, 8, (500, 2))
    excess, broken = judged(harbour(radius=2), points)
    assert excess == pytest.approx(2 - np.hypot(*(points - [3, 4]).T))
    assert np.array_equal(broken, excess > 0)
    assert np.array_equal(judged(harbour(radius=[3, 1]), points)[1], np.hypot(*((points - [3, 4]) / [3, 1]).T) < 1)
    triangle = harbour(**TRIANGLE)
    assert np.array_equal(judged(triangle, points)[1], Path([[3, 4], [7, 4], [3, 7]]).contains_points(points))
    assert judged(triangle, [[4, 5], [5, 3.5]])[0] == pytest.approx([1, -0.5])


def test_the_centre_is_read_at_the_end_of_the_step():
    scenario = harbour(center={"east": "ship_east", "north": [4, 20]})
    assert judged(scenario, [[50, 20, 50.25], [8, 20, 50], [50, 4, 50]])[0] == pytest.approx([0.75, -41, -15])


def test_an_output_with_an_input_is_read_at_the_start():
    outputs = {"C": [[0, 1, 0, 0]], "D": [[0, 2]], "names": ["ahead"]}
    scenario = harbour(outputs, on=["east", "ahead"], center=[[0, 4], [9, 9]])
    assert judged(scenario, [[70, 70]], inputs=[0, 2.25])[0] == pytest.approx([0.5])


def test_nonlinear_outputs_are_judged_as_they_are_and_counted():
    scenario = harbour({"equations": {"wave": "sin(east)"}}, on=["wave", "north"], center=[1, 0], radius=0.5)
    excess, broken = judged(scenario, [[2.5 * np.pi, 0.1], [1, 0], [np.nan, 0]])
    assert excess == pytest.approx([0.4, np.sin(1) - 0.5, np.inf]) and broken.all()
    assert risk_of(scenario, 5)["estimator"] == "count"


@pytest.mark.parametrize("shape", [{"radius": [1, 2]}, TRIANGLE])
@pytest.mark.parametrize(("units", "origin"), [([1, 1], 0), ([1e-6, 1e5], 0), ([1e3, 1], 6e6)])
def test_the_tolerance_depends_on_no_unit_or_origin(shape, units, origin):
    """The noise's std is 0.1, so about 1e-7 is let pass on each side."""
    units = np.array(units, dtype=float)
    scaled = {"Hx": shape["Hx"] / units} if "Hx" in shape else {"radius": shape["radius"] * units}
    scenario = harbour(x0=[origin, origin, 0, 0], center=units * [3, 4] + origin, **shape | scaled)
    scenario = scenario.replace(noise={"std": [*0.1 * units, 0, 0]}, cost={"x_ref": [origin, origin, 0, 0]})
    edges = [[3, 5], [4, 4]] if "Hx" in shape else [[2, 4], [3, 2]]
    for depth, is_broken in (3e-8, False), (1e-6, True):
        points = (edges + depth * np.eye(2)) * units + origin
        assert judged(scenario, points)[1].tolist() == [is_broken] * 2


def risk_of(scenario, episodes, **options):
    results = ccgym.evaluate(scenario, {"still": Still}, episodes, jobs=1, **options)
    return results.summary()["controllers"][0]["constraints"][0]


def near(**keys):
    """One step of noise with a std of 1, beside an obstacle."""
    return harbour(**{"center": [2, 0], **keys}).replace(steps=1, risk_per="row", noise={"std": 1})


@pytest.mark.parametrize(
    ("scenario", "risk"),
    [
        (near(), stats.ncx2.cdf(1, 2, 4)),
        (near(x0=[0, 0, 2, 0], center=["ship_east", "ship_north"]), stats.ncx2.cdf(1 / 2, 2, 4 / 2)),
        (near(center=[[9, 9], [0, 0]], radius=None, Hx=-np.eye(2), b=[-1, 0]), stats.norm.sf(1) / 2),
    ],
)
def test_the_conditional_estimator_is_exact_for_the_shape(scenario, risk):
    found = risk_of(scenario, 400)
    assert found["estimator"] == "conditional"
    assert found["rate"] == pytest.approx(risk, abs=4 * np.sqrt(risk / (400 * 48)))


@pytest.mark.slow
@pytest.mark.parametrize("per", ["step", "episode"])
def test_chances_agree_with_counts_beside_a_row(per):
    scenario = near().replace(steps=3, risk_per=per, **{"constraints.1": {"type": "box", "x_max": {"north": 2.5}}})
    found = risk_of(scenario, 6000)
    assert found["estimator"] == "conditional"
    assert found["rate"] == pytest.approx(found["counted"]["rate"], abs=0.02)


@pytest.mark.slow
def test_the_search_for_rare_events_finds_the_shapes_risk():
    found = risk_of(near(center=[4.5, 0], radius=0.5).replace(risk=1e-6), 100, rare=True)
    assert found["estimator"] == "subset"
    assert found["low"] < stats.ncx2.cdf(0.25, 2, 4.5**2) < found["high"] < stats.norm.sf(4)


def test_nothing_takes_the_half_space_for_a_bound():
    scenario = harbour(center=[[3, 0], [3, 1], [3, 2]])
    signals = signals_of(scenario)
    assert bounds_on(scenario, signals[0]).limits == []
    assert np.isnan(traces(scenario, 3)[0].high).all()
    assert worst_rates(scenario, signals, np.array([0.5]))[:3].tolist() == [0.5, 0.5, -1]
    env = ccgym.ObserveClock(gym.make("ccgym/LinearGaussian-v0", scenario=scenario))
    assert env.reset(seed=0)[0][5:].tolist() == [0, 1, 2]


def test_the_lower_bound_leaves_them_out_and_says_so():
    scenario = harbour().replace(cost={"x_ref": [6, 8, 0, 0]})
    found = ccgym.cost_bound(scenario)
    assert found.bound == pytest.approx(ccgym.cost_bound(scenario.replace(constraints=[])).bound)
    assert "keep-outs, which are not convex: outside keep-out" in found.message
