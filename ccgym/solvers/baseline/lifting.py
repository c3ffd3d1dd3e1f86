"""One horizon as dense matrices, whose size grows as N^2. Built only for a solver or a method that needs them.

path = base path + mean.to_path v + (spread + moves.to_path V) z
direction j has the mean h_j + G_j v, and the std |P_j + F_j V|
"""

from functools import cached_property

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.baseline.reach import Reach, cleaned_product
from ccgym.solvers.baseline.regulator import Regulator, respond
from ccgym.stages.layout import Layout
from ccgym.stages.uncertainty import Uncertainty


class Lifting:
    """With `fixed_gains`, the feedback is theirs and V is empty."""

    def __init__(self, base: Regulator, layout: Layout, uncertainty: Uncertainty, fixed_gains: Array | None) -> None:
        self._base = base
        self._layout = layout
        self._uncertainty = uncertainty
        self.mean, self.moves = base.mean_moves, base.spread_moves
        self.reach = np.repeat(uncertainty.known[:-1], layout.places.m)  # per input: how much of z it may use
        self.spread, best = self.cheapest_spread(base)
        self.lqg_spread = self.spread
        if fixed_gains is not None:
            self.spread, best = self.spread_under(fixed_gains), None
            self.reach = np.zeros_like(self.reach)
        self.base_feedback = best  # the V of the base policy itself, if it has one
        self.width = int(self.reach.max())
        self.causal = np.arange(self.width) < self.reach[:, None]

        self.F = cleaned_product(layout.directions, self.moves.to_path)
        self.G = self.F if self.mean is self.moves else cleaned_product(layout.directions, self.mean.to_path)
        self.P = cleaned_product(layout.directions, self.spread)
        self.row_G = layout.sign[:, None] * self.G[layout.direction]
        self.length = np.linalg.norm(self.F, axis=1)
        # The entries of P that V can change.
        self.moving = np.arange(self.P.shape[1]) < ((self.F != 0) * self.reach).max(axis=1)[:, None]
        self.steerable = self.moving.any(axis=1)
        self.hidden_std = np.linalg.norm(self.P * ~self.moving, axis=1)
        self.steered = (self.P * self.moving)[:, : self.width].copy()

    def spread_under(self, gains: Array) -> Array:
        """The random part of the path, with the true x in place of its estimate, under feedback on s alone."""
        places, uncertainty = self._layout.places, self._uncertainty
        drive = np.array([uncertainty.unrolled_drive(k) for k in range(places.N)])
        spread = respond(self._base.stages, gains, np.zeros((places.states, uncertainty.size)), drive)
        spread[places.x()] += np.concatenate(uncertainty.unrolled.error)
        return spread

    def cheapest_spread(self, regulator: Regulator) -> tuple[Array, Array | None]:
        """A regulator's random path, and its V if it has one."""
        spread = self.spread_under(regulator.spread.gains)
        best = regulator.best_feedback(spread, np.repeat(self._uncertainty.known[:-1], self._layout.places.m))
        return (spread, None) if best is None else (spread + regulator.spread_moves.to_path @ best, best)

    def feedback_of(self, spread: Array) -> Array:
        """The V that gives this random path."""
        m = self._layout.places.m
        later = self._layout.places.u()[m:]  # u(0) has no feedback
        V = np.zeros(self.causal.shape)
        V[m:] = np.linalg.solve(self.moves.to_path[later, m:], (spread - self.spread)[later, : self.width])
        return V * self.causal

    def stds(self, V: Array) -> Array:
        """Each direction's std, for a batch of V."""
        return np.sqrt(np.sum((self.steered + self.F @ V) ** 2, axis=-1) + self.hidden_std**2)

    def summary(self, lqg: Regulator) -> Reach:
        lqg_spread = self.lqg_spread if lqg is self._base else self.cheapest_spread(lqg)[0]
        lqg_std = np.linalg.norm(cleaned_product(self._layout.directions, lqg_spread), axis=1)
        effect = np.linalg.norm(self.F * self.moves.units, axis=1)
        return Reach(self.length, effect, self.steerable, np.linalg.norm(self.P, axis=1), lqg_std)

    @cached_property
    def curvatures(self) -> tuple[Array, Array, Array]:
        """Without the aid, the cost above the base policy's is v' H v + 2 c' v + trace(V' H_V V + 2 C' V).

        These are H, H_V and C. The c of a problem depends on its path.
        """
        assert self._base.aid is not None
        weight = np.tile(self._base.aid.removed, self._layout.places.N + 1)[:, None]
        to_path = self.moves.to_path
        H, H_V = (np.eye(T.shape[1]) - T.T @ (weight * T) for T in (self.mean.to_path, to_path))
        return H, H_V, -to_path.T @ (weight * self.spread[:, : self.width]) * self.causal
