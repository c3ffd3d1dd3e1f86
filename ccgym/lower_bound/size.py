"""The largest episodes for which a bound is computed. They are checked before anything is allocated."""

from ccgym.lower_bound.episode import MOST_SLOTS
from ccgym.model.constraints import NO_BOUND
from ccgym.model.scenario import Scenario
from ccgym.model.sizes import MAX_ENTRIES

# Steps times the cube of the variables in a step. A search takes about a second for each ten million.
_MOST_WORK = 10**9
# The search's arrays have at least this many entries for each limit at each step.
_ENTRIES_PER_TERM = 450


def too_large(scenario: Scenario) -> str | None:
    """Why the bound would not fit in memory or take too long, by the keys that make it so."""
    system, steps = scenario.system, scenario.steps
    judged = [limit for limit in scenario.limits if scenario.budgets[limit.budget].judged]
    clipped = (scenario.actuator.min > -NO_BOUND) | (scenario.actuator.max < NO_BOUND)
    terms = len(judged) + int(clipped.sum()) + len(scenario.cost.charges)
    reads_window = scenario.cost.M is not None or any(limit.on_window for limit in judged)
    variables = {
        "states and inputs": system.n + system.m,
        "for system.delay": int(system.delay.sum()),
        "for correlated noise and the load": scenario.noise.memory_size,
        "for terms over the horizon": min(MOST_SLOTS, scenario.horizon * (system.n + system.m)) * reads_window,
    }
    width = 1 + sum(variables.values())
    most = MAX_ENTRIES // max(width**2, terms * max(width, _ENTRIES_PER_TERM))
    if terms:  # without any, a few Riccati passes take the place of the search
        most = min(most, _MOST_WORK // width**3)
    if steps <= most:
        return None
    parts = ", ".join(f"{count:,} {what}" for what, count in variables.items() if count)
    return (
        f"The episode is too large for the lower bound: with {terms:,} limits and {width - 1:,} variables in a step "
        f"({parts}), steps may be at most {most:,}, but is {steps:,}."
    )
