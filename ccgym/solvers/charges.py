"""What a horizon's charges come to, and how our solver minimises them on the mean path.

A charge's amount at a step is its price times the excess of its row. For the solver that is a soft row with a penalty
of 1 and no margin. A charge on the peak has a further input, which sets a level at stage 0, and a state that keeps it.
Its rows are then the amounts less that level, and one more is the level less the peak that was reached before.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ccgym.model.linalg import Array, nonzero
from ccgym.solvers.lqr.regulator import Regulator
from ccgym.solvers.problem import Margins, StagePolicy, StageProblem
from ccgym.solvers.row_scaling import ON_THE_BOUND, ROUND_OFF
from ccgym.solvers.stage_rows import StageRows
from ccgym.stages.form import Signals
from ccgym.stages.layout import ChargeLayout
from ccgym.stages.uncertainty import Uncertainty

# Any penalty above the level's own makes it cheaper to raise the level than to let an amount exceed it.
OVER_THE_LEVEL = 2.0
LEVEL_SCALING = 0.3  # of another variable's of its size; the fewest iterations over many problems


class Charges:
    """Amounts are (paths, steps, charges), and negative inside a threshold. Peaks are (paths, charges)."""

    def __init__(self, layout: ChargeLayout, nominal: Regulator, uncertainty: Uncertainty) -> None:
        self.layout = layout
        self.stage_rows = StageRows(nominal.stages, layout, uncertainty)
        self._nominal = nominal

    def amounts(self, signals: Signals, paths: Array) -> Array:
        bounds, prices = signals.charges
        return prices * (self.layout.values(paths).reshape(-1, *bounds.shape) - bounds)

    def paid(self, amounts: Array, peaks: Array) -> Array:
        """(paths, charges): what these amounts add to an episode's bill."""
        above_peak = np.maximum(amounts.max(axis=1) - peaks, 0.0)
        return np.where(self.layout.is_peak, above_peak, np.maximum(amounts, 0.0).sum(axis=1))

    def solve(
        self,
        solve: Callable[[StageProblem, Margins], StagePolicy | None],
        problem: StageProblem,
        margins: Margins,
        signals: Signals,
        paths: Array,
        peaks: Array,
    ) -> StagePolicy | None:
        """The problem about these nominal paths, with the charges in its cost. The answer has no trace of them."""
        states, width = problem.dynamics.shape[1:]
        bounds, prices = signals.charges
        rows = prices.reshape(-1, 1) * self._rows
        moves = (np.abs(rows) @ self._nominal.scales.move).reshape(prices.shape)
        tolerance = ON_THE_BOUND * moves + ROUND_OFF * np.abs(prices * bounds)
        with_levels = self._with_levels(problem, moves.max(axis=0)[self.layout.is_peak])
        charged, places = self._with_rows(with_levels, rows)
        charged = charged._replace(ordinary_cost=moves.max())
        found = solve(charged, self._with_margins(margins, self.amounts(signals, paths), peaks, tolerance))
        if found is None:
            return None
        count, inputs = len(problem.direction), width - states
        first_input = charged.dynamics.shape[1]
        return found._replace(
            path=np.concatenate([found.path[..., :states], found.path[..., first_input : first_input + inputs]], 2),
            gains=found.gains[..., :inputs, :states],
            std=found.std[:, places[: len(problem.stage)]],
            shares=found.shares[:, :count],
            excess=found.excess[:, :count],
        )

    @cached_property
    def _rows(self) -> Array:
        return self.layout.sign[:, None] * self.stage_rows.rows[self.layout.direction]

    @cached_property
    def _controllable(self) -> Array:
        law, layout = self._nominal.spread, self.layout
        return (self.stage_rows.lengths(law, law.units) > 0)[layout.direction] | layout.is_peak[layout.numbers]

    def _with_levels(self, problem: StageProblem, sizes: Array) -> StageProblem:
        """With a last state and a last input for each peak, whose level moves by about its size."""
        if not (count := len(sizes)):
            return problem
        N, states, width = problem.dynamics.shape

        def widened(on_y: Array) -> Array:
            zeros = np.zeros((*on_y.shape[:-1], count))
            return np.concatenate([on_y[..., :states], zeros, on_y[..., states:], zeros], axis=-1)

        levels, setters = states + np.arange(count), width + count + np.arange(count)
        dynamics = np.concatenate([widened(problem.dynamics), np.zeros((N, count, width + 2 * count))], axis=1)
        dynamics[0, levels, setters] = dynamics[1:, levels, levels] = 1.0
        assert problem.gradient is not None and problem.scaling is not None and problem.last_input is not None
        scales, scaling = self._nominal.scales, widened(problem.scaling)
        per_size = LEVEL_SCALING * np.sqrt(np.max(scales.price * scales.move))
        scaling[levels] = scaling[setters] = per_size / nonzero(sizes)
        return problem._replace(
            dynamics=dynamics,
            noise=np.concatenate([problem.noise, np.zeros((N, count, problem.noise.shape[2]))], axis=1),
            cost_root=widened(problem.cost_root),
            rows=widened(problem.rows),
            gradient=widened(problem.gradient),
            scaling=scaling,
            last_input=np.pad(problem.last_input, (0, count)),
        )

    def _with_rows(self, problem: StageProblem, priced: Array) -> tuple[StageProblem, Array]:
        """The amounts' rows and then the levels', each along a direction of its own. Also each direction's place."""
        layout, (states, width) = self.layout, problem.dynamics.shape[1:]
        of_peak = layout.numbers[:, None] == np.flatnonzero(layout.is_peak)
        count, first = of_peak.shape[1], layout.stages[:, None] == 0
        rows = np.zeros((len(priced) + count, width))
        rows[: len(priced), : layout.dims.states] = priced[:, : layout.dims.states]
        rows[: len(priced), states - count :] = np.hstack(
            [-1.0 * (of_peak & ~first), priced[:, layout.dims.states :], -1.0 * (of_peak & first)]
        )
        rows[len(priced) :, width - count :] = np.eye(count)
        stage = np.concatenate([problem.stage, layout.stages, np.zeros(count, dtype=int)])
        order = stage.argsort(kind="stable")
        places = order.argsort()

        def merged(per_direction: Array) -> Array:
            zeros = np.zeros((*per_direction.shape[:-1], len(rows)))
            return np.concatenate([per_direction, zeros], axis=-1)[..., order]

        charged = problem._replace(
            stage=stage[order],
            direction=np.concatenate([places[problem.direction], places[len(problem.stage) :]]),
            sign=np.concatenate([problem.sign, np.ones(len(rows))]),
            controllable=np.concatenate([problem.controllable, self._controllable, np.ones(count)])[order],
            rows=np.vstack([problem.rows, rows])[order],
            hidden_std=merged(problem.hidden_std),
            fixed_std=None if problem.fixed_std is None else merged(problem.fixed_std),
        )
        return charged, places

    def _with_margins(self, margins: Margins, amounts: Array, peaks: Array, tolerance: Array) -> Margins:
        """For those rows. A nominal level is the one that the nominal path needs."""
        is_peak = self.layout.is_peak
        levels = np.maximum(amounts.max(axis=1), peaks) * is_peak
        offsets = np.hstack([(amounts - levels[:, None]).reshape(len(amounts), -1), (levels - peaks)[:, is_peak]])
        penalties = np.where(is_peak, OVER_THE_LEVEL, 1.0)[self.layout.numbers]
        table = np.zeros((len(amounts), 5, offsets.shape[1]))
        table[:, 0] = offsets
        table[:, 3] = np.append(penalties, np.ones(np.count_nonzero(is_peak)))
        table[:, 4] = np.append(tolerance, tolerance.max(axis=0)[is_peak])
        group = np.append(margins.group, np.full(offsets.shape[1], -1))
        return Margins(margins.function, np.concatenate([margins.table, table], axis=2), group, offsets.shape[1])
