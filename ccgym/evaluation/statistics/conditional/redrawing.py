"""Chances under any noise and for any shape: the share of further draws of a step's noise that break a limit."""

from itertools import product

import numpy as np

from ccgym.envs.judge.keep_outs import KeepOutTest, from_center
from ccgym.envs.judge.typical_sizes import typical_sizes
from ccgym.evaluation.statistics.conditional.sensitivity import JudgedEpisodes, NoiseSensitivity, StepChances
from ccgym.evaluation.statistics.seeding import REDRAWS, generators, stream
from ccgym.model.constraints import Limit
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario

# Steps that are judged apart share an episode's draws. Those of one window each need their own, and get fewer.
_SHARED_DRAWS = 48
_OWN_DRAWS = 8


def redrawn_chances(sensitivity: NoiseSensitivity, judged: JudgedEpisodes) -> StepChances:
    positions = sensitivity.positions
    plant = positions.plant
    is_joint = positions.budget.per != "row"
    is_live = np.asarray(sensitivity.is_noisy.any(axis=1))
    slots = np.unique(np.flatnonzero(is_live) % positions.span)  # the steps of a window that need draws
    shape = (len(slots), _SHARED_DRAWS if positions.span == 1 else _OWN_DRAWS)
    rngs = generators(stream(judged.seed, REDRAWS, positions.place), judged.episodes)
    draws = np.array([plant.noise.white(rng, shape) for rng in rngs])
    margins = sensitivity.margins(judged)
    limits = [plant.limits[row] for row in sensitivity.rows]
    keep_outs = {k: KeepOutTest(plant, one, typical_sizes(plant)) for k, one in enumerate(limits) if one.keep_out}
    ellipsoids = [k for k, limit in enumerate(limits) if limit.center is not None]
    violations: Array = np.uint8(shape[1]) * np.asarray((margins > 0).any(axis=2) if is_joint else margins > 0)
    for phase in sensitivity.phases:
        moves = sensitivity.moves(phase[0])
        on_rows = np.array([move[0] for move in moves]) * sensitivity.is_row[:, None]
        for slot, stage in enumerate(slots):
            steps = phase[is_live[phase] & (phase % positions.span == stage)]
            if not steps.size:
                continue
            own_draws = np.ascontiguousarray(draws[:, slot].mT)
            # Draws come first, so that NumPy's loops run along the long axes.
            noise_effects = np.ascontiguousarray((on_rows @ own_draws).transpose(2, 1, 0))[:, :, None]
            noiseless = margins[:, steps] - np.take(judged.noise, steps, axis=1) @ np.ascontiguousarray(on_rows.T)
            slack = np.ascontiguousarray(-noiseless.T)  # (rows, steps, episodes)
            is_broken = noise_effects > slack
            for k in ellipsoids:
                moved = moves[k].any(axis=1)
                for place, t in enumerate(steps):
                    change = moves[k][moved] @ (own_draws - judged.noise[:, t, :, None])
                    radius = _from_centre(limits[k], plant, judged, t)[:, moved, None]
                    growth = np.ascontiguousarray(change * (2 * radius + change)).sum(axis=1).T
                    is_broken[:, k, place] = (growth > slack[k, place]) | np.isneginf(slack[k, place])
            for (k, test), (place, t) in product(keep_outs.items(), enumerate(steps)):
                p = from_center(plant, test.shape, judged.paths.states[:, t + 1], judged.paths.inputs[:, t], t + 1)
                change = moves[k] @ (own_draws - judged.noise[:, t, :, None])
                is_inside = test.contains(p + change.transpose(2, 0, 1))
                is_broken[:, k, place] = np.where(np.isfinite(slack[k, place]), is_inside, slack[k, place] < 0)
            violations[:, steps] = (is_broken.any(axis=1) if is_joint else is_broken).sum(axis=0, dtype=np.uint8).T
    chances = violations / shape[1]
    if is_joint:
        chances[sensitivity.others_broken(judged)] = 1.0
    return StepChances(chances, 1.0)


def _from_centre(limit: Limit, plant: Scenario, judged: JudgedEpisodes, t: int) -> Array:
    """The vector whose squared length an ellipsoid bounds. None reads the input before its step or window."""
    states, inputs, _ = judged.paths
    if not limit.on_window:
        read = np.concatenate([states[:, t], inputs[:, t], states[:, t + 1]], axis=1)
        return apply(limit.H[:, : read.shape[1]], read) - limit.center
    first = t - t % plant.horizon
    so_far = [states[:, first : t + 2].reshape(len(states), -1), inputs[:, first : t + 1].reshape(len(states), -1)]
    starts = [0, (plant.horizon + 1) * plant.system.n]
    parts = [apply(limit.H[:, start : start + part.shape[1]], part) for start, part in zip(starts, so_far)]
    return parts[0] + parts[1] - limit.center
