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
from ccgym.solvers.recent import Recent

FARTHEST_BOUND = 1e4  # in a row's sizes. Others upset Clarabel, so they are moved in, unless the plan comes near them
KEPT_PROBLEMS = 16  # sets of cones, each compiled; a closed loop meets a handful
# Entries of all cones together. Below this, trying which matter takes longer than solving with all.
LEAST_SCREENED = 1000


class Task(NamedTuple):
    """Problem b of a batch."""

    batch: Batch
    b: int
    fixed_V: Array | None
    excused: bool  # whether the entries that are out of reach are left out
    is_exacting: bool = False  # whether Clarabel's usual accuracy has proved too little


class Program:
    allowed_miss = clarabel.ACCEPTED

    def __init__(self, symbols: Symbols, conditions: list[Any]) -> None:
        self.symbols = symbols
        cost, definitions = symbols.cost()
        if symbols.relief is not None:
            cost += symbols.weight @ symbols.relief
        if not all(condition.is_dcp() for condition in conditions):
            raise ValueError(
                "cvxpy cannot show that the conditions of constrain() are convex. rows.std is convex, so it needs a "
                "multiple of at least 0 on the smaller side; for one multiple per row, use cvxpy.multiply"
            )
        if not cost.is_convex():
            raise ValueError("cvxpy cannot show that the cost function is convex")
        self._cost = cp.Minimize(cost)
        self._constraints = conditions + definitions + [name == named for name, named in symbols.named]
        self._problems = Recent(KEPT_PROBLEMS)  # by the directions that have cones
        policy = [symbols.moves, symbols.relief]
        if symbols.responses is not None:
            self._constraints += symbols.responses.definitions
            policy += [symbols.responses.free, symbols.responses.states]
        self._policy = [variable for variable in policy if isinstance(variable, cp.Variable)]

        ours = {
            id(variable) for variable in [*self._policy, symbols.spreads.variable, *(name for name, _ in symbols.named)]
        }
        self._can_check = all(id(variable) in ours for condition in conditions for variable in condition.variables())
        # An expression has a value outside its atoms' domains too, so those are conditions as well.
        domains = [limit for condition in conditions for side in condition.args for limit in side.domain]
        self._checks = conditions + domains

    def solve(self, task: Task, offset: Array) -> Answer:
        """With the rows' means at v = 0 given."""
        symbols = self.symbols
        self._set_parameters(task)
        far = FARTHEST_BOUND * symbols.relief_unit[: len(offset)]
        in_reach = ~symbols.horizon.out_of_reach[: len(offset)]
        offset = np.where(in_reach, offset, -far if task.excused else np.maximum(offset, -far))
        for given in (np.maximum(offset, -far), offset):
            symbols.offset.value = given if len(given) else np.zeros(1)
            answer = self._solve_with_few_cones(task)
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
        if task.fixed_V is not None and symbols.responses is not None:
            entries = task.fixed_V[symbols.lifting.causal]
            symbols.responses.free.value = entries / (symbols.size * symbols.responses.units)
        if symbols.weight is not None:
            symbols.weight.value = (task.batch.price(task.b) * symbols.relief_unit)[symbols.soft] / symbols.size**2

    def _solve_with_few_cones(self, task: Task) -> Answer:
        """Clarabel's time goes into the cones, so only those that matter are stated.

        A condition that cvxpy can show convex only tightens as a std grows. So taking a std at its least relaxes the
        problem, and an answer that then meets the conditions at its true stds is the optimum.
        """
        symbols, spreads = self.symbols, self.symbols.spreads
        if not (self._can_check and symbols.horizon.base_is_cheapest):
            return self._solve(task, spreads.read)
        for variable in self._policy:
            variable.value = np.zeros(variable.shape)
        for name, named in symbols.named:
            name.value = named.value
        answer = self._answer("unconstrained")
        if not self._violations(spreads.under(answer.V)).any():
            return answer
        if np.count_nonzero(spreads.read) * symbols.lifting.width < LEAST_SCREENED:
            return self._solve(task, spreads.read)
        coned = self._that_matter(np.zeros_like(spreads.read), answer.V)
        while True:
            answer = self._solve(task, coned)
            if answer.status != OPTIMAL or not (more := self._that_matter(coned, answer.V)).any():
                return answer
            coned = coned | more

    def _that_matter(self, coned: Array, V: Array) -> Array:
        """The further measures of spread whose true values break a condition at the variables' values.

        A limit joins at all its steps, so that few problems are ever compiled.
        """
        spreads = self.symbols.spreads
        found, others = np.zeros_like(coned), spreads.read & ~coned
        if not others.any():
            return found
        true = spreads.under(V)
        supposed = np.where(others, spreads.least, true)
        before = self._violations(supposed)
        if np.all(self._violations(true) <= before):
            return found
        for family in np.unique(spreads.family[others]):
            tried = others & (spreads.family == family)
            if np.any(self._violations(np.where(tried, true, supposed)) > before):
                found |= tried
        return found if found.any() else others

    def _violations(self, measures: Array) -> Array:
        """Of every condition at these spreads and the other variables' values; infinite where one has no value."""
        self.symbols.spreads.suppose(measures)
        with np.errstate(all="ignore"):
            found = np.concatenate([np.zeros(0), *(np.ravel(check.violation()) for check in self._checks)])
        return np.where(np.isnan(found), np.inf, found)

    def _solve(self, task: Task, coned: Array) -> Answer:
        def state() -> cp.Problem:
            return cp.Problem(self._cost, self._constraints + self.symbols.spreads.cones(coned))

        problem = self._problems.get_or_make(coned.tobytes(), state)
        status, reason = clarabel.run(problem, self.allowed_miss, task.is_exacting)
        return self._answer("clarabel") if status == OPTIMAL else Answer(status, reason=reason)

    def _answer(self, solver: str) -> Answer:
        symbols, causal = self.symbols, self.symbols.lifting.causal
        V, relief = np.zeros(causal.shape), np.zeros(len(symbols.relief_unit))
        if symbols.responses is not None:
            V[causal] = symbols.size * symbols.responses.units * symbols.responses.free.value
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


def solve(conditions: Conditions | None, task: Task) -> Answer:
    def make(symbols: Symbols) -> Program:
        return Program(symbols, conditions.state(symbols) if conditions else [])

    return compiled(task, conditions and conditions.key, make).solve(task, task.batch.offsets[task.b])
