"""One step of the receding horizon for a batch of episodes: observe, replan where due, follow a plan, and predict."""

from functools import partial
from typing import Any

import numpy as np

from ccgym.control import estimating, fallback, following, levels, settling, transitions
from ccgym.control.planner import Planner
from ccgym.control.problem import Problem
from ccgym.control.relinearising import Origin, RelinearisingPlanner, Starts
from ccgym.control.state import ControllerState, alike
from ccgym.model.linalg import Array
from ccgym.solvers.policies import Policies


def step(planner: Planner, state: ControllerState, observations: Array) -> tuple[ControllerState, Array]:
    """The next state, and the inputs."""
    state, innovations = estimating.observe(planner, state, observations)
    lacks_readings: Any = np.isnan(observations).any(axis=1)  # on which the plan in force has counted
    if planner.episode_planner is not None:
        state = _keep_to_whole_plans(planner.episode_planner, state, lacks_readings)
    is_scheduled = ~state.plan_is_whole & (lacks_readings | (state.time % planner.scenario.replan_every == 0))
    for due in _planned_together(planner, state, np.flatnonzero((state.plan_end <= state.time) | is_scheduled)):
        state = _replan(planner, state, due)
    if planner.episode_planner is not None:
        state = state._replace(fell_back=~state.plan_is_whole)
    state, inputs = _follow_plans(planner, state, innovations)
    if planner.scenario.actuator.has_levels:
        inputs = levels.on_levels(planner.scenario.actuator, inputs, state.level, state.hold)
    state = estimating.predict(planner, state, inputs)
    return state, state.commanded.copy()


def problem_now(planner: Planner, state: ControllerState, which: Array) -> Problem:
    """Of episodes with one error. What no input can move is due to the past, so their plans may leave it out."""
    error = state.errors[state.error_of[which[0]]]
    of_episodes = state.estimate[which], state.seeds[which], state.carried[which], state.peaks[which]
    return planner.problem(state.timetable, state.time, error, *of_episodes, drops_uncontrollable=True)


def with_plans(
    planner: Planner,
    state: ControllerState,
    which: Array,
    policies: Policies,
    index: Array,
    ends: Array | int,
    origin: Origin | None = None,
) -> ControllerState:
    """These episodes follow the policies at `index` from now on."""
    if not len(which):
        return state
    plan_of = np.zeros(len(state.seeds), dtype=int)
    plan_of[which] = index
    plans = following.start(planner, policies, origin or state.errors[state.error_of[which[0]]], plan_of, state.time)
    row_predictions = state.row_predictions
    if row_predictions.size:
        planned = transitions.predicted_by(planner, state, policies, index, row_predictions[which])
        row_predictions = _with(row_predictions, which, planned)
    return state._replace(
        plans=(*state.plans, plans),
        plans_of=_with(state.plans_of, which, len(state.plans)),
        plan_end=_with(state.plan_end, which, ends),
        plan_is_whole=_with(state.plan_is_whole, which, planner.translation.whole),
        row_predictions=row_predictions,
    )


def relinearise(
    planner: RelinearisingPlanner, state: ControllerState, due: Array, solve: settling.Solve, alone: bool = False
) -> ControllerState:
    """New plans along the last ones. A relaxed plan comes before an old one, whose linearisation is out of date."""
    first, index = _distinct(planner, state, due)
    own = due[first]
    errors = np.array(state.errors)[state.error_of[own]]
    of_episodes = state.estimate[own], errors, state.seeds[own], state.carried[own], state.peaks[own]
    paths, gains = state.last_path, state.last_gains
    if paths is None or gains is None:
        paths, gains = planner.no_plans(len(state.seeds))
    starts, paths, gains = Starts(state.timetable, state.time, True, *of_episodes), paths.copy(), gains.copy()
    for plans in settling.settle(planner, starts, solve, paths[own], gains[own], alone):
        places = np.full(len(first), -1)
        places[plans.which] = np.arange(len(plans.which))
        which, place = due[places[index] >= 0], places[index][places[index] >= 0]
        is_brief = plans.fell_back[place] | planner.scenario.actuator.has_levels
        ends = state.time + np.where(is_brief, 1, planner.dims.horizon)
        state = with_plans(planner, state, which, plans.policies, place, ends, plans.origin)
        state = state._replace(fell_back=_with(state.fell_back, which, plans.fell_back[place]))
        paths[which], gains[which] = planner.dims.by_stage(plans.policies.paths)[place], plans.gains[place]
        if unsettled := int(np.count_nonzero((plans.policies.solved & ~plans.origin.is_settled)[place])):
            planner.log.solves["unsettled"] += unsettled
    return state._replace(last_path=paths, last_gains=gains)


def _keep_to_whole_plans(episode_planner: Planner, state: ControllerState, lacks_readings: Array) -> ControllerState:
    """Make them at time 0. Such a plan knows nothing of clipping or of missing readings, so those end it."""
    if state.time > 0:
        ends = state.plan_is_whole & (state.clipping.any(axis=1) | lacks_readings)
        return state._replace(plan_end=np.where(ends, state.time, state.plan_end))
    for due in _planned_together(episode_planner, state, np.arange(len(state.seeds))):
        if isinstance(episode_planner, RelinearisingPlanner):
            state = relinearise(episode_planner, state, due, partial(fallback.solve_or_relax, episode_planner.solve))
            ends = np.where(state.fell_back, 0, state.plan_end)
            state = state._replace(plan_end=ends, last_path=None, last_gains=None)
            continue
        first, index = _distinct(episode_planner, state, due)
        solution = episode_planner.solve(problem_now(episode_planner, state, due[first]))
        found, end = solution.solved[index], episode_planner.dims.horizon
        state = with_plans(episode_planner, state, due[found], solution.policies, index[found], end)
    return state


def _replan(planner: Planner, state: ControllerState, due: Array) -> ControllerState:
    t, scenario = state.time, planner.scenario
    solve = levels.solver(planner, state.level[due[0]], state.hold[due[0]])
    if isinstance(planner, RelinearisingPlanner):
        return relinearise(planner, state, due, partial(fallback.solve_or_relax, solve))
    first, index = _distinct(planner, state, due)
    problem = problem_now(planner, state, due[first])
    solution = solve(problem)
    found = solution.solved[index]
    ends = np.full(len(problem), t + (1 if scenario.actuator.has_levels else scenario.horizon))
    has_none = ~found & (state.plan_end[due] <= t)  # no plan now, and none left from before
    if has_none.any():
        relaxing = np.unique(index[has_none])
        relaxed, keeps_inputs = fallback.next_best(problem[relaxing], solve)
        solution.update(relaxing, relaxed)
        next_plan = t + scenario.replan_every - t % scenario.replan_every
        ends[relaxing] = np.where(keeps_inputs, next_plan, t + 1)
    is_new = found | has_none
    state = with_plans(planner, state, due[is_new], solution.policies, index[is_new], ends[index[is_new]])
    return state._replace(fell_back=_with(state.fell_back, due, ~found))


def _follow_plans(planner: Planner, state: ControllerState, innovations: Array) -> tuple[ControllerState, Array]:
    count, translation = len(state.seeds), planner.translation
    inputs, plans_of = np.empty((count, planner.dims.m)), np.empty(count, dtype=int)
    paid, dropped_rows = np.zeros((2, count), dtype=bool)
    followed: list[following.ActivePlans] = []
    for which in alike(state.plans_of[:, None]):
        plans = state.plans[state.plans_of[which[0]]]
        if plans.time < state.time:
            plans = following.advance(translation, plans, innovations, state.clipping)
        plans_of[which] = len(followed)
        followed.append(plans)
        inputs[which] = following.inputs(translation, plans, state.timetable, which, state.estimate, state.fell_back)
        paid[which] = plans.paid[plans.plan_of[which]]
        dropped_rows[which] = plans.policies.dropped[plans.plan_of[which]]
    return state._replace(plans=tuple(followed), plans_of=plans_of, paid=paid, dropped_rows=dropped_rows), inputs


def _planned_together(planner: Planner, state: ControllerState, due: Array) -> list[Array]:
    """These episodes, in sets whose problems make one batch."""
    if len(due) <= 1:
        return [due] * len(due)
    kind = state.error_of
    if isinstance(planner, RelinearisingPlanner):  # whose batches need a filter, or need none
        kind = np.any(state.errors, axis=(1, 2))[kind]
    return [due[places] for places in alike(kind[due, None], state.level[due], state.hold[due])]


def _distinct(planner: Planner, state: ControllerState, due: Array) -> tuple[Array, Array]:
    """The first of these episodes to have each problem, and which problem each has."""
    if len(due) == 1 or state.last_path is not None:  # which is each one's own
        return np.arange(len(due)), np.arange(len(due))
    seeds = state.seeds[due, None] * planner.method.uses_seed
    parts = [state.estimate[due], state.carried[due], state.peaks[due], seeds.view(float)]
    if isinstance(planner, RelinearisingPlanner):
        parts += [np.array(state.errors)[state.error_of[due]].reshape(len(due), -1)]
    keys = np.hstack(parts)
    return np.unique(keys.view(f"V{keys[0].nbytes}")[:, 0], return_index=True, return_inverse=True)[1:]


def _with(array: Array, which: Array, values: Array | int) -> Array:
    changed = array.copy()
    changed[which] = values
    return changed
