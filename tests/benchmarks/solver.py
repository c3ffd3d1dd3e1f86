"""Time per plan against the paper's program in cvxpy, on one core, over states that closed loops visit.

Usage: solver.py [separation] [curved] [lmi]
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import ccgym

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from paper_program import PaperProgram

SPRING_MASS = ccgym.load_scenario("spring-mass")


def visited(scenario, spec, episodes):
    """In shuffled order, so that any leading part is a fair sample."""
    states = ccgym.evaluate(scenario, [spec], episodes, jobs=1)[spec].states[:, :-1]
    return np.random.default_rng(0).permutation(states.reshape(-1, scenario.system.n))


def one_by_one(solve, states):
    return lambda: [solve(x) for x in states], len(states)


def alone(spec, scenario, states):
    controller = ccgym.make_controller(spec, scenario)
    return one_by_one(lambda x: controller.plan(x).u0, states)


def together(spec, scenario, states):
    """As the harness calls it: one batch, here of states that all differ."""
    controller, distinct = ccgym.make_controller(spec, scenario), np.unique(states, axis=0)
    return lambda: (controller.reset_batch(range(len(distinct))), controller.act_batch(distinct)), len(distinct)


def milliseconds(*jobs, rounds=5):
    """Per state, as the median of rounds in which the jobs take turns. A round before them compiles."""
    times = np.zeros((rounds + 1, len(jobs)))
    for turn, place in np.ndindex(times.shape):
        run, count = jobs[place]
        started = time.perf_counter()
        run()
        times[turn, place] = 1e3 * (time.perf_counter() - started) / count
    return np.median(times[1:], axis=0)


def separation():
    for horizon, episodes, few, rounds in ((5, 50, 40, 9), (10, 15, 6, 5), (20, 5, 3, 3)):
        scenario = SPRING_MASS.replace(horizon=horizon, steps=20)
        states = visited(scenario, "separation", episodes)
        baseline, conic, batch, single = milliseconds(
            one_by_one(PaperProgram(scenario).separation().cost, states[:few]),
            alone("separation:solver=conic", scenario, states[:few]),
            together("separation", scenario, states),
            alone("separation", scenario, states),
            rounds=rounds,
        )
        print(
            f"separation, horizon {horizon}: baseline {baseline:.1f} ms, conic {conic:.1f} ms; "
            f"in a batch {batch:.3f} ms ({baseline / batch:.0f} and {conic / batch:.0f} times), "
            f"alone {single:.3f} ms ({baseline / single:.0f} and {conic / single:.0f} times)"
        )


def curved():
    def ratio(how, spec, states):
        return np.divide(*milliseconds(*(how(name, SPRING_MASS, states) for name in (spec, "separation"))))

    for spec in ("exponential", "icc", "allocation"):
        states = visited(SPRING_MASS, spec, 20)
        batch, single = ratio(together, spec, states), ratio(alone, spec, states)
        print(f"{spec} over separation: in a batch {batch:.1f}, alone {single:.1f}")
    first = ratio(alone, "allocation", [SPRING_MASS.x0] * 100)
    print(f"allocation over separation, the plan of spring-mass-paper: {first:.1f}")


def lmi():
    scenario = ccgym.load_scenario("spring-mass-budget-tight")
    controller, binding, slack = ccgym.make_controller("lmi", scenario), [], []
    for x in visited(scenario, "lmi", 20):
        controller.solves.clear()
        controller.plan(x)
        (slack if set(+controller.solves) == {"unconstrained"} else binding).append(x)
    baseline, ours, unsolved = milliseconds(
        one_by_one(PaperProgram(scenario).lmi().cost, binding[:10]),
        alone("lmi", scenario, binding[:10]),
        alone("lmi", scenario, slack),
        rounds=3,
    )
    print(f"lmi where it binds: baseline {baseline:.0f} ms, {ours:.0f} ms ({baseline / ours:.1f} times)")
    print(f"lmi at the {len(slack)} of 400 states where it is slack: no solve, {unsolved:.2f} ms")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Constraints tied to the horizon")
    ccgym.make_controller("separation", SPRING_MASS).plan(SPRING_MASS.x0)  # loads the libraries to be limited
    print("BLAS kernels:", {library.get("architecture") for library in threadpool_info()} - {None})
    with threadpool_limits(1):
        for name in sys.argv[1:] or ("separation", "curved", "lmi"):
            {"separation": separation, "curved": curved, "lmi": lmi}[name]()
