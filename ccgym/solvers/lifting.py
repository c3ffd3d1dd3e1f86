"""One horizon as dense matrices, whose size grows as N^2. Built only for a solver or a method that needs them.

path = nominal path + mean.to_path v + (spread + moves.to_path V) z
direction j has the mean h_j + G_j v, and the std |P_j + F_j V|
"""

from functools import cached_property

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.lqr.regulator import Regulator, respond
from ccgym.solvers.stage_rows import Sensitivity, cleaned_product
from ccgym.stages.layout import Layout
from ccgym.stages.uncertainty import Uncertainty


class Lifting:
    """With `fixed_gains`, the feedback is theirs and V is empty."""

    def __init__(self, nominal: Regulator, layout: Layout, uncertainty: Uncertainty, fixed_gains: Array | None) -> None:
        self._nominal = nominal
        self._layout = layout
        self._uncertainty = uncertainty
        self.mean, self.moves = nominal.mean_moves, nominal.spread_moves
        self.known = np.repeat(uncertainty.known[:-1], layout.dims.m)  # per input: how much of z it may use
        self.spread, best = self.optimal_spread(nominal)
        self.lqg_spread = self.spread
        if fixed_gains is not None:
            self.spread, best = self.spread_under(fixed_gains), None
            self.known = np.zeros_like(self.known)
        self.nominal_feedback = best  # the V of the nominal policy itself, if it has one
        self.width = int(self.known.max())
        self.causal = np.arange(self.width) < self.known[:, None]

        self.F = cleaned_product(layout.directions, self.moves.to_path)
        self.G = self.F if self.mean is self.moves else cleaned_product(layout.directions, self.mean.to_path)
        self.P = cleaned_product(layout.directions, self.spread)
        self.row_G = layout.sign[:, None] * self.G[layout.direction]
        # The entries of P that V can change.
        self.moving = np.arange(self.P.shape[1]) < ((self.F != 0) * self.known).max(axis=1)[:, None]
        self.steerable = self.moving.any(axis=1)  # per direction: whether feedback can change its std
        self.hidden_std = np.linalg.norm(self.P * ~self.moving, axis=1)
        self.steered = (self.P * self.moving)[:, : self.width].copy()

    def spread_under(self, gains: Array) -> Array:
        """The random part of the path, with the true x in place of its estimate, under feedback on s alone."""
        dims, uncertainty = self._layout.dims, self._uncertainty
        drive = np.array([uncertainty.unrolled_drive(k) for k in range(dims.N)])
        spread = respond(self._nominal.stages, gains, np.zeros((dims.states, uncertainty.size)), drive)
        spread[dims.x()] += np.concatenate(uncertainty.unrolled.error)
        return spread

    def optimal_spread(self, regulator: Regulator) -> tuple[Array, Array | None]:
        """A regulator's random path, and its V if it has one."""
        spread = self.spread_under(regulator.spread.gains)
        best = regulator.best_feedback(spread, np.repeat(self._uncertainty.known[:-1], self._layout.dims.m))
        return (spread, None) if best is None else (spread + regulator.spread_moves.to_path @ best, best)

    def feedback_of(self, spread: Array) -> Array:
        """The V that gives this random path."""
        dims = self._layout.dims
        later, first = dims.u()[dims.m :], (dims.delay + 1) * dims.m  # u(0) has no feedback
        V = np.zeros(self.causal.shape)
        V[first:] = np.linalg.solve(self.moves.to_path[later, first:], (spread - self.spread)[later, : self.width])
        return V * self.causal

    def stds(self, V: Array) -> Array:
        """Each direction's std, for a batch of V."""
        return np.sqrt(np.sum((self.steered + self.F @ V) ** 2, axis=-1) + self.hidden_std**2)

    def sensitivity(self) -> Sensitivity:
        usual_std = np.linalg.norm(cleaned_product(self._layout.directions, self.lqg_spread), axis=1)
        effect = np.linalg.norm(self.F * self.moves.units, axis=1)
        return Sensitivity(effect, self.steerable, np.linalg.norm(self.P, axis=1), usual_std)

    @cached_property
    def curvatures(self) -> tuple[Array, Array, Array]:
        """The cost above the nominal policy's is v' H v + 2 c' v + trace(V' H_V V + 2 C' V), but for a function.

        These are H, H_V and C. The c of a problem depends on its path.
        """
        stages = self._nominal.stages

        def weighed(paths: Array) -> Array:
            by_stage = stages.root @ paths.reshape(len(stages.root), stages.dims.width, paths.shape[1])
            return np.vstack([*by_stage, *([] if stages.across is None else [stages.across @ paths])])

        of_mean, of_moves = weighed(self.mean.to_path), weighed(self.moves.to_path)
        cross = of_moves.T @ weighed(self.spread[:, : self.width]) * self.causal
        return of_mean.T @ of_mean, of_moves.T @ of_moves, cross
