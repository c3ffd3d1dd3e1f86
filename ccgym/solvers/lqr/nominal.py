"""The nominal policy, from which plans deviate: LQG's, unless that is far from any plan.

Prices take LQG far beyond the bounds, or without end. An unweighted unstable state runs away under it, and so does the
input that inverts an inverse response. The nominal policy then weighs each input and each limited state. Those
weights choose a starting point and coordinates. They are in no solver's objective.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array, nonzero
from ccgym.solvers.lqr.dense import DenseRegulator
from ccgym.solvers.lqr.regulator import Regulator
from ccgym.solvers.lqr.riccati import FeedbackLaw, find_law
from ccgym.stages.form import Stages, VariableScales

GROWTH = 1e4  # limited states that grow by more than this along the horizon would cost the rows too many digits
RESTRAINT = 1e-3  # of the root of a quick move's cost. Such states then grow about 1 / RESTRAINT times
# Weights whose roots differ by less than this lose at most its square in accuracy, and need no check.
MILD_WEIGHTS = 1e4
PERTURBATION = 4 * np.finfo(float).eps  # a relative change of the data that round-off might as well have made
NOTICEABLE = 1e-6  # a relative change of the gains under such perturbations that is worth telling the user


class Regulators(NamedTuple):
    nominal: Regulator
    lqg: Regulator  # most often the same object


def choose_regulators(stages: Stages, scales: VariableScales, constrained: bool) -> Regulators:
    kind = Regulator if stages.across is None else DenseRegulator
    lqg = kind(stages, scales)
    if not (constrained and scales.limited.any()):
        return Regulators(lqg, lqg)
    states = stages.dims.states
    if level := np.max(scales.price * scales.move):  # a move by its size then costs what the prices can gain
        scaling = np.sqrt(level) / scales.size
    elif _grows(lqg.spread):
        of_inputs = np.linalg.norm(lqg.spread.root[stages.dims.delay, :, states:], axis=0)
        scaling = RESTRAINT * np.concatenate([_quickest_moves(lqg.spread, stages), of_inputs])
    else:
        return Regulators(lqg, lqg)
    scaling[:states] *= scales.limited[:states]
    return Regulators(kind(stages, scales, scaling), lqg)


def gain_error(regulator: Regulator) -> float:
    """How far round-off may have moved the gains, relative to their size; 0 if that is nothing to speak of."""
    stages, size, root = regulator.stages, regulator.scales.size, regulator.root
    weights = np.linalg.norm(root * size, axis=2)
    if stages.across is not None or not np.any(weights[weights > 0] < weights.max(initial=0.0) / MILD_WEIGHTS):
        return 0.0
    rng = np.random.default_rng(0)

    def perturbed(matrices: Array) -> Array:
        return matrices * (1 + PERTURBATION * rng.uniform(-1, 1, matrices.shape))

    other = stages._replace(A=perturbed(stages.A), B=perturbed(stages.B))
    units = size[: stages.dims.states] / size[stages.dims.states :, None]
    ours = regulator.spread.gains * units
    theirs = find_law(other, perturbed(root), np.zeros_like(stages.held), size).gains * units
    error = float(np.abs(ours - theirs).max() / nonzero(np.abs(ours).max()))
    return error if error > NOTICEABLE else 0.0


def _grows(law: FeedbackLaw) -> bool:
    """Whether the closed loop grows by more than GROWTH from any step to the end."""
    transition = np.eye(law.closed.shape[1])
    for closed in law.closed[::-1]:
        transition = transition @ closed
        could = np.abs(transition).sum(axis=1).max() > GROWTH
        if could and np.abs(np.linalg.eigvals(transition)).max() > GROWTH:
            return True
    return False


def _quickest_moves(law: FeedbackLaw, stages: Stages) -> Array:
    """The root of the cost of a unit move of each state, by the first inputs that reach it."""
    first = stages.dims.delay
    effect, moved = law.to_state[first] * law.units[first], np.zeros(stages.dims.states)
    for A in stages.A[first : first + len(moved)]:
        moved = np.where(moved > 0, moved, np.linalg.norm(effect, axis=1))
        effect = A @ effect
    return np.where(moved > 0, 1 / nonzero(moved), 0.0)
