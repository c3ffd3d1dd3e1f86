"""From a scenario to its floor, with what had to be left out."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ccgym.lower_bound.costs import Costs, episode_costs
from ccgym.lower_bound.episode import Episode
from ccgym.lower_bound.freedom import Freedom, find_freedom
from ccgym.lower_bound.limits import HalfSpaces
from ccgym.lower_bound.riccati import Lagrangian
from ccgym.lower_bound.search.climbing import NOTABLE_GAP, Summit, climb, proven_floor
from ccgym.lower_bound.terms import Selection, Terms, clipped_inputs, range_terms, select_terms
from ccgym.model.constraints import Limit
from ccgym.model.cost import trace_function
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

# Searches, each with the ellipsoids' tangent planes turned towards the paths of those before.
_MOST_TURNS = 4
# Limits that a message names.
_MOST_NAMED = 3


class CostBound(NamedTuple):
    status: str  # ok, unsupported, infeasible or failed
    bound: float | None  # None unless ok
    message: str  # why there is no floor, or what weakens it; may be empty


def find_floor(scenario: Scenario) -> CostBound:
    if scenario.system.step is not None:
        return CostBound("unsupported", None, "The floor needs a linear plant, and system.step may be any function.")
    if _is_charged_a_function(scenario) and not _function_is_nonnegative(scenario):
        reason = "The floor has to leave cost.function out, and cvxpy's rules do not show that it is never negative."
        return CostBound("unsupported", None, reason)
    # An overflow ends as a pass without a law, or as a floor that is not finite. Both are reported.
    with np.errstate(all="ignore"):
        try:
            return _floor(Episode(scenario))
        except np.linalg.LinAlgError as error:
            return CostBound("failed", None, f"The episode's numbers overflow or are lost in round-off: {error}.")


def _floor(episode: Episode) -> CostBound:
    costs, clipped = episode_costs(episode), clipped_inputs(episode)
    unclipped = find_freedom(episode, costs, np.zeros_like(clipped))
    freedom = find_freedom(episode, costs, clipped) if clipped.any() and unclipped.pins.any() else unclipped
    if freedom.earns:
        reason = (
            "The prices leave no finite floor: an input earns without end where no quadratic cost holds it, and a "
            "limit does not stop it in the episodes that may break the limit. Set system.u_limit or cost.R."
        )
        return CostBound("unsupported", None, reason)

    best = _without_limits(episode, costs, unclipped)
    half_spaces, path = HalfSpaces(episode), best.path
    for _ in range(_MOST_TURNS if half_spaces.has_ellipsoids else 1):
        selection = select_terms(episode, half_spaces.facing(path), freedom)
        terms = selection.terms
        for limit, step in selection.hopeless[:1]:
            return _infeasible(f"{limit.label} breaks too often at step {step}, which no input reaches")
        if not len(terms.stage):
            break
        summit = climb(Lagrangian(episode, costs, freedom.pins, terms, path)) or Summit(-np.inf, path, False)
        if not summit.is_reached and _rules_out_all(episode, costs, freedom, terms, summit):
            return _infeasible("the limits contradict each other, the noise or system.u_limit")
        gain = summit.floor - best.floor
        best = summit if gain > 0 else best._replace(is_reached=summit.is_reached)
        if not gain > NOTABLE_GAP * abs(best.floor):
            break
        path = (path + summit.path) / 2
    if not np.isfinite(best.floor):
        return CostBound("failed", None, "The Riccati pass overflows or is lost in round-off.")
    notes = _weaknesses(episode, costs, half_spaces, selection)
    if not best.is_reached:
        notes.append("The search stopped early. The floor holds, but a higher one may too.")
    return CostBound("ok", best.floor, " ".join(notes))


def _infeasible(reason: str) -> CostBound:
    return CostBound("infeasible", None, f"No controller keeps the risks: {reason}.")


def _rules_out_all(episode: Episode, costs: Costs, freedom: Freedom, terms: Terms, summit: Summit) -> bool:
    """Whether the multipliers prove a floor above zero for a cost of nothing, which no controller can then have."""
    if summit.multipliers is None:
        return False
    nothing = Costs(costs.root[:, :0], np.zeros(costs.price.shape), 0.0, True)
    lagrangian = Lagrangian(episode, nothing, freedom.pins, terms, summit.path)
    law = lagrangian.best_law(summit.multipliers)
    return law is not None and proven_floor(lagrangian, summit.multipliers, law, 0.0) > 0


def _without_limits(episode: Episode, costs: Costs, freedom: Freedom) -> Summit:
    """LQG's cost and path; minus infinity and a path at rest where it has none."""
    scenario = episode.scenario
    inputs = np.clip(scenario.u_before, -scenario.system.u_limit, scenario.system.u_limit)
    path: Array = np.tile(np.append(episode.start, inputs), (episode.steps, 1))
    no_terms, no_multipliers = Terms(*(field[:0] for field in range_terms(episode))), np.zeros((0, 3))
    lagrangian = Lagrangian(episode, costs, freedom.pins, no_terms, path)
    if freedom.earns or (first := lagrangian.best_law(no_multipliers)) is None:
        return Summit(-np.inf, path, True)
    lagrangian.recenter(lagrangian.moments(first, 0.0))
    if (law := lagrangian.best_law(no_multipliers)) is None:
        return Summit(-np.inf, path, True)
    floor = proven_floor(lagrangian, no_multipliers, law, 0.0)
    if not costs.price.any():
        floor = max(floor, 0.0)
    return Summit(floor, lagrangian.path(lagrangian.moments(law, 0.0)), True)


def _is_charged_a_function(scenario: Scenario) -> bool:
    return scenario.cost.function is not None and scenario.steps >= scenario.horizon


def _function_is_nonnegative(scenario: Scenario) -> bool:
    assert scenario.cost.function is not None
    *_, expression = trace_function(scenario.cost.function, scenario.horizon, scenario.system.n, scenario.system.m)
    return bool(expression.is_nonneg())


def _weaknesses(episode: Episode, costs: Costs, half_spaces: HalfSpaces, selection: Selection) -> list[str]:
    scenario, notes = episode.scenario, []
    if not episode.is_gaussian:
        notes.append(f"Of the {scenario.noise.distribution} noise, only the mean and the covariance are used.")
        if scenario.measurement is not None or scenario.noise.has_load:
            notes.append("So the floor is that of a controller which sees the state and the load.")
    if _is_charged_a_function(scenario):
        notes.append("cost.function is left out, as it is never negative.")
    if not costs.is_whole:
        notes.append("Part of cost.M is left out, as it ties too many steps together.")
    if half_spaces.has_ellipsoids:
        notes.append("Each ellipsoid is replaced by one of its tangent planes.")
    if selection.has_unshared:
        notes.append("Each row that no Gaussian noise enters at its own step is given the whole of its shared risk.")
    reasons = {
        "they are not judged": [limit for limit in scenario.limits if not scenario.budgets[limit.budget].judged],
        "a command beyond system.u_limit could keep them": half_spaces.evaded,
        "they tie too many steps together": half_spaces.too_long,
        "an input that costs nothing moves them": selection.free,
    }
    notes += [f"Limits are left out where {reason}: {_named(limits)}." for reason, limits in reasons.items() if limits]
    return notes


def _named(limits: Iterable[Limit]) -> str:
    labels = list(dict.fromkeys(limit.label for limit in limits))
    more = len(labels) - _MOST_NAMED
    return ", ".join(labels[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
