"""A batch whose problems have dynamics, noise and rows of their own, for our solver alone.

It stands on one ordinary `Horizon`, of a first linearisation, which gives it its rows' places, sizes and tolerances.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.solvers.batch import Batch, SolveLog, SolverCache
from ccgym.solvers.expected import mean_gradients
from ccgym.solvers.horizon import Horizon, TimeData
from ccgym.solvers.problem import Margins, StageProblem

# Of the cost's largest root, in the variables' sizes. It makes the cost definite for the solver's start.
INPUT_SCALING = 1e-3


class NeedsDenseMatrices(Exception):
    """A method asked for what only a problem's own `Horizon` has."""


class Matrices(NamedTuple):
    """Each has a first axis over the batch."""

    dynamics: Array  # as in `StageProblem`
    drive: Array  # which it calls noise
    rows: Array  # per direction: on y at its stage, and then on x at the next
    row_offsets: Array  # per row
    hidden_std: Array
    root: Array  # as in `Stages`
    target: Array  # as in `Signals`


class LinearisedBatch(Batch):
    has_own_matrices = True

    def __init__(
        self,
        horizon: Horizon,
        time_data: TimeData,
        matrices: Matrices,
        paths: Array,
        solver: str,
        log: SolveLog,
        cache: SolverCache,
    ) -> None:
        """`paths` are any that follow the dynamics from each problem's start."""
        self.matrices = matrices
        super().__init__(horizon, time_data, paths[:, : horizon.dims.states], solver, log, cache, None, paths)

    def part(self, which: Array) -> Self:
        part = super().part(which)
        part.matrices = Matrices(*(array[which] for array in self.matrices))
        vars(part).pop("_problem", None)
        return part

    def require_dense(self) -> None:
        raise NeedsDenseMatrices

    def row_values(self, paths: Array) -> Array:
        layout = self.horizon.layout
        return (
            layout.sign * (self.matrices.rows * paths[:, layout.stage_columns]).sum(axis=2)[:, layout.direction]
            + self.matrices.row_offsets
        )

    def row_stds(self) -> Array:
        return self._stds(self._problem.rows)[:, self.horizon.layout.direction]

    def stage_problem(self) -> StageProblem:
        horizon, problem, states = self.horizon, self._problem, self.horizon.dims.states
        by_stage = horizon.dims.by_stage(self.gradients())
        by_stage[:, -2] += apply(problem.dynamics[:, -1].mT, by_stage[:, -1, :states])  # the terminal cost's
        fixed_std = None if self.feedback is None else self.feedback.std
        if fixed_std is None and horizon.stage_problem.fixed_std is not None:
            fixed_std = self._stds(problem.rows)
        return problem._replace(gradient=by_stage[:, :-1], fixed_std=fixed_std)

    def gradients(self) -> Array:
        stages = self.horizon.stages._replace(root=self.matrices.root)
        return mean_gradients(stages, self.time_data.signals._replace(target=self.matrices.target), self.paths)

    def lqr_gains(self) -> Array:
        """(problems, N, m, states), whatever feedback the plans have."""
        from ccgym.solvers.stagewise.solve import solve

        none, count = np.zeros(0, dtype=np.int64), len(self)
        problem = self._problem._replace(stage=none, direction=none, sign=none, controllable=none, hidden_std=none)
        problem = problem._replace(rows=problem.rows[:, :0])
        problem = problem._replace(gradient=np.zeros(self.horizon.stage_problem.dynamics.shape[::2]))
        found = solve(problem, Margins(None, np.zeros((count, 5, 0)), none))
        assert found is not None
        return found.gains

    @cached_property
    def _problem(self) -> StageProblem:
        """Without the gradient."""
        horizon, own, (_, n, states, _, _) = self.horizon, self.matrices, self.horizon.dims
        root = np.concatenate([np.zeros_like(own.root[:, 1:]), own.root[:, :-1]], axis=2)
        root[:, -1, : own.root.shape[2]] = own.root[:, -1, :, :states] @ own.dynamics[:, -1]
        scaling, size = horizon.nominal.scaling, horizon.nominal.scales.size
        if scaling is None:
            scaling = INPUT_SCALING * np.abs(horizon.stages.root * size).max() / size * (np.arange(len(size)) >= states)
        return horizon.stage_problem._replace(
            dynamics=own.dynamics,
            noise=own.drive,
            cost_root=root,
            rows=own.rows[..., :-n] + apply(own.dynamics[:, horizon.layout.stage, :n].mT, own.rows[..., -n:]),
            hidden_std=own.hidden_std,
            scaling=scaling,
            fixed_std=None,
            is_near_optimum=not horizon.nominal.scales.price.any(),
        )

    def _stds(self, rows: Array) -> Array:
        """Per direction, under the horizon's gains."""
        horizon, own, states = self.horizon, self.matrices, self.horizon.dims.states
        closed = own.dynamics[..., :states] + own.dynamics[..., states:] @ horizon.gains
        fresh, covariances = own.drive @ own.drive.mT, np.zeros(closed.shape)
        for k in range(horizon.dims.N - 1):
            covariances[:, k + 1] = closed[:, k] @ covariances[:, k] @ closed[:, k].mT + fresh[:, k]
        on_state = rows[..., :states] + apply(horizon.gains[horizon.layout.stage].mT, rows[..., states:])
        variances = np.sum(on_state * apply(covariances[:, horizon.layout.stage], on_state), axis=2)
        return np.sqrt(np.maximum(variances, 0.0) + own.hidden_std**2)
