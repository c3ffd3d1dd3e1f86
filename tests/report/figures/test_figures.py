import io
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy.special import ndtr, ndtri

import ccgym
from ccgym import plots
from ccgym.evaluation.results import outcome
from harness_kit import own_registry, scalar  # noqa: F401

TWO = {"near": "backoff:sigmas=1", "far": "backoff:sigmas=2"}


def run(controllers=TWO, episodes=1000, **changes):
    return ccgym.evaluate(scalar(**changes), controllers, episodes, jobs=1)


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_a_fan_shows_the_quantiles_of_a_normal_state():
    ax = Figure().subplots()
    assert plots.trajectories(run(), "x1", controllers="far", ax=ax) is ax.figure
    median, bound = ax.lines
    band = ax.collections[0].get_paths()[0].vertices
    at_end = band[band[:, 0] == 4, 1]
    np.testing.assert_allclose(median.get_ydata(), [0, -2, -2, -2, -2], atol=0.15)
    np.testing.assert_allclose([at_end.min(), at_end.max()], -2 + ndtri([0.05, 0.95]), atol=0.2)
    assert list(bound.get_ydata()) == [0, 0]


def test_a_bound_at_one_stage_is_drawn_at_the_states_that_it_binds():
    results = run(episodes=20, replan_every=2, constraints=[{"type": "box", "x_max": 0.5, "stages": [-1]}])
    marks = plots.trajectories(results, "x1", controllers="near").axes[0].lines[-1]
    assert marks.get_xydata().tolist() == [[2, 0.5], [4, 0.5]]


@pytest.mark.slow
@pytest.mark.parametrize(("per", "steps"), [("row", 4), ("step", 4), ("horizon", 4), ("row", 200)])
def test_violations_are_drawn_in_the_scope_of_the_allowance(per, steps):
    results = run(risk_per=per, steps=steps, constraints=[{"type": "box", "x_max": 0, "x_min": -2}])
    near, _, allowed = plots.violations(results).axes[0].lines
    expected = {"row": ndtr(-1), "step": 2 * ndtr(-1), "horizon": 1 - (1 - 2 * ndtr(-1)) ** 2}[per]
    np.testing.assert_allclose(near.get_ydata(), expected, atol=0.05)
    assert max(near.get_ydata()) == results.summary()["controllers"][0]["constraints"][0]["rate"]
    assert list(allowed.get_ydata()) == [0.1, 0.1]


def test_cost_against_risk_draws_the_tables_paired_intervals():
    results = run()
    far = results.summary()["controllers"][1]
    figure = plots.cost_against_risk(results)
    across, up = (bars.get_segments()[0] for bars in figure.axes[0].containers[1].lines[2])
    np.testing.assert_allclose(across[:, 0], [far["constraints"][0][end] for end in ("low", "high")])
    np.testing.assert_allclose(up[:, 1], [far["cost_difference"][end] for end in ("low", "high")])
    assert {"near: broken", "far: held"} <= set(texts(figure))


def test_curves_are_not_bent_by_a_baseline_that_moves():
    sweep = ccgym.sweep("scalar", ["backoff", "dither"], "sigmas", [2, 0, 1], episodes=50, jobs=1)
    backoff, dither = (bars.lines[0] for bars in plots.curves(sweep, show="cost").axes[0].containers)
    assert list(backoff.get_xdata()) == [0, 1, 2]
    np.testing.assert_allclose(
        backoff.get_ydata().astype(float), [sweep.results[k]["backoff"].costs.mean() for k in (1, 2, 0)]
    )
    assert len(set(dither.get_ydata())) == 1


def test_rows_are_ranked_and_those_never_broken_are_left_out():
    box = {"type": "box", "x_max": 0, "x_min": -2.5, "u_max": 9}
    ax = plots.risk_by_row(run(constraints=[box])).axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["x1 >= -2.5", "x1 <= 0"]
    np.testing.assert_allclose(ax.collections[0].get_array(), ndtr([[-1.5, -1], [-0.5, -2]]), atol=0.02)


def test_a_controller_keeps_its_colour_when_others_are_left_out():
    results = run(episodes=20)
    near, far, _ = plots.violations(results).axes[0].lines
    alone = plots.trajectories(results, controllers=["far"]).axes[0].lines[0]
    assert near.get_color() != far.get_color() == alone.get_color()


def test_fifteen_names_at_one_point_neither_overlap_nor_leave_the_figure():
    figure = plots.cost_against_risk(run({f"same {k}": "backoff" for k in range(15)}, episodes=5))
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in figure.axes[0].texts if "same" in text.get_text()]
    assert len(boxes) == 15 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())


def test_of_forty_states_the_one_that_breaks_its_bound_is_shown():
    bounds = np.where(np.arange(40) == 30, 0, 50)
    system = {"A": np.zeros((40, 40)), "B": np.ones((40, 1))}
    results = run(episodes=20, x0=np.zeros(40), system=system, constraints=[{"type": "box", "x_max": bounds}])
    titles = [ax.get_title() for ax in plots.trajectories(results, controllers="near").axes]
    assert len(titles) == 4 and "x31\n≤ 0" in titles and "u1" in titles


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")
def test_a_runaway_controller_does_not_flatten_the_rest():
    results = run(TWO | {"runaway": lambda _: [-1e149]}, episodes=20)
    fans, costs = plots.trajectories(results, "x1"), plots.cost_against_risk(results)
    assert np.ptp(fans.axes[0].get_ylim()) < 20 and "own scale" in texts(fans)
    costs.draw_without_rendering()
    near, far, _ = (costs.axes[0].transData.transform(c.lines[0].get_xydata())[0, 1] for c in costs.axes[0].containers)
    assert far - near > 10


def test_only_the_first_episodes_of_a_stored_run_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr("ccgym.report.figures.fans._EPISODES", 5)
    ccgym.evaluate("scalar", ["backoff"], 3000, jobs=1, out=tmp_path)
    starts, read = [], outcome.read_trajectory
    monkeypatch.setattr(outcome, "read_trajectory", lambda c, name: starts.append(c.start) or read(c, name))
    assert any("the first 5 episodes" in text for text in texts(plots.trajectories(tmp_path)))
    assert max(starts) < 5 and len(list(tmp_path.glob("chunks/*"))) > len(set(starts))


@pytest.mark.parametrize(("format", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_figures_save(format, start):
    plots.violations(run(episodes=5)).savefig(file := io.BytesIO(), format=format)
    assert file.getvalue().startswith(start)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda results: plots.trajectories(results, "x11"), "did you mean 'x1'"),
        (lambda results: plots.trajectories(results, ["x1", "u1"], ax=Figure().subplots()), "one variable"),
        (lambda results: plots.violations(results, controllers=["nearr"]), "did you mean 'near'"),
        (lambda results: plots.violations(results, 1), "no risk budget 1"),
        (lambda results: plots.violations(results.summary()), "expected results"),
        (lambda results: plots.table(results, "tex"), "did you mean 'latex'"),
        (plots.curves, "expected a sweep"),
    ],
)
def test_a_wrong_argument_is_named(draw, message):
    with pytest.raises(ccgym.InputError, match=message):
        draw(run(episodes=5))


def test_an_output_is_drawn_with_its_moving_bound_and_reference_above_the_forecast_and_the_price():
    results = run(
        episodes=20,
        period=2,
        system={"dt": 0.25, "E": [[1]], "forecast": [[0], [3]], "disturbances": ["sun"]},
        outputs={"C": [[-2]], "offset": 100, "names": ["level"]},
        cost={"Qy": 1, "y_ref": [[101], [102]], "u_price": [[0.1], [0.4]]},
        constraints=[{"type": "box", "y_max": [[105], [np.inf]]}],
    )
    figure = plots.trajectories(results, controllers="near")
    level, _, sun, _, price, _ = figure.axes
    median, bound, reference = level.lines
    assert level.get_title() == "level"
    np.testing.assert_allclose(median.get_ydata(), np.median(100 - 2 * results["near"].states[..., 0], axis=0))
    drawn = bound.get_xydata()
    assert drawn[np.isfinite(drawn[:, 1])].tolist() == [[1.5, 105], [2.5, 105], [3.5, 105], [4.5, 105]]
    assert list(reference.get_ydata()) == [101, 102, 101, 102, 101]
    assert (sun.get_ylabel(), list(sun.patches[0].get_data().values)) == ("forecast: sun", [0, 3, 0, 3])
    assert (price.get_ylabel(), list(price.patches[0].get_data().values)) == ("price of u1", [0.1, 0.4, 0.1, 0.4])
    assert price.xaxis.get_major_formatter()(4) == "1"
