"""A car takes a slalom between kerbs. The true plant is nonlinear; controllers design on its slopes along the path."""

import numpy as np

import ccgym
from ccgym import plots

DT, STEPS, HORIZON = 0.2, 40, 10  # seconds, steps, steps
WHEELBASE, SPEED, LEEWAY = 2.7, 10.0, 0.1  # metres, metres a second, metres to either side


def bicycle(x, u, t):
    """Each row of x is east, north, heading and speed. Each row of u is the steering angle and the acceleration."""
    _, _, heading, speed = x.T
    steering, acceleration = u.T
    rates = [speed * np.cos(heading), speed * np.sin(heading), speed * np.tan(steering) / WHEELBASE, acceleration]
    return x + DT * np.column_stack(rates)


# The path is where a weaving steering wheel takes the car without noise.
times = np.arange(STEPS + HORIZON + 1)
u_ref = np.column_stack([0.1 * np.cos(2 * np.pi * times / 25), np.zeros(len(times))])
x_ref = np.zeros((len(times), 4))
x_ref[0, 3] = SPEED
for t in times[:-1]:
    x_ref[t + 1] = bicycle(x_ref[t, None], u_ref[t, None], t)[0]

scenario = ccgym.Scenario(
    name="vehicle",
    horizon=HORIZON,
    steps=STEPS,
    x0=x_ref[0],
    u_before=u_ref[0],
    risk=0.05,
    risk_per="row",
    system={"step": bicycle, "dt": DT, "states": ["east", "north", "heading", "speed"], "inputs": ["steer", "push"]},
    outputs={"C": [[0, 1, 0, 0]], "names": ["across"]},
    noise={"std": [0.02, 0.02, 0.005, 0.05]},
    cost={"Q": [0.1, 0.1, 1, 1], "R": [100, 1], "x_ref": x_ref, "u_ref": u_ref},
    actuator={"min": [-0.4, -3], "max": [0.4, 2]},
    constraints=[{"type": "box", "name": "kerbs", "y_min": x_ref[:, [1]] - LEEWAY, "y_max": x_ref[:, [1]] + LEEWAY}],
)

results = ccgym.evaluate(scenario, ["lqg", "separation"], episodes=150)
print(results)
plots.trajectories(results, ["across", "heading", "steer"]).savefig("vehicle.png")
