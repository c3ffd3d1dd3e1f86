"""All that a controller remembers of a batch of episodes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ccgym.control.following import ActivePlans
from ccgym.control.planner import Planner
from ccgym.model.linalg import Array
from ccgym.model.schedules.timetable import Timetable

WHOLE = -1  # in place of the time at which it was made: a plan for the whole episode


class ControllerState(NamedTuple):
    """Never changed in place. But for `error`, each array has a row per episode, which depends on no other row."""

    time: int  # of the last observation; -1 before the first
    timetable: Timetable  # the scenario's references, forecasts, prices and bounds, with any updates
    seeds: Array

    # The plant's state, then the noise's memory, then the past inputs.
    estimate: Array
    error: Array  # a root of the covariance of the first two about their estimate
    prediction: Array  # of the next estimate, once an input is sent
    clipping: Array  # what the actuator's clipping of that input did to the prediction

    carried: Array  # what the method keeps, by `ChanceController.carry`

    plans: Mapping[int, ActivePlans]  # by the time at which they were made
    plan_time: Array  # that time, for each episode's plan
    plan_end: Array  # the first time that it does not cover

    # Of the last input.
    fell_back: Array
    paid: Array
    dropped_rows: Array


def initial_state(planner: Planner, timetable: Timetable, seeds: Sequence[int | None]) -> ControllerState:
    count = len(seeds)
    start = np.tile(planner.translation.plant.start, (count, 1))
    never, zero = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    return ControllerState(
        time=-1,
        timetable=timetable,
        seeds=np.array([_seed(seed) for seed in seeds], dtype=np.int64),
        estimate=start,
        error=planner.translation.estimator.first_update.error,
        prediction=start,
        clipping=np.zeros_like(start),
        carried=np.zeros((count, planner.method.carried_size)),
        plans={},
        plan_time=zero,
        plan_end=zero,
        fell_back=never,
        paid=never,
        dropped_rows=never,
    )


def with_timetable(state: ControllerState, timetable: Timetable) -> ControllerState:
    """Plans from before an update aim at the wrong things, so they end."""
    return state._replace(timetable=timetable, plan_end=np.zeros_like(state.plan_end))


def _seed(given: int | None) -> int:
    return int(np.random.default_rng().integers(2**63)) if given is None else given % 2**63
