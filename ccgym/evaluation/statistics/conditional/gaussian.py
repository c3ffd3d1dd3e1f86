"""Chances under Gaussian noise: a closed form for a row, and one weighted draw for any of several rows."""

import numpy as np
from scipy.special import ndtr, ndtri

from ccgym.evaluation.statistics.conditional.sensitivity import JudgedEpisodes, NoiseSensitivity, StepChances
from ccgym.evaluation.statistics.seeding import REDRAWS, stream, uniforms
from ccgym.model.linalg import Array, nonzero

# This many stds from its bound, a row's chance is within 1e-15 of 0 or 1, which no sum of chances resolves.
_CERTAIN_STDS = 8.0


def gaussian_chances(sensitivity: NoiseSensitivity, judged: JudgedEpisodes) -> StepChances:
    positions = sensitivity.positions
    margins = sensitivity.margins(judged)
    is_joint = positions.budget.per != "row"
    chances = np.empty(margins.shape[:2] if is_joint else margins.shape)
    ceilings = np.ones(margins.shape[:2])
    if is_joint:
        picks = uniforms(stream(judged.seed, REDRAWS, positions.place), judged.episodes, positions.plant.steps)
    for phase in sensitivity.phases:
        steps = slice(None) if len(sensitivity.phases) == 1 else phase
        moves = np.vstack(sensitivity.moves(phase[0]))
        stds = nonzero(np.linalg.norm(moves, axis=1))
        directions = moves / stds[:, None]
        # One product per episode, which rounds alike in any batch.
        noise_effects = np.ascontiguousarray(judged.noise[:, steps]) @ np.ascontiguousarray(directions.T)
        in_stds = np.ascontiguousarray(margins[:, steps]) / stds
        of_rows = _normal_tail(in_stds - noise_effects)
        if is_joint:
            correlations = directions @ directions.T
            chances[:, steps], ceilings[:, steps] = _of_any(
                of_rows, in_stds, noise_effects, correlations, picks[:, steps]
            )
        else:
            chances[:, steps] = of_rows
    if is_joint:
        is_certain = sensitivity.others_broken(judged)
        chances[is_certain] = 1.0
        ceilings[is_certain] = 1.0
    return StepChances(chances, ceilings)


def _normal_tail(noiseless: Array) -> Array:
    chances = (noiseless > 0).astype(float)
    is_open = np.abs(noiseless) < _CERTAIN_STDS
    chances[is_open] = ndtr(noiseless[is_open])
    return chances


def _of_any(of_rows: Array, in_stds: Array, noise_effects: Array, correlations: Array, picks: Array) -> StepChances:
    """Pick a row by its chance, move the noise until it breaks, and divide the summed chances by the rows broken.

    That is unbiased, and exact for rows that cannot break together (Owen, Maximov and Chertkov, Electron. J.
    Statist. 13, 2019). Where the sum is above one, the step is counted.
    """
    total = of_rows.sum(axis=-1)
    chances = total.copy()
    is_counted = total > 1
    chances[is_counted] = (in_stds[is_counted] > 0).any(axis=-1)
    may_overlap = ~is_counted & (np.count_nonzero(of_rows, axis=-1) > 1)
    own = of_rows[may_overlap]
    running = np.cumsum(own, axis=1)
    picked = (running > picks[may_overlap][:, None] * running[:, -1:]).argmax(axis=1)
    each = np.arange(len(own))
    noise_effect = noise_effects[may_overlap][each, picked]
    # The quantile of the noise's effect, taken within the tail that breaks the row, is a draw from that tail.
    further = -ndtri(ndtr(-noise_effect) * own[each, picked]) - noise_effect
    is_broken = in_stds[may_overlap] + correlations[picked] * further[:, None] > 0
    is_broken[each, picked] = True
    chances[may_overlap] /= is_broken.sum(axis=1)
    return StepChances(chances, np.minimum(total, 1.0))
