"""The rule of `adaptive` written out again, and its bound under noise that works against it."""

import numpy as np
import pytest
from scipy.stats import norm

import ccgym
from ccgym.control.chance import reported_figures

STD, RISK = 0.5, 0.1


def tank(**changes):
    """Pumping costs money, so the level rests on its margin."""
    return ccgym.Scenario(
        horizon=5,
        x0=1002,
        u_before=20,
        risk=RISK,
        risk_per="average",
        system={"A": 0.9, "B": 0.05, "offset": 99, "states": ["level"]},
        actuator={"min": -1000},
        noise={"std": STD},
        cost={"u_price": 0.3},
        constraints=[{"type": "box", "x_min": {"level": 1000}}],
    ).replace(**changes)


@pytest.mark.parametrize("period", [None, 3])
@pytest.mark.parametrize("bias", [0.0, 3.0])  # the second makes the factor negative
def test_it_follows_its_rule(period, bias):
    controller, x = ccgym.make_controller("adaptive", tank(period=period)), 1002.0
    m, variance, q = np.zeros(period or 1), np.ones(period or 1), 0.0
    for t, w in enumerate(bias + np.random.default_rng(0).normal(0, 2 * STD, 40)):
        phase = t % len(m)
        factor = m[phase] + np.sqrt(variance[phase]) * (norm.isf(RISK) + q)
        sent = 0.9 * x + 0.05 * controller.act(x)[0] + 99
        assert sent == pytest.approx(1000 + factor * STD, abs=1e-4)
        x, e, weight = sent + w, -w / STD, 0.1 if period else 1 / min(10 + t, 200)
        q += 0.05 * ((e > factor) - RISK)
        variance[phase] += weight * ((e - m[phase]) ** 2 - variance[phase])
        m[phase] += weight * (e - m[phase])
    assert (factor < 0) == (bias > 0)


def adversary(kind, rng, t, sent):
    """Bounded noise, which may know where the controller has sent the level."""
    if kind == "just over":  # breaks the limit whenever it can
        return -min(sent - 1000 + 0.01, 4.0) if sent < 1004 else rng.uniform(-1, 4, 1)[0]
    if kind == "lull and storm":
        return rng.uniform(-4, 4) if t % 200 > 150 else 0.0
    return -4.0 * t / 600 * rng.random()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["just over", "lull and storm", "growing"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"system": {"delay": 2}}, {"replan_every": 3, "period": 4}, {"actuator": {"min": 0, "max": 70}}],
    ids=["plain", "dead time", "replan_every", "weak pump"],
)
def test_its_bound_holds_for_any_noise_and_a_wrong_model(kind, changes):
    scenario, rng, steps = tank(**changes), np.random.default_rng(1), 600
    controller, x, broken = ccgym.make_controller("adaptive", scenario), 1002.0, 0
    in_transit = [20.0] * scenario.system.delay[0]
    for t in range(steps):
        in_transit.append(controller.act(x)[0])
        sent = 0.9 * x + 0.04 * in_transit.pop(0) + 99.1
        x = sent + adversary(kind, rng, t, sent)
        broken += x < 1000
    controller.act(x)
    (drift,), (uncovered,) = reported_figures(controller).values()
    assert 0 < broken / steps <= RISK + drift + uncovered + 1e-12
    assert drift < 0.1 and (uncovered < 0.01 or "actuator" in changes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (plant|start)")
@pytest.mark.parametrize(
    "changes",
    [
        {"system": {"delay": 2}},
        {"replan_every": 3},
        {"measurement": {"C": 1, "std": 0.1}},
        {
            "system": {"A": [[0.9, 0.2], [0, 0.5]], "B": [0, 0.125], "offset": [99, 0], "states": ["level", "flow"]},
            "x0": [1002, 5],
        },
    ],
    ids=["dead time", "replan_every", "sensor", "slow input"],
)
def test_it_uses_its_risk_where_separation_breaks_it(changes):
    scenario = tank(steps=300, **changes)
    plant = scenario.replace(noise={"std": 2 * STD})
    results = ccgym.evaluate(scenario, ["separation", "adaptive"], 20, plant=plant, jobs=1)
    separation, adaptive = (outcome.row_rates.mean() for outcome in results.values())
    assert separation > 0.2 and 0.09 < adaptive < 0.115
    assert results.summary()["controllers"][1]["closed_loop"] == ("measurement" not in changes)


@pytest.mark.slow
def test_results_report_the_terms_of_its_bound_and_keep_them(tmp_path):
    scenario = tank(steps=40, actuator={"min": 0, "max": 30})
    outcome = ccgym.evaluate(scenario, ["adaptive"], 12, jobs=1, out=tmp_path)["adaptive"]
    drift, uncovered = outcome.figures.values()
    broken = np.mean(outcome.states[:, 1:-1, 0] < 1000, axis=1)  # it never sees the last state
    assert uncovered.any() and np.all(broken <= RISK + drift + uncovered + 1e-12)
    (stored,) = ccgym.load_results(tmp_path).summary()["controllers"]
    assert list(stored["figures"].values()) == pytest.approx([drift.mean(), uncovered.mean()])
    assert any(f"0.05 T, {drift.mean():.3g}" in note for note in stored["notes"])


class Watching(ccgym.TighteningController):
    carried_size = 1

    def factor(self, risk, count):
        return 2.0

    def initial_carried(self):
        return np.array([7.0])

    def update_carried(self, carried, transition):
        self.seen = carried.copy(), transition
        return carried + 1


def test_a_plugin_is_told_of_each_step():
    controller = Watching(tank(constraints=[{"type": "box", "x_min": 1000}, {"type": "rate", "du_max": 100}]))
    (u,) = controller.act(1002)
    controller.act(999.5, applied=u - 4)
    carried, step = controller.seen
    assert (carried[0, 0], step.t, step.observation[0, 0], step.applied[0, 0]) == (7, 0, 999.5, u - 4)
    # It was sent to 1001, and the pump's shortfall explains 0.2 of the rest.
    assert step.error[0] == pytest.approx([1.3, 0], abs=1e-5) and step.std[0] == pytest.approx([STD, 0])
    assert (step.violated[0].tolist(), step.held[0].tolist()) == ([True, False], [False, True])
    assert step.risk[0] == pytest.approx([RISK, RISK])


def test_it_refuses_a_judged_limit_that_no_single_step_shows():
    with pytest.raises(ccgym.Unsupported, match="tied to the horizon"):
        ccgym.make_controller("adaptive", tank(constraints=[{"type": "box", "x_min": 1000, "stages": [-1]}]))
