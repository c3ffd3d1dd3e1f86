"""How much inputs and noise move each direction, by recursions that are linear in the horizon."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ccgym.model.linalg import Array
from ccgym.solvers.lqr.riccati import FeedbackLaw
from ccgym.stages.form import Stages
from ccgym.stages.layout import PathRows
from ccgym.stages.uncertainty import Uncertainty

CANCELLED = 1e-13  # a sum this small against its terms is the round-off of a zero


class Sensitivity(NamedTuple):
    """Per direction, in the user's units."""

    effect: Array  # the most that an ordinary move of the inputs changes it; exactly 0 if no input does
    steerable: Array  # whether feedback can change its std
    std: Array  # under the nominal feedback, or a fixed one
    usual_std: Array  # under the nominal regulator's own gains


def cleaned_product(left: Array, right: Array) -> Array:
    """left right, with what is only round-off set to zero."""
    product = left @ right
    product[np.abs(product) <= CANCELLED * (abs(left) @ np.abs(right))] = 0.0
    return product


def factors(closed: Array, drive: Array) -> Iterator[Array]:
    """Roots of the covariances of s(0), ..., s(N), where s(k+1) = closed[k] s(k) + drive[k] z(k) and s(0) = 0."""
    factor = np.zeros((closed.shape[1], 0))
    for A, fresh in zip(closed, drive):
        yield factor
        factor = np.concatenate([A @ factor, fresh], axis=1)
        if factor.shape[1] > 4 * len(factor):  # now and then, since this costs more than a few further columns
            factor = np.triu(lapack.dgeqrf(factor.T)[0][: len(factor)]).T
    yield factor


class StageRows:
    """Each direction as `rows` on y at its own stage, plus noise of std `hidden_std` that no input can answer."""

    def __init__(self, stages: Stages, layout: PathRows, uncertainty: Uncertainty) -> None:
        self._stages = stages
        self._layout = layout
        self._stage = layout.stage
        self._uncertainty = uncertainty
        self._at = list(map(slice, layout.stage_starts[:-1], layout.stage_starts[1:]))
        n = stages.dims.n
        now, following = layout.stage_rows
        self.rows = np.zeros(now.shape)
        self.hidden_std = np.zeros(len(now))
        for k, at in enumerate(self._at):
            step = np.concatenate([stages.A[k, :n], stages.B[k, :n]], axis=1)
            self.rows[at] = now[at] + cleaned_product(following[at], step)
            self.hidden_std[at] = np.linalg.norm(self.hidden_noise(k, at), axis=1)

    def hidden_noise(self, k: int, directions: slice) -> Array:
        """Of these directions of stage k. The leading columns are those of the estimation error."""
        now, following = self._layout.stage_rows
        error = self._uncertainty.errors[k]
        hidden = cleaned_product(following[directions], self._uncertainty.surprises[k])
        hidden[:, : error.shape[1]] += now[directions, : len(error)] @ error
        return hidden

    def closed(self, gains: Array) -> Array:
        """The rows on s alone, under u = gains s."""
        states = self._stages.dims.states
        return self.rows[:, :states] + np.einsum("ji,jik->jk", self.rows[:, states:], gains[self._stage])

    def on_moves(self, law: FeedbackLaw) -> Array:
        return np.einsum("ji,jik->jk", self.rows[:, self._stages.dims.states :], law.to_input[self._stage])

    def stds(self, gains: Array) -> Array:
        closed = self._stages.A + self._stages.B @ gains
        return np.hypot(self._norms(gains, closed, self._uncertainty.drive), self.hidden_std)

    def lengths(self, law: FeedbackLaw, amounts: Array) -> Array:
        """The most that a v of length 1 moves each direction, if each entry of v is multiplied by its amount."""
        direct = np.linalg.norm(self.on_moves(law) * amounts[self._stage], axis=1)
        return np.hypot(self._norms(law.gains, law.closed, law.to_state * amounts[:, None]), direct)

    def sensitivity(self, law: FeedbackLaw, fixed_gains: Array | None) -> Sensitivity:
        usual_std = self.stds(law.gains)
        std = usual_std if fixed_gains is None else self.stds(fixed_gains)
        informed = (self._uncertainty.known[:-1, None] > 0) & (fixed_gains is None)
        return Sensitivity(self.lengths(law, law.units), self.lengths(law, informed * law.units) > 0, std, usual_std)

    def _norms(self, gains: Array, closed: Array, drive: Array) -> Array:
        """The std of each direction's part that reads s, under these gains."""
        states = self._stages.dims.states
        rows = self.closed(gains)
        gross = np.abs(self.rows[:, :states])
        gross += np.einsum("ji,jik->jk", np.abs(self.rows[:, states:]), np.abs(gains[self._stage]))
        squares, sizes = np.zeros(len(rows)), np.zeros((len(closed), states))
        for k, (at, factor) in enumerate(zip(self._at, factors(closed, drive))):
            squares[at] = np.square(rows[at] @ factor).sum(axis=1)
            sizes[k] = np.square(factor).sum(axis=1)
        norms = np.sqrt(squares)
        return np.where(norms > CANCELLED * np.sum(gross * np.sqrt(sizes[self._stage]), axis=1), norms, 0.0)
