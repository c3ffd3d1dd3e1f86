"""What a controller's state takes from an observation, and from the input that it sends."""

from functools import partial

import numpy as np

from ccgym.control import levels, transitions
from ccgym.control.planner import Planner
from ccgym.control.relinearising import RelinearisingPlanner
from ccgym.control.state import ControllerState, alike
from ccgym.model.linalg import Array, apply
from ccgym.stages import extended_filter
from ccgym.stages.charges import bounds_and_prices, raised_peaks


def observe(planner: Planner, state: ControllerState, observations: Array) -> tuple[ControllerState, Array]:
    """The Kalman filter's update. Also returns the innovations: with the state in view, w less what was expected.

    A reading that is NaN is left out, and its innovation is zero.
    """
    if isinstance(planner, RelinearisingPlanner):
        after, innovations = _extended_update(planner, state, observations)
        if state.last_path is not None and state.last_gains is not None:
            path, gains = planner.a_step_later(state.last_path, state.last_gains)
            after = after._replace(last_path=path, last_gains=gains)
    else:
        after, innovations = _update(planner, state, observations)
    if planner.translation.estimator.sees_state:
        np.copyto(after.estimate[:, : planner.dims.n], observations, where=~np.isnan(observations))
    if state.has_observed and planner.scenario.actuator.has_levels:
        level, hold = levels.after_step(planner.scenario.actuator, state.level, state.hold, state.applied)
        after = after._replace(level=level, hold=hold)
    if state.peaks.size:
        peaks = raised_peaks(planner.scenario, state.tariff, state.peaks, state.estimate, state.applied)
        after = after._replace(peaks=peaks * (after.time % planner.scenario.steps > 0))  # each `steps` have a bill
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
    applied = actuator.within_range(inputs)
    if isinstance(planner, RelinearisingPlanner):
        prediction = _extended_prediction(planner, state, applied)
    else:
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
    if isinstance(planner, RelinearisingPlanner):
        change = _extended_prediction(planner, state, applied) - _extended_prediction(planner, state, state.applied)
    else:
        change = apply(plant.step(state.time)[1], applied - state.applied)
    return state._replace(prediction=state.prediction + change, applied=applied, clipping=state.clipping + change)


def _update(planner: Planner, state: ControllerState, observations: Array) -> tuple[ControllerState, Array]:
    estimator = planner.translation.estimator
    estimate, predicted, is_missing = (
        state.prediction.copy(),
        state.prediction[:, : estimator.n],
        np.isnan(observations),
    )
    expected = predicted if estimator.sees_state else apply(estimator.C, predicted) + estimator.offset
    innovations = np.where(is_missing, 0.0, observations - expected)
    errors, error_of = state.errors, state.error_of
    if _needs_filter(planner, state, observations):
        update_of = partial(estimator.next_update, state.time) if state.has_observed else estimator.first_update
        places: dict[bytes, tuple[int, Array]] = {}
        error_of = np.empty_like(error_of)
        for which in alike(state.error_of[:, None], is_missing):
            missing = tuple(np.flatnonzero(is_missing[which[0]]).tolist())
            update = update_of(state.errors[state.error_of[which[0]]], missing)
            estimate[which, : len(update.gain)] += apply(update.gain, apply(update.whiten, innovations[which]))
            error_of[which] = places.setdefault(update.error.tobytes(), (len(places), update.error))[0]
        errors = tuple(error for _, error in places.values())
    return _a_step_on(state, estimate, errors, error_of), innovations


def _extended_update(
    planner: RelinearisingPlanner, state: ControllerState, observations: Array
) -> tuple[ControllerState, Array]:
    estimator, estimate, n = planner.translation.estimator, state.prediction.copy(), planner.dims.n
    if not _needs_filter(planner, state, observations):
        after = _a_step_on(state, estimate, (np.zeros((n, n)),), np.zeros_like(state.error_of))
        return after, observations - estimate[:, :n]
    priors = np.array(state.errors)[state.error_of]
    if state.has_observed:
        y = np.hstack([state.estimate, state.applied])[:, None]
        dynamics, _, noise = planner.lineariser.dynamics(state.timetable, state.time, y)
        priors = extended_filter.predicted_errors(dynamics[:, 0], noise[:, 0], priors)
    at = planner.lineariser, state.timetable, state.time + 1, np.hstack([estimate, state.applied])
    moves, errors, innovations = extended_filter.corrected(estimator, *at, priors, observations)
    estimate[:, : moves.shape[1]] += moves
    return _a_step_on(state, estimate, tuple(errors), np.arange(len(errors))), innovations


def _needs_filter(planner: Planner, state: ControllerState, observations: Array) -> bool:
    has_error = any(error.size and error.any() for error in state.errors)
    return planner.translation.estimator.is_needed or has_error or bool(np.isnan(observations).any())


def _a_step_on(state: ControllerState, estimate: Array, errors: tuple[Array, ...], error_of: Array) -> ControllerState:
    return state._replace(time=state.time + 1, has_observed=True, estimate=estimate, errors=errors, error_of=error_of)


def _extended_prediction(planner: RelinearisingPlanner, state: ControllerState, applied: Array) -> Array:
    y = np.hstack([state.estimate, applied])
    dynamics, drift, _ = planner.lineariser.dynamics(state.timetable, state.time, y[:, None])
    return apply(dynamics[:, 0], y) + drift[:, 0]
