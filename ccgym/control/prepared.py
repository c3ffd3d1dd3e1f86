"""What a planner keeps for a linear plant, so that a step builds nothing that an earlier one has built."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from ccgym.cache import Cache
from ccgym.control.attributes import AttributeWatch
from ccgym.control.rows import Rows, groups_of
from ccgym.model.linalg import Array
from ccgym.solvers.batch import SolverCache
from ccgym.solvers.horizon import Horizon, TimeData

KEPT_ROW_VALUES = 256  # a method has a few such arrays, unless it passes a new lambda each time
# Each chunk of episodes passes the same times again, so what the time adds is kept: up to a week at quarter hours,
# and about 100 MB.
KEPT_TIMES, TIME_ENTRIES = 700, 2e6


class Prepared:
    """A horizon, and all that is remembered about it. Nothing here depends on an episode."""

    def __init__(self, horizon: Horizon, risk: float | None, watch: AttributeWatch) -> None:
        self.horizon = horizon
        self.risk = risk  # if given, in place of each budget's
        self.watch = watch
        times = int(np.clip(TIME_ENTRIES / (horizon.dims.size + horizon.layout.count), 2, KEPT_TIMES))
        self.time_data: Cache[Hashable, TimeData] = Cache(times)  # by timetable and phase
        self.row_values: Cache[Callable[[Rows], object], Array] = Cache(KEPT_ROW_VALUES)  # of `Problem.per_row`
        self.solver_cache = SolverCache()
        # The safety filter's two variants, as `Horizon.with_first_input` gives them.
        self.first_inputs: Cache[float, tuple[Horizon, Array, SolverCache]] = Cache(2)

    def on(self, horizon: Horizon) -> "Prepared":
        """For another linearisation. What a method has said of the rows stays, and so do the rows that it sees."""
        other = Prepared(horizon, self.risk, self.watch)
        other.groups, other.row_values = self.groups, self.row_values
        other.solver_cache.linear_conditions = self.solver_cache.linear_conditions
        return other

    @cached_property
    def groups(self) -> list[Rows]:
        return groups_of(self.horizon, self.risk)
