"""The least expected cost plus parabolas over all causal controllers, and its derivatives in the multipliers."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ccgym.lower_bound.costs import CostTerms
from ccgym.lower_bound.episode import EpisodeModel
from ccgym.lower_bound.parabolas import CONCAVITY, SLOPE
from ccgym.lower_bound.terms import Terms
from ccgym.model.linalg import Array

# Twice the relative error of the two products and the solve in a Riccati step, per entry of y.
ROUND_OFF = 3 * float(np.finfo(float).eps)


class Minimiser(NamedTuple):
    """The controller that minimises the Lagrangian at given multipliers."""

    value: float
    log_det: float  # of the Hessians in u, summed over the steps
    hessians: Array  # (steps, m, m); halved
    feedback: Array  # (steps, width, states): y from the 1 and the estimate
    to_go: Array  # (steps, states, states): the cost from each step on


class Moments(NamedTuple):
    """Of the closed loop, with noise of covariance mu times `inverses` on the inputs: the log-det barrier's effect."""

    mu: float
    inverses: Array  # of the Hessians
    closed: Array  # (steps, states, states): the loop
    of_y: Array  # (steps, width, width): second moments, whose first row is the mean


class Lagrangian:
    """Works in deviations from a path of y, the centre, so that a plant far from the origin loses no digits."""

    def __init__(
        self, episode: EpisodeModel, costs: CostTerms, free_weight: Array, terms: Terms, center: Array
    ) -> None:
        self.episode = episode
        self.terms = terms
        self._costs = costs
        self._free_weight = free_weight
        self.starts = np.searchsorted(terms.stage, np.arange(episode.steps + 1))
        self._places = terms.stage, np.arange(len(terms.stage)) - self.starts[terms.stage]
        self._most = int(np.diff(self.starts).max())
        self._move_to(center)

    def recenter(self, moments: Moments) -> None:
        """Moves the centre to their mean. Values do not change, but minimisers and moments must be computed again."""
        self._move_to(self.path(moments))

    def path(self, moments: Moments) -> Array:
        path = self._center + moments.of_y[:, 0]
        path[:, 0] = 1.0
        return path

    def typical_cost(self) -> float:
        """A positive guess at the size of the cost: on the centre, and with inputs at the ends of their ranges."""
        episode, states = self.episode, self.episode.states
        actuator = episode.scenario.actuator
        reach = np.where(episode.has_range, (actuator.max - actuator.min) / 2, 0.0)
        charges = self.rows[self.terms.is_charge]
        priced = np.abs(np.vstack([self._costs.price, charges])[:, states:]) @ reach
        on_center = np.abs(self._weights[:, 0, 0]).sum() + np.maximum(charges[:, 0], 0.0).sum()
        return float(on_center + priced.sum() + self._costs.unavoidable) or 1.0

    def minimise(self, multipliers: Array) -> Minimiser | None:
        """A Riccati pass. None where the Lagrangian is unbounded below."""
        steps, states = self.episode.steps, self.episode.states
        weights = self._weights + self._penalties(multipliers)
        feedback = np.tile(np.eye(self.episode.width, states), (steps, 1, 1))
        to_go = np.zeros((steps + 1, states, states))
        pivots = np.empty((steps, self.episode.width - states))
        for t in reversed(range(steps)):
            F, whole = self.F[t], weights[t]
            whole += F.T.dot(to_go[t + 1].dot(F))
            factor, gain, failed = dposv(whole[states:, states:], whole[states:, :states])
            if failed:
                return None
            pivots[t] = factor.diagonal()
            feedback[t, states:] = -gain
            rest = whole[:states, :states] - whole[states:, :states].T.dot(gain)
            to_go[t] = (rest + rest.T) / 2
        value = self._costs.unavoidable + float(np.vdot(to_go[:-1], self._innovations))
        if not np.isfinite(value):
            return None
        return Minimiser(value, 2 * float(np.log(pivots).sum()), weights[:, states:, states:], feedback, to_go[:-1])

    def moments(self, law: Minimiser, mu: float) -> Moments:
        states = self.episode.states
        sizes = np.sqrt(np.einsum("tii->ti", law.hessians))
        units = sizes[:, :, None] * sizes[:, None]
        inverses = np.linalg.inv(law.hessians / units) / units
        closed = self.F @ law.feedback
        dither = np.zeros(self._weights.shape)
        dither[:, states:, states:] = mu * inverses
        return Moments(mu, inverses, closed, self._forward(law, closed, dither, self._innovations))

    def gradient(self, of_y: Array) -> Array:
        """Of value + mu log_det: each term's mean, and its mean square negated."""
        weighted = (self._padded @ of_y)[self._places]
        return np.column_stack([weighted[:, 0], -np.sum(weighted * self.rows, axis=1), np.zeros(len(weighted))])

    def gradient_change(self, law: Minimiser, moments: Moments, change: Array) -> Array:
        """The Hessian times a change of the multipliers."""
        states, feedback = self.episode.states, law.feedback
        whole = self._penalties(change)
        to_go = _transposed(feedback) @ whole @ feedback
        for t in reversed(range(len(to_go) - 1)):
            closed = moments.closed[t]
            to_go[t] += closed.T.dot(to_go[t + 1].dot(closed))
        on_input = whole[:, states:]
        on_input[:-1] += _transposed(self.F[:-1, :, states:]) @ to_go[1:] @ self.F[:-1]
        answer = moments.inverses @ on_input
        direct = np.zeros(whole.shape)
        direct[:, states:] = -answer @ feedback @ moments.of_y[:, :states, :states] @ _transposed(feedback)
        direct = direct + _transposed(direct)
        direct[:, states:, states:] -= moments.mu * answer[:, :, states:] @ moments.inverses
        return self.gradient(self._forward(law, moments.closed, direct, np.zeros(self._innovations.shape)))

    def round_off(self, multipliers: Array, law: Minimiser, moments: Moments) -> float:
        """How far rounding may have moved the value, to first order: each step's error meets that step's moments."""
        spread = np.sqrt(np.abs(np.einsum("tii->ti", moments.of_y)))
        # The move to the centre rounds too, in proportion to the distance from the origin.
        far = spread + np.abs(self._center)

        def sizes(matrices: Array, vectors: Array) -> Array:
            return np.einsum("t...i,ti->t...", np.abs(matrices), vectors)

        costs, stage = self._costs, self.terms.stage
        total = np.sum(sizes(self._root, spread) * sizes(costs.root, far)) + np.sum(np.abs(costs.price) * far)
        slope, concavity = np.abs(multipliers[:, SLOPE]), np.abs(multipliers[:, CONCAVITY])
        total += (slope + concavity * sizes(self.rows, spread[stage])) @ sizes(self.terms.row, far[stage])
        arriving = np.sqrt(np.einsum("tii->ti", self._innovations))
        near = arriving + np.vstack([np.zeros(self.episode.states), sizes(self.F, spread)[:-1]])
        distant = near + np.vstack([np.abs(self.episode.start), sizes(self.episode.F, far)[:-1]])
        total += np.sum(sizes(law.to_go, near) * distant)
        return ROUND_OFF * self.episode.width * float(total + costs.unavoidable)

    def _move_to(self, center: Array) -> None:
        episode, costs, states = self.episode, self._costs, self.episode.states
        self._center = center

        def moved(rows: Array, to: Array) -> Array:
            rows = rows.copy()
            rows[..., 0] = np.einsum("t...i,ti->t...", rows, to)
            return rows

        self.F = moved(episode.F, center)
        self.F[:-1, 1:, 0] -= center[1:, 1:states]
        start = np.append(1.0, episode.start[1:] - center[0, 1:states])
        self._innovations = episode.innovations.copy()
        self._innovations[0] += np.outer(start, start)
        self._root = moved(costs.root, center)
        self._weights = _transposed(self._root) @ self._root + _as_weight(moved(costs.price, center))
        self._weights[:, states:, states:] += self._free_weight
        self.rows = moved(self.terms.row, center[self.terms.stage])
        self._padded = self._by_stage(self.rows)

    def _by_stage(self, of_terms: Array) -> Array:
        padded = np.zeros((self.episode.steps, self._most, of_terms.shape[1]))
        padded[self._places] = of_terms
        return padded

    def _penalties(self, multipliers: Array) -> Array:
        """Each step's slope s - concavity s^2, as a weight on y."""
        padded = self._by_stage(multipliers)
        linear = (padded[:, None, :, SLOPE] @ self._padded)[:, 0]
        return _as_weight(linear) - _transposed(self._padded) @ (padded[:, :, CONCAVITY, None] * self._padded)

    def _forward(self, law: Minimiser, closed: Array, direct: Array, innovations: Array) -> Array:
        """Second moments of y, to which each step adds `direct` and whose state gets `innovations`."""
        of_state = innovations.copy()
        of_state[1:] += (self.F @ direct @ _transposed(self.F))[:-1]
        for t, loop in enumerate(closed[:-1]):
            of_state[t + 1] += loop.dot(of_state[t].dot(loop.T))
        return law.feedback @ of_state @ _transposed(law.feedback) + direct


def _transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def _as_weight(linear: Array) -> Array:
    """Symmetric matrices that charge these rows, since y starts with a 1."""
    half = np.zeros((*linear.shape, linear.shape[1]))
    half[:, 0] = linear / 2
    return half + _transposed(half)
