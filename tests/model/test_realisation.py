"""Transfer functions, against their own frequency response and a count of their poles."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import ccgym

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LAGS = np.array([24, 4, 1, 1 / 2, 1 / 4])


def scenario_of(model, dt=1.0, **keys):
    keys = {"horizon": 5, "x0": 0, "noise": {"std": 0}, "cost": {"Qy": 1, "R": 1}} | keys
    return ccgym.Scenario(system={"model": model, "dt": dt}, **keys)


def matrices(scenario):
    """Before sampling."""
    return scenario.given["system"]["A"], scenario.given["system"]["B"], scenario.outputs.C, scenario.outputs.D


def assert_same_response(scenario, model, points):
    A, B, C, D = matrices(scenario)
    found = np.array([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D for s in points])
    expected = np.array([model(s, squeeze=False) for s in points])
    assert_allclose(found / np.abs(expected).max(axis=0), expected / np.abs(expected).max(axis=0), atol=1e-7)


@pytest.mark.slow
def test_two_inputs_share_an_unstable_pole():
    keys = {"steps": 100, "noise": {"through": "B", "std": 0.1}}
    by_hand = control.ss(1, [[1, 2]], 1, 0)
    costs = [
        ccgym.evaluate(scenario_of(model, 0.5, **keys), ["lqg"], episodes=4)["lqg"].costs
        for model in (control.tf([[[1], [2]]], [[[1, -1], [1, -1]]]), by_hand)
    ]
    assert_allclose(*costs, rtol=1e-8)


@pytest.mark.parametrize("hour", [1 / 24, 1, 3600, 3.6e6])
@pytest.mark.parametrize("library", ["control", "scipy"])
def test_a_slow_plant_keeps_its_zero_in_any_unit_of_time(hour, library):
    poles, zero, gain = -1 / (LAGS * hour), 1 / (2 * hour), -2 * hour / np.prod(LAGS * hour)
    model = control.zpk([zero], poles, gain) if library == "control" else signal.ZerosPolesGain([zero], poles, gain)
    scenario = scenario_of(model, 4 * hour)
    # By partial fractions.
    weights = [(1 + 2 / lag) / np.prod(1 - np.delete(LAGS, k) / lag) for k, lag in enumerate(LAGS)]
    assert (scenario.outputs.C @ scenario.system.B).item() == pytest.approx(1 - weights @ np.exp(-4 / LAGS), rel=1e-8)


# The poles of each entry, the zeros of each, and the least number of states.
RING = [-0.2 + 2j, -0.2 - 2j]
MATRICES = {
    "cancelled": ([[[1, -2]]], [[[1]]], 1),
    "shared by inputs": ([[[1, -3], [1, -0.1]]], [[[], [-7]]], 3),
    "shared by outputs": ([[[1, -3]], [[1, -0.1]]], [[[]], [[-7]]], 3),
    "repeated": ([[[1, 1, 1, -5], [1, 1]]], [[[-2], []]], 4),
    "integrators": ([[[0, 0], [0, -0.02]]], [[[], []]], 3),
    "oscillating": ([[[*RING, -1], [*RING, -30]]], [[[], [4]]], 4),
    "of full rank": ([[[1], [1, -2]], [[1, -4], [1]]], [[[], []], [[], []]], 4),
}


@pytest.mark.parametrize("rate", [1e-5, 1, 1e4])
@pytest.mark.parametrize("name", MATRICES)
def test_the_fewest_states_have_the_frequency_response(name, rate):
    poles, zeros, states = MATRICES[name]
    denominators, numerators = (
        [[np.atleast_1d(np.poly(rate * np.array(roots))) for roots in row] for row in part] for part in (poles, zeros)
    )
    in_units = [[1e5**i * 1e-4**j * entry for j, entry in enumerate(row)] for i, row in enumerate(numerators)]
    model = control.tf(in_units, denominators)
    scenario = scenario_of(model, 0.1 / rate)
    assert scenario.system.n == states
    assert_same_response(scenario, model, 1j * rate * np.geomspace(1e-3, 1e3, 13))


@pytest.mark.parametrize("seed", range(5))
def test_a_state_space_model_comes_back_at_its_own_order(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(4, 4)), rng.normal(size=(4, 3)), rng.normal(size=(2, 4))
    # By SciPy, since older python-control needs slycot for this.
    numerators = [signal.ss2tf(A, B, C, np.zeros((2, 3)), input=j)[0] for j in range(3)]
    model = control.tf([[column[i] for column in numerators] for i in range(2)], [[np.poly(A)] * 3] * 2)
    scenario = scenario_of(model)
    assert scenario.system.n == 4
    assert_same_response(scenario, model, 1j * np.geomspace(1e-2, 1e2, 9))


def test_dead_times_share_their_states_and_stay_exact():
    model = control.tf([[[1], [2]]], [[np.poly([1.05] + 20 * [0]), np.poly([1.05, 0.5] + 7 * [0])]], 1)
    scenario = scenario_of(model)
    assert scenario.system.n == 22
    assert_same_response(scenario, model, np.exp(1j * np.geomspace(1e-2, 3, 9)))


@pytest.mark.parametrize(
    ("zeros", "poles", "dt"),
    [
        ([-2, -3], [-1, -1, -1, 0], 0),
        ([1 + 1e-5], [1, -2], 0),
        ([-1e-3, -1e-2], [-1e-4, -1, -1e2, -1e4], 0),
        ([0.9985], [0.999, 0.998, 0.99], 1),
    ],
)
def test_minimal_states_are_scipys(zeros, poles, dt):
    numerator, denominator = 3 * np.poly(zeros), 2 * np.poly(poles)
    found = matrices(scenario_of(control.tf(numerator, denominator, dt), 1.0 if dt else 0.01))
    for ours, theirs in zip(found, signal.tf2ss(numerator, denominator)):
        assert_array_equal(ours, theirs)


def test_scipys_transfer_functions_are_reduced_too():
    assert scenario_of(signal.TransferFunction([[1, -1], [2, -2]], [1, 1, -2])).system.n == 1


@pytest.mark.parametrize(
    ("model", "message"),
    [(control.tf([1, 0, 0], [1, 1]), "improper"), (control.tf([2, 2], [1, 1]), "plain gain")],
)
def test_what_has_no_realisation_is_refused(model, message):
    with pytest.raises(ccgym.InputError, match=f"system.model: .*{message}"):
        scenario_of(model)


def test_a_hidden_unstable_mode_that_cannot_be_removed_gets_a_warning(monkeypatch):
    monkeypatch.setattr("ccgym.model.realisation._response", lambda entries, points: (np.array(np.inf), 0.0))
    with pytest.warns(UserWarning, match="the pole at 1 may be a hidden mode"):
        assert scenario_of(control.tf([1, -1], [1, 1, -2])).system.n == 2
