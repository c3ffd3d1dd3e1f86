"""The measures of the directions' spread that conditions read: every std, and then every swing.

A swing is the sum of the magnitudes of a direction's coefficients on the noise that feedback can see. Conditions read
each measure from a variable, which a cone ties to the policy. So they are small expressions, a box's two sides share
one cone, and the same conditions serve whichever cones are stated.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ccgym.model.linalg import Array, nonzero
from ccgym.solvers.conic.responses import Responses
from ccgym.solvers.horizon import Horizon

STD, SWING = range(2)


class Spreads:
    def __init__(self, horizon: Horizon, responses: Responses | None) -> None:
        self._lifting = lifting = horizon.lifting
        self._responses = responses
        self._size = horizon.policy_size
        self._count = len(lifting.F)
        layout = horizon.layout
        steering = np.linalg.norm(lifting.F * lifting.moves.units, axis=1) * self._size
        self._unit = np.tile(nonzero(np.linalg.norm(lifting.P, axis=1) + steering), 2)
        self._steerable = np.tile(lifting.steerable, 2)
        seen = np.abs(lifting.P[:, : horizon.uncertainty.known[-1]])
        self.least = np.concatenate([lifting.hidden_std, np.sum(seen * ~lifting.moving[:, : seen.shape[1]], axis=1)])
        self.variable = cp.Variable(max(len(self._unit), 1))
        self.read = np.zeros(len(self._unit), dtype=bool)  # the steerable measures that some condition reads
        limit = np.zeros(self._count, dtype=int)
        limit[layout.direction] = layout.numbers[: layout.count]
        self.family = np.concatenate([2 * limit + STD, 2 * limit + SWING])  # one limit's measure at all its steps

    def of(self, kind: int, directions: Array) -> Any:
        measures = kind * self._count + directions
        self.read[measures] |= self._steerable[measures]
        return self._placed(measures, lambda steerable: cp.abs(self.variable[steerable]))  # convex, as a norm is

    def exact_std(self, directions: Array) -> Any:
        return self._placed(directions, self._stds)

    def cones(self, coned: Array) -> list[Any]:
        """For the measures that are read: the true cone where `coned` says, and elsewhere the least that it can be."""
        stds, swings = (np.flatnonzero(part) for part in np.split(self.read & coned, 2))
        least = np.flatnonzero(self.read & ~coned)
        cones = [self.variable[least] == (self.least / self._unit)[least]] if len(least) else []
        if len(stds):
            cones.append(self._stds(stds) <= self.variable[stds])
        if len(swings):
            cones.append(self._swings(swings) <= self.variable[self._count + swings])
        return cones

    def under(self, V: Array) -> Array:
        """The true measures."""
        swings = np.abs(self._lifting.steered + self._lifting.F @ V).sum(axis=1) + self.least[self._count :]
        return np.concatenate([self._lifting.stds(V), swings])

    def suppose(self, measures: Array) -> None:
        self.variable.value = measures / self._unit if len(measures) else np.zeros(1)

    def _placed(self, measures: Array, in_units: Callable[[Array], Any]) -> Any:
        steerable = self._steerable[measures]
        constant = cp.Constant(np.where(steerable, 0.0, self.least[measures]))
        if not steerable.any():
            return constant
        distinct, place = np.unique(measures[steerable], return_inverse=True)
        entries = (self._unit[distinct][place], (np.flatnonzero(steerable), place))
        return constant + sparse.csr_array(entries, (len(measures), len(distinct))) @ in_units(distinct)

    def _steered(self, directions: Array) -> Any:
        assert self._responses is not None
        unit = self._unit[directions]
        return self._lifting.steered[directions] / unit[:, None] + self._responses.along(directions, self._size / unit)

    def _stds(self, directions: Array) -> Any:
        hidden = (self.least / self._unit)[directions]
        return cp.norm(cp.hstack([self._steered(directions), hidden[:, None]]), axis=1)

    def _swings(self, directions: Array) -> Any:
        moving = self._lifting.moving[directions, : self._lifting.width]
        entries = cp.vec(self._steered(directions), order="C")[np.flatnonzero(moving)]
        owner = np.nonzero(moving)[0]
        sums = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
        return sums @ cp.abs(entries) + (self.least / self._unit)[self._count + directions]
