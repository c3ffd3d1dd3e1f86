"""One step of the receding horizon for a batch of episodes: observe, replan where due, follow a plan, and predict."""

import numpy as np

from ccgym.control import fallback, following
from ccgym.control.planner import Planner
from ccgym.control.problem import Problem
from ccgym.control.state import WHOLE, ControllerState
from ccgym.model.linalg import Array, apply


def step(planner: Planner, state: ControllerState, observations: Array) -> tuple[ControllerState, Array]:
    """The next state, and the inputs."""
    state, innovations = observe(planner, state, observations)
    if planner.episode_planner is not None:
        state = _keep_to_whole_plans(planner.episode_planner, state)
    is_scheduled = (state.plan_time != WHOLE) & (state.time % planner.scenario.replan_every == 0)
    if len(due := np.flatnonzero((state.plan_end <= state.time) | is_scheduled)):
        state = _replan(planner, state, due)
    if planner.episode_planner is not None:
        state = state._replace(fell_back=state.plan_time != WHOLE)
    state, inputs = _follow_plans(planner, state, innovations)
    return predict(planner, state, inputs), inputs


def observe(planner: Planner, state: ControllerState, observations: Array) -> tuple[ControllerState, Array]:
    """The Kalman filter's update. Also returns the innovations: with the state in view, w less what was expected."""
    estimator, n = planner.translation.estimator, planner.dims.n
    estimate, error, predicted = state.prediction.copy(), state.error, state.prediction[:, :n]
    expected = predicted if estimator.sees_state else apply(estimator.C, predicted) + estimator.offset
    innovations = observations - expected
    if estimator.is_needed:
        update = estimator.first_update if state.time < 0 else estimator.next_update(state.time, state.error)
        estimate[:, : len(update.gain)] += apply(update.gain, apply(update.whiten, innovations))
        error = update.error
    if estimator.sees_state:
        estimate[:, :n] = observations
    carried = state.carried
    if carried.size and state.time >= 0:
        carried = planner.method.carry(carried.copy(), estimate[:, :n] - predicted + state.clipping[:, :n])
    return state._replace(time=state.time + 1, estimate=estimate, error=error, carried=carried), innovations


def predict(planner: Planner, state: ControllerState, inputs: Array) -> ControllerState:
    """The Kalman filter's prediction, for the inputs that are sent."""
    A, B = planner.translation.plant.step(state.time)
    limit = planner.scenario.system.u_limit
    applied = np.clip(inputs, -limit, limit)
    prediction = apply(A, state.estimate) + apply(B, applied)
    prediction[:, : planner.dims.n] += state.timetable.over("drift", state.time, 1)
    return state._replace(prediction=prediction, clipping=apply(B, applied - inputs))


def problem_now(planner: Planner, state: ControllerState, which: Array) -> Problem:
    """These episodes' problems. What no input can move is due to the past, so their plans may leave it out."""
    of_episodes = state.estimate[which], state.seeds[which], state.carried[which]
    return planner.problem(state.timetable, state.time, state.error, *of_episodes, drops_uncontrollable=True)


def _keep_to_whole_plans(episode_planner: Planner, state: ControllerState) -> ControllerState:
    """Make them at time 0. Such a plan knows nothing of clipping, so that ends it."""
    if state.time > 0:
        is_clipped = (state.plan_time == WHOLE) & state.clipping.any(axis=1)
        return state._replace(plan_end=np.where(is_clipped, state.time, state.plan_end))
    first, index = _distinct(episode_planner, state, np.arange(len(state.seeds)))
    solution = episode_planner.solve(problem_now(episode_planner, state, first))
    solved = solution.solved[index]
    return state._replace(
        plans={WHOLE: following.start(episode_planner, solution.policies, index, 0)},
        plan_time=np.where(solved, WHOLE, 0),
        plan_end=np.where(solved, episode_planner.dims.horizon, 0),
    )


def _replan(planner: Planner, state: ControllerState, due: Array) -> ControllerState:
    t, scenario = state.time, planner.scenario
    first, index = _distinct(planner, state, due)
    problem = problem_now(planner, state, due[first])
    solution = planner.solve(problem)
    found = solution.solved[index]
    ends = np.full(len(problem), t + scenario.horizon)
    has_none = ~found & (state.plan_end[due] <= t)  # no plan now, and none left from before
    if has_none.any():
        relaxing = np.unique(index[has_none])
        relaxed, keeps_inputs = fallback.next_best(problem[relaxing], planner.solve)
        solution.update(relaxing, relaxed)
        next_plan = t + scenario.replan_every - t % scenario.replan_every
        ends[relaxing] = np.where(keeps_inputs, next_plan, t + 1)

    of_episodes = np.zeros(len(state.seeds), dtype=int)
    of_episodes[due] = index
    plans = {**state.plans, t: following.start(planner, solution.policies, of_episodes, t)}
    fell_back, plan_time, plan_end = state.fell_back.copy(), state.plan_time.copy(), state.plan_end.copy()
    is_new = found | has_none
    fell_back[due] = ~found
    plan_time[due[is_new]] = t
    plan_end[due[is_new]] = ends[index[is_new]]
    return state._replace(plans=plans, plan_time=plan_time, plan_end=plan_end, fell_back=fell_back)


def _follow_plans(planner: Planner, state: ControllerState, innovations: Array) -> tuple[ControllerState, Array]:
    count, translation = len(state.seeds), planner.translation
    inputs = np.empty((count, planner.dims.m))
    paid, dropped_rows = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
    followed = {}
    for plan_time in sorted(set(state.plan_time.tolist())):
        plans, which = state.plans[plan_time], np.flatnonzero(state.plan_time == plan_time)
        if plans.time < state.time:
            plans = following.advance(translation, plans, innovations, state.clipping)
        followed[plan_time] = plans
        inputs[which] = following.inputs(translation, plans, state.timetable, which, state.estimate, state.fell_back)
        paid[which] = plans.paid[plans.plan_of[which]]
        dropped_rows[which] = plans.policies.dropped[plans.plan_of[which]]
    return state._replace(plans=followed, paid=paid, dropped_rows=dropped_rows), inputs


def _distinct(planner: Planner, state: ControllerState, due: Array) -> tuple[Array, Array]:
    """The first of these episodes to have each problem, and which problem each has."""
    if len(due) == 1:
        return np.zeros(1, dtype=int), np.zeros(1, dtype=int)
    seeds = state.seeds[due, None] * planner.method.uses_seed
    keys = np.hstack([state.estimate[due], state.carried[due], seeds.view(float)])
    return np.unique(keys.view(f"V{keys[0].nbytes}")[:, 0], return_index=True, return_inverse=True)[1:]
