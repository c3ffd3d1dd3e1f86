"""What a step did to each limit, against what the plans had said of it: what a method can learn from."""

from typing import NamedTuple

import numpy as np

from ccgym.control.following import PAID
from ccgym.control.planner import Planner
from ccgym.control.relinearising import RelinearisingPlanner
from ccgym.control.state import ControllerState
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario
from ccgym.solvers.policies import Policies

# A row's std below this share of its scale is what an interior-point method leaves of none.
NO_STD = 1e-4
# The last axis of `row_predictions`, whose others are the episodes, the steps from now and the scenario's limits.
MEAN, STD, RISK, HELD = range(4)


class Transition(NamedTuple):
    """The step from time t to t + 1. Arrays have a row per episode, and under output feedback rest on estimates."""

    t: int
    observation: Array  # at t + 1
    applied: Array  # the input, as the actuator gave it
    disturbances: Array  # the state less where it was sent
    # With a column for each of `scenario.limits`. A step's plan is the last one whose inputs could move that limit.
    violated: Array
    error: Array  # the limit's left side less the plan's mean, but for what the actuator changed
    std: Array  # that the plan gave that error; 0 if it gave none, or a reading is missing
    risk: Array  # the row's even share of its group's; 0 where the plan had no such row
    held: Array  # whether the plan met the row's condition, the actuator did not work against it, and it was seen


def a_step_later(predictions: Array) -> Array:
    return np.concatenate([predictions[:, 1:], np.zeros_like(predictions[:, :1])], axis=1)


def predicted_by(planner: Planner, state: ControllerState, policies: Policies, index: Array, earlier: Array) -> Array:
    """What the policies at `index` say. For a row that they cannot move, the `earlier` word stands."""
    horizon, limits = policies.batch.horizon, planner.scenario.limits
    layout, scaling = horizon.layout, horizon.row_scaling
    rows = np.flatnonzero(np.isin(layout.numbers[: layout.count], np.flatnonzero(_on_steps(planner.scenario)[1])))
    risks = np.zeros(layout.entries)
    for group in layout.groups:
        risks[group.entries] = (planner.method.risk or group.risk) * group.portion / len(group.entries)
    solved, is_fixed = policies.solved[:, None], horizon.uncontrollable[rows]
    std = policies.feedback.std[:, layout.direction[rows]]
    said = np.empty((len(solved), len(rows), 4))
    bounds = state.timetable.over("bounds", state.time, planner.dims.horizon)
    said[..., MEAN] = (policies.row_means() + layout.bounds(bounds))[:, rows]
    said[..., STD] = np.where(solved & (std > NO_STD * scaling.scale[rows]), std, 0.0)
    said[..., RISK] = risks[rows]
    is_kept = policies.slack[:, rows] <= PAID * scaling.slack_scale[rows]
    said[..., HELD] = solved & is_kept & ~(policies.dropped[:, None] & is_fixed)
    before = earlier[:, layout.steps[rows], layout.numbers[rows]]
    stands = is_fixed & (before[..., RISK] > 0)
    predictions = np.zeros((len(index), planner.dims.horizon, len(limits), 4))
    predictions[:, layout.steps[rows], layout.numbers[rows]] = np.where(stands[..., None], before, said[index])
    return predictions


def with_clipping(planner: Planner, state: ControllerState) -> Array:
    """The predictions, moved by what the actuator changed of the last input. Feedback does not answer that."""
    if not state.clipping.any():
        return state.row_predictions
    plant, n, predictions = planner.translation.plant, planner.dims.n, state.row_predictions.copy()
    H, before, after = _on_steps(planner.scenario)[0], np.zeros_like(state.clipping), state.clipping
    for k in range(predictions.shape[1]):
        shift = apply(H, _step_vector(planner, before, 0 * state.applied, after[:, :n]))
        predictions[:, k, :, MEAN] += shift
        predictions[:, k, :, HELD] *= shift <= 0
        before, after = after, apply(plant.step(state.time + k + 1)[0], after)
    return predictions


def between(planner: Planner, before: ControllerState, after: ControllerState, observations: Array) -> Transition:
    """From the states on either side of an observation. `before` has its predictions `with_clipping`."""
    n, m, (H, _) = planner.dims.n, planner.dims.m, _on_steps(planner.scenario)
    x = after.estimate[:, :n]
    offsets = np.zeros((len(x), len(H)))
    if isinstance(planner, RelinearisingPlanner):  # their tangents at the step itself give their true values
        lineariser, H = planner.lineariser, np.repeat(H[None], len(x), axis=0)
        y = np.stack([np.hstack([state.estimate, before.commanded]) for state in (before, after)], axis=1)
        at, curved = (before.timetable, before.time, y), lineariser.nonlinearities.limits
        rows, constants = lineariser.limits.along(*at, *lineariser.outputs(*at))
        H[:, curved, : 2 * n + m], offsets[:, curved] = rows[:, 0], constants[:, 0]
    values = apply(H, _step_vector(planner, before.estimate, before.commanded, x)) + offsets
    mean, std, risk, held = np.moveaxis(before.row_predictions[:, 0], -1, 0)
    is_seen = ~np.isnan(observations).any(axis=1, keepdims=True)
    # The estimate's error is part of the row's std, and not of what is seen.
    unseen = _error_variance(H[..., :n], before) + _error_variance(H[..., n + m : 2 * n + m], after)
    return Transition(
        t=before.time,
        observation=observations,
        applied=before.applied,
        disturbances=x - before.prediction[:, :n] + before.clipping[:, :n],
        violated=(risk > 0) & (values > before.timetable.at("stated_bounds", before.time)),
        error=np.where(risk > 0, values - mean, 0.0),
        std=np.sqrt(np.maximum(std**2 - unseen, 0.0)) * is_seen,
        risk=risk,
        held=(held > 0) & is_seen,
    )


def _on_steps(scenario: Scenario) -> tuple[Array, Array]:
    """Each limit's row on the step vector, and whether it has one at every step. If not, that is zero."""
    has_row = np.array([limit.center is None and not limit.tied for limit in scenario.limits], dtype=bool)
    H = np.zeros((len(has_row), 2 * (scenario.system.n + scenario.system.m)))
    for number in np.flatnonzero(has_row):
        H[number] = scenario.limits[number].H
    return H, has_row


def _step_vector(planner: Planner, states: Array, inputs: Array, next_x: Array) -> Array:
    last_input = apply(planner.translation.plant.last_input, states)
    return np.hstack([states[:, : planner.dims.n], inputs, next_x, last_input])


def _error_variance(rows: Array, state: ControllerState) -> Array:
    covariances = np.array([(error @ error.T)[: rows.shape[-1], : rows.shape[-1]] for error in state.errors])
    return np.sum(rows @ covariances[state.error_of] * rows, axis=-1)
