import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ccgym
import ccgym_scenarios
from ccgym.envs.registration import IDS
from ccgym.model.facts.describe import describe


def test_each_has_an_id_and_a_source():
    made = [gym.make(env_id).unwrapped.scenario for env_id, name in IDS.items() if name]
    assert sorted(scenario.name for scenario in made) == sorted(ccgym_scenarios.ccgym_add_scenarios())
    assert all(scenario.source and scenario.description for scenario in made)


def test_spring_mass_is_sampled_exactly():
    # Each mode of an undamped chain is a cosine.
    stiffness = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1) - np.diag([0, 0, 0, 1])
    squares, modes = np.linalg.eigh(stiffness)
    system = ccgym.load_scenario("spring-mass").system
    assert_allclose(system.A[:4, :4], modes * np.cos(np.sqrt(squares)) @ modes.T, atol=1e-14)
    pushed = modes * (1 - np.cos(np.sqrt(squares))) / squares @ modes.T
    assert_allclose(system.B[:4, 0], pushed @ [1, -1, 0, 0], atol=1e-14)


def test_a_chain_of_four_is_spring_mass():
    chain, original = (ccgym.load_scenario(name) for name in ("spring-mass-chain:masses=4", "spring-mass"))
    assert_array_equal(chain.system.A, original.system.A)
    for key in ("x0", "system", "noise", "cost", "constraints"):
        assert chain.to_dict()[key] == original.to_dict()[key]


@pytest.mark.parametrize("masses", [1, 2, 3, 7, 30])
def test_a_chain_of_any_length_can_be_stabilised(masses):
    found = describe(ccgym.load_scenario(f"spring-mass-chain:masses={masses}"))
    assert (len(found["states"]), found["stabilisable"]) == (2 * masses, True)


@pytest.mark.parametrize("masses", ["0", "2.5", "many", "true", "1000000"])
def test_a_bad_length_is_refused(masses):
    with pytest.raises(ccgym.InputError, match="masses: expected a whole number"):
        ccgym.load_scenario(f"spring-mass-chain:masses={masses}")


@pytest.mark.parametrize("name", ["spring-mass-output", "spring-mass-chain"])
def test_the_added_scenarios_are_feasible(name):
    scenario = ccgym.load_scenario(name)
    assert ccgym.make_controller("separation", scenario).plan(scenario.x0).status == "optimal"
