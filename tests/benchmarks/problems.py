"""The solver on a batch with and without matrices of its own, and the memory of a plan under a long dead time."""

import resource
import sys
from pathlib import Path

import numpy as np
from solver import milliseconds
from threadpoolctl import threadpool_limits

import ccgym

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from stage_programs import box_offsets, problem_of, stage_program


def own_matrices(count=200):
    """Five states and two inputs at horizon 20, with the inputs' bounds binding."""
    from ccgym.solvers.stagewise.solve import solve

    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(5, 5)), rng.normal(size=(5, 2))
    A *= 0.98 / np.abs(np.linalg.eigvals(A)).max()
    built = stage_program(A, B, np.eye(5), np.eye(2), 0.02 * np.eye(5), np.ones(5), 20, np.eye(12)[5:])
    bounds = np.array([0.1, 0.1, 5, 5, 5, 5, 5])
    shared, margins = problem_of(built.problem, box_offsets(built, bounds, -bounds), 2.0).values()
    margins = margins._replace(table=np.repeat(margins.table, count, axis=0))
    names = ("dynamics", "noise", "cost_root", "rows", "hidden_std")
    own = shared._replace(**{name: np.repeat(getattr(shared, name)[None], count, axis=0) for name in names})
    assert not solve(own, margins).status.any()
    times = milliseconds(*((lambda problem=problem: solve(problem, margins), count) for problem in (shared, own)))
    print(f"shared {times[0]:.3f} ms, their own {times[1]:.3f} ms: {times[1] / times[0]:.2f} times")


def dead_time():
    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    scenario = ccgym.load_scenario("dead-time")
    ccgym.make_controller("separation", scenario).plan(0)
    before = peak()
    long = scenario.replace(horizon=300, system={"delay": 200}, noise={"std": 0.002})
    plan = ccgym.make_controller("separation", long).plan(0)
    print(f"dead time 200, horizon 300: {plan.status}, {peak():.0f} MB in all, {peak() - before:.0f} MB for this plan")


if __name__ == "__main__":
    with threadpool_limits(1):
        dead_time()
        own_matrices()
