"""The policy as cvxpy variables, and the rows and the cost as expressions of them."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ccgym.model.linalg import Array
from ccgym.solvers.conic.responses import Responses
from ccgym.solvers.conic.spreads import STD, SWING, Spreads
from ccgym.solvers.horizon import Horizon
from ccgym.solvers.problem import PROXIMAL


class EllipsoidSymbols(NamedTuple):
    """The constraint |center + spread z|^2 <= limit, in cvxpy expressions.

    `limit` is 1 but where the ellipsoid is soft. Multiply the squares by `bound` for the user's units.
    """

    center: Any
    spread: Any
    limit: Any
    bound: float
    lqg_spread: Array


class Symbols:
    """v and V are in units of `horizon.policy_size`, and each slack in units of its row's scale.

    `soft` marks the entries that have a slack. With `fixed_feedback`, V is a parameter. With `dropped`, the
    uncontrollable ellipsoids shrink to their centres.
    """

    def __init__(self, horizon: Horizon, soft: Array, fixed_feedback: bool, dropped: bool) -> None:
        self.horizon = horizon
        self.lifting = lifting = horizon.lifting
        self.layout = horizon.layout
        self.size = horizon.policy_size
        self._dropped = horizon.uncontrollable & dropped
        self.moves = cp.Variable(len(lifting.mean.units))
        self.v = cp.multiply(lifting.mean.units, self.moves)
        self.responses = Responses(horizon, fixed_feedback) if lifting.width else None
        self.offset = cp.Parameter(max(self.layout.count, 1))
        self.centers = [cp.Parameter(len(ellipsoid.H)) for ellipsoid in self.layout.ellipsoids]
        self.gradient = cp.Parameter(self.v.size)  # half the cost's, at a nominal path that is not the optimum
        self.path = cp.Parameter(horizon.dims.size)  # for a function cost
        self.named: list[tuple[Any, Any]] = []
        self.spreads = Spreads(horizon, self.responses)
        self.soft = np.flatnonzero(soft)
        self.slack = self.penalty = None
        if len(self.soft):
            self.slack = cp.Variable(len(self.soft), nonneg=True)
            self.penalty = cp.Parameter(len(self.soft))
        self.slack_unit = horizon.entry_units

    def mean(self, index: Array) -> Any:
        if not len(index):
            return _empty(0)
        effect = self.size * self.lifting.row_G[index] * self.lifting.mean.units
        return self.offset[index] + effect @ self.moves - self._slack(index)

    def std(self, index: Array) -> Any:
        return self.spreads.of(STD, self.layout.direction[index]) if len(index) else _empty(0)

    def swing(self, index: Array) -> Any:
        return self.spreads.of(SWING, self.layout.direction[index]) if len(index) else _empty(0)

    def noise(self, index: Array) -> Any:
        if not len(index):
            return _empty(0, self.lifting.P.shape[1])
        sign, direction = self.layout.sign[index], self.layout.direction[index]
        P = sign[:, None] * self.lifting.P[direction]
        return self._widened(P, self.responses and self.responses.along(direction, self.size * sign))

    def ellipsoid(self, entry: int) -> EllipsoidSymbols:
        lifting, place = self.lifting, entry - self.layout.count
        columns, H, _, bound = self.layout.ellipsoids[place]
        counted = 0.0 if self._dropped[entry] else 1.0
        nominal, effect = counted * H @ lifting.spread[columns], H @ lifting.moves.to_path[columns]
        moving = np.arange(nominal.shape[1]) < ((effect != 0) * lifting.known).max(axis=1)[:, None]
        return EllipsoidSymbols(
            counted * self.centers[place] + self.size * H @ lifting.mean.to_path[columns] @ self.v,
            self._named(
                self._widened(nominal, self.responses and self.responses.of(self.size * effect)), moving, nominal
            ),
            1 + cp.sum(self._slack(np.array([entry]))),
            bound,
            H @ lifting.lqg_spread[columns],
        )

    def cost(self) -> tuple[Any, list[Any]]:
        """The cost above the nominal policy's over size squared, and the constraints that define it."""
        if self.horizon.stages.function is not None:
            return self._sampled_cost()
        if not self.horizon.nominal_is_optimum:
            return self._quadratic_cost(*self.lifting.curvatures), []
        total = self.lifting.mean.units**2 @ cp.square(self.moves)
        if self.responses is not None and isinstance(self.responses.free, cp.Variable):
            total += self.responses.units**2 @ cp.square(self.responses.free)
        return total, []

    def _quadratic_cost(self, H: Array, H_V: Array, C: Array) -> Any:
        total = cp.quad_form(self.v, cp.psd_wrap((H + H.T) / 2)) + 2 * self.gradient @ self.v / self.size
        if self.responses is not None and isinstance(self.responses.free, cp.Variable):
            inputs, columns = np.nonzero(self.lifting.causal)
            definite = (H_V + H_V.T) / 2 + PROXIMAL * np.eye(len(H_V))
            curvature = sparse.csc_array(sparse.kron(definite, sparse.eye_array(self.lifting.width)))
            entries = inputs * self.lifting.width + columns
            free = cp.multiply(self.responses.units, self.responses.free)
            total += cp.quad_form(free, cp.psd_wrap(curvature[entries][:, entries]))
            total += 2 * C[inputs, columns] @ free / self.size
        return total

    def _sampled_cost(self) -> tuple[Any, list[Any]]:
        """The function's mean over samples, beside the exact quadratic terms."""
        stages, lifting, dims = self.horizon.stages, self.lifting, self.horizon.dims
        assert stages.function is not None
        z = self.horizon.uncertainty.balanced_sample(0, stages.samples).T
        # The moves of each sample's inputs are variables, which keeps V out of every sample's dense rows.
        to_path, inputs = lifting.moves.to_path, dims.u()
        moves = cp.Variable((self.v.size, stages.samples))
        of_mean = self.v
        if lifting.mean is not lifting.moves:
            of_mean = np.linalg.solve(to_path[inputs], lifting.mean.to_path[inputs]) @ self.v
        steered = 0.0 if self.responses is None else self.responses.of(np.eye(self.v.size)) @ z[: lifting.width]
        definition = moves == of_mean[:, None] @ np.ones((1, stages.samples)) + steered
        total = 0.0
        for k, noise in enumerate((lifting.spread @ z).T):
            x, u = (self.path[at] + noise[at] + self.size * to_path[at] @ moves[:, k] for at in (dims.x(), inputs))
            x, u = cp.reshape(x, (dims.N + 1, -1), order="C"), cp.reshape(u, (dims.N, -1), order="C")
            total += stages.function(x, u) / stages.samples
        return total / self.size**2 + self._quadratic_cost(*lifting.curvatures), [definition]

    def _named(self, expression: Any, moving: Array, nominal: Array) -> Any:
        """The expression with a variable for each moving entry, so that its uses do not each read all of V.

        The other entries are those of `nominal`: an LMI is solved much faster for their zeros.
        """
        places = np.flatnonzero(moving)
        if not len(places):
            return expression
        self.named.append((cp.Variable(len(places)), cp.vec(expression, order="C")[places]))
        return nominal * ~moving + _scattered(self.named[-1][0], moving)

    def _widened(self, P: Array, steered: Any) -> Any:
        """P plus what the feedback adds to its leading columns."""
        if steered is None:
            return cp.Constant(P) if P.size else P  # older cvxpy has no empty constants
        return P + steered @ sparse.eye_array(self.lifting.width, P.shape[1], format="csc")

    def _slack(self, index: Array) -> Any:
        if self.slack is None:
            return 0.0
        return sparse.diags_array(self.slack_unit, format="csr")[index][:, self.soft] @ self.slack


def _empty(*shape: int) -> Any:
    """For a group of ellipsoids alone. Older cvxpy has no empty constants."""
    try:
        return cp.Constant(np.zeros(shape))
    except ValueError:
        return np.zeros(shape)


def _scattered(entries: Any, mask: Array) -> Any:
    """A matrix that holds these entries where the mask is set, row by row."""
    scatter = sparse.eye_array(mask.size, format="csc")[:, np.flatnonzero(mask)]
    return cp.reshape(scatter @ entries, mask.shape, order="C")
