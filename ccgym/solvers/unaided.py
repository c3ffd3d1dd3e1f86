"""LQG's own policy, and the checks that no term which only helps a solver has changed a plan."""

import numpy as np

from ccgym.model.linalg import apply
from ccgym.solvers.baseline.regulator import REMNANT
from ccgym.solvers.batch import Batch, Feedback
from ccgym.solvers.expected import mean_costs, spread_cost
from ccgym.solvers.forms import FAILED, OPTIMAL
from ccgym.solvers.policies import Policies

UNBOUNDED = "cost.u_price or cost.x_price make the cost fall without end, and no weight or limit stops that"
NOTICEABLE = 1e-6  # a share of the cost: the accuracy to which the solvers agree
HOLDS_BACK = 0.1  # a remnant that is this share of what a plan gains is all that keeps the plan finite
# A tie-break costs TIE_BREAK times the square of a move in spans: from here on, a thousandth of an ordinary cost.
FAR_FREE_MOVE = 300.0


def lqg_policies(batch: Batch) -> Policies:
    """The cheapest policies whatever the rows, for the batch's feedback if that is fixed."""
    policies, horizon = Policies.of_base(batch), batch.horizon
    if batch.moment.unbounded:
        policies.reasons = dict.fromkeys(range(len(batch)), UNBOUNDED)
        return policies
    if horizon.base.aid is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            _take_aid_out(policies)
    policies.status[np.isfinite(policies.paths).all(axis=1)] = OPTIMAL
    return policies


def _take_aid_out(policies: Policies) -> None:
    batch, horizon = policies.batch, policies.batch.horizon
    lqg, signals = horizon.baseline.unaided, batch.moment.signals
    starts = batch.paths[:, : horizon.places.states]
    policies.paths = apply(lqg.from_start, starts - lqg.origin) + batch.moment.lqg_constant
    policies.mean_cost = mean_costs(horizon.stages, signals, policies.paths)
    policies.mean_cost -= mean_costs(horizon.stages, signals, batch.paths)
    if batch.feedback is not None or horizon.fixed_gains is not None:
        return

    def feedback() -> Feedback:
        one = Policies.of_base(batch.part(np.array([0])))
        before = spread_cost(horizon.stages, one, 0)
        if horizon.is_staged:
            gains = lqg.spread.gains
            one.feedback = Feedback(horizon.stage_rows.stds(gains)[None], np.zeros(1), (gains - horizon.gains)[None])
        else:
            V = horizon.lifting.feedback_of(horizon.lifting.cheapest_spread(lqg)[0])[None]
            one.feedback = Feedback(horizon.lifting.stds(V), np.zeros(1), V=V)
        one.feedback.cost[0] = spread_cost(horizon.stages, one, 0) - before
        return one.feedback

    policies.feedback = horizon.tables.get_or_make("lqg's feedback", feedback).part(np.zeros(len(batch), dtype=int))


def vet(policies: Policies) -> None:
    """Fail a plan that only the aid's remnant keeps finite, and note one that it or a tie-break may have moved."""
    batch, horizon = policies.batch, policies.batch.horizon
    base = horizon.base
    if horizon.stages.function is not None or batch.is_relaxed:
        return
    if base.has_ties and np.any(base.free_moves(policies.paths - batch.paths)[policies.solved] > FAR_FREE_MOVE):
        batch.ledger.note(
            "A plan moved an input that costs nothing so far that the weight which breaks ties may have changed it. "
            "Give that input a small weight in R."
        )
    if base.aid is None:
        return
    away = horizon.places.by_stage(policies.paths)[:, :-1] - base.aid.anchor
    remnant = REMNANT * np.sum((base.aid.weight * away) ** 2, axis=(1, 2)) * policies.solved
    share = remnant / (np.abs(policies.mean_cost) + horizon.policy_size**2)
    for b in np.flatnonzero(share > NOTICEABLE).tolist():
        if batch.moment.unbounded and share[b] > HOLDS_BACK:
            policies.status[b], policies.reasons[b] = FAILED, UNBOUNDED
        else:
            batch.ledger.note(
                "A plan went so far from its start that double precision needed a small weight to hold it, which "
                "may have changed it. Bound the states and inputs that run away, or weigh them."
            )
