"""What is drawn of a plan."""

from typing import Any, NamedTuple

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario


class PlanMoments(NamedTuple):
    means: Array  # of the states, a row for each time
    covariances: Array
    first_time: int


def moments_of(plan: Any, scenario: Scenario) -> PlanMoments | None:
    """None for a plan that was not found."""
    if not hasattr(plan, "covariances"):
        raise InputError(f"plan: expected what a controller's plan() returns, but found {plan!r:.60}")
    if plan.states is None:
        return None
    if plan.states.shape[1] != scenario.system.n:
        raise InputError(f"plan: expected one of {scenario.system.n} states, but found {plan.states.shape[1]}")
    return PlanMoments(plan.states, plan.covariances, plan.t)
