"""One horizon problem but for the state and the clock: what many plans have in common."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.solvers.baseline.choice import Baseline
from ccgym.solvers.baseline.geometry import Edges, Geometry
from ccgym.solvers.baseline.lifting import Lifting
from ccgym.solvers.baseline.reach import StageRows
from ccgym.solvers.recent import Recent
from ccgym.stages.form import Signals
from ccgym.stages.layout import Layout
from ccgym.stages.uncertainty import Uncertainty

KEPT_PROGRAMS = 24  # compiled conic programs; a method's sets of active rows and relaxations come to about a dozen
KEPT_TABLES = 256  # small arrays that plugins and solvers derive
# Each chunk of episodes passes the same times again, so what the clock adds is kept: up to a week at quarter hours,
# and about 100 MB.
KEPT_MOMENTS, MOMENT_ENTRIES = 700, 2e6


class Moment(NamedTuple):
    """What the clock adds to a horizon."""

    signals: Signals
    constant: Array  # the base path from the regulator's origin
    lqg_constant: Array
    unbounded: bool  # whether the cost has no least value without the rows
    edges: Edges


class Horizon:
    """`fixed_gains` (N, m, states), if given, are the feedback. `first` gives the path from which sizes are taken."""

    def __init__(
        self,
        baseline: Baseline,
        layout: Layout,
        uncertainty: Uncertainty,
        fixed_gains: Array | None,
        first: Signals,
        first_layout: Layout | None = None,
    ) -> None:
        self.baseline = baseline
        self.base = base = baseline.base
        self.stages = base.stages
        self.places = layout.places
        self.layout = layout
        self.first_layout = first_layout or layout  # of an episode's first plan, whose rows the options count
        self.uncertainty = uncertainty
        self.fixed_gains = fixed_gains
        self.gains = base.spread.gains if fixed_gains is None else fixed_gains  # of the base policy
        self.programs = Recent(KEPT_PROGRAMS)
        self.tables = Recent(KEPT_TABLES)
        self._moments = Recent(int(np.clip(MOMENT_ENTRIES / (layout.places.size + layout.count), 2, KEPT_MOMENTS)))
        self._first = first
        self.first_path = base.constant(first)[0]

        # Whether every row and every term of the quadratic cost reads one stage.
        self.is_staged = self.stages.across is None and not layout.on_window[: layout.count].any()
        self.base_is_cheapest = base.aid is None and self.stages.function is None
        lqg = base if baseline.restrained else baseline.unaided
        if self.is_staged:
            reach = self.stage_rows.reach(base.spread, fixed_gains, lqg.spread.gains)
        else:
            reach = self.lifting.summary(lqg)
        self.geometry = Geometry(layout, reach, self.first_path)

    @cached_property
    def stage_rows(self) -> StageRows:
        return StageRows(self.stages, self.layout, self.uncertainty)

    @cached_property
    def lifting(self) -> Lifting:
        return Lifting(self.base, self.layout, self.uncertainty, self.fixed_gains)

    def moment(self, key: Hashable, signals: Callable[[], Signals]) -> Moment:
        """`signals` is called unless those for this key are still kept."""
        return self._moments.get_or_make(key, lambda: self._moment(signals()))

    def _moment(self, signals: Signals) -> Moment:
        edges = self.geometry.edges(self.layout.bounds(signals.bounds))
        lqg_constant, unbounded = self.baseline.unaided.constant(signals)
        constant = lqg_constant if self.base is self.baseline.unaided else self.base.constant(signals)[0]
        return Moment(signals, constant, lqg_constant, unbounded, edges)

    def paths(self, moment: Moment, starts: Array) -> Array:
        """The base policy's mean paths."""
        return apply(self.base.from_start, starts - self.base.origin) + moment.constant

    @cached_property
    def effects(self) -> Array:
        """What an ordinary move of v does to each row, and then to each ellipsoid."""
        on_ellipsoids = [
            np.linalg.norm(H @ self.lifting.moves.to_path[columns] * self.lifting.moves.units)
            for columns, H, _, _ in self.layout.ellipsoids
        ]
        return np.concatenate([self.geometry.effect, on_ellipsoids])

    @cached_property
    def out_of_reach(self) -> Array:
        """Per entry: whether no input of a plan can move it."""
        return self.effects == 0

    @cached_property
    def rows_out_of_reach(self) -> Array:
        return np.flatnonzero(self.out_of_reach[: self.layout.count])

    @cached_property
    def policy_size(self) -> float:
        """How large v and V are likely to be."""
        moves = []  # that would undo the base policy's distance from an ellipsoid's centre
        for (columns, H, center, _), effect in zip(self.layout.ellipsoids, self.effects[self.layout.count :]):
            distance = np.linalg.norm(H @ self.first_path[columns] - center)
            distance += np.linalg.norm(H @ self.lifting.spread[columns])
            if effect:
                moves.append((distance or 1.0) / effect)
        sizes = [min(moves, default=0.0), self.geometry.policy_size]
        if self.base.spans.price.any():
            sizes.append(np.sqrt(np.max(self.base.spans.price * self.base.spans.size)))
        if self.stages.function is not None:  # the move that would undo the noise
            span = np.tile(self.base.spans.size, self.places.N + 1)[:, None]
            strongest = np.linalg.norm(self.lifting.moves.to_path / span, 2)
            sizes.append(np.linalg.norm(self.lifting.spread / span) / strongest)
        return float(max(sizes)) or 1.0

    @cached_property
    def entry_units(self) -> Array:
        """How far a policy of that size moves each row; 1 for each ellipsoid."""
        rows = self.geometry.scale + self.geometry.effect * self.policy_size
        return np.concatenate([rows, np.ones(len(self.layout.ellipsoids))])

    def with_first_input(self, freedom: float) -> tuple["Horizon", Array]:
        """As `Regulator.with_first_input`. The base paths and the rows that are out of reach stay this horizon's."""
        base, per_input = self.base.with_first_input(freedom)
        baseline = Baseline(base, base, False)
        other = Horizon(baseline, self.layout, self.uncertainty, self.fixed_gains, self._first, self.first_layout)
        other.out_of_reach = self.out_of_reach
        # Clarabel is scaled by this size, so it must be that of a v which moves the first input across its span.
        crossings = self.base.spans.size[self.places.states :] / np.diag(base.mean.to_input[0]) if freedom else 0.0
        other.policy_size = max(self.policy_size, float(np.min(crossings)))
        return other, per_input
