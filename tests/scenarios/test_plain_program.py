"""The plain program meets the reference values, and the plant and the judge agree with it."""

import json
import tomllib
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ccgym
from ccgym.envs.judge.judge import judge_episodes
from ccgym.envs.plant import Plant
from plain_program import first_plan
from random_mixes import random_mix

REFERENCE = json.loads((Path(__file__).parent / "plant-reference.json").read_text())


@pytest.mark.parametrize("expected", REFERENCE, ids=[entry["scenario"] for entry in REFERENCE])
@pytest.mark.slow
def test_first_plans_meet_the_reference(expected):
    plan = first_plan(tomllib.loads((files("ccgym_scenarios") / f"{expected['scenario']}.toml").read_text()))
    assert plan.cost == pytest.approx(expected["cost"], rel=1e-5)
    assert_allclose(plan.u0, expected["u0"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_without_noise_an_episode_is_its_plan(seed):
    keys = random_mix(np.random.default_rng(seed))
    keys["cost"].pop("preview", None)  # the judge charges the references as they come
    keys["constraints"] = [table | {"soft": 1, "judged": True} for table in keys["constraints"]]
    keys["steps"] = keys["horizon"]
    noisy = ccgym.Scenario(**keys)
    keys["noise"] |= dict.fromkeys(keys["noise"].keys() & {"std", "intensity"}, 0)
    plan, scenario = first_plan(keys), ccgym.Scenario(**keys)
    plant = Plant(noisy)
    states = [plant.start(np.zeros(0))]
    for u in plan.inputs:
        states.append(plant.step(states[-1], u, np.zeros(noisy.noise.width)))
    judged = judge_episodes(scenario, np.array([[state.x for state in states]]), plan.inputs[None])
    assert judged.cost[0] == pytest.approx(plan.cost, rel=1e-6)
    assert_allclose(judged.excess[np.isfinite(judged.excess)], plan.mean, atol=1e-6)
