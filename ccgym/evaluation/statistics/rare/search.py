"""The search for one budget's risk: find its worst position, then measure that one on fresh episodes."""

import math
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from ccgym.evaluation.statistics.positions import MaxByPosition, Positions
from ccgym.evaluation.statistics.rare.probes import NoiseSpace, Probe, ProbeEpisodes, Search, Unsearchable
from ccgym.evaluation.statistics.rare.scores import Score, learn_score
from ccgym.evaluation.statistics.rare.subset import CHAIN_LENGTH, KEPT, Level, subset_simulation
from ccgym.evaluation.statistics.seeding import SEARCH, stream
from ccgym.model.linalg import Array, apply, nonzero

MOST_EPISODES = 59_000  # for one budget and one controller
# Plain episodes that break one position this often need no help.
ENOUGH_FAILURES = 20
# The search goes down to this probability, and at least to this share of the allowed risk.
_LEAST_RISK = 1e-10
_LEAST_SHARE = 0.01
_FIRST_PASS_CHAINS = 200
_MOST_CHAINS = 1200
_SPARE_LEVELS = 2
_COMPARISON_EPISODES = 4000  # that compare the positions
_MOST_DELAYS = 50
# Positions are ranked by their share less this many standard errors, so that one prolific ancestor does not decide.
_RANKING_ERRORS = 1.5
# The interval's half-width in standard errors. They are estimated from some ten ancestors, hence Student's t.
_INTERVAL_ERRORS = 2.2
# A level's episodes are held in memory, and so are the pilots' margins.
_MOST_DRAWS = 5000
_MOST_CELLS = 20_000
_NOISE_MULTIPLES = np.linspace(0.5, 1.5, 101)  # the multiples of a failing episode's noise that are tried


class FailingEpisode(TypedDict):
    states: Array
    inputs: Array
    step: int
    row: int


class SearchResult(TypedDict):
    rate: float
    low: float
    high: float
    position: str | None  # None if no episode failed
    likeliest: FailingEpisode | None
    episodes: int


@dataclass(frozen=True, eq=False)
class _PositionsBroken:
    worst: MaxByPosition

    def __call__(self, seen: ProbeEpisodes) -> Array:
        return self.worst(seen.margins > 0)


def search(positions: Positions, seed: int) -> Search[SearchResult]:
    if positions.budget.per == "average":
        raise Unsearchable('it finds the chance of one event, and risk_per = "average" bounds a share of steps')
    space = NoiseSpace(positions)
    if positions.plant.noise.recorded is not None:
        raise Unsearchable("recorded noise cannot be changed a little at a time")
    if not 0 < space.size <= _MOST_DRAWS or positions.measured.size > _MOST_CELLS:
        sizes = f"{space.size:,} random numbers and {positions.measured.size:,} rows"
        raise Unsearchable(f"an episode has {sizes}, and it takes 1 to {_MOST_DRAWS:,} and up to {_MOST_CELLS:,}")
    spent = [0]
    stages = _stages(space, positions, np.random.Generator(stream(seed, SEARCH, positions.place)), spent)
    probe = next(stages)
    while True:
        spent[0] += len(probe.points)
        try:
            probe = stages.send((yield probe))
        except StopIteration as end:
            return end.value | {"episodes": spent[0]}


def _stages(
    space: NoiseSpace, positions: Positions, rng: np.random.Generator, spent: list[int]
) -> Search[SearchResult]:
    score = yield from learn_score(space, positions, rng)
    deepest = _levels_to(min(_LEAST_RISK, _LEAST_SHARE * positions.budget.risk))
    # The first pass may take half of the episodes.
    deepest = min(deepest, MOST_EPISODES // (2 * _FIRST_PASS_CHAINS * CHAIN_LENGTH))
    first_pass = yield from subset_simulation(space, score, _FIRST_PASS_CHAINS, deepest, rng)
    if first_pass.scores.max() <= 0:
        return _result(first_pass, None, None)
    worst, share = (yield from _worst(space, positions, first_pass, rng)) if positions.count > 1 else (0, 1.0)
    score = score.narrowed(positions.cells_of(worst), space)
    if len(first_pass.scores) < _FIRST_PASS_CHAINS:
        # Too few failed for the choice to be trusted, but the risk of any position bounds that of the worst.
        likeliest = yield from _likeliest(space, positions, replace(score, cells=positions.measured), first_pass)
        result = _result(first_pass, positions.in_words(worst), likeliest)
        return result | {"rate": first_pass.probability * share, "low": 0.0}
    # The position was picked for what the first pass saw, so that estimate of it is too high.
    levels = _levels_to(first_pass.probability * share) + _SPARE_LEVELS
    left = MOST_EPISODES - spent[0] - 2 * len(_NOISE_MULTIPLES) - 1
    chains = min(_MOST_CHAINS, left // (CHAIN_LENGTH + (CHAIN_LENGTH - 1) * levels))
    levels = (left // chains - CHAIN_LENGTH) // (CHAIN_LENGTH - 1)
    measured = yield from subset_simulation(space, score, chains, levels, rng)
    if measured.scores.max() <= 0:
        raise Unsearchable("failures were found once, but not again on fresh episodes")
    likeliest = yield from _likeliest(space, positions, score, measured)
    return _result(measured, positions.in_words(worst), likeliest)


def _levels_to(probability: float) -> int:
    """After the first, for a level in which the usual share of the episodes is that unlikely."""
    return max(0, math.ceil(math.log(probability) / math.log(KEPT)) - 1)


def _result(level: Level, position: str | None, likeliest: FailingEpisode | None) -> SearchResult:
    """Where none failed, the risk is at most the probability of coming so near."""
    factor = math.exp(_INTERVAL_ERRORS * level.relative_error)
    rate = level.probability if level.scores.max() > 0 else 0.0
    high = min(1.0, level.probability * factor)
    return SearchResult(rate=rate, low=rate / factor, high=high, position=position, likeliest=likeliest, episodes=0)


def _worst(
    space: NoiseSpace, positions: Positions, failing: Level, rng: np.random.Generator
) -> Search[tuple[int, float]]:
    """The likeliest position, and its probability over that of any.

    The failing episodes descend from few ancestors, whose times of failure they inherit. So each is also run
    with its noise at other times, and all those that fail share its weight.
    """
    tries = min(space.steps, _MOST_DELAYS)
    picked = np.resize(rng.permutation(len(failing.scores)), min(len(failing.scores), _COMPARISON_EPISODES // tries))
    delays = np.array([[0, *(1 + rng.permutation(space.steps - 1)[: tries - 1])] for _ in picked])
    repeated = failing.where(np.repeat(picked, tries))
    points = space.delayed(repeated.points, delays.ravel())
    broken = yield Probe(space, points, repeated.seeds, _PositionsBroken(positions.worst))
    broken = broken.reshape(len(picked), tries, -1)
    if not broken[:, 0].any():
        raise Unsearchable("the controller does not repeat itself on the same noise and seed")
    weights = broken.sum(axis=1) / nonzero(broken.any(axis=2).sum(axis=1))[:, None]
    shares = weights.mean(axis=0)
    families = np.unique(failing.ancestors[picked], return_inverse=True)[1]
    of_families = np.zeros((families.max() + 1, positions.count))
    np.add.at(of_families, families, (weights - shares) / len(picked))
    assured = shares - _RANKING_ERRORS * np.linalg.norm(of_families, axis=0)
    worst = int(np.where(shares > 0, assured, -np.inf).argmax())
    return worst, float(shares[worst])


def _likeliest(space: NoiseSpace, positions: Positions, score: Score, failing: Level) -> Search[FailingEpisode]:
    """The failure with the least noise that was found.

    Most of one episode's noise has no part in its failure, and cancels in the mean over those that fail alike.
    """
    least = int(np.square(failing.points).sum(axis=1).argmin())
    one = failing.points[least]
    alike = apply(failing.points, one) > 0
    points = np.vstack([np.outer(_NOISE_MULTIPLES, along) for along in (one, failing.points[alike].mean(axis=0))])
    seeds = np.full(len(points), failing.seeds[least])
    scores = yield Probe(space, points, seeds, score)
    best = int(np.where(scores > 0, np.square(points).sum(axis=1), np.inf).argmin())
    (whole,) = yield Probe(space, points[best, None], seeds[:1], _whole)
    system = positions.plant.system
    states, inputs, margins = np.split(whole, np.cumsum([(space.steps + 1) * system.n, space.steps * system.m]))
    step, row = np.unravel_index(((margins.reshape(score.cells.shape) > 0) & score.cells).argmax(), score.cells.shape)
    return {
        "states": states.reshape(-1, system.n),
        "inputs": inputs.reshape(-1, system.m),
        "step": int(step),
        "row": int(positions.rows[row]),
    }


def _whole(seen: ProbeEpisodes) -> Array:
    return np.hstack([part.reshape(len(part), -1) for part in (seen.paths.states, seen.paths.inputs, seen.margins)])
