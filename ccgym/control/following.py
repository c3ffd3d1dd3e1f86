"""Following a batch of plans step by step: from each episode's state to its input."""

from typing import NamedTuple

import numpy as np

from ccgym.control.input_limits import allowed_inputs, onto_rows
from ccgym.control.planner import Planner
from ccgym.control.relinearising import Origin
from ccgym.model.linalg import Array, apply
from ccgym.model.schedules.timetable import Timetable
from ccgym.solvers.policies import Policies
from ccgym.stages.translation import Translation

# An input that misses a row by up to this many tolerances misses it by the solver's doing, and is put right.
SOLVER_MISS = 10.0
PAID = 1e-5  # of a row's scale: less slack than this is what an interior-point method leaves of none


class ActivePlans(NamedTuple):
    """The plans made at one time and from one covariance, and how far they have been followed."""

    policies: Policies
    origin: Array | Origin  # the root of that covariance, or all that their linearisations were made from
    spans_episode: bool
    row_means: Array | None  # per plan; None for a method that ignores the rows
    paid: Array  # per plan: whether it exceeds a soft limit's condition
    noise_gains: Array | None  # per plan, as in `Policies`, from the second step on
    time: int  # the present one
    step: int  # of the plans, at that time
    # Per episode:
    plan_of: Array  # its plan
    ignored: Array | None  # the part of its state that feedback must not answer: clipping, and noise past a saturation
    z: Array  # the white noise so far, where there are `noise_gains`


def start(planner: Planner, policies: Policies, origin: Array | Origin, index: Array, time: int) -> ActivePlans:
    horizon = policies.batch.horizon
    paid, soft = np.zeros(len(policies.status), dtype=bool), horizon.layout.soft
    if horizon.layout.has_soft:
        paid = np.any(policies.slack[:, soft] / horizon.row_scaling.slack_scale[soft] > PAID, axis=1)
    row_means = policies.row_means() if planner.method.constrained else None
    z = np.zeros((len(index), 0))
    return ActivePlans(policies, origin, planner.translation.whole, row_means, paid, None, time, 0, index, None, z)


def advance(translation: Translation, plans: ActivePlans, innovations: Array, clipping: Array) -> ActivePlans:
    """To the next step."""
    policies = plans.policies
    z, remainder = policies.batch.horizon.uncertainty.read(plans.step, innovations)
    ignored = clipping.copy()
    ignored[:, : translation.dims.n] += remainder
    if plans.ignored is not None:
        ignored += apply(translation.plant.step(plans.time)[0], plans.ignored)
    noise_gains = policies.noise_gains(np.arange(len(policies.status))) if plans.step == 0 else plans.noise_gains
    z = plans.z if noise_gains is None else np.hstack([plans.z, z])
    return plans._replace(noise_gains=noise_gains, time=plans.time + 1, step=plans.step + 1, ignored=ignored, z=z)


def inputs(
    translation: Translation, plans: ActivePlans, timetable: Timetable, which: Array, states: Array, fell_back: Array
) -> Array:
    """u = G w + d for these episodes, computed as feedback on the state, which stays accurate on an unstable plant."""
    policies, index = plans.policies, plans.plan_of[which]
    batch, horizon = policies.batch, policies.batch.horizon
    dims, k = horizon.dims, plans.step + horizon.dims.delay
    planned = dims.by_stage(policies.paths)[index, k]
    s, u = planned[:, : dims.states], planned[:, dims.states :]
    if plans.ignored is not None:  # past the first step
        answered = translation.prediction(plans.time, states[which] - plans.ignored[which], timetable)[-1] - s
        s = translation.prediction(plans.time, states[which], timetable)[-1]
        u = u + apply(horizon.gains[k], answered)
        if policies.feedback.gains is not None:
            u += apply(policies.feedback.gains[index, k], answered)
        if plans.noise_gains is not None:
            u += apply(plans.noise_gains[index, k, :, : plans.z.shape[1]], plans.z[which])
    if plans.row_means is None:
        return u

    rows, on_stage = horizon.certain_rows.at(k)
    excess = plans.row_means[index[:, None], rows]
    if plans.step > 0:
        excess += apply(on_stage, np.hstack([s, u]) - planned)
    if (excess <= 0).all():
        return u
    most = SOLVER_MISS * batch.tolerance[index[:, None], rows]
    u = onto_rows(u, on_stage[:, dims.states :], excess, most, horizon.nominal.scales.size[dims.states :])
    if plans.step > 0 and (is_fallback := fell_back[which]).any():
        # Such a plan meets states that it was not made for, and its feedback would take the input anywhere.
        u[is_fallback] = allowed_inputs(batch, k, s[is_fallback], u[is_fallback], with_soft=False)
    return u
