"""The lower bound on every controller's cost, for a scenario given by its name, its path or itself."""

import os

from ccgym.lower_bound.bound import CostBound, find_bound
from ccgym.model.scenario import Scenario
from ccgym.plugins import load_scenario


def cost_bound(scenario: str | os.PathLike[str] | Scenario) -> CostBound:
    """An expected cost of an episode that no causal controller can beat while it keeps every judged risk.

    The result has `status`, `bound` and `message`.
    """
    return find_bound(load_scenario(scenario))
