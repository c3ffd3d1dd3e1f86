"""The regulator for a cost with a term across stages, which no recursion solves."""

from functools import cached_property

import numpy as np
from scipy import linalg

from ccgym.model.linalg import Array, apply, nonzero, triangular_factor
from ccgym.solvers.lqr.ranks import UNSEEN
from ccgym.solvers.lqr.regulator import Moves, Regulator
from ccgym.solvers.lqr.riccati import FLAT, NEARLY_FREE, FeedbackLaw
from ccgym.stages.form import Signals, Stages, VariableScales


class _Whitened:
    """A law's moves, changed so that the whole cost, |weigh(path) - target|^2, rises by |v|^2."""

    def __init__(self, regulator: "DenseRegulator", moves: Moves) -> None:
        dims, size = regulator.stages.dims, regulator.scales.size
        live = np.flatnonzero(moves.to_feedforward.any(axis=0))
        to_path = moves.to_path[:, live]
        effect = regulator.weigh(to_path)
        gross = regulator.weigh(np.abs(to_path), np.abs)

        # With all rows made equally heavy, as in `input_ranks`.
        row_size = nonzero(np.linalg.norm(gross / np.linalg.norm(to_path / regulator.path_size, axis=0), axis=1))
        column_size = nonzero(np.linalg.norm(gross / row_size[:, None], axis=0))
        unseen = linalg.null_space(effect / row_size[:, None] / column_size, UNSEEN) / column_size[:, None]
        self.flat = to_path @ unseen  # paths that cost nothing
        input_size = np.tile(size[dims.states :], dims.N)
        weights = np.linalg.norm(regulator.weigh(np.diag(regulator.path_size[:, 0])), axis=1)
        lightest = weights[weights > 0].min() if weights.any() else 1.0
        self.free = np.linalg.qr(self.flat[dims.u()] / input_size[:, None])[0].T / input_size
        self.ties = np.sqrt(regulator.tie_break) * lightest * self.free

        # A QR factorisation from the last input to the first gives a causal root.
        rows = np.vstack([effect, self.ties @ to_path[dims.u()]])
        order = np.argsort(-np.abs(rows / column_size).max(axis=1), kind="stable")
        orthogonal, upper = np.linalg.qr(rows[order, ::-1])
        whiten = np.zeros(moves.to_feedforward.shape)
        whiten[np.ix_(live, live)] = linalg.solve_triangular(upper, np.eye(len(live)))[::-1, ::-1]
        self.gradient = np.zeros((len(whiten), len(rows)))  # of half the cost in v, per unit of each row's residual
        self.gradient[np.ix_(live, order)] = orthogonal[:, ::-1].T
        to_feedforward = moves.to_feedforward @ whiten
        ordinary = np.linalg.norm(to_feedforward / input_size[:, None], axis=0)
        typical = np.median(ordinary[live]) if not len(self.ties) else min(ordinary[live].min(), 1 / lightest)
        units = np.minimum(NEARLY_FREE * typical / nonzero(ordinary), 1.0)
        self.moves = Moves(moves.to_path @ whiten, to_feedforward, units)


class DenseRegulator(Regulator):
    """The laws, from each stage's own part of the term, only keep the paths from growing."""

    def __init__(self, stages: Stages, scales: VariableScales, scaling: Array | None = None) -> None:
        assert stages.across is not None
        self._across = stages.across
        by_stage = np.moveaxis(stages.dims.by_stage(stages.across), 1, 0)
        super().__init__(stages, scales, scaling, np.array([triangular_factor(part.T @ part).T for part in by_stage]))
        self.path_size = np.tile(scales.size, stages.dims.N + 1)[:, None]
        self._for_spread = self._whitened(self.spread)
        self._for_mean = self._for_spread if self.mean is self.spread else self._whitened(self.mean)
        self.spread_moves = self._for_spread.moves
        self.mean_moves = self._for_mean.moves

    def weigh(self, paths: Array, of_weights: np.ufunc = np.positive) -> Array:
        """The cost's rows, for a path per column."""
        by_stage = of_weights(self.root) @ paths.reshape(len(self.root), self.stages.dims.width, paths.shape[1])
        return np.vstack([*by_stage, of_weights(self._across) @ paths])

    @cached_property
    def from_start(self) -> Array:
        free = super().from_start
        return free + self.mean_moves.to_path @ self._best(self._for_mean, free)

    def constant(self, signals: Signals) -> tuple[Array, bool]:
        whitened, to_path = self._for_mean, self.mean_moves.to_path
        usual_input = self.scales.center[self.stages.dims.states :]
        feedforwards = (usual_input - self.mean.gains @ self.scales.start) * ~self.stages.held[:, None]
        path = self.path_from_start(feedforwards, signals)
        target = np.concatenate(
            [self.target(signals).ravel(), signals.across_target, whitened.ties @ signals.u_ref.ravel()]
        )
        move, unbounded = self._best(whitened, path[:, None])[:, 0] + whitened.gradient @ target, False
        if signals.price is not None and self.scaling is None:
            price = signals.price.ravel()
            unbounded = bool(np.any(np.abs(price @ whitened.flat) > FLAT * np.abs(price) @ np.abs(whitened.flat)))
            move = move - price @ to_path / 2
        return path + to_path @ move, unbounded

    def best_feedback(self, spread: Array, known: Array) -> Array:
        return self._best(self._for_spread, spread) * (np.arange(spread.shape[1]) < known[:, None])

    @cached_property
    def has_ties(self) -> bool:
        return len(self._for_mean.free) > 0

    def free_moves(self, changes: Array) -> Array:
        return np.abs(apply(self._for_mean.free, changes[:, self.stages.dims.u()])).max(axis=1)

    def _whitened(self, law: FeedbackLaw) -> _Whitened:
        return _Whitened(self, self.moves_of(law))

    def _best(self, whitened: _Whitened, paths: Array) -> Array:
        return -whitened.gradient @ np.vstack([self.weigh(paths), whitened.ties @ paths[self.stages.dims.u()]])
