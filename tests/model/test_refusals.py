"""Bad input gets one message with the key, what was expected and what was found."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from cart import cart
from ccgym import InputError


def only(kind, **keys):
    return {"constraints": [{"type": kind, **keys}]}


CASES = [
    ({"horizen": 3}, "horizen: unknown key; did you mean 'horizon'?"),
    ({"cost": {"risk": 0.1}}, "cost.risk: unknown key; it belongs at the top"),
    ({"horizon": None}, "horizon: this key is required"),
    ({"horizon": 2.5}, "horizon: expected a whole number from 1 to 500,000, but found 2.5"),
    ({"horizon": True}, "but found True"),
    ({"format": 2}, "format: expected 1"),
    ({"risk": 10}, "risk: expected a probability above 0 and below 1 (10% is 0.1), but found 10"),
    ({"risk": np.nan}, "risk: expected a probability"),
    ({"replan_every": 4}, "from 1 to the horizon, 3, but found 4"),
    ({"x0": [1, 2, 3]}, "x0: expected a number or a list of 2, but found a list of 3"),
    ({"x0": [1, np.nan]}, "x0: expected finite numbers, but found NaN at position 2"),
    ({"x0": [1, 10**400]}, "x0: expected finite numbers"),
    ({"x0": np.array([1, 2j])}, "complex"),
    ({"x0": [True, 0]}, "x0: expected a number, but found True"),
    ({"x0": "~$lock.csv"}, "no such file"),
    (only("box", u_max=1, stages=range(10**6)), "stages: expected a list of whole numbers"),
    ({"x0": []}, "an empty array"),
    ({"x0": "nowhere.csv"}, "x0: nowhere.csv: expected a file, but found no such file"),
    (
        {"system": {"A": [[1, 0], [1]]}},
        "system.A: expected rows alike, each a list of 2, but found a list of 1",
    ),
    ({"system": {"A": [1, 2]}}, "system.A: expected a square matrix"),
    (
        {"system": {"B": np.ones((3, 2))}},
        "system.B: expected a matrix with 2 rows, as A has, but found a 3 x 2",
    ),
    ({"system": {"continuous": True}}, "system.dt: this key is required"),
    ({"system": {"continuous": True, "dt": 1e4}}, "exp(A dt) stays finite"),
    ({"system": {"states": ["a", "a"]}}, "'a' 2 times"),
    ({"system": {"u_limit": 0}}, "system.u_limit: expected numbers above 0"),
    ({"noise": {"std": 1, "covariance": 1}}, "but found std and covariance"),
    ({"noise": {"std": 1, "STD": 2}}, "noise.std: expected it once"),
    ({"noise": {"std": -1}}, "noise.std: expected standard deviations of 0 or more"),
    ({"noise": {"std": 1e200}}, "squares are finite"),
    ({"noise": {"dof": 3}}, "noise.dof: expected it only with"),
    ({"noise": {"distribution": "student-t", "dof": 2}}, "noise.dof: expected a number above 2"),
    ({"noise": {"samples": np.eye(2), "mean": 1}}, "noise.mean: expected either samples"),
    ({"noise": {"stacked_covariance": np.eye(5)}}, "a multiple of the 2 states"),
    ({"noise": {"stacked_covariance": np.eye(4), "correlation": 0.5}}, "noise.correlation"),
    ({"noise": {"covariance": [[1, 0.5], [0.4, 1]]}}, "expected a symmetric matrix"),
    ({"measurement": {"C": [1, 0]}}, "measurement: expected exactly one of std, covariance, but found none"),
    (
        {"cost": {"Q": [[1, 2], [2, 1]]}},
        "cost.Q: expected a positive semidefinite matrix, but found an indef",
    ),
    ({"cost": {"Q": [1, -1e-9]}}, "-1e-09 on the diagonal"),
    ({"cost": {"R": None}}, "cost.R: this key is required"),
    ({"cost": {"Q": np.ones((2, 2, 2))}}, "3 x 2 x 2 or 4 x 2 x 2"),
    ({"cost": {"Q": np.ones((4, 2, 2)), "terminal": 1}}, "cost.terminal: expected either"),
    ({"cost": {"terminal": "ricatti"}}, 'a square or "riccati"'),
    ({"cost": {"terminal": "riccati", "Q": 0}}, "no stabilising Riccati solution"),
    ({"cost": {"samples": 5}}, "cost.samples: expected it only with cost.function"),
    ({"cost": {"function": lambda x, u: -cp.norm1(u)}}, "convex"),
    ({"cost": {"function": lambda x, u: cp.abs(u)}}, "shape (3, 1)"),
    ({"cost": {"function": lambda x, u: 1 / 0}}, "raised ZeroDivisionError"),
    (only("bocks"), "constraints.0.type: unknown type 'bocks'"),
    (only("box"), "constraints.0: expected at least one of x_min"),
    (only("box", u_min=2, u_max=1), "constraints.0.u_min: expected at most u_max, 1, for u1, but found 2"),
    (only("box", u_max=-np.inf), "or inf for no bound, but found -inf"),
    (only("box", u_max=1, stages=[3]), "stages: expected steps from 0 to 2"),
    (only("box", u_max=1, b=1), 'or in a constraint of type "polytope"'),
    (only("box", u_max=1) | {"risk": None}, "risk: this key is required"),
    (only("polytope", Hx=np.eye(2), Hu=[1, 1, 1], b=1), "constraints.0.Hu: expected 2 rows, as Hx has"),
    (only("polytope", Hx=[0, 0], b=-1), "coefficients are all 0"),
    (only("ellipsoid", Wx=1, u_center=1, bound=1), "u_center: expected it only with Wu"),
    (only("ellipsoid", Wx=1, Wu=1, Wxu=[1, 1], bound=1), "indefinite"),
    (only("stacked", Tu=[1, 1, 1], y=1, stages=[0]), "stages: unknown key"),
    (only("stacked", Xi=1, y=1), "either rows"),
    (
        {"constraints": [{"type": "rate", "du_max": 1, "u_before": u} for u in (0, 1)]},
        "constraints.1.u_before",
    ),
]
TOO_LARGE = [
    {"horizon": 400_000},
    {"steps": 10**12},
    {"system": {"A": sparse.eye_array(100_000)}},
    {"x0": np.broadcast_to(0.0, (10**6, 10**6))},
    {"system": {"A": [[0.0] * 6000] * 6000}},
    {"horizon": 3000, "cost": {"M": 1}},
    {"horizon": 3000, **only("ellipsoid", Wx=1, over="horizon", bound=1)},
    {"horizon": 30_000, **only("polytope", Hx=np.ones((140, 2)), b=1)},
    {"horizon": 4000, "cost": {"function": lambda x, u: cp.sum(u)}},
    {"horizon": 4000, "noise": {"stacked_covariance": np.eye(4)}},
    {"horizon": 4000, **only("stacked", Xi=1)},
    {"system": {"delay": 10**9}},
]


@pytest.mark.parametrize(("changes", "message"), CASES, ids=[message[:40] for _, message in CASES])
def test_message(changes, message):
    with pytest.raises(InputError) as error:
        cart(**changes)
    assert message in str(error.value)


@pytest.mark.parametrize("changes", TOO_LARGE)
def test_too_large_is_refused_before_allocating(changes):
    cart()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"too large|from 1 to"):
            cart(**changes)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
