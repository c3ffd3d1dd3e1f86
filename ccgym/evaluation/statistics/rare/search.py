"""The search for one budget's risk: find its worst position, then measure that one on fresh episodes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.rare.guides import Guide, learn_guide
from ccgym.evaluation.statistics.rare.probes import Probe, Search, Seen, Space, Unsearchable
from ccgym.evaluation.statistics.rare.subset import CHAIN_LENGTH, KEPT, Level, climb, hopped
from ccgym.evaluation.statistics.seeding import SEARCH, stream
from ccgym.model.linalg import Array, apply

MOST_EPISODES = 59_000  # for one budget and one controller
# Plain episodes that break one position this often need no help.
ENOUGH_FAILURES = 20
# The search goes down to this probability, and at least to this share of the allowed risk.
_LEAST_RISK = 1e-10
_LEAST_SHARE = 0.01
_SCOUTING_CHAINS = 200
_MOST_CHAINS = 1200
_SPARE_LEVELS = 2
_TOUR = (4, 800)  # the steps and the chains that compare positions
# The interval's half-width in standard errors. They are estimated from some ten families, hence Student's t.
_ERRORS = 2.2
# A level's episodes are held in memory, and so are the pilots' margins.
_MOST_DRAWS = 5000
_MOST_CELLS = 20_000
_LENGTHS = np.linspace(0.5, 1.5, 101)  # the multiples of a failing episode's noise that are tried


@dataclass(frozen=True, eq=False)
class _PositionsBroken:
    positions: Positions

    def __call__(self, seen: Seen) -> Array:
        return self.positions.worst(seen.margins > 0)


def search(positions: Positions, seed: int) -> Search[dict[str, Any]]:
    """`rate`, `low`, `high`, `episodes`, and unless none failed the `position` and its `likeliest` failure."""
    space = Space(positions)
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


def _stages(space: Space, positions: Positions, rng: np.random.Generator, spent: list[int]) -> Search[dict[str, Any]]:
    guide = yield from learn_guide(space, positions, rng)
    deepest = _levels_to(min(_LEAST_RISK, _LEAST_SHARE * positions.budget.risk))
    # Scouting may take half of the episodes.
    deepest = min(deepest, MOST_EPISODES // (2 * _SCOUTING_CHAINS * CHAIN_LENGTH))
    scouted = yield from climb(space, guide, _SCOUTING_CHAINS, deepest, rng)
    if scouted.scores.max() <= 0:
        return _estimate(scouted) | {"position": None, "likeliest": None}
    shares = (yield from _shares(space, positions, scouted, rng)) if positions.count > 1 else np.ones(1)
    worst = int(shares.argmax())
    guide = guide.narrowed(positions.cells_of(worst), space)
    # The position was picked for what the scouts saw, so their estimate of it is too high.
    levels = _levels_to(scouted.probability * shares[worst]) + _SPARE_LEVELS
    left = MOST_EPISODES - spent[0] - 2 * len(_LENGTHS) - 1
    chains = min(_MOST_CHAINS, left // (CHAIN_LENGTH + (CHAIN_LENGTH - 1) * levels))
    levels = (left // chains - CHAIN_LENGTH) // (CHAIN_LENGTH - 1)
    measured = yield from climb(space, guide, chains, levels, rng)
    if measured.scores.max() <= 0:
        raise Unsearchable("failures were found once, but not again on fresh episodes")
    likeliest = yield from _likeliest(space, positions, guide, measured)
    return _estimate(measured) | {"position": positions.in_words(worst), "likeliest": likeliest}


def _levels_to(probability: float) -> int:
    """After the first, for a level in which the usual share of the episodes is that unlikely."""
    return max(0, math.ceil(math.log(probability) / math.log(KEPT)) - 1)


def _estimate(level: Level) -> dict[str, float]:
    """Where none failed, the risk is at most the probability of coming so near."""
    factor = math.exp(_ERRORS * level.relative_error)
    rate = level.probability if level.scores.max() > 0 else 0.0
    return {"rate": rate, "low": rate / factor, "high": min(1.0, level.probability * factor)}


def _shares(space: Space, positions: Positions, failing: Level, rng: np.random.Generator) -> Search[Array]:
    """Each position's probability, over that of any. Hops spread the scouts' few families over all positions."""
    steps, chains = _TOUR
    now = failing.where(np.resize(rng.permutation(len(failing.scores)), chains))
    read = _PositionsBroken(positions)
    broken = np.array((yield Probe(space, now.points, now.seeds, read)))
    total = np.zeros(positions.count)
    for _ in range(steps):
        points = hopped(space, now.points, rng)
        found = yield Probe(space, points, now.seeds, read)
        moves = found.any(axis=1)
        now.points[moves] = points[moves]
        broken[moves] = found[moves]
        total += broken.mean(axis=0)
    if not total.any():
        raise Unsearchable("the controller does not repeat itself on the same noise and seed")
    return total / steps


def _likeliest(space: Space, positions: Positions, guide: Guide, failing: Level) -> Search[dict[str, Any]]:
    """The failure with the least noise that was found.

    Most of one episode's noise has no part in its failure, and cancels in the mean over those that fail alike.
    """
    least = int(np.square(failing.points).sum(axis=1).argmin())
    one = failing.points[least]
    alike = apply(failing.points, one) > 0
    points = np.vstack([np.outer(_LENGTHS, along) for along in (one, failing.points[alike].mean(axis=0))])
    seeds = np.full(len(points), failing.seeds[least])
    scores = yield Probe(space, points, seeds, guide)
    best = int(np.where(scores > 0, np.square(points).sum(axis=1), np.inf).argmin())
    (whole,) = yield Probe(space, points[best, None], seeds[:1], _whole)
    system = positions.plant.system
    states, inputs, margins = np.split(whole, np.cumsum([(space.steps + 1) * system.n, space.steps * system.m]))
    step, row = np.unravel_index(((margins.reshape(guide.cells.shape) > 0) & guide.cells).argmax(), guide.cells.shape)
    return {
        "states": states.reshape(-1, system.n),
        "inputs": inputs.reshape(-1, system.m),
        "step": int(step),
        "row": int(positions.rows[row]),
    }


def _whole(seen: Seen) -> Array:
    return np.hstack([part.reshape(len(part), -1) for part in (seen.paths.states, seen.paths.inputs, seen.margins)])
