"""The input nearest a wanted one with which a feasible plan can start."""

import numpy as np

from ccgym.control import fallback, following, receding
from ccgym.control.chance import ChanceController, planner_of
from ccgym.control.input_limits import allowed_inputs
from ccgym.control.problem import Problem
from ccgym.control.solution import Solution
from ccgym.control.state import initial_state
from ccgym.errors import Unsupported
from ccgym.model.constraints import interval_bounds
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.solvers.batch import SolverCache

# A change of the first input weighs one over this, squared, times as much as the cost of the rest of the plan. Less
# would cost the solvers their accuracy.
FREEDOM = 3e-3
NOT_QUADRATIC = ("function", "M", "x_price", "u_price", "terminal_price", "charges")  # by stage
ONE = np.zeros(1, dtype=int)  # the only episode, as an index


def scenario_to_filter(scenario: Scenario) -> Scenario:
    """With the actuator's limits as rows, where the scenario's hard bounds do not keep inputs within them.

    Prices and costs across stages are dropped: the filter's cost is the change of the input.
    """
    system, cost = scenario.system, scenario.cost
    if scenario.actuator.has_levels:
        raise Unsupported("it filters inputs that modulate, and the scenario has actuator.levels")
    if dropped := [key for key in NOT_QUADRATIC if scenario.uses(f"cost.{key}")]:
        scenario = scenario.replace(cost=dict.fromkeys([*dropped, "samples"]) | {"Q": cost.Q, "R": cost.R})
    hard = [limit for limit in scenario.planned_limits if np.isinf(limit.soft)]
    low, high = (side[system.n :] for side in interval_bounds(hard, system.n, system.m))
    u_min = np.where(low < -system.u_limit, -system.u_limit, -np.inf)
    u_max = np.where(high > system.u_limit, system.u_limit, np.inf)
    if not scenario.limits or np.isinf([u_min, u_max]).all():
        return scenario
    risk = min(0.5, *(budget.risk for budget in scenario.budgets))
    box = {"type": "box", "name": "actuator", "u_min": u_min, "u_max": u_max, "risk": risk, "risk_per": "row"}
    return scenario.replace(constraints=[*scenario.to_dict()["constraints"], box])


class Filter:
    """One episode under a method's condition, with the wanted input in place of the cheapest."""

    def __init__(self, method: ChanceController) -> None:
        self._planner = planner_of(method)
        self._state = initial_state(self._planner, method.scenario.timetable, [0])

    def reset(self, seed: int, observation: Array) -> None:
        self._state = initial_state(self._planner, self._state.timetable, [seed])
        self._observe(observation)

    @np.errstate(over="ignore", invalid="ignore")
    def advance(self, sent: Array, observation: Array) -> None:
        self._state = receding.predict(self._planner, self._state, sent[None])
        self._observe(observation)

    @np.errstate(over="ignore", invalid="ignore")
    def nearest(self, wanted: Array) -> tuple[Array, bool]:
        """The input to send, and whether it comes from a relaxed plan.

        A soft limit's price has no meaning beside a change of the input. So it is kept wherever it can be.
        """
        planner, state = self._planner, self._state
        unmodified, solve, dims = receding.problem_now(planner, state, ONE), planner.solve, planner.dims
        start = dims.by_stage(unmodified.batch.paths)[:, dims.delay, : dims.states]
        (inside,) = allowed_inputs(unmodified.batch, dims.delay, start, wanted[None])
        could_pass = np.all((inside == wanted) | (inside.astype(np.float32) == wanted))
        if could_pass and (solution := solve(self._starting_near(unmodified, inside, 0.0))).solved[0]:
            self._follow(solution)
            return wanted.copy(), False
        problem = self._starting_near(unmodified, wanted, FREEDOM)
        solution = solve(problem)
        if not solution.solved[0] and unmodified.batch.soft.any():
            solution = solve(problem.with_batch(problem.batch.relaxed(unmodified.batch.soft)))
        if fell_back := not solution.solved[0]:
            solution = fallback.next_best(problem, solve)[0]
        plans = self._follow(solution)
        (sent,) = following.inputs(planner.translation, plans, state.timetable, ONE, state.estimate, state.fell_back)
        return sent, fell_back

    def _follow(self, solution: Solution) -> following.ActivePlans:
        state = self._state._replace(plans=())
        self._state = receding.with_plans(self._planner, state, ONE, solution.policies, ONE, state.time + 1)
        return self._state.plans[0]

    def _observe(self, observation: Array) -> None:
        self._state = receding.observe(self._planner, self._state, np.array([observation], dtype=float))[0]

    def _starting_near(self, unmodified: Problem, first_input: Array, freedom: float) -> Problem:
        """With all limits hard."""
        usual = unmodified.batch
        horizon, per_input, cache = unmodified.prepared.first_inputs.get_or_make(
            freedom, lambda: (*usual.horizon.with_first_input(freedom), SolverCache())
        )
        paths = usual.paths + per_input @ (first_input - usual.paths[0, horizon.dims.first_input])
        return unmodified.with_batch(
            usual.recentred_on(horizon, cache, paths).with_penalties(np.zeros_like(usual.soft), np.inf)
        )
