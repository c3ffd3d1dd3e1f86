"""Keys that do something other than they seem to say."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ccgym
from cart import cart, simulate
from ccgym.model.facts.caveats import caveats

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
END_VALUE = Path(__file__).parents[1] / "faults" / "end-value.toml"


@pytest.mark.slow
def test_a_price_on_the_last_state_gets_a_warning_whose_advice_works():
    with pytest.warns(UserWarning, match="cost.x_price has an entry that is 0 until time 4.*times 0 to 3") as caught:
        scenario = ccgym.load_scenario(END_VALUE)
    assert str(caught[0].message) in caveats(scenario)
    longer = scenario.replace(horizon=5, steps=5, replan_every=5)
    assert ccgym.make_controller("nominal", longer).plan([0]).cost == pytest.approx(2 * (0.2 - 0.5), abs=1e-5)


@pytest.mark.parametrize(
    ("key", "idle", "last"),
    [
        ("cost.u_price", 0, 2),
        ("cost.x_price", 0, 2),
        ("cost.u_ref", 0, 2),
        ("cost.x_ref", 0, 3),
        ("system.offset", 0, 2),
        ("constraints.0.u_max", np.inf, 2),
        ("constraints.0.x_max", np.inf, 3),
    ],
)
@pytest.mark.slow
def test_the_warning_starts_with_the_first_row_that_has_no_effect(key, idle, last):
    base = cart(steps=3, replan_every=3, x0=0, system={"A": 1, "B": 1}, constraints=[{"type": "box", "u_min": -9}])

    def cost(scenario):
        return ccgym.make_controller("nominal", scenario).plan([0]).cost

    assert cost(base.replace(**{key: [idle] * last + [-1]})) != pytest.approx(cost(base), abs=1e-3)
    with pytest.warns(UserWarning, match=f"{key} has an entry .* until time {last + 1}"):
        late = base.replace(**{key: [idle] * (last + 1) + [-1]})
    assert cost(late) == pytest.approx(cost(base), abs=1e-6)


def test_rows_that_later_plans_read_get_no_warning():
    assert not [note for note in caveats(cart(steps=3, cost={"u_ref": [0, 0, 0, 0, 1]})) if "u_ref" in note]


def test_correlated_samples_say_what_is_simulated():
    record = np.array([0.0, 0.0, 0.0, 4.0])
    with pytest.warns(UserWarning, match=r"w\(t\) = 0.9 w\(t-1\) \+ 0.436 e\(t\), and only e follows noise.samples"):
        scenario = cart(x0=0, system={"A": 0, "B": 1}, noise={"samples": record, "correlation": 0.9})
    assert any("closer to Gaussian" in note for note in caveats(scenario))
    w = simulate(scenario, np.zeros((1, 50, 1)), [0])[0][0, 1:, 0] - record.mean()
    e = (w[1:] - 0.9 * w[:-1]) / np.sqrt(1 - 0.9**2)
    assert_allclose(np.unique(e.round(9)), np.unique(record - record.mean()))


@pytest.mark.parametrize("keys", [{"correlation": 0.5}, {"stacked_covariance": np.eye(4) + 1}])
def test_so_does_any_other_distribution(keys):
    cart(noise=keys)
    with pytest.warns(UserWarning, match='only e follows noise.distribution = "uniform"'):
        cart(noise=keys | {"distribution": "uniform"})


@pytest.mark.parametrize(
    ("key", "value"),
    [("system.states", {"a", "b"}), ("system.inputs", frozenset("a")), ("control_horizon", {1, 2})],
)
def test_a_set_is_refused_where_order_matters(key, value):
    with pytest.raises(ccgym.InputError, match=f"{key}: expected .*list.*but found a set, which has no order"):
        cart(**{key: value})
