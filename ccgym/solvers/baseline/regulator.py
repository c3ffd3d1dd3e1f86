"""The cheapest policy for a quadratic cost, whatever the rows."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccgym.errors import Unsupported
from ccgym.model.linalg import Array, apply, nonzero
from ccgym.model.sizes import MAX_PLAN_SIDE
from ccgym.solvers.baseline.law import TIE_BREAK, Law, feedforward, find_law
from ccgym.stages.form import Places, Signals, Spans, Stages

REMNANT = 1e-10  # of an aid: far below the solvers' gap, and far above the round-off of subtracting the rest
# Of two inputs' sizes in one distance. Beyond it, the solvers' gap on the larger would hide all of the smaller.
MOST_DISPARITY = 100.0


class Moves(NamedTuple):
    """What v does, as dense matrices."""

    to_path: Array  # (path, N m)
    to_feedforward: Array  # (N m, N m): to what is added to each stage's feedback; causal
    units: Array  # (N m,), as in `Law`


class Aid(NamedTuple):
    """The term |weight (y(k) - anchor)|^2 at every stage, which shapes the coordinates and is no part of the cost."""

    weight: Array
    anchor: Array

    @property
    def removed(self) -> Array:
        """Per entry of y: the squared weight that the solvers take out of the cost again."""
        return (1 - REMNANT) * self.weight**2


def fits_dense(places: Places) -> bool:
    return places.N * (places.n + places.m) <= MAX_PLAN_SIDE


def require_dense(places: Places) -> None:
    if not fits_dense(places):
        raise Unsupported(
            f"it needs dense matrices, for which horizon x (states + inputs) may be {MAX_PLAN_SIDE:,} at most"
        )


def respond(stages: Stages, gains: Array, start: Array, drive: Array | None, pushes: Array | None = None) -> Array:
    """A path per column of `start`, under u(k) = gains[k] s(k) + pushes[k], with drive[k] added to s(k+1)."""
    N, _, states, m = stages.places
    paths = np.zeros((N + 1, states + m, start.shape[1]))
    paths[0, :states] = start
    for k in range(N):
        s = paths[k, :states]
        u = gains[k] @ s if pushes is None else gains[k] @ s + pushes[k]
        paths[k, states:] = u
        paths[k + 1, :states] = stages.A[k] @ s + stages.B[k] @ u
        if drive is not None:
            paths[k + 1, :states] += drive[k]
    return paths.reshape(stages.places.size, start.shape[1])


class Regulator:
    """The means follow the law `mean`, and the noise is answered by `spread`. They differ where inputs are held."""

    def __init__(self, stages: Stages, spans: Spans, aid: Aid | None = None, guide: Array | None = None) -> None:
        """`guide` adds to the roots of the laws alone, for a subclass that finds its optimum otherwise."""
        self.stages = stages
        self.spans = spans
        self.aid = aid
        self.origin = spans.start  # paths are found from here, so that less cancels
        self.root = stages.root
        self._aid_target = np.zeros((len(self.root), 0))
        if aid is not None:
            aid_root = np.tile(np.diag(aid.weight)[aid.weight > 0], (len(self.root), 1, 1))
            aid_root[-1, :, stages.places.states :] = 0.0
            self.root = np.concatenate([self.root, aid_root], axis=1)
            self._aid_target = aid_root @ aid.anchor
        root = self.root if guide is None else np.concatenate([self.root, guide], axis=1)
        # A function cost is solved as it is, so there a tie-break only sets the scale of v.
        self.tie_break = TIE_BREAK if stages.function is None else 1.0
        self.spread = self.mean = find_law(stages, root, np.zeros_like(stages.held), spans.size, self.tie_break)
        if stages.held.any():
            self.mean = find_law(stages, root, stages.held, spans.size, self.tie_break)

    @cached_property
    def from_start(self) -> Array:
        """The mean path per unit of s(0)."""
        return respond(self.stages, self.mean.gains, np.eye(self.stages.places.states), None)

    def constant(self, signals: Signals) -> tuple[Array, bool]:
        """The mean path from s(0) = origin, and whether the cost has no least value."""
        pushes, unbounded = feedforward(self.mean, self.stages, self.target(signals), signals)
        return self.from_origin(pushes, signals), unbounded

    def target(self, signals: Signals) -> Array:
        return np.hstack([signals.target, self._aid_target])

    @cached_property
    def spread_moves(self) -> Moves:
        return self.moves_of(self.spread)

    @cached_property
    def mean_moves(self) -> Moves:
        return self.spread_moves if self.mean is self.spread else self.moves_of(self.mean)

    def best_feedback(self, spread: Array, reach: Array) -> Array | None:
        """The V that makes the random paths under `spread.gains` the cheapest; None where they are already."""
        return None

    @cached_property
    def has_ties(self) -> bool:
        return bool(self.mean.tied.any())

    def free_moves(self, changes: Array) -> Array:
        """For each change of the mean path: how many spans it moves inputs in directions that the cost cannot see."""
        states = self.stages.places.states
        y = self.stages.places.by_stage(changes)[:, :-1]
        moves = apply(self.mean.free, y[..., states:] - apply(self.mean.gains, y[..., :states]))
        return np.abs(moves / self.spans.size[states:]).max(axis=(1, 2))

    def with_first_input(self, freedom: float) -> tuple["Regulator", Array]:
        """With u(0) moving by `freedom` times its least usual amount per unit of v, alike in inputs of like size.

        Also returns the change of the cheapest mean path per unit of u(0). The aid then counts as cost.
        """
        N, _, states, m = self.stages.places
        usual, span = nonzero(np.linalg.norm(self.mean.to_input[0], axis=1)), self.spans.size[states:]
        disparity = np.minimum(usual / usual.min(), span / span.min())
        amount = freedom * usual.min() * np.maximum(disparity / MOST_DISPARITY, 1.0)

        def changed(law: Law) -> Law:
            to_input = np.concatenate([amount * np.eye(m)[None], law.to_input[1:]])
            return law._replace(to_input=to_input, to_state=self.stages.B @ to_input)

        other = copy.copy(self)
        other.aid = None
        other.spread = changed(self.spread)
        other.mean = other.spread if self.mean is self.spread else changed(self.mean)
        for derived in ("spread_moves", "mean_moves"):
            vars(other).pop(derived, None)
        first = np.eye(N * m, m).reshape(N, m, m)
        return other, respond(self.stages, self.mean.gains, np.zeros((states, m)), None, first)

    def from_origin(self, pushes: Array, signals: Signals) -> Array:
        stages, law = self.stages, self.mean
        path = np.zeros((stages.places.N + 1, stages.places.width))
        s = path[:, : stages.places.states]
        s[0] = self.origin
        s[1:] = apply(stages.B, pushes) + signals.drift
        for k, closed in enumerate(law.closed):
            s[k + 1] += closed @ s[k]
        path[:-1, stages.places.states :] = apply(law.gains, s[:-1]) + pushes
        return path.ravel()

    def moves_of(self, law: Law) -> Moves:
        N, _, states, m = self.stages.places
        require_dense(self.stages.places)
        pushes = np.zeros((N, m, N, m))
        pushes[np.arange(N), :, np.arange(N)] = law.to_input
        to_path = respond(self.stages, law.gains, np.zeros((states, N * m)), None, pushes.reshape(N, m, N * m))
        return Moves(to_path, pushes.reshape(N * m, N * m), law.units.ravel())
