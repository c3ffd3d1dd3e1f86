"""The inputs that the equipment can deliver."""

from dataclasses import dataclass

import numpy as np

from ccgym.model.constraints import Budget, Limit
from ccgym.model.linalg import Array

# Above this risk, a margin is negative.
_MOST_RISK = 0.5


@dataclass(frozen=True, eq=False)
class Actuator:
    """Each input's range and, for on/off or staged equipment, its levels.

    A level is held from the step at which it differs from the input before. `u_before` has been held for ever.
    """

    min: Array  # with `system.u_limit`; infinite where nothing clips
    max: Array
    is_given: Array  # whether [actuator] gives the input a min, a max or levels, so that plans keep its range
    levels: tuple[Array | None, ...]  # ascending; None for an input that modulates
    min_run: Array  # the steps for which a level is held; 1 where it may switch at every step

    @property
    def has_levels(self) -> bool:
        return any(levels is not None for levels in self.levels)

    def within_range(self, commanded: Array) -> Array:
        return np.minimum(np.maximum(commanded, self.min), self.max)


def actuator_limits(actuator: Actuator, inputs: tuple[str, ...], n: int, horizon: int, budget: int) -> list[Limit]:
    """The box that plans keep, in the order of a box constraint's limits."""
    limits, every_stage = [], tuple(range(horizon))
    for sign, relation, edges in ((1.0, "<=", actuator.max), (-1.0, ">=", actuator.min)):
        for k in np.flatnonzero(actuator.is_given & np.isfinite(edges)):
            H = np.zeros(2 * (n + len(inputs)))
            H[n + k] = sign
            label, bound = f"actuator: {inputs[k]} {relation} {edges[k]:.12g}", float(sign * edges[k] + 0.0)
            limits.append(Limit(label, budget, H, bound, None, every_stage, on_window=False, tied=False))
    return limits


def actuator_budget(budgets: tuple[Budget, ...], stated_risk: float | None) -> Budget:
    """A plan counts on its feedback only as far as the actuator has room for it, at the scenario's least risk."""
    least = min((budget.risk for budget in budgets), default=stated_risk or _MOST_RISK)
    return Budget("actuator", min(least, _MOST_RISK), "row", judged=False)
