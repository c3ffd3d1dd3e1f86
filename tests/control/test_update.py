"""`update` against a scenario that knew of the change, from the time of the change on."""

import numpy as np
import pytest

import ccgym
from cart import cart
from ccgym.solvers.horizon import Horizon

BOX = {"type": "box", "x_max": [1.5, 0.7], "u_min": -0.9, "u_max": 0.9}
SCENARIO = cart(
    horizon=4,
    replan_every=3,
    system={"E": [[0.1], [0]], "forecast": 0},
    outputs={"C": [[1, 0]]},
    cost={"Qy": 1},
    noise={"std": 0.02},
    constraints=[BOX],
)
CHANGES = [
    {"cost.y_ref": 3},
    {"cost.x_ref": [[1, 0], [-1, 0]], "cost.u_ref": 0.1},
    {"system.forecast": [[1], [2], [-1]]},
    {"system.offset": [-0.1, 0.05]},
    {"constraints.0.u_min": [[-0.1], [-0.3]]},
    {"cost.u_price": [[2], [-2]]},
]


@pytest.mark.parametrize("changes", CHANGES, ids=lambda changes: next(iter(changes)))
def test_the_next_input_is_that_of_the_changed_scenario(changes, monkeypatch):
    controller, x = ccgym.make_controller("separation", SCENARIO), [0.5, 0.1]
    expected = ccgym.make_controller("separation", SCENARIO.replace(**changes)).plan(x).u0
    assert expected != pytest.approx(controller.plan(x).u0, abs=1e-3)
    controller.reset()
    controller.act([1, 0])
    if "cost.u_price" not in changes:  # the first prices change which policy the solvers start from
        monkeypatch.setattr(Horizon, "__init__", None)
    controller.update(**changes)
    assert controller.act(x) == pytest.approx(expected, abs=1e-4)


def test_an_update_ends_with_its_episode_unless_it_comes_between_two():
    controller = ccgym.make_controller("lqg", SCENARIO)

    def first_input():
        controller.reset()
        return controller.act([1, 0])

    usual = first_input()
    controller.update(**{"cost.y_ref": 3})
    controller.act([1, 0])
    assert first_input() == usual
    controller.update(**{"cost.y_ref": 3})
    assert first_input() == first_input() != usual


def test_the_estimate_is_kept():
    scenario = SCENARIO.replace(measurement={"std": 0.1}, replan_every=1)
    updated, plain = (ccgym.make_controller("lqg", scenario) for _ in range(2))
    for y in (1.0, 0.7, 0.9):
        updated.update(**{"cost.y_ref": 0})
        assert updated.act([y]) == plain.act([y])


def test_an_ellipsoids_bound_moves():
    scenario = cart(noise={"std": 0}, constraints=[{"type": "ellipsoid", "Wu": 1, "bound": 4}])
    controller = ccgym.make_controller("nominal", scenario)
    controller.update(**{"constraints.0.bound": 0.01})
    assert controller.act([1, 0]) == pytest.approx(-0.1, abs=1e-6)


def test_a_bound_that_follows_the_clock_builds_nothing_again(monkeypatch):
    moving = np.linspace(-0.1, -0.5, 50)[:, None]
    scenario = cart(constraints=[{"type": "box", "u_min": moving}])
    controller = ccgym.make_controller("separation", scenario, solver="conic")
    controller.plan([3, 0])
    monkeypatch.setattr(Horizon, "__init__", None)
    monkeypatch.setattr("ccgym.solvers.conic.symbols.Symbols.__init__", None)
    assert [controller.plan([3, 0], t).u0[0] for t in (7, 30)] == pytest.approx(moving[[7, 30], 0], abs=1e-6)


def test_tube_refuses_what_its_invariant_set_cannot_follow():
    with pytest.raises(ccgym.Unsupported, match=r"constraints\.0\.u_max"):
        ccgym.make_controller("tube", "corner").update(**{"constraints.0.u_max": 3})


def test_an_array_that_changes_after_an_update_changes_nothing():
    controller, reference = ccgym.make_controller("lqg", SCENARIO), np.array([3.0])
    controller.update(**{"cost.y_ref": reference})
    expected = controller.plan([1, 0]).u0
    reference[:] = -3
    controller.reset()
    assert controller.act([1, 0]) == pytest.approx(expected)
