"""Past inputs as states: those in transit through a dead time, and the last one for moves, rates and holds."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario


class History:
    """Slot j holds input `inputs[j]` as it was applied `ages[j]` steps ago."""

    def __init__(self, scenario: Scenario, predicted: int = 0) -> None:
        """Without the `predicted` steps of dead time that a plan looks ahead over."""
        self._m = scenario.system.m
        self.delay = scenario.system.delay - predicted
        depth = np.maximum(self.delay, _needs_last_input(scenario))
        younger, self.inputs = np.nonzero(np.arange(depth.max())[:, None] < depth)
        self.ages = younger + 1
        self.size = len(self.ages)
        self.last = self._pick(np.ones(self._m, dtype=int))
        self.arriving = self._pick(self.delay)
        # h(k+1) = shift h(k) + last' u(k)
        same_input = self.inputs[:, None] == self.inputs
        self.shift = 1.0 * (same_input & (self.ages[:, None] == self.ages + 1))

    def filled(self, past: Array) -> Array:
        """The slots, from rows of inputs that end with the latest. The first row also stands for all before it."""
        if not self.size:
            return np.zeros(0)
        return past[np.maximum(len(past) - self.ages, 0), self.inputs]

    def slots(self, inputs: Array, ages: Array) -> Array:
        """Where these inputs are kept at these ages."""
        return np.searchsorted(self.ages * self._m + self.inputs, ages * self._m + inputs)

    def _pick(self, ages: Array) -> Array:
        """(m, size): each input at its given age; a row of zeros where that is not kept."""
        return 1.0 * ((self.inputs == np.arange(self._m)[:, None]) & (self.ages == ages[:, None]))


def _needs_last_input(scenario: Scenario) -> Array:
    m = scenario.system.m
    needed = np.full(m, scenario.held.any())
    if scenario.cost.R_move is not None:
        needed |= scenario.cost.R_move.any(axis=0)
    for limit in scenario.limits:
        needed |= np.atleast_2d(limit.H)[:, -m:].any(axis=0)
    return needed
