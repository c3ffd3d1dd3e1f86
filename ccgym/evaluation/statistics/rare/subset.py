"""Subset simulation (Au and Beck, Probab. Eng. Mech. 16, 2001): a small probability as a product of larger ones.

Each level keeps the episodes that score highest, and grows them back to the full number by Markov chains that
stay above that score. The chains' steps leave the Gaussian distribution as it is, in any number of dimensions.
"""

import math
from typing import NamedTuple

import numpy as np

from ccgym.evaluation.statistics.rare.probes import NoiseSpace, Probe, Search, fresh_seeds
from ccgym.evaluation.statistics.rare.scores import Score
from ccgym.model.linalg import Array

CHAIN_LENGTH = 5
KEPT = 1 / CHAIN_LENGTH  # of the episodes, at each level
# The length of a step is steered towards this share of steps that stay above the score.
_ACCEPTANCE_RATE = 0.35
_FIRST_STEP_SIZE = 0.8
# The shares of steps that draw the controller's seed anew, and that move the noise to another time or flip its sign.
_RESEED_SHARE = 0.2
_JUMP_SHARE = 0.25
_SIGN_FLIP_SHARE = 0.2  # of those jumps


class Level(NamedTuple):
    """Episodes that all score above some value."""

    points: Array
    seeds: Array
    scores: Array
    ancestors: Array  # the plain episode from which each is descended
    probability: float  # of scoring so high
    variance: float  # of that probability, over its square, if levels were independent

    def where(self, which: Array) -> "Level":
        points, seeds, scores, ancestors = (part[which] for part in self[:4])
        return self._replace(points=points, seeds=seeds, scores=scores, ancestors=ancestors)

    def above(self, score: float) -> "Level":
        is_above = self.scores > score
        share = float(is_above.mean())
        # The states of one chain are alike, so chains are the samples.
        of_chains = is_above.reshape(CHAIN_LENGTH, -1).mean(axis=0)
        variance = self.variance + float(of_chains.var()) / len(of_chains) / share**2
        return self.where(is_above)._replace(probability=self.probability * share, variance=variance)

    @property
    def relative_error(self) -> float:
        """The larger of two estimates. The one from the ancestors allows for dependence between levels."""
        families = np.bincount(self.ancestors) / len(self.ancestors)
        return math.sqrt(max(self.variance, float(np.square(families).sum())))


def subset_simulation(
    space: NoiseSpace, score: Score, chains: int, levels: int, rng: np.random.Generator
) -> Search[Level]:
    """The failing episodes of the last level or, if none failed within so many levels, all of that level."""
    size = chains * CHAIN_LENGTH
    points = rng.standard_normal((size, space.size))
    seeds = fresh_seeds(rng, size)
    level = Level(points, seeds, (yield Probe(space, points, seeds, score)), np.arange(size), 1.0, 0.0)
    may_jump = np.count_nonzero(score.cells) > 1
    step_size = _FIRST_STEP_SIZE
    for _ in range(levels):
        threshold = _threshold(level.scores, chains)
        if threshold is None:
            break
        kept = level.above(threshold)
        states = [kept.where(np.resize(rng.permutation(len(kept.scores)), chains))]
        while len(states) < CHAIN_LENGTH:
            now = states[-1]
            jumps = may_jump & (rng.random(chains) < _JUMP_SHARE)
            points = math.sqrt(1 - step_size**2) * now.points + step_size * rng.standard_normal(now.points.shape)
            points[jumps] = _jumped(space, now.points[jumps], rng)
            seeds = np.where(rng.random(chains) < _RESEED_SHARE, fresh_seeds(rng, chains), now.seeds)
            scores = yield Probe(space, points, seeds, score)
            stays = scores <= threshold
            points[stays] = now.points[stays]
            seeds[stays] = now.seeds[stays]
            states.append(now._replace(points=points, seeds=seeds, scores=np.where(stays, now.scores, scores)))
            step_size = min(1.0, step_size * math.exp(1 - stays[~jumps].mean() - _ACCEPTANCE_RATE))
        points, seeds, scores, ancestors = (np.concatenate([state[k] for state in states]) for k in range(4))
        level = Level(points, seeds, scores, ancestors, kept.probability, kept.variance)
    return level.above(0.0) if (level.scores > 0).any() else level


def _jumped(space: NoiseSpace, points: Array, rng: np.random.Generator) -> Array:
    """The same noise at another time, or with the other sign. Small steps would never get there."""
    is_mirrored = rng.random(len(points)) < _SIGN_FLIP_SHARE
    delays = rng.integers(space.steps, size=len(points))
    return np.where(is_mirrored[:, None], -points, space.delayed(points, delays))


def _threshold(scores: Array, count: int) -> float | None:
    """The score that about so many episodes are above. None if that many fail, or if all score the same."""
    threshold = float(np.sort(scores)[-count - 1])
    if np.count_nonzero(scores > 0) >= count:
        return None
    if np.count_nonzero(scores > threshold) >= count / 2:
        return threshold
    # Many share that score. Keep them all if that leaves any out, and otherwise the few that are higher.
    if (lower := scores[scores < threshold]).size:
        return float(lower.max())
    return threshold if (scores > threshold).any() else None
