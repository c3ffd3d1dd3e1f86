"""One step of the iteration: where it aims, and how the pairs of a slack and a price stay positive.

The usual step is cut short where the first pair would reach zero. Among thousands of pairs one always does, so the
iterations would grow with the horizon. A whole step goes on, and lifts the few pairs that it ruins. That leaves
their own equations off, which the next step mends. No status relies on either kind.
"""

from ccgym.model.linalg import Array
from ccgym.solvers.forms import LEAST_URGENCY
from ccgym.solvers.kernels import dense
from ccgym.solvers.kernels.blocks import dot
from ccgym.solvers.kernels.compiling import compact
from ccgym.solvers.stagewise import newton
from ccgym.solvers.stagewise.newton import System
from ccgym.solvers.stagewise.program import Point, Program

# No step aims at less than this part of the products. The stds' curvature would undo a bolder one.
FASTEST = 1e-3
# These, and the factors on the predictor's length, gave the fewest iterations over many problems.
SLOWEST = 0.1  # a whole step aims at this part of the products at most
RUINED = 0.3  # a pair is lifted if its product is below this part of the target
LIFT = 0.1  # the part of its old value that a member is lifted to, at most


@compact
def advance(
    p: Program, x: Point, system: System, mu: float, least: float, is_whole: bool, aim: Array, step: Point
) -> float:
    """Predict, correct and go. No product of a pair is aimed below `least`. Returns the length gone."""
    target = least
    dense.fill(aim, least)
    if mu > 2 * least:  # otherwise only the curvature is left to settle, which plain Newton steps do best
        dense.fill(aim, 0.0)
        newton.solve(p, x, system, aim, step)
        length = min(1.0, _longest_step(x, step))
        target = max(_target(step, mu, length, is_whole), least)
        trust = min(1.0, (1.5 if is_whole else 3.0) * length)  # in the predictor's second-order term
        for i in range(p.pairs):
            aim[i] = target - trust * step.slack[i] * step.price[i]
    newton.solve(p, x, system, aim, step)
    if is_whole:
        length = 1.0
        _step_and_lift(x, step, target)
        _restore_limits(p, x)
    else:
        length = min(1.0, (1 - FASTEST) * _longest_step(x, step))
        for i in range(2 * p.pairs):
            x.whole[i] += length * step.whole[i]
    for k in range(len(x.path)):
        gain = system.coupling.mean.gain[k]
        for i in range(len(gain)):
            x.path[k, i] += length * dot(gain, i, step.path, k)
    return length


@compact
def _longest_step(x: Point, step: Point) -> float:
    urgency = LEAST_URGENCY
    for i in range(len(x.slack)):
        urgency = max(urgency, max(-step.slack[i] / x.slack[i], -step.price[i] / x.price[i]))
    return 1 / urgency


@compact
def _target(predictor: Point, mu: float, length: float, is_whole: bool) -> float:
    """Mehrotra's rule: the further the predictor gets, the lower the corrector aims the products."""
    if is_whole:  # the first pair to block says little of the rest
        length = min((1 + length) / 2, 1.5 * length)
    crossed = 0.0
    for i in range(len(predictor.slack)):
        crossed += predictor.slack[i] * predictor.price[i]
    # Each product falls in step with the predictor, but for the product of the steps.
    left = 1 - length + length * length * crossed / (mu * len(predictor.slack))
    return mu * max(min(max(left, 0.0) ** 2.5, SLOWEST if is_whole else 1.0), FASTEST)


@compact
def _step_and_lift(x: Point, step: Point, target: float) -> None:
    """In a ruined pair, the member that fell further is raised towards the target's product."""
    for i in range(len(x.slack)):
        slack, price = x.slack[i] + step.slack[i], x.price[i] + step.price[i]
        if slack <= 0 or slack * price < RUINED * target:
            if slack * x.price[i] < price * x.slack[i]:
                price = max(price, LIFT * x.price[i])
                slack = max(slack, min(target / price, LIFT * x.slack[i]))
            else:
                slack = max(slack, LIFT * x.slack[i])
                price = max(price, min(target / slack, LIFT * x.price[i]))
        x.slack[i], x.price[i] = slack, price


@compact
def _restore_limits(p: Program, x: Point) -> None:
    """A row's price and its relief's add up to its weight, and no margin is asked about more than a whole budget."""
    for i, row in enumerate(p.rows):
        if row.relief_at >= 0:
            lower, higher = (i, row.relief_at) if x.price[i] < x.price[row.relief_at] else (row.relief_at, i)
            x.price[lower] = min(x.price[lower], row.weight / 2)
            x.price[higher] = row.weight - x.price[lower]
        if row.share_at >= 0:
            x.slack[row.share_at] = min(x.slack[row.share_at], 1.0)
