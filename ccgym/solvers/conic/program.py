"""Any convex condition, compiled once by cvxpy. Only parameters change between solves."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ccgym.cache import Cache
from ccgym.model.linalg import Array
from ccgym.solvers.batch import Batch
from ccgym.solvers.conic import clarabel
from ccgym.solvers.conic.charges import ChargeTerm
from ccgym.solvers.conic.symbols import Symbols
from ccgym.solvers.policies import DenseAnswer
from ccgym.solvers.problem import OPTIMAL, Conditions

FARTHEST_BOUND = 1e4  # in a row's sizes. Others upset Clarabel, so they are moved in, unless the plan comes near them
KEPT_PROBLEMS = 16  # sets of cones, each compiled; a closed loop meets a handful
# Entries of all cones together. Below this, trying which matter takes longer than solving with all.
LEAST_SCREENED = 1000


class Task(NamedTuple):
    """Problem b of a batch."""

    batch: Batch
    b: int
    fixed_V: Array | None
    dropped: bool  # whether the uncontrollable entries are left out
    is_exacting: bool = False  # whether Clarabel's usual accuracy has proved too little


class ConicProgram:
    allowed_miss = clarabel.ACCEPTED

    def __init__(self, symbols: Symbols, conditions: list[Any]) -> None:
        self.symbols = symbols
        cost, definitions = symbols.cost()
        self._charges = None if symbols.horizon.charges is None else ChargeTerm(symbols.horizon.charges, symbols)
        if self._charges is not None:
            cost += self._charges.cost
        if symbols.slack is not None:
            cost += symbols.penalty @ symbols.slack
        if not all(condition.is_dcp() for condition in conditions):
            raise ValueError(
                "cvxpy cannot show that the conditions of constrain() are convex. rows.std is convex, so it needs a "
                "multiple of at least 0 on the smaller side; for one multiple per row, use cvxpy.multiply"
            )
        if not cost.is_convex():
            raise ValueError("cvxpy cannot show that the cost function is convex")
        self._cost = cp.Minimize(cost)
        self._constraints = conditions + definitions + [name == named for name, named in symbols.named]
        self._problems: Cache[bytes, cp.Problem] = Cache(KEPT_PROBLEMS)  # by the directions that have cones
        policy = [symbols.moves, symbols.slack]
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

    def solve(self, task: Task, offset: Array) -> DenseAnswer:
        """With the rows' means at v = 0 given."""
        symbols = self.symbols
        self._set_parameters(task)
        far = FARTHEST_BOUND * symbols.slack_unit[: len(offset)]
        controllable = ~symbols.horizon.uncontrollable[: len(offset)]
        offset = np.where(controllable, offset, -far if task.dropped else np.maximum(offset, -far))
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
        if not horizon.nominal_is_optimum:
            symbols.gradient.value = task.batch.part(np.array([task.b])).gradients()[0] @ symbols.lifting.mean.to_path
        if self._charges is not None:
            self._charges.set_parameters(task.batch, task.b)
        if task.fixed_V is not None and symbols.responses is not None:
            entries = task.fixed_V[symbols.lifting.causal]
            symbols.responses.free.value = entries / (symbols.size * symbols.responses.units)
        if symbols.penalty is not None:
            symbols.penalty.value = (task.batch.penalty(task.b) * symbols.slack_unit)[symbols.soft] / symbols.size**2

    def _solve_with_few_cones(self, task: Task) -> DenseAnswer:
        """Clarabel's time goes into the cones, so only those that matter are stated.

        A condition that cvxpy can show convex only tightens as a std grows. So taking a std at its least relaxes the
        problem, and an answer that then meets the conditions at its true stds is the optimum.
        """
        symbols, spreads = self.symbols, self.symbols.spreads
        if not (self._can_check and symbols.horizon.nominal_is_optimum):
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
        has_cone = self._that_matter(np.zeros_like(spreads.read), answer.V)
        while True:
            answer = self._solve(task, has_cone)
            if answer.status != OPTIMAL or not (more := self._that_matter(has_cone, answer.V)).any():
                return answer
            has_cone = has_cone | more

    def _that_matter(self, has_cone: Array, V: Array) -> Array:
        """The further measures of spread whose true values break a condition at the variables' values.

        A limit joins at all its steps, so that few problems are ever compiled.
        """
        spreads = self.symbols.spreads
        found, others = np.zeros_like(has_cone), spreads.read & ~has_cone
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

    def _solve(self, task: Task, has_cone: Array) -> DenseAnswer:
        def state() -> cp.Problem:
            return cp.Problem(self._cost, self._constraints + self.symbols.spreads.cones(has_cone))

        problem = self._problems.get_or_make(has_cone.tobytes(), state)
        status, reason = clarabel.run(problem, self.allowed_miss, task.is_exacting)
        return self._answer("clarabel") if status == OPTIMAL else DenseAnswer(status, reason=reason)

    def _answer(self, solver: str) -> DenseAnswer:
        symbols, causal = self.symbols, self.symbols.lifting.causal
        V, slack = np.zeros(causal.shape), np.zeros(len(symbols.slack_unit))
        if symbols.responses is not None:
            V[causal] = symbols.size * symbols.responses.units * symbols.responses.free.value
        if symbols.slack is not None:
            slack[symbols.soft] = symbols.slack.value * symbols.slack_unit[symbols.soft]
        return DenseAnswer(OPTIMAL, symbols.size * symbols.v.value, V, slack, solver=solver)


def compiled(task: Task, key: Hashable, make: Callable[[Symbols], Any]) -> Any:
    """The program that `make` builds for this kind of problem, kept with the horizon."""
    horizon, soft = task.batch.horizon, task.batch.soft
    is_fixed = task.fixed_V is not None
    dropped = task.dropped and bool(horizon.uncontrollable[horizon.layout.count :].any())
    kind = (key, soft.tobytes(), is_fixed, dropped)
    return task.batch.cache.programs.get_or_make(kind, lambda: make(Symbols(horizon, soft, is_fixed, dropped)))


def solve(conditions: Conditions | None, task: Task) -> DenseAnswer:
    def make(symbols: Symbols) -> ConicProgram:
        return ConicProgram(symbols, conditions.state(symbols) if conditions else [])

    return compiled(task, conditions and conditions.key, make).solve(task, task.batch.offsets[task.b])
