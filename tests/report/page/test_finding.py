import numpy as np
import pytest

import ccgym
from ccgym.report.page.finding import finding, sweep_finding
from harness_kit import own_registry, scalar  # noqa: F401


def found(controllers, episodes=400, scenario=None, **keywords):
    return finding(ccgym.evaluate(scenario or scalar(), controllers, episodes, jobs=1, **keywords))


def test_the_cheapest_is_picked_among_those_that_held_only():
    controllers = {"far": "backoff:sigmas=4", "near": "backoff:sigmas=3", "bold": "backoff:sigmas=0"}
    sentence = found(controllers | {"edge": "backoff"})
    assert sentence.startswith("In 400 episodes, near (cost ")
    assert sentence.endswith(
        "was the cheaper of the 2 controllers shown to hold the allowed risk; edge is at the limit; bold broke it."
    )


def test_too_few_episodes_crown_nobody():
    sentence = found(["backoff:sigmas=4", "backoff:sigmas=5"], episodes=10)
    assert "no controller was shown to hold" in sentence and "cheap" not in sentence


def test_a_difference_within_the_solvers_tolerance_is_no_win():
    sentence = found({"a": "backoff:sigmas=3", "b": "backoff:sigmas=3.0000001"})
    assert "cannot be told from b" in sentence and "cheap" not in sentence


@pytest.mark.slow
def test_equally_good_controllers_are_rarely_ranked():
    # Each pushes as hard in another direction, so all have the same expected cost.
    plant = scalar(
        steps=2,
        x0=[0] * 4,
        system={"A": np.zeros((4, 4)), "B": np.eye(4)},
        constraints=None,
        risk=None,
        risk_per=None,
    )
    pushes = {f"push {k}": lambda _, k=k: np.eye(4)[k] for k in range(4)}
    assert sum("cheapest" in found(pushes, 8, plant, seed=seed) for seed in range(40)) <= 1
    assert "rest (cost" in (sentence := found(pushes | {"rest": lambda _: np.zeros(4)}, 200, plant))
    assert "with no constraints" in sentence and "was the cheapest of the 5 controllers" in sentence


def test_one_broken_budget_of_two_is_not_held():
    boxes = [{"type": "box", "x_max": 0}, {"type": "box", "x_min": -3, "risk": 0.2, "name": "floor"}]
    sentence = found({"low": "backoff:sigmas=3"}, scenario=scalar(constraints=boxes))
    assert sentence.endswith("no controller was shown to hold every allowed risk; low broke at least one.")


@pytest.mark.filterwarnings("ignore:broken")
def test_a_diverged_or_failed_controller_is_named_as_such():
    sentence = found({"wild": lambda _: [-1e200], "broken": lambda _: 1 / 0}, episodes=50)
    assert sentence.endswith("; wild diverged; broken failed.")


def test_a_sweep_counts_the_points_that_held():
    sweep = ccgym.sweep("scalar", ["backoff", "dither"], "sigmas", [0, 3, 4], episodes=200, jobs=1)
    assert sweep_finding(sweep).endswith("at 2 of them for backoff; at none of them for dither.")


@pytest.mark.parametrize("seed", range(4))
def test_controllers_that_stopped_apart_are_ranked_on_the_same_noise(seed):
    # A second state, which no input moves, swamps the costs but cancels from their difference.
    plant = scalar(
        x0=[0, 0],
        system={"A": np.zeros((2, 2)), "B": [1, 0]},
        noise={"std": [1, 30]},
        constraints=[{"type": "box", "x_max": [0, np.inf]}],
    )
    controllers = {"far": "backoff:sigmas=3", "near": "backoff:sigmas=1.5"}
    sentence = found(controllers, None, plant, seed=seed, until_decided=True, estimator="count")
    assert " episodes, near (cost " in sentence and "was the cheaper of the 2" in sentence


def test_a_point_that_judges_nothing_has_not_held():
    sweep = ccgym.sweep("scalar", "dither", "constraints.0.judged", [True, False], episodes=50, jobs=1)
    assert sweep_finding(sweep).endswith("at none of them for dither. A limit that is not judged was broken by dither.")
