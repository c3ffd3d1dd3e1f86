"""One step of the receding horizon for a batch of episodes: observe, replan where due, follow a plan, and predict."""

from functools import partial
from typing import Any

import numpy as np

from ccgym.control import fallback, following, levels, transitions
from ccgym.control.planner import Planner
from ccgym.control.problem import Problem
from ccgym.control.state import ControllerState, alike
from ccgym.model.linalg import Array, apply
from ccgym.solvers.policies import Policies
from ccgym.stages.charges import bounds_and_prices, raised_peaks


def step(planner: Planner, state: ControllerState, observations: Array) -> tuple[ControllerState, Array]:
    """The next state, and the inputs."""
    state, innovations = observe(planner, state, observations)
    lacks_readings: Any = np.isnan(observations).any(axis=1)  # on which the plan in force has counted
    if planner.episode_planner is not None:
        state = _keep_to_whole_plans(planner.episode_planner, state, lacks_readings)
    is_scheduled = ~state.plan_is_whole & (lacks_readings | (state.time % planner.scenario.replan_every == 0))
    for due in _sharing_a_horizon(state, np.flatnonzero((state.plan_end <= state.time) | is_scheduled)):
        state = _replan(planner, state, due)
    if planner.episode_planner is not None:
        state = state._replace(fell_back=~state.plan_is_whole)
    state, inputs = _follow_plans(planner, state, innovations)
    if planner.scenario.actuator.has_levels:
        inputs = levels.on_levels(planner.scenario.actuator, inputs, state.level, state.hold)
    state = predict(planner, state, inputs)
    return state, state.commanded.copy()


def observe(planner: Planner, state: ControllerState, observations: Array) -> tuple[ControllerState, Array]:
    """The Kalman filter's update. Also returns the innovations: with the state in view, w less what was expected.

    A reading that is NaN is left out, and its innovation is zero.
    """
    estimator, n = planner.translation.estimator, planner.dims.n
    estimate, predicted, is_missing = state.prediction.copy(), state.prediction[:, :n], np.isnan(observations)
    expected = predicted if estimator.sees_state else apply(estimator.C, predicted) + estimator.offset
    innovations = np.where(is_missing, 0.0, observations - expected)
    errors, error_of = state.errors, state.error_of
    if estimator.is_needed or is_missing.any() or any(error.size for error in errors):
        update_of = partial(estimator.next_update, state.time) if state.has_observed else estimator.first_update
        places: dict[bytes, tuple[int, Array]] = {}
        error_of = np.empty_like(error_of)
        for which in alike(state.error_of[:, None], is_missing):
            missing = tuple(np.flatnonzero(is_missing[which[0]]).tolist())
            update = update_of(state.errors[state.error_of[which[0]]], missing)
            estimate[which, : len(update.gain)] += apply(update.gain, apply(update.whiten, innovations[which]))
            error_of[which] = places.setdefault(update.error.tobytes(), (len(places), update.error))[0]
        errors = tuple(error for _, error in places.values())
    if estimator.sees_state:
        np.copyto(estimate[:, :n], observations, where=~is_missing)
    after = state._replace(time=state.time + 1, has_observed=True, estimate=estimate, errors=errors, error_of=error_of)
    if state.has_observed and planner.scenario.actuator.has_levels:
        level, hold = levels.after_step(planner.scenario.actuator, state.level, state.hold, state.applied)
        after = after._replace(level=level, hold=hold)
    if state.peaks.size:
        after = after._replace(
            peaks=raised_peaks(planner.scenario, state.tariff, state.peaks, state.estimate, state.applied)
        )
    if state.has_observed and state.carried.size:
        state = state._replace(row_predictions=transitions.with_clipping(planner, state))
        transition = transitions.between(planner, state, after, observations)
        carried = planner.method.update_carried(state.carried.copy(), transition)
        after = after._replace(carried=carried, row_predictions=transitions.a_step_later(state.row_predictions))
    return after, innovations


def predict(planner: Planner, state: ControllerState, inputs: Array) -> ControllerState:
    """The Kalman filter's prediction, for these inputs. What is commanded is within the range of [actuator]."""
    A, B = planner.translation.plant.step(state.time)
    actuator = planner.scenario.actuator
    applied = np.minimum(np.maximum(inputs, actuator.min), actuator.max)
    prediction = apply(A, state.estimate) + apply(B, applied)
    prediction[:, : planner.dims.n] += state.timetable.over("drift", state.time, 1)
    clipping = apply(B, applied - inputs)
    commanded = np.where(actuator.is_given, applied, inputs)
    if state.tariff.size:
        tariff = bounds_and_prices(planner.scenario, state.timetable, state.time, 1)[:, 0]
        state = state._replace(tariff=np.broadcast_to(tariff, state.tariff.shape))
    return state._replace(prediction=prediction, commanded=commanded, applied=applied, clipping=clipping)


def with_applied(planner: Planner, state: ControllerState, reported: Array) -> ControllerState:
    """The prediction for what the actuator really did. NaN stands for what was assumed."""
    plant = planner.translation.plant
    applied = np.where(np.isnan(reported), state.applied, reported)
    if not state.has_observed:  # the expected start is given, so only the past inputs change
        prediction = state.prediction + apply(plant.last_input.T, applied - state.applied)
        level, _ = levels.after_step(planner.scenario.actuator, state.level, state.hold, applied)
        return state._replace(prediction=prediction, commanded=applied, applied=applied, level=level)
    change = apply(plant.step(state.time)[1], applied - state.applied)
    return state._replace(prediction=state.prediction + change, applied=applied, clipping=state.clipping + change)


def problem_now(planner: Planner, state: ControllerState, which: Array) -> Problem:
    """Of episodes with one error. What no input can move is due to the past, so their plans may leave it out."""
    error = state.errors[state.error_of[which[0]]]
    of_episodes = state.estimate[which], state.seeds[which], state.carried[which], state.peaks[which]
    return planner.problem(state.timetable, state.time, error, *of_episodes, drops_uncontrollable=True)


def with_plans(
    planner: Planner, state: ControllerState, which: Array, policies: Policies, index: Array, ends: Array | int
) -> ControllerState:
    """These episodes follow the policies at `index` from now on."""
    if not len(which):
        return state
    plan_of = np.zeros(len(state.seeds), dtype=int)
    plan_of[which] = index
    plans = following.start(planner, policies, state.errors[state.error_of[which[0]]], plan_of, state.time)
    row_predictions = state.row_predictions
    if row_predictions.size:
        planned = transitions.predicted_by(planner, policies, index, row_predictions[which])
        row_predictions = _with(row_predictions, which, planned)
    return state._replace(
        plans=(*state.plans, plans),
        plans_of=_with(state.plans_of, which, len(state.plans)),
        plan_end=_with(state.plan_end, which, ends),
        plan_is_whole=_with(state.plan_is_whole, which, planner.translation.whole),
        row_predictions=row_predictions,
    )


def _keep_to_whole_plans(episode_planner: Planner, state: ControllerState, lacks_readings: Array) -> ControllerState:
    """Make them at time 0. Such a plan knows nothing of clipping or of missing readings, so those end it."""
    if state.time > 0:
        ends = state.plan_is_whole & (state.clipping.any(axis=1) | lacks_readings)
        return state._replace(plan_end=np.where(ends, state.time, state.plan_end))
    for due in _sharing_a_horizon(state, np.arange(len(state.seeds))):
        first, index = _distinct(episode_planner, state, due)
        solution = episode_planner.solve(problem_now(episode_planner, state, due[first]))
        found, end = solution.solved[index], episode_planner.dims.horizon
        state = with_plans(episode_planner, state, due[found], solution.policies, index[found], end)
    return state


def _replan(planner: Planner, state: ControllerState, due: Array) -> ControllerState:
    t, scenario = state.time, planner.scenario
    first, index = _distinct(planner, state, due)
    problem = problem_now(planner, state, due[first])
    solve = levels.solver(planner, state.level[due[0]], state.hold[due[0]])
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


def _sharing_a_horizon(state: ControllerState, due: Array) -> list[Array]:
    """These episodes, in sets whose problems differ only in their start."""
    if len(due) <= 1:
        return [due] * len(due)
    return [due[places] for places in alike(state.error_of[due, None], state.level[due], state.hold[due])]


def _distinct(planner: Planner, state: ControllerState, due: Array) -> tuple[Array, Array]:
    """The first of these episodes to have each problem, and which problem each has."""
    if len(due) == 1:
        return np.zeros(1, dtype=int), np.zeros(1, dtype=int)
    seeds = state.seeds[due, None] * planner.method.uses_seed
    keys = np.hstack([state.estimate[due], state.carried[due], state.peaks[due], seeds.view(float)])
    return np.unique(keys.view(f"V{keys[0].nbytes}")[:, 0], return_index=True, return_inverse=True)[1:]


def _with(array: Array, which: Array, values: Array | int) -> Array:
    changed = array.copy()
    changed[which] = values
    return changed
