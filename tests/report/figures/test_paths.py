import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure

import ccgym
from ccgym import plots
from ccgym.envs.rendering.plane import Plane
from harbour import TRIANGLE, Still, harbour

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def outline(**keys):
    plane = Plane.of_keep_outs(harbour(**keys))
    return sorted(plane.outline(plane.keep_outs[0], np.array([100, 100])).round(9).tolist())


def test_outlines_of_polygons_and_of_a_shadow():
    assert outline(**TRIANGLE) == [[0, 0], [0, 3], [4, 0]]
    assert outline(radius=None, Hx=np.eye(2), b=[1, 2]) == [[-100, -100], [-100, 2], [1, -100], [1, 2]]
    tetrahedron = {"Hx": [*-np.eye(3), [1, 1, 1]], "b": [0, 0, 1, 1], "radius": None, "center": 5}
    assert outline(on=["east", "north", "ship_east"], **tetrahedron) == [[0, 0], [0, 2], [2, 0]]


def test_an_ellipse_holds_95_percent_also_as_seen_from_a_moving_centre():
    scenario = harbour(center=["ship_east", "ship_north"])
    plane = Plane(scenario, np.array([0, 1]), scenario.limits[0].keep_out)
    root = np.random.default_rng(0).normal(size=(4, 4))
    (mean,), (line,) = plane.ellipses(scenario.x0[None], (root @ root.T)[None], 0)
    assert mean.tolist() == [-8, -6]
    relative = root[:2] - root[2:]
    squares = np.sum((line - mean) @ np.linalg.inv(relative @ relative.T) * (line - mean), axis=1)
    assert squares == pytest.approx(5.9915, abs=1e-4)


@pytest.mark.slow
def test_a_stored_run_shows_its_first_plan_and_a_moving_obstacle(tmp_path):
    scenario = harbour(center={"east": [3, 2, 1, 0], "north": 0}, name="$buoy").replace(steps=4)
    results = ccgym.evaluate(scenario, {"lqg": "lqg", "still": Still}, 5, jobs=1, out=tmp_path)
    planned, _, absolute, relative = plots.paths(tmp_path).axes
    plan = ccgym.make_controller("lqg", scenario).plan(scenario.x0)
    assert planned.lines[-1].get_xydata() == pytest.approx(plan.states[:, :2])
    assert [len(ax.collections) for ax in (planned, absolute)] == [2, 1]
    assert [patch.get_xy()[:, 0].max() for patch in absolute.patches] == [4, 3, 2, 1, 1]
    assert [patch.get_xy()[:, 0].max() for patch in relative.patches] == [1]
    p = results["still"].states[..., :2] - [[3, 0], [2, 0], [1, 0], [0, 0], [0, 0]]
    assert relative.lines[-1].get_xydata() == pytest.approx(p[np.hypot(*p.T).T < 1])
    assert "Paths" in plots.write_report(results, tmp_path).read_text()
    assert plots.paths(results, ["east", "ship_east"], plan=plan, ax=Figure().subplots()).axes[0].get_legend()
    with pytest.raises(ccgym.InputError, match="two states or outputs, but found 1"):
        plots.paths(results, "east")


@pytest.mark.slow
def test_a_frame_shows_the_obstacle_and_a_plan():
    scenario = harbour()
    env = gym.make("ccgym/LinearGaussian-v0", scenario=scenario, render_mode="rgb_array").unwrapped
    env.reset(seed=0)
    frame = env.render()
    assert (frame == 0xCC).all(axis=2).sum() > 5000
    env.show_plan(ccgym.make_controller("lqg", scenario).plan(scenario.x0))
    assert (env.render() != frame).any()
    env.reset(seed=0)
    assert np.array_equal(env.render(), frame)
