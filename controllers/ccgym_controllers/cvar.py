"""Conditional value at risk."""

from scipy.special import ndtri

import ccgym
from ccgym_controllers.gaussian import density


class CVaR(ccgym.TighteningController):
    """Keep the mean of each row's worst outcomes inside its bound: the worst risk / rows of them.

    See docs/methods.md#cvar.
    """

    def factor(self, risk: float, count: int) -> float:
        return density(ndtri(risk / count)) / (risk / count)
