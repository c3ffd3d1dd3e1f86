"""Each episode's randomness, from the run's seed and the episode's number alone."""

import numpy as np

from ccgym.envs.plant import Draws, Plant, stack_draws


def episode_draws(plant: Plant, seed: int, episodes: range) -> Draws:
    """Episode k reads its own stretch of one Philox stream, 2**192 blocks from the next episode's.

    Moving the counter there costs a tenth of seeding a new generator.
    """
    bits = np.random.Philox(np.random.SeedSequence(seed, spawn_key=(0,)))
    rng = np.random.Generator(bits)
    state = bits.state
    draws = []
    for episode in episodes:
        state["state"]["counter"][3] = episode
        bits.state = state
        draws.append(plant.draw(rng, plant.scenario.steps))
    return stack_draws(draws)


def controller_seeds(seed: int, episodes: range) -> list[int]:
    """For `reset`: unrelated to the noise, all different within a run, and small enough for any library."""
    first = int(np.random.SeedSequence(seed, spawn_key=(1,)).generate_state(1)[0])
    return [(first + 0x9E3779B1 * episode) % 2**32 for episode in episodes]
