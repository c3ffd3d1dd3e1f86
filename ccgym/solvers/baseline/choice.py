"""Which policy the solvers start from: LQG's, or an aided one where LQG's is far from any plan.

An aid only shapes the coordinates. The solvers take it out of the cost again, but for a remnant that keeps their
Newton systems definite, and a plan in which that remnant weighs anything is reported.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array, nonzero
from ccgym.solvers.baseline.across import DenseRegulator
from ccgym.solvers.baseline.law import Law, find_law
from ccgym.solvers.baseline.regulator import Aid, Regulator
from ccgym.stages.form import Spans, Stages

GROWTH = 1e4  # limited states that grow by more than this along the horizon would cost the rows too many digits
RESTRAINT = 1e-3  # of the root of a quick move's cost. Such states then grow about 1 / RESTRAINT times
# Weights whose roots differ by less than this lose at most its square in accuracy, and need no check.
MILD_WEIGHTS = 1e4
NUDGE = 4 * np.finfo(float).eps  # a relative change of the data that round-off might as well have made
DOUBT = 1e-6  # a relative change of the gains under such nudges that is worth telling the user


class Baseline(NamedTuple):
    base: Regulator
    unaided: Regulator  # LQG; most often the same object
    restrained: bool  # whether LQG lets limited states grow too far


def choose_baseline(stages: Stages, spans: Spans, constrained: bool) -> Baseline:
    kind = Regulator if stages.across is None else DenseRegulator
    unaided = kind(stages, spans)
    if not (constrained and spans.limited.any()):
        return Baseline(unaided, unaided, False)
    states, weight = stages.places.states, np.zeros(stages.places.width)
    if level := np.max(spans.price * spans.size):
        # Prices then move each input by about its span, where LQG would take it far beyond its bounds, or without end.
        weight[states:] = np.sqrt(level) / spans.size[states:]
    if restrained := _grows(unaided.spread):
        weight[:states] = RESTRAINT * _quickest_moves(unaided.spread, stages) * spans.limited[:states]
    base = kind(stages, spans, Aid(weight, spans.anchor)) if weight.any() else unaided
    return Baseline(base, unaided, restrained and base is not unaided)


def doubt_of(regulator: Regulator) -> float:
    """How far round-off may have moved the gains, relative to their size; 0 if that is nothing to speak of."""
    stages, span, root = regulator.stages, regulator.spans.size, regulator.root
    weights = np.linalg.norm(root * span, axis=2)
    if stages.across is not None or not np.any(weights[weights > 0] < weights.max(initial=0.0) / MILD_WEIGHTS):
        return 0.0
    rng = np.random.default_rng(0)

    def nudged(matrices: Array) -> Array:
        return matrices * (1 + NUDGE * rng.uniform(-1, 1, matrices.shape))

    other = stages._replace(A=nudged(stages.A), B=nudged(stages.B))
    units = span[: stages.places.states] / span[stages.places.states :, None]
    ours = regulator.spread.gains * units
    theirs = find_law(other, nudged(root), np.zeros_like(stages.held), span).gains * units
    doubt = float(np.abs(ours - theirs).max() / nonzero(np.abs(ours).max()))
    return doubt if doubt > DOUBT else 0.0


def _grows(law: Law) -> bool:
    """Whether the closed loop grows by more than GROWTH from any step to the end."""
    transition = np.eye(law.closed.shape[1])
    for closed in law.closed[::-1]:
        transition = transition @ closed
        could = np.abs(transition).sum(axis=1).max() > GROWTH
        if could and np.abs(np.linalg.eigvals(transition)).max() > GROWTH:
            return True
    return False


def _quickest_moves(law: Law, stages: Stages) -> Array:
    """The root of the cost of a unit move of each state, by the first inputs that reach it."""
    effect, moved = law.to_state[0] * law.units[0], np.zeros(stages.places.states)
    for A in stages.A[: len(moved)]:
        moved = np.where(moved > 0, moved, np.linalg.norm(effect, axis=1))
        effect = A @ effect
    return np.where(moved > 0, 1 / nonzero(moved), 0.0)
