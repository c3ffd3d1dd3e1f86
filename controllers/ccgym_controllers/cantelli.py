"""The distribution-free bound."""

import math

import ccgym


class Cantelli(ccgym.TighteningController):
    """Keep each row to risk / rows by Cantelli's one-sided inequality.

    See docs/methods.md#cantelli.
    """

    assumes_gaussian = False

    def factor(self, risk: float, count: int) -> float:
        return math.sqrt(count / risk - 1)
