"""The input nearest a wanted one with which a feasible plan can start."""

from functools import partial

import numpy as np

from ccgym.control import estimating, fallback, following, receding
from ccgym.control.chance import ChanceController, planner_of
from ccgym.control.input_limits import allowed_inputs
from ccgym.control.problem import Problem
from ccgym.control.relinearising import RelinearisingPlanner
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

    Prices and costs across stages are dropped: the filter's cost is the change of the input. On nonlinear equations,
    so are the weights on states.
    """
    system, cost = scenario.system, scenario.cost
    if scenario.actuator.has_levels:
        raise Unsupported("it filters inputs that modulate, and the scenario has actuator.levels")
    if dropped := [key for key in NOT_QUADRATIC if scenario.uses(f"cost.{key}")]:
        scenario = scenario.replace(cost=dict.fromkeys([*dropped, "samples"]) | {"Q": cost.Q, "R": cost.R})
    if system.step is not None and system.equations is not None:
        # A plan that strives for the references may be led to a linearisation at which none is feasible.
        aims = dict.fromkeys(["Qy", "y_ref", "Qxu", "terminal"])
        scenario = scenario.replace(cost=aims | {"Q": 0, "R": cost.R})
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
        self._state = estimating.predict(self._planner, self._state, sent[None])
        self._observe(observation)

    @np.errstate(over="ignore", invalid="ignore")
    def nearest(self, wanted: Array) -> tuple[Array, bool]:
        """The input to send, and whether it comes from a relaxed plan.

        A soft limit's price has no meaning beside a change of the input. So it is kept wherever it can be.
        """
        planner, state = self._planner, self._state._replace(plans=())
        solve = partial(self._solve, wanted)
        if isinstance(planner, RelinearisingPlanner):
            state = receding.relinearise(planner, state, ONE, solve, alone=True)
        else:
            solution, fell_back = solve(receding.problem_now(planner, state, ONE))
            state = receding.with_plans(planner, state, ONE, solution.policies, ONE, state.time + 1)
            state = state._replace(fell_back=fell_back)
        self._state, (plans,) = state, state.plans
        if not plans.policies.batch.horizon.stages.held[planner.dims.delay]:  # as it is in a plan that starts with it
            (wanted,) = following.inputs(
                planner.translation, plans, state.timetable, ONE, state.estimate, state.fell_back
            )
        return wanted.copy(), bool(state.fell_back[0])

    def _solve(self, wanted: Array, unmodified: Problem) -> tuple[Solution, Array]:
        """A plan that starts with the wanted input, or else near it; and whether that is relaxed."""
        solve, dims = self._planner.solve, self._planner.dims
        start = dims.by_stage(unmodified.batch.paths)[:, dims.delay, : dims.states]
        (inside,) = allowed_inputs(unmodified.batch, dims.delay, start, wanted[None])
        could_pass = np.all((inside == wanted) | (inside.astype(np.float32) == wanted))
        if could_pass and (solution := solve(self._starting_near(unmodified, inside, 0.0))).solved[0]:
            return solution, np.zeros(1, dtype=bool)
        problem = self._starting_near(unmodified, wanted, FREEDOM)
        solution = solve(problem)
        if not solution.solved[0] and unmodified.batch.soft.any():
            solution = solve(problem.with_batch(problem.batch.relaxed(unmodified.batch.soft)))
        fell_back = ~solution.solved
        return fallback.next_best(problem, solve)[0] if fell_back[0] else solution, fell_back

    def _observe(self, observation: Array) -> None:
        self._state = estimating.observe(self._planner, self._state, np.array([observation], dtype=float))[0]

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
