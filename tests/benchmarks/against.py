"""This checkout's time over another's, on one core, with the two taking turns.

Usage: against.py OTHER_CHECKOUT [NAME...]
"""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
EPISODES = {
    **dict.fromkeys(["corner", "dc-dc-converter", "rendezvous", "spring-mass", "spring-mass-chain"], 200),
    **dict.fromkeys(["spring-mass-output", "spring-mass-paper", "spring-mass-tight", "spring-mass-budget"], 200),
    **dict.fromkeys(["battery", "dead-time", "house", "lander", "spring-mass-budget-tight"], 40),
    "building": 8,
}


def jobs():
    """For each name, the rounds and a function that gives (run, count). It runs in either checkout."""
    import cvxpy as cp
    from solver import SPRING_MASS, alone, one_by_one, together, visited

    import ccgym
    from ccgym_controllers import ccgym_add_controllers

    class Curved(ccgym.ChanceController):
        def constrain(self, rows):
            return [rows.mean + 2 * rows.std + cp.multiply(0.5 / rows.scale, cp.square(rows.std)) <= 0]

    def states(horizon, spec="separation", episodes=5):
        scenario = SPRING_MASS.replace(horizon=horizon, steps=20)
        return scenario, visited(scenario, spec, episodes)

    def planning(how, spec, horizon, episodes, most=None):
        scenario, seen = states(horizon, "separation" if most else spec, episodes)
        return how(spec, scenario, seen[:most])

    def curved():
        scenario, seen = states(20)
        controller = Curved(scenario)
        return one_by_one(controller.plan, seen[:3])

    def budget(binds):
        scenario = ccgym.load_scenario("spring-mass-budget-tight")
        return alone("lmi", scenario, [scenario.x0] * 3 if binds else [0 * scenario.x0] * 100)

    def chain():
        scenario = ccgym.load_scenario("spring-mass-chain:masses=20").replace(horizon=40)
        return alone("separation", scenario, visited(scenario.replace(horizon=5, steps=4), "separation", 1)[:2])

    def building():
        return lambda: ccgym.evaluate("building", episodes=4, jobs=1), 1

    def lqg(name):
        return lambda: ccgym.evaluate(name, ["lqg"], episodes=4000, jobs=1).summary(), 1

    def compare(name, spec, episodes, **changes):
        scenario = ccgym.load_scenario(name).replace(**changes)
        return lambda: ccgym.evaluate(scenario, [spec], episodes, jobs=1).summary(), 1

    def stacked():
        scenario, seen = states(20)
        effort = {"type": "stacked", "Tu": -np.tile(np.eye(3), 20), "y": [0.1, 0.2, 0.1]}
        return alone(
            "separation", scenario.replace(constraints=[*scenario.to_dict()["constraints"], effort]), seen[:20]
        )

    found = {"stacked-20": (5, stacked)}
    for name, episodes in EPISODES.items():
        spec = "lmi" if "budget" in name else "separation"  # which takes no ellipsoid
        found[f"scenario-{name}"] = 3, lambda a=(name, spec, episodes): compare(*a)
    for spec in sorted(ccgym_add_controllers().keys() - {"separation"}):
        few = spec in ("joint", "saturated")
        found[f"method-{spec}-spring-mass"] = 3, lambda a=("spring-mass", spec, 4 if few else 40): compare(*a)
        found[f"method-{spec}-building"] = 1, lambda a=("building", spec, 1 if few else 4): compare(*a, steps=24)
    for how in (together, alone):
        for horizon, episodes in ((5, 30), (10, 10), (20, 4)):
            found[f"separation-{horizon}-{how.__name__}"] = (
                9,
                lambda a=(how, "separation", horizon, episodes): planning(*a),
            )
        for spec in ("exponential", "icc", "allocation"):
            found[f"{spec}-5-{how.__name__}"] = 7, lambda a=(how, spec, 5, 10): planning(*a)
    for horizon, most in ((5, 40), (10, 8), (20, 3)):
        found[f"conic-{horizon}"] = 5, lambda a=(alone, "separation:solver=conic", horizon, 5, most): planning(*a)
    found["lmi-binding"] = 5, lambda: budget(True)
    found["lmi-slack"] = 9, lambda: budget(False)
    found["curved-20"] = 2, curved
    found["saturated-20"] = 1, lambda: planning(alone, "saturated", 20, 5, 3)
    found["chain-40"] = 1, chain
    found["compare-building"] = 1, building
    for name in ("spring-mass", "corner", "building", "dc-dc-converter", "rendezvous"):
        found[f"lqg-{name}"] = 9, lambda name=name: lqg(name)
    return found


def serve():
    """Answer each job's name with the milliseconds per plan of one round of it."""
    warnings.simplefilter("ignore")
    known, ready = jobs(), {}
    for line in sys.stdin:
        if (name := line.strip()) not in ready:
            ready = {name: known[name][1]()}
        run, count = ready[name]
        started = time.process_time()
        run()
        print(1e3 * (time.process_time() - started) / count, flush=True)


def start(checkout):
    path = os.pathsep.join(str(checkout / folder) for folder in (".", "controllers", "scenarios"))
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__], env=environment, **pipes)


def main(other, *names):
    def ask(server, name):
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    with start(HERE.parents[1]) as ours, start(Path(other).resolve()) as theirs:
        for name, (rounds, _) in jobs().items():
            if not names or name.startswith(names):
                times = np.array([[ask(server, name) for server in (ours, theirs)] for _ in range(rounds + 1)])[1:]
                here, there = np.median(times, axis=0)
                print(f"{name}: {here:.3f} ms here, {there:.3f} ms there, {np.median(np.divide(*times.T)):.3f} of it")


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else serve()
