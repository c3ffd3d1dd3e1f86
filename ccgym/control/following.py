"""Following a batch of plans step by step: from each episode's state to its input."""

from functools import cached_property

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.solvers.baseline.horizon import Horizon
from ccgym.solvers.policies import Policies

# An input that misses a row by up to this many tolerances misses it by the solver's doing, and is put right.
SOLVER_MISS = 10.0
SWEEPS = 20  # of projections on those rows. One does for a box, and each further one gains a factor on a corner
PAID = 1e-5  # of a row's scale: less relief than this is what an interior-point method leaves of none


class Followed:
    """The plans made at one time. Episode e follows plan `rows[e]`; the arrays have a row for every episode."""

    def __init__(self, policies: Policies, rows: Array) -> None:
        self._policies = policies
        self._horizon = horizon = policies.batch.horizon
        self._rows = rows
        self._paths = horizon.places.by_stage(policies.paths)
        self._k = 0
        # What the state shows but the feedback must not answer: clipping, and noise beyond a saturation.
        self._unseen = np.zeros((len(rows), horizon.places.states))
        self._z = np.zeros((len(rows), 0))
        self._pushes: Array | None = None

    @cached_property
    def _means(self) -> Array:
        """On demand, since a method that ignores the rows never asks."""
        return self._policies.row_means()

    def paid(self, which: Array) -> Array:
        """Whether these episodes' plans exceed a soft limit's condition."""
        soft = self._horizon.layout.soft
        relief = self._policies.relief[:, soft] / self._horizon.geometry.relief_scale[soft]
        return np.any(relief > PAID, axis=1)[self._rows[which]]

    def dropped(self, which: Array) -> Array:
        return self._policies.dropped[self._rows[which]]

    def advance(self, innovations: Array, clipping: Array) -> None:
        """To the next step."""
        horizon, k = self._horizon, self._k
        z, remainder = horizon.uncertainty.read(k, innovations)
        self._unseen = apply(horizon.stages.A[k], self._unseen) + clipping
        self._unseen[:, : horizon.places.n] += remainder
        if k == 0:
            self._pushes = self._policies.pushes(np.arange(len(self._paths)))
        if self._pushes is not None:
            self._z = np.hstack([self._z, z])
        self._k += 1

    def inputs(self, which: Array, states: Array, mind_rows: bool) -> Array:
        """u = G w + d, computed as feedback on the state, which stays accurate where the plant is unstable."""
        horizon, k, rows = self._horizon, self._k, self._rows[which]
        planned = self._paths[rows, k]
        planned_states, inputs = np.hsplit(planned, [horizon.places.states])
        if k > 0:
            deviations = states[which] - self._unseen[which] - planned_states
            inputs = inputs + apply(horizon.gains[k], deviations)
            if (gains := self._policies.feedback.gains) is not None:
                inputs += apply(gains[rows, k], deviations)
            if self._pushes is not None:
                inputs += apply(self._pushes[rows, k, :, : self._z.shape[1]], self._z[which])
        if not mind_rows:
            return inputs
        sure, on_stage = horizon.tables.get_or_make(("sure rows", k), lambda: _sure_rows(horizon, k))
        excess = self._means[rows[:, None], sure]
        if k > 0:
            excess += apply(on_stage, np.hstack([states[which], inputs]) - planned)
        if not (excess > 0).any():
            return inputs
        slack = SOLVER_MISS * self._policies.batch.tolerance[rows[:, None], sure]
        span = horizon.base.spans.size[horizon.places.states :]
        return _projected(inputs, on_stage[:, horizon.places.states :], excess, slack, span)


def _sure_rows(horizon: Horizon, k: int) -> tuple[Array, Array]:
    """The rows of step k that u(k) moves and no later noise does, with inputs' own last, and how they read y(k)."""
    layout, stage_rows = horizon.layout, horizon.stage_rows
    rows = np.arange(*np.searchsorted(layout.steps[: layout.count], [k, k + 1]))
    on_stage = layout.sign[rows, None] * stage_rows.rows[layout.direction[rows]]
    sure = on_stage[:, horizon.places.states :].any(axis=1) & (stage_rows.hidden_std[layout.direction[rows]] == 0)
    sure &= ~layout.on_window[rows] | (k == 0)
    order = np.flatnonzero(sure)[np.argsort(layout.on_input[rows[sure]], kind="stable")]
    return rows[order], on_stage[order]


def _projected(inputs: Array, H: Array, excess: Array, slack: Array, span: Array) -> Array:
    """Inputs that are over a row by no more than `slack`, moved onto it. Equal bounds leave no room for a back-off."""
    inputs = inputs.copy()
    ways = H * span**2 / np.sum((H * span) ** 2, axis=1, keepdims=True)
    effects = ways @ H.T
    np.fill_diagonal(effects, 1.0)
    for _ in range(SWEEPS):
        if not ((excess > 0) & (excess <= slack)).any():
            break
        for row, (way, effect) in enumerate(zip(ways, effects)):
            over = excess[:, row, None]
            amount = np.where((over > 0) & (over <= slack[:, row, None]), over, 0.0)
            inputs -= amount * way
            excess = excess - amount * effect
    return inputs
