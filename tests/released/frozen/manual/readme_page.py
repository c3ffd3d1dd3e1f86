import gymnasium as gym

import ccgym

scenario = ccgym.Scenario(  # or ccgym.load_scenario("plant.toml")
    horizon=8,
    x0=[-2, 0],
    risk=0.05,
    risk_per="step",
    system={"A": [[1, 0.5], [0, 1]], "B": [0.125, 0.5]},
    noise={"std": 0.03},
    cost={"Q": 1, "R": 0.1},
    constraints=[{"type": "box", "x_max": [0, 0.8], "u_min": -1, "u_max": 1}],
)
env = gym.make("ccgym/LinearGaussian-v0", scenario=scenario)
controller = ccgym.make_controller("separation", scenario)
observation, info = env.reset(seed=0)
controller.reset(seed=0)
for _ in range(scenario.steps):
    observation, reward, terminated, truncated, info = env.step(controller.act(observation))

class TwoSigma(ccgym.ChanceController):
    def constrain(self, rows):  # cvxpy vectors; a mean of at most zero is inside the bound
        return [rows.mean + 2 * rows.std <= 0]


results = ccgym.evaluate(scenario, ["lqg", "separation", TwoSigma], episodes=20)
print(results)
