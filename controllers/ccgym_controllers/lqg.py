"""The unconstrained optimum."""

import ccgym


class LQG(ccgym.ChanceController):
    """The finite-horizon Riccati law, on the Kalman estimate under output feedback. It ignores all constraints.

    See docs/methods.md#lqg.
    """

    promise = "none"
    assumes_gaussian = False
    constrained = False

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        return problem.unconstrained()
