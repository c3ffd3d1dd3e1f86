import copy
import json
import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, sparse

from cart import KEYS, A, B, cart, with_everything
from ccgym import InputError, Scenario
from ccgym.model.facts.caveats import caveats
from ccgym.model.facts.describe import describe


def test_defaults():
    scenario = cart()
    assert (scenario.steps, scenario.replan_every, scenario.limits, scenario.measurement) == (12, 1, (), None)
    assert scenario.system.states + scenario.system.inputs == ("x1", "x2", "u1")
    assert_array_equal(scenario.cost.terminal, np.eye(2))
    assert_allclose(scenario.noise.covariance, 0.01 * np.eye(2))


@pytest.mark.parametrize("clone", [lambda s: s, lambda s: pickle.loads(pickle.dumps(s, 4)), copy.deepcopy])
def test_immutable(clone):
    scenario = clone(with_everything())
    with pytest.raises(AttributeError, match="replace"):
        scenario.horizon = 4
    for array in (
        scenario.x0,
        scenario.system.A,
        scenario.cost.Q,
        scenario.limits[0].H,
        scenario.noise.factor,
    ):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_callers_arrays_stay_theirs():
    mine = A.copy()
    scenario = cart(system={"A": mine})
    mine[0, 0] = 7
    assert scenario.system.A[0, 0] == scenario.replace(horizon=2).system.A[0, 0] == 1


def test_to_dict_round_trips_through_json():
    scenario = with_everything()
    again = Scenario(**json.loads(json.dumps(scenario.to_dict())))
    assert again.to_dict() == scenario.to_dict()
    assert_array_equal(again.cost.M, scenario.cost.M)
    assert [limit.label for limit in again.limits] == [limit.label for limit in scenario.limits]


def test_replace():
    base = cart(constraints=[{"type": "box", "u_max": 1}, {"type": "box", "x_max": 5}])
    assert base.replace(horizon=5).steps == 20
    assert base.replace(**{"NOISE.Covariance": 4}).to_dict()["noise"] == {"covariance": 4}
    assert base.replace(cost={"r": 2}).to_dict()["cost"] == {"Q": 1, "R": 2}
    assert base.replace(**{"constraints.0.u_max": 2}).limits[0].label == "u1 <= 2"
    assert base.replace(**{"constraints.0": None, "constraints.1.x_max": 6}).limits[0].label == "x1 <= 6"
    assert len(base.replace(**{"constraints.2": {"type": "rate", "du_max": 1}}).limits) == 4
    assert base.replace(constraints=None).limits == ()
    heavy = base.replace(noise={"distribution": "Student t", "dof": 3})
    assert heavy.replace(noise={"distribution": "laplace"}).noise.dof is None
    assert base.limits[0].bound == 1
    with pytest.raises(InputError, match="position from 0 to 1"):
        base.replace(**{"constraints.u_max": 2})


@pytest.mark.parametrize("form", [np.ndarray.tolist, sparse.csr_array, sparse.coo_matrix, lambda M: M.view(np.matrix)])
def test_array_types(form):
    system = cart(system={"A": form(A), "B": form(B)}).system
    assert type(system.A) is np.ndarray
    assert_array_equal(np.hstack([system.A, system.B]), np.hstack([A, B]))


def test_untidy_values():
    scenario = cart(
        Horizon=10.0,
        steps=np.uint8(200),
        x0=[[1], [2]],
        system={"b": [0.1, 0.5], "Continuous": np.False_},
        noise={"std": np.array([[200, 16]], dtype=np.uint8)},
        constraints={"Type": "Box", "X_MAX": [None, "3e38"], "stages": -1.0},
    )
    assert (scenario.horizon, scenario.steps, scenario.x0.tolist()) == (10, 200, [1, 2])
    assert_array_equal(scenario.noise.covariance, np.diag([40000, 256]))
    assert [(limit.bound, limit.stages) for limit in scenario.limits] == [(3e38, (9,))]


@pytest.mark.parametrize("library", [control.ss, signal.StateSpace])
def test_state_space_objects(library):
    C, D = np.eye(2), np.zeros((2, 1))
    discrete = Scenario(**KEYS | {"system": library(A, B, C, D, dt=0.2)}).system
    assert_array_equal(discrete.A, A)
    assert discrete.dt == 0.2
    sampled = cart(system={"model": library(A, B, C, D), "dt": 0.2, "u_limit": 3}).system
    expected = signal.cont2discrete((A, B, C, D), 0.2)
    assert_allclose(np.hstack([sampled.A, sampled.B]), np.hstack(expected[:2]), atol=1e-14)
    with pytest.raises(InputError, match="needs a sampling time"):
        cart(system=library(A, B, C, D))
    with pytest.raises(InputError, match=r"expected 0\.2"):
        cart(system={"model": library(A, B, C, D, dt=0.2), "dt": 0.1})


def test_names_come_from_python_control():
    model = control.ss(A, B, [1, 0], 0, True, states=["p", "v"])
    assert cart(system=model).system.states == ("p", "v")
    with pytest.raises(InputError, match="FrequencyResponseData"):
        cart(system=control.frd([1, 2], [1, 2]))


def test_stage_weights_and_terminal():
    stages = np.arange(1, 5)[:, None, None] * np.eye(2)
    assert cart(cost={"Q": stages[:3]}).cost.terminal[0, 0] == 3
    cost = cart(cost={"Q": stages}).cost
    assert (cost.Q[:, 0, 0].tolist(), cost.terminal[0, 0]) == ([1, 2, 3], 4)
    assert not cart(cost={"Q": None, "R": None, "M": 1}).cost.Q.any()
    assert_allclose(cart(cost={"terminal": "Riccati"}).cost.terminal, control.dare(A, B, np.eye(2), 1)[0])


def test_caveats():
    staged = cart(constraints=[{"type": "box", "u_max": 1, "stages": [0]}])
    assert "replan_every = 3, not 1" in caveats(staged)[0]
    assert caveats(staged.replace(replan_every=3)) == []
    assert "no whole window" in caveats(staged.replace(replan_every=3, steps=2))[0]
    assert "from 3 on" in caveats(staged.replace(replan_every=3, steps=5))[0]
    assert "cost is tied" in caveats(cart(risk=None, cost={"M": 1}))[0]
    assert "no effect" in caveats(cart(constraints=[{"type": "box", "u_max": 1, "risk": 0.2}]))[0]


def test_describe():
    found = json.loads(json.dumps(describe(with_everything()), allow_nan=False))
    assert found["noise_std"] == pytest.approx({"x1": 0.1, "x2": 0.1})
    assert found["budgets"][0]["rows"] == 9 + 2 + 3 + 3 + 1 + 1
    assert (found["stabilisable"], found["detectable"], found["outputs"]) == (True, True, 1)
    blind = describe(cart(system={"B": [0, 0]}, measurement={"C": [0, 1], "std": 1}))
    assert (blind["stabilisable"], blind["detectable"]) == (False, False)
