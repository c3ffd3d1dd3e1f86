import ccgym

cart = ccgym.Scenario(
    horizon=8,
    x0=[-2, 0],
    risk=0.05,
    system={"A": [[1, 0.5], [0, 1]], "B": [0.125, 0.5]},
    noise={"std": [0.02, 0.04]},
    cost={"Q": 1, "R": 0.1},
    constraints=[{"type": "box", "u_min": -1, "u_max": 1}],
)
longer = cart.replace(horizon=12, noise={"covariance": 0.001}, **{"constraints.0.u_max": 2})
built_in = ccgym.load_scenario("spring-mass")  # a name or a path

from scipy import signal

model = signal.StateSpace([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
sampled = cart.replace(system={"model": model, "dt": 0.5, "u_limit": 2})

import cvxpy as cp

fuel = cart.replace(replan_every=8, cost={"R": 0, "function": lambda x, u: cp.sum(cp.abs(u))})
