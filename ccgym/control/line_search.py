"""The path to linearise along next: as far towards the new plan as the last linearisation was a fair guide."""

from typing import NamedTuple

import numpy as np

from ccgym.control.relinearising import RelinearisingPlanner, Starts
from ccgym.model.linalg import Array, apply, nonzero
from ccgym.stages.linearisation import Linearisation

LEAST_STEP = 1 / 64
# A step is kept if the nonlinear terms take at most this share of the cost that it saves, and of its length.
MOST_LOSS = 0.5


class Iterate(NamedTuple):
    """Paths are (episodes, N + 1, width)."""

    along: Array
    linearisation: Linearisation
    paths: Array  # that follow it from the starts, near `along`

    def part(self, which: Array) -> "Iterate":
        return Iterate(self.along[which], self.linearisation.part(which), self.paths[which])

    def put(self, which: Array, other: "Iterate") -> None:
        self.along[which], self.paths[which] = other.along, other.paths
        for ours, theirs in zip(self.linearisation, other.linearisation):
            ours[which] = theirs


def iterate_along(
    planner: RelinearisingPlanner, starts: Starts, along: Array, gains: Array, known: Linearisation | None = None
) -> Iterate:
    """The linearised plant runs from the starts, and these gains hold it near the path, also where it is unstable."""
    states, learned = planner.dims.states, planner.lineariser.learned
    along = along.copy()
    along[:, 0, :states], along[:, :, learned] = starts.states, starts.states[:, None, learned]
    linearisation = known or planner.lineariser.along(starts.timetable, starts.t, along)
    closed = linearisation.dynamics[..., :states] + linearisation.dynamics[..., states:] @ gains
    off = np.zeros((*along.shape[:2], states, 1))
    off[:, 1:, :, 0] = linearisation.next_states(along) - along[:, 1:, :states]
    for k in range(1, closed.shape[1]):
        off[:, k + 1] += closed[:, k] @ off[:, k]
    paths = along.copy()
    paths[..., :states] += off[..., 0]
    paths[:, :-1, states:] += (gains @ off[:, :-1])[..., 0]
    paths[:, -1, states:] = 0.0
    return Iterate(along, linearisation, paths)


def secant_step(step: Array, last_move: Array, move: Array) -> Array:
    """At which the moves would vanish if they changed linearly (Aitken). It damps plans that swing to and fro."""
    change = last_move - move
    along_last, squared = np.sum(last_move * change, axis=(1, 2)), np.sum(change**2, axis=(1, 2))
    return np.clip(np.where(along_last > 0, step * along_last / nonzero(squared), 1.0), LEAST_STEP, 1.0)


def search(
    planner: RelinearisingPlanner, starts: Starts, now: Iterate, whole: Iterate, gains: Array, step: Array
) -> Iterate:
    """From `now` towards the `whole` step, which is linearised along the plans. Halves `step` in place."""
    move = whole.along - now.paths
    curvature = np.sum(apply(planner.cost(starts, now.linearisation)[0], move) ** 2, axis=(1, 2))
    before, planned = (planner.mean_costs(starts, now.linearisation, paths) for paths in (now.paths, whole.along))
    # The Lagrangian falls by the curvature at least, also where the cost rises to bring rows back inside.
    slope = np.maximum(np.abs(before - planned), curvature) + curvature
    length = np.linalg.norm(move / planner.scales.move, axis=(1, 2))
    left = np.arange(len(step))
    found = now.part(left)
    while len(left):
        share, own = step[left], starts.part(left)
        along = whole.along[left] - (1 - share[:, None, None]) * move[left]
        trial = whole.part(left) if (share == 1).all() else iterate_along(planner, own, along, gains[left])
        foreseen = planner.mean_costs(own, now.linearisation.part(left), along)
        loss = planner.mean_costs(own, trial.linearisation, trial.paths) - foreseen
        strayed = np.linalg.norm((trial.paths - along) / planner.scales.move, axis=(1, 2))
        is_fair = loss <= MOST_LOSS * share * (slope[left] - share * curvature[left])
        is_fair &= strayed <= MOST_LOSS * share * length[left]
        is_done = is_fair | (share <= LEAST_STEP)
        is_taken = is_done & np.isfinite(strayed)
        found.put(left[is_taken], trial.part(is_taken))
        left = left[~is_done]
        step[left] /= 2
    return found
