"""What goes into a solver and what comes out, and the tolerances that all solvers share.

A problem is posed in deviations y(k) = (s(k), u(k)) from a nominal path of the plant, with z white:

    minimise    E sum of |cost_root[k] y(k)|^2 + 2 gradient[k] . y(k),  plus the sum of penalty_i slack_i
    subject to  s(k+1) = dynamics[k] y(k) + noise[k] z(k),  s(0) = 0
                offset_i + sign_i mean_j + margin(std_j, share_i, parameter_i) <= slack_i
                the shares of a group sum to what they sum to at the start, at most

Row i lies along direction j, which is rows[j] . y(stage[j]) plus noise that no input can answer. The two sides of a box
share a direction, and so a std. What reads s(k+1), as the terminal cost does, is stated on y(k).
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ccgym.model.linalg import Array

OPTIMAL, INFEASIBLE, FAILED, UNBOUNDED = range(4)

# Rows left out of a solve must hold on this part of their even share: too little for the others to miss.
SPARE_SHARE = 1e-8
# The duality gap at which a solver stops, relative to the cost above the nominal policy's. Inputs are then right to
# its root, which is the 1e-4 that the reference values ask for.
GAP = 1e-8
# What is still accepted when round-off stops the iteration: within the 1e-6 to which solvers must agree.
STALLED_GAP = 3e-7
# A problem with no plan within this many times its worst violation is infeasible. Its square is all that doubles hold.
FAR = 1e7
# Five times what is typical. A problem that takes more is handed over.
ITERATIONS = 60
# The weight on |v|^2 that makes a semidefinite cost definite. It is in the mean's Hessian and not in its gradient, so
# it damps steps and moves no optimum. For the feedback, on which prices put no weight, it breaks ties.
PROXIMAL = 1e-10
LONGEST_STEP = 1e9  # in Newton steps, where nothing limits it
LEFT_OUT = -1e30  # the offset of a row that is not to count: beyond any plan's reach, and its square is finite

# (std, share, parameter) -> the margin, its derivatives by std and by share, and its second derivatives.
Margin = Callable[[float, float, float], tuple[float, float, float, float, float]]


class StageProblem(NamedTuple):
    """All of a batch of problems but their `Margins`. No solver writes to these arrays, or keeps anything of them."""

    # Which rows exist is the same for the whole batch.
    stage: Array  # per direction, ascending
    direction: Array  # per row
    sign: Array  # per row: 1, -1, or 0 for a row that bounds a std alone
    controllable: Array  # per direction: False where round-off is all that an input does to it
    # Each of these may have a first axis over the batch.
    dynamics: Array  # (N, n, n + m): A beside B
    noise: Array  # (N, n, width)
    cost_root: Array  # (N, terms, n + m)
    rows: Array  # (directions, n + m)
    hidden_std: Array  # per direction: of the noise that is not in y
    # (N, n + m). None says that the cost is strictly convex, and least on the nominal path.
    gradient: Array | None = None
    # (n + m,), with a gradient: the solver starts from the LQR of the cost plus |scaling * y|^2. That sum must be
    # strictly convex, as it is with one over each variable's range. The answer does not depend on it.
    scaling: Array | None = None
    # With a gradient: what an ordinary move costs, where penalties make up the cost and the gradient does not show it.
    ordinary_cost: float = 0.0
    is_near_optimum: bool = False  # a hint: the nominal path is, so rows that are far from it will hardly bind
    fixed_std: Array | None = None  # per direction, where the feedback is given and only the mean is optimised
    # Where the mean of u(k) is not free, but last_input s(k).
    held: Array | None = None  # (N,)
    last_input: Array | None = None  # (m, n)

    def part(self, which: Array) -> "StageProblem":
        """Some of the batch's problems."""
        axes = {"dynamics": 3, "noise": 3, "cost_root": 3, "rows": 2, "gradient": 2}
        axes |= {"hidden_std": 1, "scaling": 1, "fixed_std": 1}
        own = [name for name, shared in axes.items() if np.ndim(getattr(self, name)) > shared]
        return self._replace(**{name: getattr(self, name)[which] for name in own})


class StagePolicy(NamedTuple):
    """Each array has a first axis over the batch. Unless a status is OPTIMAL, the rest means nothing."""

    status: Array
    iterations: Array  # 0 where the nominal path and the LQR are the optimum
    path: Array  # (N + 1, n + m): the mean of y
    gains: Array  # (N, m, n): the random part of u(k) is gains[k] times that of s(k). Empty with `fixed_std`
    std: Array  # per direction
    shares: Array  # per row
    excess: Array  # per row: the condition's left side
    # (3,): of the mean above the nominal path's; of the random part above the LQR's; and by the duals, of moving every
    # row in by its tolerance.
    costs: Array


class Margins(NamedTuple):
    """A batch of conditions on the rows. Without a function, the margin is the parameter times the std."""

    function: Margin | None
    # (problems, 5, rows): the offset, the parameter, the share, the penalty (infinite for a hard row), and the
    # tolerance by which an answer may miss.
    table: Array
    group: Array  # per row: the group whose shares are optimised together, or -1
    charges: int = 0  # this many rows at the end stand for charges, which take no function and no back-off

    @property
    def offset(self) -> Array:
        return self.table[:, 0]

    @property
    def share(self) -> Array:
        return self.table[:, 2]

    @property
    def tolerance(self) -> Array:
        return self.table[:, 4]

    def part(self, which: Array) -> "Margins":
        return self._replace(table=self.table[which])

    def excess(self, std: Array, rows: Array) -> Array:
        """(problems, these rows): the conditions' left sides on the nominal path, for stds (problems or 1, rows)."""
        if self.function is None:
            return self.offset[:, rows] + self.table[:, 1, rows] * std[:, rows]
        margins = [self.evaluate(b, std[b % len(std)], share, rows)[0] for b, share in enumerate(self.share)]
        return self.offset[:, rows] + margins

    def budget(self, b: int) -> Array:
        """Per row, the sum of its group's shares."""
        return np.bincount(self.group + 1, self.share[b])[self.group + 1]

    def evaluate(self, b: int, std: Array, share: Array, rows: Array | slice = slice(None)) -> Array:
        """The margins of problem b, and their derivatives by std and by share."""
        std, share, parameter = std[rows], share[rows], self.table[b, 1, rows]
        if self.function is None:
            return np.array([parameter * std, parameter, 0 * std])
        return np.reshape([self.function(*point)[:3] for point in zip(std, share, parameter)], (-1, 3)).T


class LinearConditions(NamedTuple):
    """The conditions sign mean + offset + factor std <= 0, any number of them on a row."""

    rows: Array
    signs: Array  # 1, 0 or -1
    factors: Array
    offsets: Array


class Conditions(NamedTuple):
    """Convex conditions in cvxpy, for the conic solver."""

    key: Hashable  # equal keys stand for equal conditions, which are compiled once
    state: Callable[[Any], list[Any]]  # from the policy's symbols to the constraints
