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
from ccgym.solvers.forms import OPTIMAL, Conditions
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
        self.problem = cp.Problem(cp.Minimize(cost), conditions + definitions + names)
        if not self.problem.is_dcp():
            if all(condition.is_dcp() for condition in conditions):
                raise ValueError("cvxpy cannot show that the cost function is convex")
            raise ValueError(
                "cvxpy cannot show that the conditions of constrain() are convex. rows.std is convex, so it needs a "
                "multiple of at least 0 on the smaller side; for one multiple per row, use cvxpy.multiply"
            )
        own = {id(variable) for variable in (symbols.moves, symbols.free, symbols.relief)}
        own |= {id(variable) for variable, _ in symbols.named}
        has_only_ours = all(id(variable) in own for variable in self.problem.variables())
        # An expression has a value outside its atoms' domains too, so those are conditions as well.
        domains = [limit for condition in conditions for side in condition.args for limit in side.domain]
        self._checks = conditions + domains if has_only_ours and symbols.horizon.base_is_cheapest else None

    def solve(self, task: Task, offset: Array) -> Answer:
        """With the rows' means at v = 0 given."""
        symbols = self.symbols
        self._set_parameters(task)
        far = FARTHEST_BOUND * symbols.relief_unit[: len(offset)]
        in_reach = ~symbols.horizon.out_of_reach[: len(offset)]
        offset = np.where(in_reach, offset, -far if task.excused else np.maximum(offset, -far))
        for given in (np.maximum(offset, -far), offset):
            symbols.offset.value = given if len(given) else np.zeros(1)
            answer = self._holds_for_lqg() or self._solve()
            if not (moved := offset < given).any():
                break
            if answer.status == OPTIMAL and np.all((given + symbols.lifting.row_G @ answer.v < -far / 2)[moved]):
                break
        return answer

    def _set_parameters(self, task: Task) -> None:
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

    def _holds_for_lqg(self) -> Answer | None:
        if self._checks is None:
            return None
        for variable in (self.symbols.moves, self.symbols.free, self.symbols.relief):
            if isinstance(variable, cp.Variable):
                variable.value = np.zeros(variable.shape)
        for variable, expression in self.symbols.named:
            variable.value = expression.value
        with np.errstate(all="ignore"):
            if all(np.all(condition.violation() <= 0) for condition in self._checks):
                return self._answer("unconstrained")
        return None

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


def compiled(task: Task, key: Hashable, make: Callable[[Symbols], Any]) -> Any:
    """The program that `make` builds for this kind of problem, kept with the horizon."""
    horizon, soft = task.batch.horizon, task.batch.soft
    is_fixed = task.fixed_V is not None
    excused = task.excused and bool(horizon.out_of_reach[horizon.layout.count :].any())
    kind = (key, soft.tobytes(), is_fixed, excused)
    return horizon.programs.get_or_make(kind, lambda: make(Symbols(horizon, soft, is_fixed, excused)))


def solve(task: Task, conditions: Conditions | None) -> Answer:
    def make(symbols: Symbols) -> Program:
        return Program(symbols, conditions.state(symbols) if conditions else [])

    return compiled(task, conditions and conditions.key, make).solve(task, task.batch.offsets[task.b])
