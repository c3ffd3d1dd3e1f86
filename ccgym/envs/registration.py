"""The Gymnasium ids. Nothing else of ccgym is imported until an environment is made."""

import gymnasium as gym

# Each id, and the name of its scenario.
IDS = {
    "ccgym/LinearGaussian-v0": None,
    "ccgym/Battery-v0": "battery",
    "ccgym/Boiler-v0": "boiler",
    "ccgym/Building-v0": "building",
    "ccgym/Corner-v0": "corner",
    "ccgym/DcDcConverter-v0": "dc-dc-converter",
    "ccgym/DeadTime-v0": "dead-time",
    "ccgym/House-v0": "house",
    "ccgym/Lander-v0": "lander",
    "ccgym/Pendulum-v0": "pendulum",
    "ccgym/Reactor-v0": "reactor",
    "ccgym/Rendezvous-v0": "rendezvous",
    "ccgym/Robot-v0": "robot",
    "ccgym/SpringMass-v0": "spring-mass",
    "ccgym/SpringMassBudget-v0": "spring-mass-budget",
    "ccgym/SpringMassBudgetTight-v0": "spring-mass-budget-tight",
    "ccgym/SpringMassChain-v0": "spring-mass-chain",
    "ccgym/SpringMassOutput-v0": "spring-mass-output",
    "ccgym/SpringMassPaper-v0": "spring-mass-paper",
    "ccgym/SpringMassTight-v0": "spring-mass-tight",
    "ccgym/UnknownGain-v0": "unknown-gain",
}

for env_id, scenario in IDS.items():
    # No max_episode_steps here: keywords can change the scenario's `steps`, so each environment adds it to its spec.
    gym.register(
        env_id,
        entry_point="ccgym.envs.single:ScenarioEnv",
        vector_entry_point="ccgym.envs.vector:ScenarioVectorEnv",
        kwargs={"scenario": scenario} if scenario else {},
    )
