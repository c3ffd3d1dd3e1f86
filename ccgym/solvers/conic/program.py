"""Any convex condition, compiled once by cvxpy. Only parameters change between solves."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.batch import Batch
from ccgym.solvers.conic import clarabel
from ccgym.solvers.conic.symbols import Symbols
from ccgym.solvers.expected import mean_gradient
from ccgym.solvers.forms import OPTIMAL
from ccgym.solvers.policies import Answer

FARTHEST_BOUND = 1e4  # in a row's sizes. Others upset Clarabel, so they are moved in, unless the plan comes near them


class Task(NamedTuple):
    """Problem b of a batch."""

    batch: Batch
    b: int
    fixed_V: Array | None
    excused: bool  # whether the entries that are out of reach are left out


class Program:
    allowed_miss = clarabel.ACCEPTED

    def __init__(self, symbols: Symbols, conditions: list[Any]) -> None:
        self.symbols = symbols
        cost, definitions = symbols.cost()
        if symbols.relief is not None:
            cost += symbols.weight @ symbols.relief
        names = [variable == expression for variable, expression in symbols.named]
        if symbols.responses is not None:
            names.append(symbols.responses.definition)
        self.problem = cp.Problem(cp.Minimize(cost), conditions + definitions + names)
        if not self.problem.is_dcp():
            if all(condition.is_dcp() for condition in conditions):
                raise ValueError("cvxpy cannot show that the cost function is convex")
            raise ValueError(
                "cvxpy cannot show that the conditions of constrain() are convex. rows.std is convex, so it needs a "
                "multiple of at least 0 on the smaller side; for one multiple per row, use cvxpy.multiply"
            )
        policy = (symbols.moves, symbols.free, symbols.relief, symbols.responses and symbols.responses.variable)
        self._policy = [variable for variable in policy if isinstance(variable, cp.Variable)]
        own = {id(variable) for variable in [*self._policy, *(variable for variable, _ in symbols.named)]}
        self.can_be_checked = all(id(variable) in own for variable in self.problem.variables())
        # An expression has a value outside its atoms' domains too, so those are conditions as well.
        domains = [limit for condition in conditions for side in condition.args for limit in side.domain]
        self._checks = conditions + domains

    def solve(self, task: Task, offset: Array) -> Answer:
        """With the rows' means at v = 0 given."""
        symbols = self.symbols
        offset = self.prepare(task, offset)
        far = FARTHEST_BOUND * symbols.relief_unit[: len(offset)]
        for given in (np.maximum(offset, -far), offset):
            symbols.offset.value = given if len(given) else np.zeros(1)
            answer = self._holds_for_lqg() or self._solve()
            if not (moved := offset < given).any():
                break
            if answer.status == OPTIMAL and np.all((given + symbols.lifting.row_G @ answer.v < -far / 2)[moved]):
                break
        return answer

    def prepare(self, task: Task, offset: Array) -> Array:
        """Set the parameters, and return the offsets that count."""
        symbols, horizon = self.symbols, self.symbols.horizon
        path = task.batch.paths[task.b]
        for parameter, (columns, H, center, _) in zip(symbols.centers, horizon.layout.ellipsoids):
            parameter.value = H @ path[columns] - center
        if horizon.stages.function is not None:
            symbols.path.value = path
            gradient = mean_gradient(horizon.stages, task.batch.moment.signals, path)
            symbols.pull.value = gradient @ symbols.lifting.mean.to_path
        elif horizon.base.aid is not None:
            symbols.pull.value = task.batch.part(np.array([task.b])).dense_pulls()[0]
        if task.fixed_V is not None and symbols.free is not None:
            symbols.free.value = task.fixed_V[symbols.lifting.causal] / (symbols.size * symbols.free_units)
        if symbols.weight is not None:
            symbols.weight.value = (task.batch.price(task.b) * symbols.relief_unit)[symbols.soft] / symbols.size**2
        if symbols.assumed_std is not None:
            symbols.assumed_std.value = symbols.lifting.hidden_std
        far = FARTHEST_BOUND * symbols.relief_unit[: len(offset)]
        in_reach = ~horizon.out_of_reach[: len(offset)]
        offset = np.where(in_reach, offset, -far if task.excused else np.maximum(offset, -far))
        symbols.offset.value = offset if len(offset) else np.zeros(1)
        return offset

    def go_to_base(self) -> None:
        """Put the variables at the base policy."""
        for variable in self._policy:
            variable.value = np.zeros(variable.shape)
        for variable, expression in self.symbols.named:
            variable.value = expression.value

    def violations(self) -> Array:
        """Of every condition at the variables' values; infinite where one has no value."""
        with np.errstate(all="ignore"):
            found = np.concatenate([np.zeros(0), *(np.ravel(check.violation()) for check in self._checks)])
        return np.where(np.isnan(found), np.inf, found)

    def _holds_for_lqg(self) -> Answer | None:
        if not (self.can_be_checked and self.symbols.horizon.base_is_cheapest):
            return None
        self.go_to_base()
        return None if self.violations().any() else self._answer("unconstrained")

    def _solve(self) -> Answer:
        status, reason = clarabel.run(self.problem, self.allowed_miss)
        return self._answer("clarabel") if status == OPTIMAL else Answer(status, reason=reason)

    def _answer(self, solver: str) -> Answer:
        symbols, causal = self.symbols, self.symbols.lifting.causal
        V, relief = np.zeros(causal.shape), np.zeros(len(symbols.relief_unit))
        if symbols.free is not None:
            V[causal] = symbols.size * symbols.free_units * symbols.free.value
        if symbols.relief is not None:
            relief[symbols.soft] = symbols.relief.value * symbols.relief_unit[symbols.soft]
        return Answer(OPTIMAL, symbols.size * symbols.v.value, V, relief, solver=solver)


def compiled(task: Task, key: Hashable, make: Callable[[Symbols], Any], coned: Array | None = None) -> Any:
    """The program that `make` builds for this kind of problem, kept with the horizon."""
    horizon, soft = task.batch.horizon, task.batch.soft
    is_fixed = task.fixed_V is not None
    excused = task.excused and bool(horizon.out_of_reach[horizon.layout.count :].any())
    kind = (key, soft.tobytes(), is_fixed, excused, None if coned is None else coned.tobytes())
    return horizon.programs.get_or_make(kind, lambda: make(Symbols(horizon, soft, is_fixed, excused, coned)))
