"""The built-in controllers, one method per file."""

import ccgym
from ccgym_controllers.adaptive import Adaptive
from ccgym_controllers.allocation import Allocation
from ccgym_controllers.cantelli import Cantelli
from ccgym_controllers.cvar import CVaR
from ccgym_controllers.ellipsoidal import Ellipsoidal
from ccgym_controllers.expectation import Expectation
from ccgym_controllers.exponential import Exponential
from ccgym_controllers.icc import ICC
from ccgym_controllers.joint import Joint
from ccgym_controllers.lmi import LMI
from ccgym_controllers.lqg import LQG
from ccgym_controllers.nominal import Nominal
from ccgym_controllers.sampled import Sampled
from ccgym_controllers.saturated import Saturated
from ccgym_controllers.separation import Separation
from ccgym_controllers.tube import Tube


@ccgym.hookimpl
def ccgym_add_controllers() -> dict[str, type[ccgym.Controller]]:
    return {
        "lqg": LQG,
        "separation": Separation,
        "ellipsoidal": Ellipsoidal,
        "exponential": Exponential,
        "lmi": LMI,
        "icc": ICC,
        "allocation": Allocation,
        "joint": Joint,
        "cvar": CVaR,
        "cantelli": Cantelli,
        "scenario": Sampled,
        "tube": Tube,
        "adaptive": Adaptive,
        "saturated": Saturated,
        "nominal": Nominal,
        "expectation": Expectation,
    }
