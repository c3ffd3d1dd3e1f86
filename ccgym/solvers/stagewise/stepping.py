"""One step of the iteration: where it aims, and how the pairs of a slack and a dual stay positive.

The usual step is cut short where the first pair would reach zero. Among thousands of pairs one always does, so the
iterations would grow with the horizon. A whole step goes on, and re-centres the few pairs that it leaves near or below
zero. That leaves their own equations off, which the next step corrects. No status relies on either kind.
"""

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.blocks import dot, fill
from ccgym.solvers.kernels.compiling import compact
from ccgym.solvers.problem import LONGEST_STEP
from ccgym.solvers.stagewise import kkt
from ccgym.solvers.stagewise.kkt import KKTSystem
from ccgym.solvers.stagewise.working_set import Iterate, WorkingSet

# No step aims at less than this part of the products. The stds' curvature would undo a bolder one.
FASTEST = 1e-3
# These, and the factors on the predictor's length, gave the fewest iterations over many problems.
SLOWEST = 0.1  # a whole step aims at this part of the products at most
OFF_CENTRE = 0.3  # a pair is re-centred if its product is below this part of the target
MOST_RAISE = 0.1  # the part of its old value that a member is raised to, at most
# Where the cost may be linear, a whole step takes soft rows back and forth across their bounds. So it goes only twice
# as far as the first pair allows, and this far at least.
LEAST_LINEAR_STEP = 0.5


@compact
def advance(
    p: WorkingSet, x: Iterate, system: KKTSystem, mu: float, least: float, is_whole: bool, targets: Array, step: Iterate
) -> float:
    """Predict, correct, and move the pairs. No pair's product is aimed below `least`.

    Returns the step's length, and leaves the mean's step, of (v, d), in `step.path`.
    """
    target = least
    fill(targets, least)
    if mu > 2 * least:  # otherwise only the curvature is left to settle, which plain Newton steps do best
        fill(targets, 0.0)
        kkt.solve(p, x, system, targets, step)
        length = min(1.0, _longest_step(x, step))
        target = max(_target(step, mu, length, is_whole), least)
        trust = min(1.0, (1.5 if is_whole else 3.0) * length)  # in the predictor's second-order term
        for i in range(p.pairs):
            targets[i] = target - trust * step.slack[i] * step.dual[i]
    kkt.solve(p, x, system, targets, step)
    if is_whole:
        length = min(1.0, max(LEAST_LINEAR_STEP, 2 * _longest_step(x, step))) if len(p.linear) else 1.0
        _step_and_recentre(x, step, length, target)
        _restore_equalities(p, x)
    else:
        length = min(1.0, (1 - FASTEST) * _longest_step(x, step))
        for i in range(2 * p.pairs):
            x.whole[i] += length * step.whole[i]
    for k in range(len(x.path)):
        gain = system.reduced.mean.gain[k]
        for i in range(len(gain)):  # in place, since the gain on w is upper triangular
            step.path[k, i] = dot(gain, i, step.path, k)
    return length


@compact
def _longest_step(x: Iterate, step: Iterate) -> float:
    inverse_length = 1 / LONGEST_STEP
    for i in range(len(x.slack)):
        inverse_length = max(inverse_length, max(-step.slack[i] / x.slack[i], -step.dual[i] / x.dual[i]))
    return 1 / inverse_length


@compact
def _target(predictor: Iterate, mu: float, length: float, is_whole: bool) -> float:
    """Mehrotra's rule: the further the predictor gets, the lower the corrector aims the products."""
    if is_whole:  # the first pair to block says little of the rest
        length = min((1 + length) / 2, 1.5 * length)
    crossed = 0.0
    for i in range(len(predictor.slack)):
        crossed += predictor.slack[i] * predictor.dual[i]
    # Each product falls in step with the predictor, but for the product of the steps.
    left = 1 - length + length * length * crossed / (mu * len(predictor.slack))
    return mu * max(min(max(left, 0.0) ** 2.5, SLOWEST if is_whole else 1.0), FASTEST)


@compact
def _step_and_recentre(x: Iterate, step: Iterate, length: float, target: float) -> None:
    """In a pair that is off centre, the member that fell further is raised towards the target's product."""
    for i in range(len(x.slack)):
        slack, dual = x.slack[i] + length * step.slack[i], x.dual[i] + length * step.dual[i]
        if slack <= 0 or slack * dual < OFF_CENTRE * target:
            if slack * x.dual[i] < dual * x.slack[i]:
                dual = max(dual, MOST_RAISE * x.dual[i])
                slack = max(slack, min(target / dual, MOST_RAISE * x.slack[i]))
            else:
                slack = max(slack, MOST_RAISE * x.slack[i])
                dual = max(dual, min(target / slack, MOST_RAISE * x.dual[i]))
        x.slack[i], x.dual[i] = slack, dual


@compact
def _restore_equalities(p: WorkingSet, x: Iterate) -> None:
    """A soft row's two duals add up to its penalty, and no share is more than its whole budget."""
    for i, row in enumerate(p.rows):
        if row.soft_at >= 0:
            lower, higher = (i, row.soft_at) if x.dual[i] < x.dual[row.soft_at] else (row.soft_at, i)
            x.dual[lower] = min(x.dual[lower], row.penalty / 2)
            x.dual[higher] = row.penalty - x.dual[lower]
        if row.share_at >= 0:
            x.slack[row.share_at] = min(x.slack[row.share_at], 1.0)
