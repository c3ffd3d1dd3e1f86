"""Uncertain parameters: their laws, and that a drawn plant is the plant with those values."""

import numpy as np
import pytest
from scipy import stats

import ccgym
from ccgym.envs.plant import Plant, stack_draws
from ccgym.envs.single import ScenarioEnv
from ccgym.envs.vector import ScenarioVectorEnv

# The states show the parameters.
SHOWN = ccgym.Scenario(
    horizon=2,
    x0=0,
    parameters={"p": 1, "q": 2},
    system={"inputs": ["u"], "equations": {"x": "p + u", "y": "q"}},
    noise={"std": 0},
    cost={"Q": 1, "R": 1},
)
CART = ccgym.Scenario(
    horizon=2,
    steps=4,
    x0=[1e5, 2],
    x0_covariance=0.1,
    u_before=1,
    parameters={"mass": {"value": 2, "std": 0.5, "min": 0.5}, "drag": {"low": 0.5, "high": 30}},
    system={
        "continuous": True,
        "dt": 0.5,
        "delay": 1,
        "inputs": ["force"],
        "disturbances": ["wind"],
        "forecast": [1, 2, 3],
        "equations": {"position": "speed", "speed": "(force - drag * (speed - wind)) / mass + 1"},
    },
    noise={"std": 0.1, "mean": 0.2, "correlation": 0.5},
    forecast_error={"std": 0.3, "correlation": 0.7},
    load={"std": [0, 1]},
    measurement={"C": np.eye(2), "std": 0.1},
    cost={"Q": 1, "R": 1},
)


def drawn(count=20_000, **changes):
    """(steps, copies, parameters)."""
    env = ScenarioVectorEnv(count, SHOWN.replace(**changes))
    env.reset(seed=0)
    return np.array([env.step(np.zeros(count))[0] for _ in range(2)])


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ({"value": 3, "std": 0.5}, stats.norm(3, 0.5)),
        ({"low": 2, "high": 5}, stats.uniform(2, 3)),
        ({"value": 1, "std": 2, "min": 0}, stats.truncnorm(-0.5, np.inf, 1, 2)),
        ({"value": 1, "std": 2, "min": -5, "max": 2}, stats.truncnorm(-3, 0.5, 1, 2)),
    ],
)
@pytest.mark.parametrize("per", ["episode", "step"])
def test_laws(table, law, per):
    first, second = drawn(parameters={"p": table | {"per": per}})[..., 0]
    assert stats.kstest(first, law.cdf).pvalue > 0.01
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(float(per == "episode"), abs=0.03)


@pytest.mark.parametrize("rho", [-0.8, 1])
def test_correlation(rho):
    correlation = {"names": ["q", "spare", "p"], "matrix": [[1, 0, rho], [0, 1, 0], [rho, 0, 1]]}
    parameters = {"p": {"std": 2}, "q": {"std": 0.1}, "spare": 3}
    values = drawn(parameters=parameters, parameter_correlation=correlation)[0]
    np.testing.assert_allclose(np.cov(values.T), [[4, 0.2 * rho], [0.2 * rho, 0.01]], rtol=0.04)


@pytest.mark.parametrize("more", ["", " - t * speed", " - speed^3"])
@pytest.mark.parametrize("continuous", [True, False])
def test_an_episode_is_that_of_the_plant_that_was_drawn(more, continuous):
    speed = CART.given["system"]["equations"]["speed"] + more
    uncertain = CART.replace(system={"equations": {"speed": speed}, "continuous": continuous})

    def episode(env):
        return [env.reset(seed=5)[0], *(env.step([u])[0] for u in (3, -1, 2))]

    env = ScenarioEnv(uncertain)
    found = episode(env)
    assert env.parameters["mass"] != 2
    np.testing.assert_allclose(found, episode(ScenarioEnv(uncertain.replace(parameters=env.parameters))), rtol=1e-9)


@pytest.mark.parametrize("more", ["", " - exp(speed / mass)"])
@pytest.mark.parametrize("per", ["episode", "step"])
def test_an_episode_does_not_depend_on_its_batch(more, per):
    speed = CART.given["system"]["equations"]["speed"] + more
    plant = Plant(CART.replace(**{"system.equations.speed": speed, "parameters.drag.per": per}))

    def last(seeds):
        draws = stack_draws([plant.draw(np.random.default_rng(seed), 2) for seed in seeds])
        state = plant.start(draws.initial)
        for t in range(2):
            state = plant.step(state, np.ones((len(seeds), 1)), draws.process[:, t])
        return state.x

    assert np.array_equal(last(range(19))[[0, 11, 18]], np.vstack([last([0]), last([11, 18])]))


def test_changes_to_a_parameter():
    def mass(**changes):
        changed = CART.replace(**changes).parameters
        one = changed.uncertain.get("mass")
        return changed.values["mass"], one and (one.std, one.low, one.high)

    assert mass(**{"parameters.mass": 3}) == (3, None)
    assert mass(**{"parameters.mass.std": 0}) == (2, None)
    assert mass(**{"parameters.mass.value": 3}) == (3, (0.5, 0.5, np.inf))
    assert mass(parameters={"mass": {"low": 3, "high": 5}}) == (4, (None, 3, 5))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"std": 1}, "a value, a guess, or low and high"),
        ({"value": 1, "std": -1}, "0 or more"),
        ({"value": 1, "stdd": 1}, "did you mean 'std'"),
        ({"low": 1}, "both low and high"),
        ({"low": 2, "high": 1}, "low <= high"),
        ({"value": 1, "low": 0, "high": 2, "std": 1}, "either std, or low and high"),
        ({"value": 3, "low": 0, "high": 2}, "a value from 0 to 2"),
        ({"guess": -1, "min": 0}, "a value from 0 to inf"),
        ({"value": 1, "per": "step"}, "only with std"),
        ({"value": 1, "std": 1, "per": "day"}, '"episode" or "step"'),
    ],
)
def test_refusals(table, message):
    with pytest.raises(ccgym.InputError, match=f"parameters.r.*{message}"):
        SHOWN.replace(parameters={"r": table})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"names": ["mass", "dragg"], "matrix": 0.5}, "did you mean 'drag'"),
        ({"names": ["mass", "mass"], "matrix": 0.5}, "each name once"),
        ({"names": ["mass", "drag"], "matrix": 1.5}, "semidefinite"),
        ({"names": ["mass", "drag"], "matrix": 0.5}, "drawn together"),
    ],
)
def test_refusals_of_correlations(table, message):
    with pytest.raises(ccgym.InputError, match=message):
        CART.replace(parameter_correlation=table, **{"parameters.drag.per": "step"})
