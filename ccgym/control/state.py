"""Everything that a planning controller knows about its running episodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccgym.control.following import ActivePlans
from ccgym.control.planner import Planner
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable


class ControllerState(NamedTuple):
    """Never changed in place. Each array has a row per episode, which depends on no other row."""

    scenario: Scenario  # with any updates of the noise and the parameters; the planner must be for this one
    timetable: Timetable  # its references, forecasts, prices and bounds, with any updates
    time: int  # of the last observation, or one less than that of the first
    has_observed: bool
    seeds: Array

    # The plant's state, then the noise's memory, then the past inputs.
    estimate: Array
    prediction: Array  # of the next estimate, once an input is sent
    # Roots of the covariance of the first two about their estimate. Episodes differ only by their missing readings.
    errors: tuple[Array, ...]
    error_of: Array  # each episode's place among those

    commanded: Array  # the last input
    applied: Array  # and what the actuator made of it
    clipping: Array  # what its difference from the plan's input did to the prediction
    level: Array  # of each input that has a `min_run`, before the present step; 0 for the others
    hold: Array  # the steps from now for which it must stay there

    peaks: Array  # the most that each charge has come to at one step, before the last observation
    tariff: Array  # the charges' bounds and prices at the step since then, which an update must not change

    carried: Array  # what the method keeps
    row_predictions: Array  # what plans have said of each limit at the coming steps, as in transitions.py

    plans: tuple[ActivePlans, ...]
    plans_of: Array  # each episode's place among those
    plan_end: Array  # the first time that its plan does not cover
    plan_is_whole: Array  # whether that is one plan for the whole episode

    # For a planner that relinearises: the last plan's path from the present stage on, and gains that hold it.
    last_path: Array | None
    last_gains: Array | None

    # Of the last input.
    fell_back: Array
    paid: Array
    dropped_rows: Array


def initial_state(
    planner: Planner,
    timetable: Timetable,
    seeds: Sequence[int | None],
    t: int = 0,
    x: Array | None = None,
    covariance: Array | None = None,
) -> ControllerState:
    """Before the first observation, which comes at time t. The state is then expected at x, by default x0."""
    scenario, count = planner.scenario, len(seeds)
    start = np.tile(planner.translation.plant.start, (count, 1))
    if x is not None:
        start[:, : len(x)] = x
    prior = planner.translation.estimator.prior(t, scenario.x0_covariance if covariance is None else covariance)
    applied = np.tile(scenario.u_before, (count, 1))
    predicted_steps = scenario.horizon if planner.method.carried_size else 0
    never, zero = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    return ControllerState(
        scenario=scenario,
        timetable=timetable,
        time=t - 1,
        has_observed=False,
        seeds=np.array([_seed(seed) for seed in seeds], dtype=np.int64),
        estimate=start,
        prediction=start,
        errors=(prior,),
        error_of=zero,
        commanded=applied,
        applied=applied,
        clipping=np.zeros_like(start),
        level=applied * (scenario.actuator.min_run > 1),
        hold=np.zeros(applied.shape, dtype=int),
        peaks=np.zeros((count, len(scenario.cost.charges))),
        tariff=np.zeros((count, 2, len(scenario.cost.charges))),
        carried=np.tile(planner.method.initial_carried(), (count, 1)) if count else np.zeros((0, 0)),
        row_predictions=np.zeros((count, predicted_steps, len(scenario.limits), 4)),
        plans=(),
        plans_of=zero,
        plan_end=zero,
        plan_is_whole=never,
        last_path=None,
        last_gains=None,
        fell_back=never,
        paid=never,
        dropped_rows=never,
    )


def alike(*keys: Array) -> list[Array]:
    """The places of each set of episodes whose rows are equal in all these arrays."""
    count = len(keys[0])
    if count == 1 or all((key == key[0]).all() for key in keys):
        return [np.arange(count)]
    group = np.unique(np.hstack(keys), axis=0, return_inverse=True)[1].ravel()
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def _seed(given: int | None) -> int:
    return int(np.random.default_rng().integers(2**63)) if given is None else given % 2**63
