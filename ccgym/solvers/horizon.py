"""One horizon problem but for the state and the time: what many plans of a linear plant have in common."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.solvers.charges import Charges
from ccgym.solvers.lifting import Lifting
from ccgym.solvers.lqr.nominal import Regulators
from ccgym.solvers.problem import StageProblem
from ccgym.solvers.row_scaling import RowBounds, RowScaling
from ccgym.solvers.running_sums import sum_states, with_running_sums
from ccgym.solvers.stage_rows import StageRows
from ccgym.stages.form import Signals
from ccgym.stages.layout import Layout
from ccgym.stages.uncertainty import Uncertainty


class TimeData(NamedTuple):
    """What the time of a plan adds to its horizon."""

    signals: Signals
    path: Array  # the nominal one, from an episode's start
    unbounded: bool  # whether the nominal regulator's cost has no least value
    bounds: RowBounds


class CertainRows(NamedTuple):
    """The rows that a stage's input moves and no later noise does, by stage, with those on inputs alone last."""

    rows: Array
    on_stage: Array  # how each reads y
    starts: Array  # per stage, and one more: its first

    def at(self, stage: int) -> tuple[Array, Array]:
        own = slice(self.starts[stage], self.starts[stage + 1])
        return self.rows[own], self.on_stage[own]


class Horizon:
    """Never changed once it is made. What only some solvers need is derived on first use."""

    def __init__(
        self,
        regulators: Regulators,
        layout: Layout,
        uncertainty: Uncertainty,
        fixed_gains: Array | None,
        first: Signals,
        first_layout: Layout,
    ) -> None:
        """`fixed_gains` (N, m, states), if given, are the feedback. Sizes are taken from the path under `first`."""
        self.nominal, self.lqg = regulators
        self.stages = self.nominal.stages
        self.dims = layout.dims
        self.layout = layout
        self.first_layout = first_layout  # of an episode's first plan, whose rows the options count
        self.uncertainty = uncertainty
        self.fixed_gains = fixed_gains
        self.gains = self.nominal.spread.gains if fixed_gains is None else fixed_gains  # of the nominal policy
        self._first = first
        self.first_path = self.nominal.constant(first)[0]
        self.nominal_is_optimum = self.nominal is self.lqg and self.stages.function is None
        # Whether the nominal policy is not LQG's only because a state or an input runs away under that.
        self.lqg_grows = (
            self.nominal is not self.lqg and self.stages.function is None and not self.nominal.scales.price.any()
        )
        self.charges = None
        if layout.charges is not None and self.nominal.scales.price.any():
            self.charges = Charges(layout.charges, self.nominal, uncertainty)
        self.sum_count = len(set(sum_states(layout).values()))  # of the running sums that its rows need
        # Whether every row and every term of the quadratic cost reads one stage.
        self.is_staged = self.stages.across is None and not self.sum_count
        if self.is_staged:
            self.sensitivity = self.stage_rows.sensitivity(self.nominal.spread, fixed_gains)
        else:
            self.sensitivity = self.lifting.sensitivity()
        self.row_scaling = RowScaling(layout, self.sensitivity, self.first_path, self.nominal.scales)

    def time_data(self, signals: Signals) -> TimeData:
        bounds = self.row_scaling.bounds(self.layout.bounds(signals.bounds))
        return TimeData(signals, *self.nominal.constant(signals), bounds)

    def paths(self, time_data: TimeData, starts: Array) -> Array:
        """The nominal mean paths, from controllers' states less that at an episode's start."""
        return apply(self.nominal.from_start, starts) + time_data.path

    @cached_property
    def stage_problem(self) -> StageProblem:
        """Without the cost's gradient, which depends on the nominal path."""
        stages, layout, states = self.stages, self.layout, self.dims.states
        dynamics = np.concatenate([stages.A, stages.B], axis=2)
        if self.nominal is self.lqg:  # its completed squares are the same cost, with the ties broken
            root = self.lqg.spread.root
        else:
            terminal = np.zeros_like(stages.root[:-1])
            terminal[-1] = stages.root[-1, :, :states] @ dynamics[-1]
            root = np.concatenate([terminal, stages.root[:-1]], axis=1)
            root = np.ascontiguousarray(root[:, root.any(axis=(0, 2))])
        is_fixed = self.fixed_gains is not None or not self.uncertainty.known[-2]
        problem = StageProblem(
            stage=layout.stage,
            direction=layout.direction,
            sign=layout.sign,
            controllable=1.0 * (self.sensitivity.effect > 0),
            dynamics=dynamics,
            noise=self.uncertainty.drive,
            cost_root=root,
            rows=self.stage_rows.rows,
            hidden_std=self.stage_rows.hidden_std,
            scaling=self.nominal.scaling,
            fixed_std=self.sensitivity.std if is_fixed else None,
            held=1.0 * stages.held if stages.held.any() else None,
            last_input=stages.last_input,
        )
        return with_running_sums(problem, layout, self.stage_rows, self.uncertainty) if self.sum_count else problem

    @cached_property
    def stage_rows(self) -> StageRows:
        return StageRows(self.stages, self.layout, self.uncertainty)

    @cached_property
    def lifting(self) -> Lifting:
        return Lifting(self.nominal, self.layout, self.uncertainty, self.fixed_gains)

    @cached_property
    def certain_rows(self) -> CertainRows:
        layout, stage_rows = self.layout, self.stage_rows
        is_certain = stage_rows.rows[:, self.dims.states :].any(axis=1) & (stage_rows.hidden_std == 0)
        rows = np.flatnonzero((is_certain & (layout.first_stage == layout.stage))[layout.direction])
        rows = rows[np.lexsort((layout.on_input[rows], layout.stages[rows]))]
        on_stage = layout.sign[rows, None] * stage_rows.rows[layout.direction[rows]]
        return CertainRows(rows, on_stage, np.searchsorted(layout.stages[rows], np.arange(self.dims.N + 1)))

    @cached_property
    def effects(self) -> Array:
        """What an ordinary move of v does to each row, and then to each ellipsoid."""
        on_ellipsoids = [
            np.linalg.norm(H @ self.lifting.moves.to_path[columns] * self.lifting.moves.units)
            for columns, H, _, _ in self.layout.ellipsoids
        ]
        return np.concatenate([self.row_scaling.effect, on_ellipsoids])

    @cached_property
    def uncontrollable(self) -> Array:
        """Per entry: whether no input of this plan can move it, as within a dead time."""
        return self.effects == 0

    @cached_property
    def uncontrollable_rows(self) -> Array:
        return np.flatnonzero(self.uncontrollable[: self.layout.count])

    @cached_property
    def policy_size(self) -> float:
        """How large v and V are likely to be."""
        scales = self.nominal.scales
        moves = []  # that would undo the nominal policy's distance from an ellipsoid's centre
        for (columns, H, center, _), effect in zip(self.layout.ellipsoids, self.effects[self.layout.count :]):
            distance = np.linalg.norm(H @ self.first_path[columns] - center)
            distance += np.linalg.norm(H @ self.lifting.spread[columns])
            if effect:
                moves.append((distance or 1.0) / effect)
        sizes = [min(moves, default=0.0), self.row_scaling.policy_size, np.sqrt(np.max(scales.price * scales.move))]
        if self.stages.function is not None:  # the move that would undo the noise
            size = np.tile(scales.size, self.dims.N + 1)[:, None]
            strongest = np.linalg.norm(self.lifting.moves.to_path / size, 2)
            sizes.append(np.linalg.norm(self.lifting.spread / size) / strongest)
        return float(max(sizes)) or 1.0

    @cached_property
    def entry_units(self) -> Array:
        """How far a policy of that size moves each row; 1 for each ellipsoid."""
        rows = self.row_scaling.scale + self.row_scaling.effect * self.policy_size
        return np.concatenate([rows, np.ones(len(self.layout.ellipsoids))])

    def with_first_input(self, freedom: float) -> tuple["Horizon", Array]:
        """As `Regulator.with_first_input`. The nominal paths and the uncontrollable rows stay this horizon's."""
        nominal, per_input = self.nominal.with_first_input(freedom)
        shared = self.layout, self.uncertainty, self.fixed_gains, self._first, self.first_layout
        other = Horizon(Regulators(nominal, nominal), *shared)
        other.uncontrollable = self.uncontrollable
        # Clarabel is scaled by this size, so it must be that of a v which moves the first input across its range.
        per_unit = np.diag(nominal.mean.to_input[self.dims.delay])
        crossings = nominal.scales.size[self.dims.states :] / per_unit if freedom else 0.0
        other.policy_size = max(self.policy_size, float(np.min(crossings)))
        return other, per_input
