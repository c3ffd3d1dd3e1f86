"""What goes into a solver and what comes out, and the tolerances that all solvers share.

Every solver takes the same problem. A policy is a move v from a base path, and a feedback on the noise:

    minimise    the expected cost above the base policy's + the sum of price_i relief_i
    subject to  offset_i + sign_i mean_j(v) + margin(std_j, share_i, parameter_i) <= relief_i
                the shares of a group sum to what they sum to at the start, at most

Row i lies along direction j. The two sides of a box share a direction, and so a std.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ccgym.model.linalg import Array

OPTIMAL, INFEASIBLE, FAILED = range(3)

# Rows left out of a solve must hold on this part of their even share: too little for the others to miss.
SPARE_SHARE = 1e-8
# The duality gap at which a solver stops, relative to the cost above the base policy's. Inputs are then right to
# its root, which is the 1e-4 that the reference values ask for.
GAP = 1e-8
# What is still accepted when round-off stops the iteration: within the 1e-6 to which solvers must agree.
STALLED_GAP = 3e-7
# A problem with no plan within this many times its worst violation is infeasible. Its square is all that doubles hold.
FAR = 1e7
# Five times what is typical. A problem that takes more is handed over.
ITERATIONS = 60
# One over the longest step, where nothing limits it.
LEAST_URGENCY = 1e-9

# (std, share, parameter) -> the margin, its derivatives by std and by share, and its second derivatives.
Margin = Callable[[float, float, float], tuple[float, float, float, float, float]]


class Margins(NamedTuple):
    """A batch of conditions on the rows. Without a function, the margin is the parameter times the std."""

    function: Margin | None
    table: Array  # (problems, 4, rows): offset, parameter, share, and the price of relief, infinite for a hard row
    group: Array  # per row: the group whose shares are optimised together, or -1
    lines: "Lines | None" = None  # if given, the table has a column for each of these in place of each row

    def of_columns(self, direction: Array, sign: Array, tolerance: Array) -> tuple[Array, Array, Array]:
        """The rows' directions, signs and tolerances, for each column of the table."""
        if self.lines is None:
            return direction, sign, tolerance
        rows = self.lines.rows
        return direction[rows], sign[rows] * self.lines.signs, np.ascontiguousarray(tolerance[:, rows])

    @property
    def offset(self) -> Array:
        return self.table[:, 0]

    @property
    def share(self) -> Array:
        return self.table[:, 2]

    def part(self, which: Array) -> "Margins":
        return self._replace(table=self.table[which])

    def excess(self, std: Array, rows: Array) -> Array:
        """(problems, these rows): the conditions' left sides at v = 0, for one std per row."""
        if self.function is None:
            return self.offset[:, rows] + self.table[:, 1, rows] * std[rows]
        margins = [self.evaluate(b, std, share, rows)[0] for b, share in enumerate(self.share)]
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


class Lines(NamedTuple):
    """The conditions sign mean + offset + factor std <= 0, any number of them on a row."""

    rows: Array
    signs: Array  # 1, 0 or -1
    factors: Array
    offsets: Array


class Conditions(NamedTuple):
    """Convex conditions in cvxpy, for the conic solver."""

    key: Hashable  # equal keys stand for equal conditions, which are compiled once
    state: Callable[[Any], list[Any]]  # from the policy's symbols to the constraints


class Flow(NamedTuple):
    """How moves v carry a deviation d from the base policy: d(k+1) = A[k] d(k) + B[k] v(k), from d(0) = 0.

    With y = (d(k), v(k)), stage k costs y' weight[k] y. Where `weight` is empty it costs |v(k)|^2. A weight may
    be indefinite, but the sum over the stages is positive definite in v, with eigenvalues from 1e-10 to 1.
    """

    A: Array  # (N, n, n)
    B: Array  # (N, n, m)
    rows: Array  # (directions, n + m): on y at the direction's stage
    weight: Array  # (N, n + m, n + m), or (0, n + m, n + m)


class StageProgram(NamedTuple):
    """What a batch of problems has in common, where every row reads one stage.

    The means follow `mean`. The random part follows `spread`, with noise[k] z(k) added to d(k+1) for a white z.
    """

    mean: Flow
    spread: Flow
    noise: Array  # (N, n, width)
    stage: Array  # per direction, ascending
    hidden_std: Array  # per direction: of the noise that is not in d
    length: Array  # per direction: the most that a v of length 1 moves it in `spread`; exactly 0 if none does
    direction: Array  # per row
    sign: Array  # per row


class StageAnswers(NamedTuple):
    """The stagewise solver's answers. Each has a first axis over the problems."""

    status: Array
    iterations: Array  # 0 where the base policy is the optimum
    deviations: Array  # (N + 1, n): the mean of d
    moves: Array  # (N, m): the mean of v
    gains: Array  # (N, m, n): the random part of v(k) is gains[k] times that of d(k)
    std: Array  # per direction
    shares: Array  # per row
    excess: Array  # per row: the condition's left side, before relief
    mean_cost: Array  # above the base policy's
    spread_cost: Array
