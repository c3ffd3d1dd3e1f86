"""The floor of every built-in scenario beside a closed loop, and how its time grows: the figures of docs/bound.md."""

import time

import ccgym
from ccgym_scenarios import ccgym_add_scenarios


def timed(scenario):
    started = time.process_time()
    return ccgym.cost_bound(scenario), time.process_time() - started


def closed_loop(scenario):
    (run,) = ccgym.evaluate(scenario, ["separation"], episodes=200, jobs=1).summary()["controllers"]
    if run["status"] != "ok":
        return run["status"]
    verdicts = ", ".join(sorted({budget["verdict"] for budget in run["constraints"]}))
    return f"{run['cost']['mean']:.5g} ± {run['cost']['high'] - run['cost']['mean']:.2g} ({verdicts})"


if __name__ == "__main__":
    for name in ccgym_add_scenarios():
        scenario = ccgym.load_scenario(name)
        found, seconds = timed(scenario)
        without = ccgym.cost_bound(scenario.replace(constraints=[]))
        floors = " | ".join(one.status if one.bound is None else f"{one.bound:.6g}" for one in (without, found))
        print(f"| `{name}` | {floors} | {closed_loop(scenario)} | {seconds:.1f} |", flush=True)
    for name in ("corner", "dc-dc-converter"):
        for per in ("row", "step", "horizon", "episode"):
            print(f"{name}, per {per}: {ccgym.cost_bound(ccgym.load_scenario(name).replace(risk_per=per)).bound:.6g}")
    for steps in (50, 200, 800):
        print(f"corner, {steps} steps: {timed(ccgym.load_scenario('corner').replace(steps=steps))[1]:.1f} s")
