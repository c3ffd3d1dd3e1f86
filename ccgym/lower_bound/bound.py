"""From a scenario to its lower bound, with notes on what had to be relaxed."""

from typing import NamedTuple

import numpy as np

from ccgym.lower_bound.costs import CostTerms, episode_costs
from ccgym.lower_bound.episode import EpisodeModel
from ccgym.lower_bound.free_moves import FreeMoves, find_free_moves
from ccgym.lower_bound.lagrangian import Lagrangian
from ccgym.lower_bound.limits import HalfSpaces
from ccgym.lower_bound.search.barrier_method import NOTABLE_GAP, DualSolution, maximise_dual, proven_bound
from ccgym.lower_bound.size import too_large
from ccgym.lower_bound.terms import Terms, TermSelection, range_terms, select_terms
from ccgym.model.constraints import Limit
from ccgym.model.cost import trace_function
from ccgym.model.facts.in_words import listed
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

# With ellipsoids the search is repeated, with their tangent planes moved to the mean path of the last.
_MOST_SEARCHES = 4


class CostBound(NamedTuple):
    status: str  # ok, unsupported, infeasible or failed
    bound: float | None  # None unless ok
    message: str  # why there is no bound, or what weakens it; may be empty


def find_bound(scenario: Scenario) -> CostBound:
    if scenario.system.step is not None:
        cause = "system.step" if scenario.system.equations is None else "nonlinear system.equations"
        return CostBound("unsupported", None, f"The lower bound needs a linear plant, and this one has {cause}.")
    if uncertain := ", ".join(scenario.parameters.uncertain):
        reason = f"The lower bound needs one known plant, and this one has uncertain parameters: {uncertain}."
        return CostBound("unsupported", None, reason)
    if scenario.has_linearised_outputs:
        return CostBound("unsupported", None, "The lower bound needs affine outputs that read no time or disturbance.")
    if _is_charged_a_function(scenario) and not _function_is_nonnegative(scenario):
        reason = "The lower bound has to leave cost.function out, and cvxpy cannot show that it is never negative."
        return CostBound("unsupported", None, reason)
    if refusal := too_large(scenario):
        return CostBound("unsupported", None, refusal)
    # An overflow shows as a failed Riccati pass or as a bound that is not finite. Both are reported.
    with np.errstate(all="ignore"):
        try:
            return _bound(EpisodeModel(scenario))
        except np.linalg.LinAlgError as error:
            return CostBound("failed", None, f"The episode's numbers overflow or are lost in round-off: {error}.")


def _bound(episode: EpisodeModel) -> CostBound:
    costs, clipped = episode_costs(episode), episode.has_range
    unclipped = find_free_moves(episode, costs, np.zeros_like(clipped))
    clipping_matters = clipped.any() and unclipped.free_weight.any()
    free_moves = find_free_moves(episode, costs, clipped) if clipping_matters else unclipped
    if free_moves.is_unbounded:
        reason = (
            "The prices leave no finite lower bound: an input without a quadratic cost can earn any amount in the "
            "few episodes in which the risk lets it break its limits. Set actuator.min and actuator.max, or cost.R."
        )
        return CostBound("unsupported", None, reason)

    best = _without_limits(episode, costs, unclipped)
    half_spaces, path = HalfSpaces(episode), best.path
    for _ in range(_MOST_SEARCHES if half_spaces.has_ellipsoids else 1):
        selection = select_terms(episode, half_spaces.facing(path), free_moves)
        terms = selection.terms
        for limit, step in selection.unreachable[:1]:
            return _infeasible(f"{limit.label} breaks too often at step {step}, before any input can act on it")
        if not len(terms.stage):
            break
        lagrangian = Lagrangian(episode, costs, free_moves.free_weight, terms, path)
        solution = maximise_dual(lagrangian) or DualSolution(-np.inf, path, False)
        if not solution.converged and _rules_out_all(episode, costs, free_moves, terms, solution):
            return _infeasible("the limits contradict each other, the noise or the actuator's range")
        gain = solution.bound - best.bound
        best = solution if gain > 0 else best._replace(converged=solution.converged)
        if not gain > NOTABLE_GAP * abs(best.bound):
            break
        path = (path + solution.path) / 2
    if not np.isfinite(best.bound):
        return CostBound("failed", None, "The Riccati pass overflows or is lost in round-off.")
    notes = _relaxations(episode, costs, half_spaces, selection)
    if not best.converged:
        notes.append("The search stopped early. The bound is valid, but may not be the tightest.")
    return CostBound("ok", best.bound, " ".join(notes))


def _infeasible(reason: str) -> CostBound:
    return CostBound("infeasible", None, f"No controller keeps the risks: {reason}.")


def _rules_out_all(
    episode: EpisodeModel, costs: CostTerms, free_moves: FreeMoves, terms: Terms, solution: DualSolution
) -> bool:
    """Whether the multipliers certify infeasibility, by proving a positive bound on a cost that is zero."""
    if solution.multipliers is None:
        return False
    nothing = CostTerms(costs.root[:, :0], np.zeros(costs.price.shape), 0.0, True)
    lagrangian = Lagrangian(episode, nothing, free_moves.free_weight, terms, solution.path)
    multipliers = solution.multipliers * ~terms.is_charge[:, None]
    law = lagrangian.minimise(multipliers)
    return law is not None and proven_bound(lagrangian, multipliers, law, 0.0) > 0


def _without_limits(episode: EpisodeModel, costs: CostTerms, free_moves: FreeMoves) -> DualSolution:
    """LQG's cost and path; minus infinity and a path at rest where it has none."""
    scenario = episode.scenario
    inputs = scenario.actuator.within_range(scenario.u_before)
    path: Array = np.tile(np.append(episode.start, inputs), (episode.steps, 1))
    no_terms, no_multipliers = Terms(*(field[:0] for field in range_terms(episode))), np.zeros((0, 3))
    lagrangian = Lagrangian(episode, costs, free_moves.free_weight, no_terms, path)
    if free_moves.is_unbounded or (first := lagrangian.minimise(no_multipliers)) is None:
        return DualSolution(-np.inf, path, True)
    lagrangian.recenter(lagrangian.moments(first, 0.0))
    if (law := lagrangian.minimise(no_multipliers)) is None:
        return DualSolution(-np.inf, path, True)
    bound = proven_bound(lagrangian, no_multipliers, law, 0.0)
    if not costs.price.any():
        bound = max(bound, 0.0)
    return DualSolution(bound, lagrangian.path(lagrangian.moments(law, 0.0)), True)


def _is_charged_a_function(scenario: Scenario) -> bool:
    return scenario.cost.function is not None and scenario.steps >= scenario.horizon


def _function_is_nonnegative(scenario: Scenario) -> bool:
    assert scenario.cost.function is not None
    *_, expression = trace_function(scenario.cost.function, scenario.horizon, scenario.system.n, scenario.system.m)
    return bool(expression.is_nonneg())


def _relaxations(
    episode: EpisodeModel, costs: CostTerms, half_spaces: HalfSpaces, selection: TermSelection
) -> list[str]:
    scenario, notes = episode.scenario, []
    if not episode.is_gaussian:
        notes.append(f"Of the {scenario.noise.distribution} noise, only the mean and the covariance are used.")
        if scenario.measurement is not None or scenario.noise.has_load:
            notes.append("So the bound also covers controllers that measure the state and the load exactly.")
    if scenario.uses("measurement.dropout"):
        notes.append("The bound also covers controllers that miss no reading.")
    if scenario.actuator.has_levels:
        notes.append("The bound also covers inputs between the actuator's levels, which switch at any step.")
    if scenario.cost.charges:
        notes.append("Charges are taken on the means, without what the noise adds to them.")
    if free := selection.free_charges:
        notes.append(f"Charges are left out where an input without a weight or a range can avoid them: {listed(free)}.")
    if _is_charged_a_function(scenario):
        notes.append("cost.function is left out, as it is never negative.")
    if not costs.is_complete:
        notes.append("Part of cost.M is left out, as it ties too many steps together.")
    if half_spaces.has_ellipsoids:
        notes.append("Each ellipsoid is replaced by one of its tangent planes.")
    if selection.has_unshared:
        notes.append("Limits without Gaussian noise of their own, such as input bounds, each get the whole risk.")
    reasons = {
        "they are not judged": [limit for limit in scenario.limits if not scenario.budgets[limit.budget].judged],
        "they are keep-outs, which are not convex": [limit for limit in scenario.limits if limit.keep_out],
        "a command that the actuator cannot deliver could keep them": half_spaces.kept_by_clipping,
        "they tie too many steps together": half_spaces.too_long,
        "an input that costs nothing can keep them": selection.free,
    }
    notes += [f"Limits are left out where {reason}: {_labels(limits)}." for reason, limits in reasons.items() if limits]
    return notes


def _labels(limits: list[Limit]) -> str:
    return listed(list(dict.fromkeys(limit.label for limit in limits)), most=3)
