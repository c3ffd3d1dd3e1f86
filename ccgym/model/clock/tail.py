"""The cost of all time after a horizon, for a cost or a plant that remembers inputs or follows the clock."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array, nonzero, psd_factor
from ccgym.model.riccati import solve_riccati
from ccgym.model.units import natural_units

# Entries that the solutions of a time-varying plant may hold between them: 80 MB.
_MOST_REMEMBERED = 10_000_000
# Among steady states of unit cost, a direction this much cheaper is round-off: the cost cannot see it.
_UNSEEN = 1e-12


class Settling(NamedTuple):
    """For one A and B: the cost to go, and how the cheapest steady state (x, u) moves."""

    weight: Array  # on (x(t), u(t-1), ..., u(t-D))
    per_drift: Array
    per_slope: Array  # per unit of a linear cost on (x, u)


@dataclass(frozen=True, eq=False)
class Tail:
    """The quadratic terms of the last stage, and the dead time."""

    stage: Array  # on (x, u)
    R_move: Array
    delay: Array
    solved: dict[int, Settling] = field(default_factory=dict)

    @property
    def depth(self) -> int:
        return max(1, int(self.delay.max()))

    def settling(self, phase: int, A: Array, B: Array) -> Settling:
        """As if the plant stayed what it is at this phase."""
        if (found := self.solved.get(phase)) is None:
            found = Settling(self._weight(A, B), *self._steady_state(A, B))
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

    def _weight(self, A: Array, B: Array) -> Array:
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
        block = np.ix_(kept, kept)
        weight = np.zeros((size, size))
        weight[block] = solve_riccati(
            step[block], step[kept, size:], cost[block], cost[size:, size:], cost[kept, size:]
        )[0]
        return weight

    def _steady_state(self, A: Array, B: Array) -> tuple[Array, Array]:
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
        free = scale[:, None] * right[n:].T
        root = psd_factor(self.stage).T
        gross = nonzero(np.linalg.norm(np.abs(root) @ np.abs(free), axis=0))
        cheapest = free / gross @ np.linalg.pinv(root @ free / gross, rcond=_UNSEEN)
        return some - cheapest @ (root @ some), -cheapest @ cheapest.T / 2
