"""Constraint separation: Boole's inequality with a fixed split of the risk."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

import ccgym

ROUND_OFF = 1e-9  # shares that were computed to add up to the risk may pass it by this part


class Separation(ccgym.TighteningController):
    """Give each row a share of the risk, and keep it to that share exactly.

    See docs/methods.md#separation.
    """

    def __init__(self, scenario: ccgym.Scenario, *, split: ArrayLike | None = None, **options: Any) -> None:
        super().__init__(scenario, **options)
        self.split = split
        for rows in self.groups:
            self.factors(rows)

    def factors(self, rows: ccgym.Rows) -> ArrayLike:
        shares = rows.option("split", rows.risk / len(rows) if self.split is None else self.split)
        if shares.min() <= 0:
            raise ccgym.InputError(f"split: expected shares above 0 but found {shares.min():g}")
        if shares.max() > 0.5:
            error = ccgym.Unsupported if self.split is None else ccgym.InputError
            raise error(
                f"the share of the risk for {rows.labels[shares.argmax()]!r} is {shares.max():g}, "
                "and above 0.5 the condition is not convex"
            )
        if np.sum(shares) > rows.risk * (1 + ROUND_OFF):
            raise ccgym.InputError(
                f"split: expected shares that sum to the risk {rows.risk:g} at most but found {shares.sum():g}"
            )
        return -ndtri(shares)
