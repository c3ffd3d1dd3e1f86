"""Each episode's randomness, from the run's seed and the episode's number alone."""

from collections.abc import Iterator

import numpy as np

from ccgym.envs.plant import Draws, Plant, stack_draws
from ccgym.model.linalg import Array

# The independent streams of one seed. The last two have one for each risk budget.
NOISE, CONTROLLER, REDRAWS, SEARCH = range(4)
_DOUBLES_PER_BLOCK = 4


def stream(seed: int, *key: int) -> np.random.Philox:
    return np.random.Philox(np.random.SeedSequence(seed, spawn_key=key))


def generators(bits: np.random.Philox, episodes: range) -> Iterator[np.random.Generator]:
    """Episode k reads its own stretch of the stream, 2**192 blocks from the next episode's.

    Moving the counter there costs a tenth of seeding a new generator.
    """
    rng = np.random.Generator(bits)
    state = bits.state
    for episode in episodes:
        state["state"]["counter"][3] = episode
        bits.state = state
        yield rng


def uniforms(bits: np.random.Philox, episodes: range, count: int) -> Array:
    """So many for each episode, in one call: each takes a fixed number of the stream's blocks."""
    blocks = -(-count // _DOUBLES_PER_BLOCK)
    bits.advance(episodes.start * blocks)
    return np.random.Generator(bits).random((len(episodes), blocks * _DOUBLES_PER_BLOCK))[:, :count]


def episode_draws(plant: Plant, seed: int, episodes: range, steps: int | None = None) -> Draws:
    steps = steps or plant.scenario.steps
    return stack_draws([plant.draw(rng, steps) for rng in generators(stream(seed, NOISE), episodes)])


def controller_seeds(seed: int, episodes: range) -> list[int]:
    """For `reset`: unrelated to the noise, all different within a run, and small enough for any library."""
    first = int(np.random.SeedSequence(seed, spawn_key=(CONTROLLER,)).generate_state(1)[0])
    return [(first + 0x9E3779B1 * episode) % 2**32 for episode in episodes]
