"""One `Plan` for a user: from the arguments of `plan`, or the one that a running episode follows."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccgym.control import fallback, levels, settling
from ccgym.control.plan import Plan
from ccgym.control.planner import Planner
from ccgym.control.relinearising import Origin, RelinearisingPlanner, Starts
from ccgym.control.solution import Solution
from ccgym.control.state import ControllerState
from ccgym.errors import InputError
from ccgym.model.arguments import checked_array, checked_covariance
from ccgym.model.linalg import Array, psd_factor, triangular_factor
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable
from ccgym.solvers.policies import Policies
from ccgym.stages.estimation import Estimator


class StatedStart(NamedTuple):
    estimate: Array  # as in a `ControllerState`
    error: Array
    past_inputs: Array  # one per row, up to u(t-1)


def checked_start(
    planner: Planner,
    t: int,
    x: ArrayLike,
    covariance: ArrayLike | None,
    previous_input: ArrayLike | None,
    past_noise: ArrayLike | None,
) -> StatedStart:
    n = planner.dims.n
    memory, error = _belief(planner.translation.estimator, t, past_noise)
    if covariance is not None:
        error = Estimator.joined(psd_factor(checked_covariance("covariance", covariance, n)), error[n:])
    past_inputs = _past_inputs(planner.scenario, previous_input)
    estimate = planner.translation.plant.state(checked_array("x", x, (n,)), memory, past_inputs)
    return StatedStart(estimate, error, past_inputs)


def plan_from(planner: Planner, timetable: Timetable, t: int, start: StatedStart, seed: int, carried: Array) -> Plan:
    states, seeds, scenario = start.estimate[None], np.array([seed]), planner.scenario
    solve = levels.solver(planner, *levels.after_steps(scenario.actuator, start.past_inputs))
    if isinstance(planner, RelinearisingPlanner):
        errors, peaks = triangular_factor(start.error @ start.error.T)[None], np.zeros((1, len(scenario.cost.charges)))
        starts = Starts(timetable, t, False, states, errors, seeds, carried[None], peaks)
        (settled,) = settling.settle(planner, starts, partial(fallback.solve_or_relax, solve), *planner.no_plans(1))
        if not settled.fell_back[0]:
            return _plan_of(planner, t, settled.policies, settled.origin)
        problem = planner.alone(starts, planner.lineariser.along(timetable, t, settled.origin.along))
    else:
        problem = planner.problem(timetable, t, start.error, states, seeds, carried[None])
    solution = solve(problem)
    finding = ("optimal", "", []) if solution.solved[0] else fallback.explain(problem, solution, solve)
    return Plan(planner.translation, t, solution, *finding)


def plan_in_force(planner: Planner, state: ControllerState) -> Plan:
    """Of the first episode."""
    plans = state.plans[state.plans_of[0]]
    planner, own = (plans.spans_episode and planner.episode_planner) or planner, plans.plan_of[:1]
    origin = plans.origin.part(own) if isinstance(plans.origin, Origin) else None
    return _plan_of(planner, plans.time - plans.step, plans.policies.part(own), origin)


def _plan_of(planner: Planner, t: int, policy: Policies, origin: Origin | None) -> Plan:
    if not policy.solved[0]:
        return Plan(planner.translation, t, Solution(policy), "failed", "not even a relaxed plan was found", [])
    message = ""
    if origin is not None and isinstance(planner, RelinearisingPlanner):
        policy = planner.on_own_horizon(origin, policy)
        message = "" if origin.is_settled[0] else settling.UNSETTLED
    return Plan(planner.translation, t, Solution(policy), "optimal", message, [])


def _belief(estimator: Estimator, t: int, past_noise: ArrayLike | None) -> tuple[Array, Array]:
    """The estimate of the noise's memory, and the error."""
    memory_size, n = estimator.noise.memory_size, estimator.n
    if past_noise is None and not (estimator.sees_state and memory_size):
        return np.zeros(memory_size), estimator.error_at(t)
    past = np.zeros((0, n)) if past_noise is None else checked_array("past_noise", past_noise, (-1, n))
    if len(past) > t:
        raise InputError(f"past_noise: expected at most t = {t} rows but found {len(past)}")
    memory, error = estimator.seeing_state().recall(t, past)
    return memory, error if estimator.sees_state else estimator.error_at(t)


def _past_inputs(scenario: Scenario, given: ArrayLike | None) -> Array:
    if given is None:
        return scenario.u_before[None]
    past = checked_array("previous_input", given, (-1, scenario.system.m))
    needed = max(scenario.system.delay.max(), 1)
    if len(past) != 1 and len(past) < needed:
        raise InputError(f"previous_input: expected one input or the last {needed}, but found {len(past)}")
    return past
