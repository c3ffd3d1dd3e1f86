"""Each episode's chance of breaking each position. The way to it is chosen from the scenario alone."""

import math

import numpy as np

from ccgym.envs.judge.judge import tolerances
from ccgym.evaluation.statistics.conditional.gaussian import gaussian_chances
from ccgym.evaluation.statistics.conditional.redrawing import redrawn_chances
from ccgym.evaluation.statistics.conditional.sensitivity import JudgedEpisodes, NoiseSensitivity, StepChances
from ccgym.evaluation.statistics.conditional.sums import CEILING_UNITS, summed
from ccgym.evaluation.statistics.positions import Positions, positions_of
from ccgym.model.linalg import Array, nonzero
from ccgym.model.scenario import Scenario

# A window's chances are summed up to this many times the allowed risk, within these ends, and the rest is counted.
# More would lessen the variance of a risk that is far too high, and widen the bounds of all others.
_CAP_IN_RISKS = 3
_CAP_RANGE = (0.1, 1.0)


class Chances:
    def __init__(self, plant: Scenario) -> None:
        allowed = tolerances(plant)
        self._sensitivities = [NoiseSensitivity(positions, allowed) for positions in positions_of(plant)]

    @np.errstate(invalid="ignore", over="ignore")
    def sums(self, judged: JudgedEpisodes) -> Array:
        """(3, the positions of all budgets), as `summed` gives them. Zero where the step's noise moves no row."""
        of_budgets = (_sums(sensitivity, judged) for sensitivity in self._sensitivities)
        return np.hstack([np.zeros((3, 0), dtype=np.int64), *of_budgets])


def _sums(sensitivity: NoiseSensitivity, judged: JudgedEpisodes) -> Array:
    positions = sensitivity.positions
    is_noisy = positions.worst(sensitivity.cells)
    # An average over many steps scatters little, so its bounds are set by its range, which chances do not narrow.
    if positions.budget.per == "average" or not is_noisy.any() or _bounds_linearised_outputs(positions):
        return np.zeros((3, positions.count), dtype=np.int64)
    is_closed_form = sensitivity.is_row.all() and positions.plant.noise.distribution == "gaussian"
    found = (gaussian_chances if is_closed_form else redrawn_chances)(sensitivity, judged)
    if positions.budget.per == "row":
        sums = np.zeros((3, *positions.measured.shape), dtype=np.int64)
        of_cells = summed(found.chance.reshape(len(found.chance), -1), 1.0)
        sums[..., sensitivity.noisy] = of_cells.reshape(3, *found.chance.shape[1:])
    elif positions.span == 1:
        sums = summed(found.chance, 1.0)
    else:
        cap = float(np.clip(_CAP_IN_RISKS * positions.budget.risk, *_CAP_RANGE))
        # Redrawn chances have no ceiling but one, so that much more is needed for a step to be taken whole.
        cap = math.ceil(cap * CEILING_UNITS) / CEILING_UNITS + (0 if is_closed_form else 1)
        broken = np.logical_or.reduce(judged.broken[..., positions.rows], axis=2)
        sums = summed(_of_windows(found, broken, positions.span, cap), 1 + cap)
    return positions.picked(sums) * is_noisy


def _bounds_linearised_outputs(positions: Positions) -> bool:
    """Their rows do not tell how the noise moves them."""
    plant = positions.plant
    on_outputs = [one for key, one in plant.timetable.bound_keys.items() if key.endswith((".y_min", ".y_max"))]
    is_on_outputs = [np.isin(one.places, positions.rows).any() for one in on_outputs]
    is_on_outputs += [
        shape.on.max() >= plant.system.n for row in positions.rows if (shape := plant.limits[row].keep_out)
    ]
    return plant.has_linearised_outputs and any(is_on_outputs)


def _of_windows(found: StepChances, broken: Array, span: int, cap: float) -> Array:
    """(episodes, windows), between 0 and 1 + cap: the sum of the steps' chances up to the first that broke a row.

    Each step is a mix of its chance and its count, by a weight that is known before it, so the mean stays exact.
    """
    episodes, steps = broken.shape

    def by_window(values: Array | float) -> Array:
        whole = np.broadcast_to(values, broken.shape)[:, : steps - steps % span]
        return np.ascontiguousarray(whole).reshape(episodes, -1, span)

    chance, ceiling, is_broken = map(by_window, (found.chance, found.ceiling, broken))
    spent = np.cumsum(chance, axis=2) - chance
    weight = np.clip((cap - spent) / nonzero(ceiling), 0.0, 1.0)
    is_first_or_before = np.cumsum(is_broken, axis=2) == is_broken
    return ((weight * chance + (1 - weight) * is_broken) * is_first_or_before).sum(axis=2)
