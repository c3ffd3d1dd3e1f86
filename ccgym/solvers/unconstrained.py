"""LQG's own policy, also where that is not the nominal one."""

import numpy as np

from ccgym.model.linalg import apply
from ccgym.solvers.batch import Batch, Feedback
from ccgym.solvers.expected import mean_costs
from ccgym.solvers.policies import Policies
from ccgym.solvers.problem import FAILED, OPTIMAL, UNBOUNDED, Margins


def lqg_policies(batch: Batch) -> Policies:
    """The optimal policies whatever the rows, for the batch's feedback if that is fixed."""
    policies, horizon, signals = Policies.nominal(batch), batch.horizon, batch.time_data.signals
    unbounded = batch.time_data.unbounded
    if horizon.nominal is not horizon.lqg:
        with np.errstate(over="ignore", invalid="ignore"):
            path, unbounded = horizon.lqg.constant(signals)
            policies.paths = apply(horizon.lqg.from_start, batch.starts) + path
            policies.mean_cost = mean_costs(horizon.stages, signals, policies.paths)
            policies.mean_cost -= mean_costs(horizon.stages, signals, batch.paths)
            if batch.feedback is None and horizon.fixed_gains is None:
                batch.cache.lqg_feedback = batch.cache.lqg_feedback or _lqg_feedback(batch.part(np.array([0])))
                policies.feedback = batch.cache.lqg_feedback.part(np.zeros(len(batch), dtype=int))
    policies.status[np.isfinite(policies.paths).all(axis=1)] = UNBOUNDED if unbounded else OPTIMAL
    return policies


def lqg_where_it_holds(batch: Batch, margins: Margins) -> Policies:
    """LQG's states may grow beyond what any solver could follow, and be within the rows all the same."""
    policies, layout = lqg_policies(batch), batch.horizon.layout
    policies.shares[:] = margins.share
    with np.errstate(over="ignore", invalid="ignore"):
        means = layout.values(policies.paths - batch.paths) + margins.offset
        for b in np.flatnonzero(policies.solved).tolist():
            std = policies.feedback.std[b, layout.direction]
            if not (np.isfinite(std).all() and np.all(means[b] + margins.evaluate(b, std, margins.share[b])[0] <= 0)):
                policies.status[b] = FAILED
    batch.log.solves["unconstrained"] += int(policies.solved.sum())
    return policies


def _lqg_feedback(single: Batch) -> Feedback:
    horizon, policy = single.horizon, Policies.nominal(single)
    nominal_cost = policy.spread_cost(horizon.stages, 0)
    if horizon.is_staged:
        gains = horizon.lqg.spread.gains
        policy.feedback = Feedback(horizon.stage_rows.stds(gains)[None], np.zeros(1), (gains - horizon.gains)[None])
    else:
        V = horizon.lifting.feedback_of(horizon.lifting.optimal_spread(horizon.lqg)[0])[None]
        policy.feedback = Feedback(horizon.lifting.stds(V), np.zeros(1), V=V)
    policy.feedback.cost[0] = policy.spread_cost(horizon.stages, 0) - nominal_cost
    return policy.feedback
