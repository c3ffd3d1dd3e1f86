"""The optimal policy for a quadratic cost, whatever the rows."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccgym.errors import Unsupported
from ccgym.model.linalg import Array, apply, nonzero
from ccgym.model.sizes import MAX_PLAN_SIDE
from ccgym.solvers.lqr.riccati import TIE_BREAK, FeedbackLaw, feedforward, find_law
from ccgym.stages.form import Dimensions, Signals, Stages, VariableScales

# Of two inputs' sizes in one distance. Beyond it, the solvers' gap on the larger would hide all of the smaller.
MOST_DISPARITY = 100.0


class Moves(NamedTuple):
    """What v does, as dense matrices."""

    to_path: Array  # (path, N m)
    to_feedforward: Array  # (N m, N m): to what is added to each stage's feedback; causal
    units: Array  # (N m,), as in `FeedbackLaw`


def fits_dense(dims: Dimensions) -> bool:
    return dims.horizon * (dims.n + dims.m) <= MAX_PLAN_SIDE


def require_dense(dims: Dimensions) -> None:
    if not fits_dense(dims):
        raise Unsupported(
            f"it needs dense matrices, for which horizon x (states + inputs) may be {MAX_PLAN_SIDE:,} at most"
        )


def respond(
    stages: Stages, gains: Array, start: Array, drive: Array | None, feedforwards: Array | None = None
) -> Array:
    """A path per column, under u(k) = gains[k] s(k) + feedforwards[k], with drive[k] added to s(k+1).

    `start` is s(0), or s at the first few stages.
    """
    N, _, states, m, _ = stages.dims
    given, columns = len(start) if start.ndim == 3 else 1, start.shape[-1]
    paths = np.zeros((N + 1, states + m, columns))
    paths[:given, :states] = start
    for k in range(given - 1, N):
        s = paths[k, :states]
        u = gains[k] @ s if feedforwards is None else gains[k] @ s + feedforwards[k]
        paths[k, states:] = u
        paths[k + 1, :states] = stages.A[k] @ s + stages.B[k] @ u
        if drive is not None:
            paths[k + 1, :states] += drive[k]
    return paths.reshape(stages.dims.size, columns)


class Regulator:
    """The means follow the law `mean`, and the noise is answered by `spread`. They differ where inputs are held."""

    def __init__(
        self, stages: Stages, scales: VariableScales, scaling: Array | None = None, guide: Array | None = None
    ) -> None:
        """With `scaling`, the cost is the quadratic terms plus |scaling * (y - center)|^2, and has no prices.

        `guide` adds to the roots of the laws alone, for a subclass that finds its optimum otherwise.
        """
        self.stages = stages
        self.scales = scales
        self.scaling = scaling
        weights = np.zeros(stages.dims.width) if scaling is None else scaling
        further = np.tile(np.diag(weights)[weights > 0], (len(stages.root), 1, 1))
        further[-1] = 0.0
        self.root = np.concatenate([stages.root, further], axis=1)
        self._further_target = further @ scales.center
        root = self.root if guide is None else np.concatenate([self.root, guide], axis=1)
        # A function cost is solved as it is, so there a tie-break only sets the scale of v.
        self.tie_break = TIE_BREAK if stages.function is None else 1.0
        self.spread = self.mean = find_law(stages, root, np.zeros_like(stages.held), scales.size, self.tie_break)
        if stages.held.any():
            self.mean = find_law(stages, root, stages.held, scales.size, self.tie_break)

    @cached_property
    def from_start(self) -> Array:
        """The mean path per unit of a controller's state."""
        return respond(self.stages, self.mean.gains, self.stages.from_state, None)

    def constant(self, signals: Signals) -> tuple[Array, bool]:
        """The mean path from an episode's start, and whether the cost has no least value.

        Other paths are found from this one, and not from zero, so that less cancels.
        """
        signals = signals if self.scaling is None else signals._replace(price=None)
        feedforwards, unbounded = feedforward(self.mean, self.stages, self.target(signals), signals)
        return self.path_from_start(feedforwards, signals), unbounded

    def target(self, signals: Signals) -> Array:
        return np.hstack([signals.target, self._further_target])

    @cached_property
    def spread_moves(self) -> Moves:
        return self.moves_of(self.spread)

    @cached_property
    def mean_moves(self) -> Moves:
        return self.spread_moves if self.mean is self.spread else self.moves_of(self.mean)

    def best_feedback(self, spread: Array, known: Array) -> Array | None:
        """The V that makes the random paths under `spread.gains` the cheapest; None where they are already."""
        return None

    @cached_property
    def has_ties(self) -> bool:
        return bool(self.mean.tied[self.stages.dims.delay :].any())

    def free_moves(self, changes: Array) -> Array:
        """How far each change of the mean path moves inputs, in their sizes, in directions that cost nothing."""
        states = self.stages.dims.states
        y = self.stages.dims.by_stage(changes)[:, :-1]
        moves = apply(self.mean.free, y[..., states:] - apply(self.mean.gains, y[..., :states]))
        return np.abs(moves / self.scales.size[states:]).max(axis=(1, 2))

    def with_first_input(self, freedom: float) -> tuple["Regulator", Array]:
        """With u(0) moving by `freedom` times its least usual amount per unit of v, alike in inputs of like size.

        Also returns the change of the optimal mean path per unit of u(0). The scaling then counts as cost.
        """
        N, _, states, m, first = self.stages.dims
        usual, size = nonzero(np.linalg.norm(self.mean.to_input[first], axis=1)), self.scales.size[states:]
        disparity = np.minimum(usual / usual.min(), size / size.min())
        amount = freedom * usual.min() * np.maximum(disparity / MOST_DISPARITY, 1.0)

        def changed(law: FeedbackLaw) -> FeedbackLaw:
            to_input, root = law.to_input.copy(), law.root.copy()
            to_input[first] = np.diag(amount)
            root[first] = np.eye(m, states + m, states) / nonzero(amount)[:, None]
            return law._replace(to_input=to_input, to_state=self.stages.B @ to_input, root=root)

        other = copy.copy(self)
        other.scaling = None
        other.stages = self.stages._replace(held=self.stages.held | ((np.arange(N) == first) & (freedom == 0)))
        other.spread = changed(self.spread)
        other.mean = other.spread if self.mean is self.spread else changed(self.mean)
        for derived in ("spread_moves", "mean_moves"):
            vars(other).pop(derived, None)
        feedforwards = np.eye(N * m, m, -first * m).reshape(N, m, m)
        return other, respond(self.stages, self.mean.gains, np.zeros((states, m)), None, feedforwards)

    def path_from_start(self, feedforwards: Array, signals: Signals) -> Array:
        stages, law = self.stages, self.mean
        path = np.zeros((stages.dims.N + 1, stages.dims.width))
        s = path[:, : stages.dims.states]
        s[0] = self.scales.start
        s[1:] = apply(stages.B, feedforwards) + signals.drift
        for k, closed in enumerate(law.closed):
            s[k + 1] += closed @ s[k]
        path[:-1, stages.dims.states :] = apply(law.gains, s[:-1]) + feedforwards
        return path.ravel()

    def moves_of(self, law: FeedbackLaw) -> Moves:
        N, _, states, m, _ = self.stages.dims
        require_dense(self.stages.dims)
        feedforwards = np.zeros((N, m, N, m))
        feedforwards[np.arange(N), :, np.arange(N)] = law.to_input
        to_path = respond(self.stages, law.gains, np.zeros((states, N * m)), None, feedforwards.reshape(N, m, N * m))
        return Moves(to_path, feedforwards.reshape(N * m, N * m), law.units.ravel())
