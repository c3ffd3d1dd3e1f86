"""Constraints, reduced to scalar limits that share risk budgets.

A limit reads one of two vectors:

    the step vector     x(t), u(t), x(t+1), u(t-1)
    the window vector   x(0), ..., x(N), u(0), ..., u(N-1), u(-1)
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ccgym.model.linalg import Array

# People write such numbers for "no bound". They still make limits, but set no action space or plot range.
NO_BOUND = 1e12


@dataclass(frozen=True, eq=False)
class Budget:
    """An allowed probability of violation, and what it is the probability of."""

    name: str
    risk: float
    per: str  # episode, horizon, step, row or average
    judged: bool = True  # if not, it is planned for and gets no verdict


@dataclass(frozen=True, eq=False)
class KeepOut:
    """The ellipsoid |p / radius| < 1 or the polytope Hx p < b, where p is some states or outputs less the centre."""

    on: Array  # places among the states and then the outputs
    follows: Array  # for each, the state that is its centre, or -1
    center_key: str  # of the timetable's schedule of the centre, which has 0 for an entry that follows a state
    is_late: bool  # whether a step reads p, and the centre, at its end. Not if an output of p reads an input
    radius: Array | None  # one for each entry of p
    Hx: Array | None
    b: Array | None
    # p is H y + offset less the centre's schedule, for the step vector y. Of nonlinear outputs, that is one tangent.
    H: Array
    offset: Array


@dataclass(frozen=True, eq=False)
class Limit:
    """The row H y <= bound or, with a centre, the ellipsoid |H y - center|^2 <= bound."""

    label: str  # such as "u1 <= 0.1"
    budget: int  # its place in `scenario.budgets`
    H: Array  # a vector for a row, a matrix for an ellipsoid
    bound: float  # of a schedule, its first finite value; the timetable has it at each step
    center: Array | None
    # The steps of the horizon where it applies. For a limit on the window: the last step that it reads.
    stages: tuple[int, ...]
    on_window: bool  # whether y is the window vector
    tied: bool  # to the horizon: measured on whole windows only
    soft: float = np.inf  # the price at which a plan may exceed it, per unit
    scheduled: bool = False  # whether its bound differs by time
    # With this, the row is only a half-space outside it, near x0, and gives sizes. Judges and plans read the shape.
    keep_out: KeepOut | None = None
    is_tangent: bool = False  # in the stage form: H only marks what it reads, as each plan has a row of its own

    @property
    def rows_read(self) -> Array:
        """Rows on y, of which it is a function."""
        return np.atleast_2d(self.H) if self.keep_out is None else self.keep_out.H


def interval_bounds(limits: Iterable[Limit], n: int, m: int) -> tuple[Array, Array]:
    """The tightest low and high bounds that hold at every step on each state, then each input, alone."""
    low, high = np.full(n + m, -np.inf), np.full(n + m, np.inf)
    for limit in limits:
        if limit.keep_out is not None:
            continue
        if limit.tied or limit.scheduled or limit.center is not None or np.count_nonzero(limit.H) != 1:
            continue
        place = int(np.flatnonzero(limit.H)[0])
        edge = limit.bound / limit.H[place]
        # In the step vector, inputs are at n and the next state at n + m.
        variable = place % (n + m)
        if abs(edge) >= NO_BOUND:
            continue
        if limit.H[place] > 0:
            high[variable] = min(high[variable], edge)
        else:
            low[variable] = max(low[variable], edge)
    return low, high


def variables_read(limit: Limit, n: int, m: int, horizon: int) -> Array:
    """Whether the limit reads each state, then each input."""
    read = np.asarray(limit.rows_read.any(axis=0))
    if not limit.on_window:
        return read[: n + m] | read[n + m :]
    states, inputs = np.split(read, [(horizon + 1) * n])
    return np.concatenate([states.reshape(-1, n).any(axis=0), inputs.reshape(-1, m).any(axis=0)])
