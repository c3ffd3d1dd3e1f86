"""Feedback on saturated noise, which makes input bounds hard."""

import math
from numbers import Real
from typing import Any

import numpy as np

import ccgym


class Saturated(ccgym.ChanceController):
    """Feed back each white component of the noise only up to `level` stds, so that inputs are bounded.

    See docs/methods.md#saturated.
    """

    assumes_gaussian = False

    def __init__(self, scenario: ccgym.Scenario, *, level: float = 1.0, **options: Any) -> None:
        if not (isinstance(level, Real) and 0 < level < math.inf):
            raise ccgym.InputError(f"level: expected a number of stds above 0 but found {level!r}")
        if scenario.uses("load"):
            raise ccgym.Unsupported("it cannot handle load: it needs white noise")
        if scenario.measurement or scenario.noise.memory_size or scenario.noise.distribution == "recorded":
            raise ccgym.Unsupported(
                "it needs the state in view, and noise and any forecast_error that are white, "
                "of a known symmetric distribution"
            )
        self.saturation = float(level)
        super().__init__(scenario, **options)

    def constrain(self, rows: ccgym.Rows) -> list[Any]:
        inputs, others = np.flatnonzero(rows.on_input), np.flatnonzero(~rows.on_input)
        conditions = []
        if len(inputs):
            conditions.append(rows.mean[inputs] + rows.largest_noise * rows.swing[inputs] <= 0)
        if len(others):
            conditions.append(rows.mean[others] + math.sqrt(len(others) / rows.risk - 1) * rows.std[others] <= 0)
        return conditions
