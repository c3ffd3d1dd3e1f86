import numpy as np

import ccgym


class FourSigma(ccgym.ChanceController):
    """Keep every row four standard deviations inside its bound."""

    def constrain(self, rows):
        return [rows.mean + 4 * rows.std <= 0]


class Mine:  # in a plugin file, the hook is a function at the top level
    @ccgym.hookimpl
    def ccgym_add_controllers(self):
        return {"four-sigma": FourSigma}


ccgym.register(Mine())
ccgym.testing.check_controller("four-sigma")
print(ccgym.evaluate("spring-mass-paper", ["lqg", "four-sigma"]))

class Proportional(ccgym.Controller):
    def __init__(self, scenario, *, strength=0.5):
        super().__init__(scenario)
        self.K = -strength * np.linalg.pinv(scenario.system.B) @ scenario.system.A

    def act(self, observation):
        return self.K @ observation

from scipy import stats


class Padded(ccgym.TighteningController):
    def __init__(self, scenario, *, padding=0.5, **options):
        super().__init__(scenario, **options)
        self.padding = padding

    def factor(self, risk, count):
        return stats.norm.isf(risk / count) + self.padding


for kind in (Proportional, Padded):
    ccgym.testing.check_controller(kind)

def margin(std, share, weight):
    """The value; its derivatives by std and by share; its second derivatives by std and by share."""
    return weight * std**2, 2 * weight * std, 0.0, 2 * weight, 0.0


class MeanVariance(ccgym.ChanceController):
    promise = "none"

    def solve(self, problem):
        return problem.smooth(margin, problem.per_row(self.weights))

    def weights(self, rows):
        return 2 / rows.scale


plan = MeanVariance(ccgym.load_scenario("corner")).plan([1, 1])
assert np.isclose(plan.mean[0], -2 * plan.std[0])
