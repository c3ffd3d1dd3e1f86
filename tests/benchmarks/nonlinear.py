"""The tables of docs/nonlinear.md.

python tests/benchmarks/nonlinear.py ipopt [EPISODES]   # episodes without noise, and the time of a step, against IPOPT
python tests/benchmarks/nonlinear.py risks [EPISODES]
"""

import operator
import sys
import time
import warnings

import numpy as np

import ccgym
from ccgym.evaluation.running.rollout import one_thread
from ccgym.model.constraints import interval_bounds

SUBSTEPS = {"reactor": 10, "robot": 1, "pendulum": 4}  # of Runge-Kutta's, in IPOPT's model


class Ipopt(ccgym.Controller):
    """The nominal problem by multiple shooting: from a cold start, and then from the last solution."""

    def __init__(self, scenario):
        import casadi as ca

        super().__init__(scenario)
        system, cost, N = scenario.system, scenario.cost, scenario.horizon
        y = ca.SX.sym("y", system.m + system.n, N)  # u(k), then x(k + 1)
        x = start = ca.SX.sym("start", system.n)
        total, defects, clearances, h = 0, [], [], system.dt / SUBSTEPS[scenario.name]
        for k in range(N):
            u = y[: system.m, k]
            total += ca.bilin(cost.Q[k], x - cost.x_ref[0]) + ca.bilin(cost.R[k], u - cost.u_ref[0])
            for _ in range(SUBSTEPS[scenario.name]):
                slopes = [rates(ca, system.equations, x, u)]
                for share in (0.5, 0.5, 1):
                    slopes.append(rates(ca, system.equations, x + share * h * slopes[-1], u))
                x = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
            defects.append(y[system.m :, k] - x)
            x = y[system.m :, k]
            for shape in filter(None, (limit.keep_out for limit in scenario.limits)):
                center = scenario.timetable.at(shape.center_key, 0)
                clearances.append(ca.sumsqr((x[shape.on.tolist()] - center) / shape.radius) - 1)
        total += ca.bilin(cost.terminal, x - cost.x_ref[0])
        problem = {"x": ca.vec(y), "p": start, "f": total, "g": ca.vertcat(*defects, *clearances)}
        self._solve = ca.nlpsol("plan", "ipopt", problem, {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes"}})
        low, high = (
            np.tile(np.roll(side, system.m), N) for side in interval_bounds(scenario.limits, system.n, system.m)
        )
        self._bounds = {"lbx": low, "ubx": high, "lbg": 0, "ubg": [0] * (N * system.n) + [np.inf] * len(clearances)}

    def reset(self, seed=None):
        self._guess = np.tile([*self.scenario.u_before, *self.scenario.x0], (self.scenario.horizon, 1))

    def act(self, observation):
        plan = np.reshape(self._solve(x0=self._guess.ravel(), p=observation, **self._bounds)["x"], self._guess.shape)
        self._guess = np.vstack([plan[1:], plan[-1:]])
        return plan[0, : self.scenario.system.m]


def rates(ca, equations, x, u):
    known = equations.parameters | dict(zip(equations.states + equations.inputs, ca.vertsplit(ca.vertcat(x, u))))
    functions = {
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": operator.truediv,
        "negative": operator.neg,
    }
    values = []
    for node in equations.expressions.nodes:
        if isinstance(node, tuple):
            function = functions.get(node.function) or getattr(ca, node.function)
            values.append(function(*(values[place] for place in node.arguments)))
        else:
            values.append(known.get(node, node))
    return ca.vertcat(*(values[place] for place in equations.expressions.results))


def step_times(controller, seed):
    """Processor time of each `act` but the first."""
    import gymnasium as gym

    env, times = gym.make("ccgym/LinearGaussian-v0", scenario=controller.scenario), []
    observation, _ = env.reset(seed=seed)
    controller.reset(seed)
    for _ in range(controller.scenario.steps):
        started = time.process_time()
        u = controller.act(observation)
        times.append(time.process_time() - started)
        observation = env.step(u)[0]
    return times[1:]


def ipopt(episodes=10):
    for name in SUBSTEPS:
        calm = ccgym.load_scenario(name).replace(noise={"std": 0})
        results = ccgym.evaluate(calm, [Ipopt, "nominal"], 1, jobs=1)
        print(f"| `{name}` | " + " | ".join(f"{outcome.costs[0]:,.4f}" for outcome in results.values()) + " |")
    robot = ccgym.load_scenario("robot")
    controllers = {"IPOPT": Ipopt(robot), "separation": ccgym.make_controller("separation", robot)}
    with one_thread():
        times = [[step_times(controller, seed) for controller in controllers.values()] for seed in range(episodes)]
    for name, own in zip(controllers, 1000 * np.swapaxes(times, 0, 1)):
        print(f"{name}: a step takes {own.mean():.2f} ms in the mean, and {np.median(own):.2f} in the median")
    batch = ccgym.evaluate(robot, ["separation"], 200, jobs=1).summary()["controllers"][0]
    print(f"separation in the harness: {batch['ms_per_step']:.2f} ms")


def risks(episodes=1000):
    specs = {
        "reactor": ["separation", "separation:linearise=reference"],
        "robot": ["separation", "separation:feedback=none"],
        "pendulum": ["separation"],
        "unknown-gain": ["separation", "separation:parameters=nominal"],
    }
    for name, own in specs.items():
        results = ccgym.evaluate(name, own, episodes)
        for entry in results.summary()["controllers"]:
            cost, (risk,) = entry["cost"], entry["constraints"]
            finding = "at its limit" if risk["at_limit"] else risk["verdict"]
            cells = [f"{cost['mean']:,.1f} ± {cost['high'] - cost['mean']:.1f}" if cost["mean"] else "diverged"]
            cells += [f"{risk['rate']:.1%} ({risk['low']:.1%} to {risk['high']:.1%}), {finding}"]
            cells += [f"{entry['fallback_steps'] / episodes / results.scenario.steps:.1%}"]
            print(f"| `{name}` | `{entry['name']}` | {' | '.join(cells)} |", entry["solves"], flush=True)
        if name == "pendulum":
            print(f"upright, within 0.2 rad at the end: {np.mean(abs(results[own[0]].states[:, -1, 0]) < 0.2):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"ipopt": ipopt, "risks": risks}[sys.argv[1]](*map(int, sys.argv[2:]))
