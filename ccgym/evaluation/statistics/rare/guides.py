"""A score for how near an episode is to failing, learnt from pilot episodes with their noise turned up.

Any score gives the right probability, so long as failing episodes score highest. A poor one gives a wide scatter.
The trap is a row that the controller holds at its bound, as it does an input: always near to breaking, it never does.
"""

from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from scipy.special import ndtri

from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.rare.probes import Probe, Search, Seen, Space, Unsearchable, fresh_seeds
from ccgym.model.linalg import Array, apply, nonzero

_PILOT = 500
_LOUDNESS = (1.5, 2.0, 3.0, 4.5, 7.0)
# The noise is turned up until a position breaks in this share of the episodes.
_OFTEN = 0.05
# A row has a flat top if this share of the episodes end within so many stds of its highest unbroken value.
_FLAT_SHARE = 0.01
_FLAT_WIDTH = 1e-4
# A margin foretells failure if those that fail when loud were, on average, above this quantile when quiet.
_FORETELLING = 0.7
_FEWEST_FAILURES = 5
_LEAD_EPISODES = 2000
# A component of the failures' mean is kept if it is this many standard errors from zero.
_SIGNIFICANT = 2.5
# The search cannot steer a controller's own draws, so they may make only this share of a margin's variance.
_OWN_RANDOMNESS = 0.1
_RESEEDED = 100

_MARGINS = attrgetter("margins")


@dataclass(frozen=True, eq=False)
class Guide:
    """Its score is 1 for an episode that breaks one of `cells`, and below 0 for any other."""

    cells: Array  # (steps, rows)
    weights: Array  # one over the std of each margin that is followed, and zero for the others
    lead: Array | None = None  # a direction towards failures that no margin foretells
    distance: float = 0.0  # to them, along it
    lead_step: int = 0  # at which they happen

    def narrowed(self, cells: Array, space: Space) -> "Guide":
        """To some of its cells, with the lead moved to the nearest of their steps."""
        if self.lead is None:
            return replace(self, cells=cells)
        steps = np.flatnonzero(cells.any(axis=1))
        nearest = int(steps[np.abs(steps - self.lead_step).argmin()])
        (lead,) = space.delayed(self.lead[None], np.array([nearest - self.lead_step]))
        return replace(self, cells=cells, lead=lead, lead_step=nearest)

    def __call__(self, seen: Seen) -> Array:
        followed = self.cells & (self.weights > 0)
        scores = (seen.margins[:, followed] * self.weights[followed]).max(axis=1, initial=-np.inf)
        if self.lead is not None:
            scores = np.maximum(scores, -np.logaddexp(0.0, self.distance - apply(self.lead[None], seen.points)[:, 0]))
        return np.where((seen.margins[:, self.cells] > 0).any(axis=1), 1.0, scores)


def learn_guide(space: Space, positions: Positions, rng: np.random.Generator) -> Search[Guide]:
    points = rng.standard_normal((_PILOT, space.size))
    seeds = fresh_seeds(rng, _PILOT)
    quiet = yield Probe(space, points, seeds, _MARGINS)
    reseeded = yield Probe(space, points[:_RESEEDED], fresh_seeds(rng, _RESEEDED), _MARGINS)
    loud = quiet
    loudness = 1.0
    is_flat = _has_flat_top(quiet)
    for louder in _LOUDNESS:
        if positions.worst(loud > 0).mean(axis=0).max() >= _OFTEN:
            break
        loudness = louder
        loud = yield Probe(space, loudness * points, seeds, _MARGINS)
        is_flat |= _has_flat_top(loud)

    failures = (loud > 0).sum(axis=0)
    # Where some rows break, the others are far less likely to, and could only mislead.
    matters = failures.any(axis=0) if failures.any() else ~is_flat
    stds = (_finite(quiet) - _finite(quiet[:1])).std(axis=0)  # so that a constant's is exactly zero
    of_seeds = (_finite(reseeded) - _finite(quiet[:_RESEEDED])).var(axis=0) / 2
    if (of_seeds.sum(axis=0) > _OWN_RANDOMNESS * np.square(stds).sum(axis=0))[matters].any():
        raise Unsearchable("much of the risk comes from the controller's own random draws")
    guide = Guide(positions.measured, np.where(matters & ~is_flat & (stds > 0), 1 / nonzero(stds), 0.0))
    if cell := _unforetold(quiet, loud, is_flat):
        guide = yield from _with_lead(guide, space, cell, loudness, rng)
    if guide.lead is None and not guide.weights.any():
        raise Unsearchable(f"no episode came nearer to failing than another, even with {loudness:g} times the noise")
    return guide


def _finite(margins: Array) -> Array:
    return np.where(np.isfinite(margins), margins, 0.0)


@np.errstate(over="ignore", invalid="ignore")
def _has_flat_top(margins: Array) -> Array:
    """For each row, at any step."""
    unbroken = np.where(margins > 0, -np.inf, margins)
    width = _FLAT_WIDTH * _finite(unbroken).std(axis=0)
    at_top = (unbroken >= unbroken.max(axis=0) - width).mean(axis=0)
    return ((at_top >= _FLAT_SHARE) & (np.ptp(_finite(margins), axis=0) > 0)).any(axis=0)


def _unforetold(quiet: Array, loud: Array, is_flat: Array) -> tuple[int, int] | None:
    """The most broken cell of those whose margin is no guide, if any."""
    failures = (loud > 0).sum(axis=0)
    cells = [(int(step), row) for row, step in enumerate(failures.argmax(axis=0))]
    for step, row in sorted(cells, key=lambda cell: -failures[cell]):
        if failures[step, row] < _FEWEST_FAILURES:
            break
        margins = quiet[:, step, row]
        quantile = (margins[loud[:, step, row] > 0, None] > margins).mean()
        if loud is not quiet and (is_flat[row] or quantile < _FORETELLING):
            return step, row
    return None


@dataclass(frozen=True, eq=False)
class _CellBroken:
    step: int
    row: int

    def __call__(self, seen: Seen) -> Array:
        return seen.margins[:, self.step, self.row] > 0


def _with_lead(
    guide: Guide, space: Space, cell: tuple[int, int], loudness: float, rng: np.random.Generator
) -> Search[Guide]:
    points = rng.standard_normal((_LEAD_EPISODES, space.size))
    failed = yield Probe(space, loudness * points, fresh_seeds(rng, _LEAD_EPISODES), _CellBroken(*cell))
    pulls = points[failed].sum(axis=0) / np.sqrt(max(failed.sum(), 1))
    # Of many components, some stand out by chance. The strongest must do better than that.
    if np.abs(pulls).max() < _SIGNIFICANT + np.sqrt(np.log(space.size)):
        raise Unsearchable("it fails under stronger noise, but nothing in an episode foretells that")
    lead = np.where(np.abs(pulls) > _SIGNIFICANT, pulls, 0.0)
    distance = float(-loudness * ndtri(failed.mean()))
    return replace(guide, lead=lead / np.linalg.norm(lead), distance=distance, lead_step=cell[0])
