"""Nonlinear equations in a fit and in a replay: against a textbook's extended Kalman filter, and known plants."""

import numpy as np
import pytest

import ccgym
import known_plants as known
from ccgym.identification.kalman import run_filter, signals
from ccgym.identification.plant import Sensor, plain_model, residuals, sensor_of, with_noise
from ccgym.model.parsing.files.logs import read_log

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The true plant", "ignore:.* is built already")]


def test_the_filter_is_the_textbook_s_with_gaps_time_and_correlated_noise():
    scenario = ccgym.Scenario(
        horizon=2,
        x0=[1, 0.5],
        system={
            "inputs": ["u"],
            "disturbances": ["d"],
            "equations": {"a": "0.8 * sin(a) + b * u", "b": "0.5 * b + d * cos(t)"},
        },
        noise={"std": [0.1, 0.2], "correlation": 0.6, "mean": [0.1, 0]},
        measurement={"C": [[1, 1]], "std": 0.3},
        cost={"Q": 1, "R": 1},
    )
    u, d, y = np.random.default_rng(0).standard_normal((3, 30, 1))
    y[7] = u[11] = np.nan
    data, sensor = signals(u, d, y, np.zeros(1, int)), Sensor(("y",), np.ones((1, 2)), np.zeros(1))
    model = with_noise(plain_model(scenario, sensor, 5, 30), scenario)
    found = run_filter(model, data)

    # The last two states are the noise of the step before.
    C, Q = np.array([1, 1, 0, 0]), np.kron(np.ones((2, 2)), np.diag([0.01, 0.04]) * (1 - 0.6**2))

    def updated(P):
        return P - np.outer(P @ C, P @ C) / (C @ P @ C + 0.09)

    def slopes(x, u):
        return np.array([[0.8 * np.cos(x[0]), u, 0.6, 0], [0, 0.5, 0, 0.6], [0, 0, 0.6, 0], [0, 0, 0, 0.6]])

    x, P = np.array([1, 0.5, 0, 0]), np.zeros((4, 4))
    for _ in range(100):
        P = slopes(x, u[0, 0]) @ updated(P) @ slopes(x, u[0, 0]).T + Q
    for row, (push, disturbance, _) in enumerate(data.v):
        variance = C @ P @ C + 0.09
        assert [found.predictions[row, 0], found.prediction_variances[row, 0]] == pytest.approx([C @ x, variance])
        if row != 7:
            x, P = x + P @ C / variance * (y[row, 0] - C @ x), updated(P)
        A = slopes(x, push)
        P = A @ P @ A.T + Q + np.diag([x[1] ** 2 * data.v_variance[row, 0], 0, 0, 0])
        step = [0.8 * np.sin(x[0]) + x[1] * push + 0.1, 0.5 * x[1] + disturbance * np.cos(5 + row), 0, 0]
        x = step + 0.6 * np.tile(x[2:], 2)


@pytest.mark.parametrize(
    ("plant", "model", "truths"),
    [(known.drain, known.DRAIN, known.DRAIN_TRUTH), (known.reactor, known.REACTOR, known.REACTOR_TRUTH)],
)
def test_a_fit_finds_the_plant_and_its_replay_gives_the_log_back(tmp_path, plant, model, truths):
    columns = plant(1, 200)
    log, (inputs, readings) = known.write_log(tmp_path / "log.csv", columns), columns.values()
    found = ccgym.fit(log, model=model)
    for name, truth in truths.items():
        assert abs(found.parameters[name].value - truth) < 3 * found.parameters[name].std < 0.3 * truth
    (score,) = found.holdout.values()
    assert score.prediction_fit > 85 and 0.8 < score.coverage < 1

    class Playback(ccgym.Controller):
        seen = []  # noqa: RUF012

        def act(self, observation):
            self.seen.append(observation[0])
            return inputs[[len(self.seen) - 1]]

    sensor = sensor_of(found.scenario, read_log(log))
    scenario = found.scenario.replace(x0=residuals(found.scenario, sensor, found.record, 0).states[0])
    ccgym.evaluate(scenario, {"log": Playback(scenario)}, replay=log, jobs=1)
    # The replay fits the start again, and the slight difference grows once the reactor is unstable.
    np.testing.assert_allclose(Playback.seen[:30], readings[:30], rtol=1e-8)


def test_an_estimate_that_leaves_the_domain_is_reported(tmp_path):
    columns = known.drain(0, 100)
    columns["level"][90] = -50
    log = known.write_log(tmp_path / "log.csv", columns)
    system = known.DRAIN["system"] | {"equations": {"level": "inflow * pump - outflow * sqrt(level)"}}
    found = ccgym.fit(log, model=known.DRAIN | {"system": system}, out=tmp_path / "fit.toml")
    assert any("leaves the equations' domain before step 91" in note for note in found.notes)
    with pytest.raises(ccgym.InputError, match="leaves their domain at step 90"):
        ccgym.evaluate(found.scenario, ["lqg"], replay=log, jobs=1)
