"""A score for how near an episode is to failing, learnt from pilot episodes with their noise turned up.

Any score gives the right probability, so long as failing episodes score highest. A poor one gives a wide scatter.
A saturated row, such as an input that the controller holds at its bound, is always near to breaking and never does.
Such rows are left out of the score.
"""

from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from scipy.special import ndtri

from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.rare.probes import NoiseSpace, Probe, ProbeEpisodes, Search, Unsearchable, fresh_seeds
from ccgym.model.linalg import Array, apply, nonzero

_PILOT = 500
_NOISE_SCALES = (1.5, 2.0, 3.0, 4.5, 7.0)
# The noise is turned up until a position breaks in this share of the episodes.
_OFTEN = 0.05
# A row is saturated if this share of the episodes end within so many stds of its highest unbroken value.
_SATURATED_SHARE = 0.01
_SATURATED_WIDTH = 1e-4
# A margin predicts failure if episodes that fail under amplified noise were, on average, above this quantile without.
_PREDICTIVE_QUANTILE = 0.7
_FEWEST_FAILURES = 5
_DIRECTION_EPISODES = 2000
# A component of the failures' mean is kept if it is this many standard errors from zero.
_SIGNIFICANT = 2.5
# The search cannot steer a controller's own draws, so they may make only this share of a margin's variance.
_OWN_RANDOMNESS = 0.1
_RESEEDED = 100

_MARGINS = attrgetter("margins")


@dataclass(frozen=True, eq=False)
class Score:
    """Its score is 1 for an episode that breaks one of `cells`, and below 0 for any other."""

    cells: Array  # (steps, rows)
    weights: Array  # one over the std of each margin that is followed, and zero for the others
    direction: Array | None = None  # a direction towards failures that no margin predicts
    distance: float = 0.0  # to them, along it
    failure_step: int = 0  # at which they happen

    def narrowed(self, cells: Array, space: NoiseSpace) -> "Score":
        """To some of its cells, with the direction moved to the nearest of their steps."""
        if self.direction is None:
            return replace(self, cells=cells)
        steps = np.flatnonzero(cells.any(axis=1))
        nearest = int(steps[np.abs(steps - self.failure_step).argmin()])
        (direction,) = space.delayed(self.direction[None], np.array([nearest - self.failure_step]))
        return replace(self, cells=cells, direction=direction, failure_step=nearest)

    def __call__(self, seen: ProbeEpisodes) -> Array:
        followed = self.cells & (self.weights > 0)
        scores = (seen.margins[:, followed] * self.weights[followed]).max(axis=1, initial=-np.inf)
        if self.direction is not None:
            scores = np.maximum(
                scores, -np.logaddexp(0.0, self.distance - apply(self.direction[None], seen.points)[:, 0])
            )
        return np.where((seen.margins[:, self.cells] > 0).any(axis=1), 1.0, scores)


def learn_score(space: NoiseSpace, positions: Positions, rng: np.random.Generator) -> Search[Score]:
    points = rng.standard_normal((_PILOT, space.size))
    seeds = fresh_seeds(rng, _PILOT)
    nominal = yield Probe(space, points, seeds, _MARGINS)
    reseeded = yield Probe(space, points[:_RESEEDED], fresh_seeds(rng, _RESEEDED), _MARGINS)
    amplified = nominal
    noise_scale = 1.0
    is_saturated = _saturated_rows(nominal)
    for larger_scale in _NOISE_SCALES:
        if positions.worst(amplified > 0).mean(axis=0).max() >= _OFTEN:
            break
        noise_scale = larger_scale
        amplified = yield Probe(space, noise_scale * points, seeds, _MARGINS)
        is_saturated |= _saturated_rows(amplified)

    failures = (amplified > 0).sum(axis=0)
    # Where some rows break, the others are far less likely to, and could only mislead.
    matters = failures.any(axis=0) if failures.any() else ~is_saturated
    stds = (_finite(nominal) - _finite(nominal[:1])).std(axis=0)  # so that a constant's is exactly zero
    of_seeds = (_finite(reseeded) - _finite(nominal[:_RESEEDED])).var(axis=0) / 2
    if (of_seeds.sum(axis=0) > _OWN_RANDOMNESS * np.square(stds).sum(axis=0))[matters].any():
        raise Unsearchable("much of the risk comes from the controller's own random draws")
    score = Score(positions.measured, np.where(matters & ~is_saturated & (stds > 0), 1 / nonzero(stds), 0.0))
    if cell := _unpredicted_cell(nominal, amplified, is_saturated):
        score = yield from _with_direction(score, space, cell, noise_scale, rng)
    if score.direction is None and not score.weights.any():
        raise Unsearchable(f"no episode came nearer to failing than another, even with {noise_scale:g} times the noise")
    return score


def _finite(margins: Array) -> Array:
    return np.where(np.isfinite(margins), margins, 0.0)


@np.errstate(over="ignore", invalid="ignore")
def _saturated_rows(margins: Array) -> Array:
    """For each row, at any step."""
    unbroken = np.where(margins > 0, -np.inf, margins)
    width = _SATURATED_WIDTH * _finite(unbroken).std(axis=0)
    at_top = (unbroken >= unbroken.max(axis=0) - width).mean(axis=0)
    return ((at_top >= _SATURATED_SHARE) & (np.ptp(_finite(margins), axis=0) > 0)).any(axis=0)


def _unpredicted_cell(nominal: Array, amplified: Array, is_saturated: Array) -> tuple[int, int] | None:
    """The most broken cell of those whose margin does not predict failure, if any."""
    failures = (amplified > 0).sum(axis=0)
    cells = [(int(step), row) for row, step in enumerate(failures.argmax(axis=0))]
    for step, row in sorted(cells, key=lambda cell: -failures[cell]):
        if failures[step, row] < _FEWEST_FAILURES:
            break
        margins = nominal[:, step, row]
        quantile = (margins[amplified[:, step, row] > 0, None] > margins).mean()
        if amplified is not nominal and (is_saturated[row] or quantile < _PREDICTIVE_QUANTILE):
            return step, row
    return None


@dataclass(frozen=True, eq=False)
class _CellBroken:
    step: int
    row: int

    def __call__(self, seen: ProbeEpisodes) -> Array:
        return seen.margins[:, self.step, self.row] > 0


def _with_direction(
    score: Score, space: NoiseSpace, cell: tuple[int, int], noise_scale: float, rng: np.random.Generator
) -> Search[Score]:
    points = rng.standard_normal((_DIRECTION_EPISODES, space.size))
    failed = yield Probe(space, noise_scale * points, fresh_seeds(rng, _DIRECTION_EPISODES), _CellBroken(*cell))
    z_scores = points[failed].sum(axis=0) / np.sqrt(max(failed.sum(), 1))
    # Of many components, some stand out by chance. The strongest must do better than that.
    if np.abs(z_scores).max() < _SIGNIFICANT + np.sqrt(np.log(space.size)):
        raise Unsearchable("it fails under stronger noise, but nothing in an episode foretells that")
    direction = np.where(np.abs(z_scores) > _SIGNIFICANT, z_scores, 0.0)
    distance = float(-noise_scale * ndtri(failed.mean()))
    return replace(score, direction=direction / np.linalg.norm(direction), distance=distance, failure_step=cell[0])
