"""The infinite-horizon terminal cost, where the cost or the plant depends on past inputs or on the time."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array, nonzero, psd_factor
from ccgym.model.riccati import solve_riccati
from ccgym.model.units import natural_units

# Entries that the solutions of a time-varying plant may hold between them: 80 MB.
_MOST_REMEMBERED = 10_000_000
# In the plant's own units, and relative to the largest: a smaller singular value is round-off.
_UNSEEN = 1e-13
# A smaller component of a unit vector is round-off.
_PART = 1e-8


class TailSolution(NamedTuple):
    """For one A and B: the cost to go, and how the cheapest steady state (x, u) moves."""

    weight: Array  # on (x(t), u(t-1), ..., u(t-D))
    per_drift: Array
    per_slope: Array  # per unit of a linear cost on (x, u)
    idle: Array  # columns: the directions in which a steady state moves at no quadratic cost

    def is_unbounded(self, price: Array) -> bool:
        """Whether these prices make some steady states ever cheaper, so that the weight has no centre."""
        return bool(self.weight.any() and (np.abs(price @ self.idle) > _PART * np.abs(price) @ np.abs(self.idle)).any())


@dataclass(frozen=True, eq=False)
class Tail:
    """The quadratic terms of the last stage, and the dead time."""

    stage: Array  # on (x, u)
    R_move: Array
    delay: Array
    solved: dict[int, TailSolution] = field(default_factory=dict)

    @property
    def depth(self) -> int:
        return max(1, int(self.delay.max()))

    def solution(self, phase: int, A: Array, B: Array) -> TailSolution:
        """As if the plant stayed what it is at this phase."""
        if (found := self.solved.get(phase)) is None:
            per_drift, per_slope, idle, scale = self._steady_state(A, B)
            found = TailSolution(self._weight(A, B, idle, scale), per_drift, per_slope, scale[:, None] * idle)
            for part in found:
                part.flags.writeable = False
            if len(self.solved) * found.weight.size > _MOST_REMEMBERED:
                self.solved.clear()
            self.solved[phase] = found
        return found

    def spread(self, steady: Array) -> Array:
        """From (x, u) along the first axis to x and every past input."""
        m = len(self.delay)
        return np.concatenate([steady[:-m], *[steady[-m:]] * self.depth])

    def _weight(self, A: Array, B: Array, idle: Array, scale: Array) -> Array:
        n, m = B.shape
        size = n + self.depth * m
        # Over (x, past inputs, u), input j of `lag` steps ago has the place lags[lag, j].
        lags = np.vstack([size + np.arange(m), np.arange(n, size).reshape(-1, m)])
        step = np.zeros((size, size + m))
        step[:n, :n] = A
        step[:n, lags[self.delay, np.arange(m)]] = B
        step[lags[1:].ravel(), lags[:-1].ravel()] = 1.0
        cost = np.zeros((size + m, size + m))
        present, moved = np.r_[:n, lags[0]], lags[:2].ravel()
        cost[np.ix_(present, present)] = self.stage
        cost[np.ix_(moved, moved)] += np.kron([[1, -1], [-1, 1]], self.R_move)

        remembered = np.maximum(self.delay, self.R_move.any(axis=0))
        kept = np.r_[:n, lags[1:][np.arange(self.depth)[:, None] < remembered]]
        # Redundant inputs whose only weight is on their moves can settle at any value, so the Riccati equation has no
        # stabilising solution. They are eliminated, by subtracting the cost-free steady state that has their values.
        resting, shifts = self._resting(idle, scale)
        kept = np.setdiff1d(kept, resting)
        less_shift = np.eye(size)
        less_shift[:, resting] -= self.spread(shifts)
        less_shift = less_shift[kept]
        step = less_shift @ step
        weights = cost[np.ix_(kept, kept)], cost[size:, size:], cost[kept, size:]
        return less_shift.T @ solve_riccati(step[:, kept], step[:, size:], *weights)[0] @ less_shift

    def _resting(self, idle: Array, scale: Array) -> tuple[Array, Array]:
        """The places in (x, u) of inputs that may rest anywhere, and a free steady state per unit of each."""
        from scipy.linalg import qr

        moved = len(idle) - len(self.delay) + np.flatnonzero(self.R_move.any(axis=0))
        if not (moved.size and idle.size):
            return moved[:0], idle[:, :0]
        triangle, order = qr(idle[moved].T, mode="r", pivoting=True)
        resting = moved[order[: (np.abs(np.diag(triangle)) > _PART).sum()]]
        return resting, scale[:, None] * (idle @ np.linalg.pinv(idle[resting])) / scale[resting]

    def _steady_state(self, A: Array, B: Array) -> tuple[Array, Array, Array, Array]:
        """How the cheapest moves per drift and per slope, then the idle directions and the units that they are in."""
        n, m = B.shape
        balance = np.hstack([np.eye(n) - A, -B])
        links = np.zeros((n + m + 1, n + m + 1))
        links[:n, :-1] = balance
        links[-1, :-1] = np.sqrt(np.diag(self.stage))
        scale = natural_units(links)[:-1]
        sizes = nonzero(np.linalg.norm(balance * scale, axis=1))
        left, values, right = np.linalg.svd(balance * scale / sizes[:, None])
        if not values[-1] > _UNSEEN * values[0]:
            raise InputError("the plant has no steady state: the inputs cannot hold one of its integrators")
        some = scale[:, None] * (right[:n].T / values) @ left.T / sizes
        free, root = right[n:].T, psd_factor(self.stage).T
        left, values, right = np.linalg.svd(root * scale @ free)
        seen = int((values > _UNSEEN * np.linalg.norm(root * scale)).sum())
        cheapest = scale[:, None] * free @ (right[:seen].T / values[:seen]) @ left[:, :seen].T
        idle = free @ right[seen:].T
        idle[np.abs(idle) < _UNSEEN] = 0.0
        return some - cheapest @ (root @ some), -cheapest @ cheapest.T / 2, idle, scale
