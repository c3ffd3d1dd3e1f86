"""Time per plan against the horizon, on one core, over states that closed loops visit. Needs the extra `benchmarks`.

DAQP and PIQP solve the same plant's nominal MPC problem, which is far easier, so they are the floor.
Usage: horizons.py [growth] [plugin] [plot]
"""

import sys
import tracemalloc
import warnings
from pathlib import Path

import daqp
import numpy as np
import piqp
from matplotlib.figure import Figure
from scipy import linalg, sparse
from solver import PaperProgram, alone, milliseconds, one_by_one, visited
from threadpoolctl import threadpool_limits

import ccgym
from ccgym.model.constraints import interval_bounds

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "horizons.png"


def nominal_data(scenario):
    system, cost, N = scenario.system, scenario.cost, scenario.horizon
    low, high = interval_bounds(scenario.limits, system.n, system.m)
    sides = [np.concatenate([np.tile(side[: system.n], N), np.tile(side[system.n :], N)]) for side in (low, high)]
    weight = sparse.block_diag([*cost.Q[1:], cost.terminal, *cost.R], format="csc")
    steps = sparse.eye_array(N * system.n) - sparse.kron(sparse.eye_array(N, k=-1), system.A)
    return weight, steps, sparse.kron(sparse.eye_array(N), system.B), *sides


def right_side(scenario, x):
    drift = np.tile(scenario.system.offset[0], scenario.horizon)
    drift[: len(x)] += scenario.system.A @ x
    return drift


def with_piqp(scenario):
    """Sparse, in states and inputs, set up once."""
    weight, steps, pushes, low, high = nominal_data(scenario)
    solver = piqp.SparseSolver()
    dynamics = sparse.csc_matrix(sparse.hstack([steps, -pushes]))
    b = right_side(scenario, scenario.x0)
    solver.setup(sparse.csc_matrix(2 * weight), np.zeros(len(low)), dynamics, b, x_l=low, x_u=high)

    def solve(x):
        solver.update(b=right_side(scenario, x))
        assert solver.solve() == piqp.PIQP_SOLVED
        return solver.result.x[steps.shape[0]]

    return solve


def with_daqp(scenario):
    """Dense, in the inputs alone, with its factors set up once."""
    weight, steps, pushes, low, high = nominal_data(scenario)
    count, weight, carried = steps.shape[0], weight.toarray(), linalg.inv(steps.toarray())
    effect = carried @ pushes.toarray()
    bounded = np.isfinite(low[:count]) | np.isfinite(high[:count])
    per_state = np.ascontiguousarray(carried[:, : scenario.system.n] @ scenario.system.A)
    constant = carried @ right_side(scenario, np.zeros(scenario.system.n))
    gradient = 2 * effect.T @ weight[:count, :count]
    gradients = gradient @ per_state, gradient @ constant

    def data(x):
        free = (per_state @ x + constant)[bounded]
        sides = (np.concatenate([side[count:], side[:count][bounded] - free]).clip(-1e30, 1e30) for side in (high, low))
        return gradients[0] @ x + gradients[1], *sides

    model, (slope, upper, lower) = daqp.Model(), data(scenario.x0)
    curvature = gradient @ effect + 2 * weight[count:, count:]
    model.setup(curvature, slope, np.ascontiguousarray(effect[bounded]), upper, lower)

    def solve(x):
        slope, upper, lower = data(x)
        model.update(f=slope, bupper=upper, blower=lower, sense=np.zeros(len(upper), dtype=np.intc))  # a cold start
        inputs, _, status, _ = model.solve()
        assert status == 1
        return inputs[0]

    return solve


def seen(name, horizon, count):
    scenario = ccgym.load_scenario(name)
    return visited(scenario.replace(horizon=horizon, steps=scenario.steps), "separation", 2)[:count]


def peak_megabytes(scenario):
    """Of building the controller and planning once. Numba's arrays are counted too."""
    tracemalloc.start()
    ccgym.make_controller("separation", scenario).plan(scenario.x0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth():
    for name in ("building", "corner", "spring-mass"):
        states = seen(name, 96, 16)
        short, long = (ccgym.load_scenario(name).replace(horizon=N) for N in (96, 960))
        times = milliseconds(alone("separation", short, states), alone("separation", long, states), rounds=15)
        memory = peak_megabytes(short), peak_megabytes(long)
        print(
            f"{name}, horizon 96 and 960: {times[0]:.2f} and {times[1]:.1f} ms ({times[1] / times[0]:.1f} times), "
            f"{memory[0]:.1f} and {memory[1]:.1f} MB ({memory[1] / memory[0]:.1f} times)"
        )


def plugin():
    class TwoSigma(ccgym.ChanceController):
        def constrain(self, rows):
            return [rows.mean + 2 * rows.std <= 0]

    class Factor(ccgym.TighteningController):
        def factor(self, risk, count):
            return 2

    for horizon in (5, 10, 20, 96):
        scenario = ccgym.load_scenario("spring-mass").replace(horizon=horizon)
        states = seen("spring-mass", horizon, 40)
        stated, factor = milliseconds(
            *(one_by_one(kind(scenario).plan, states) for kind in (TwoSigma, Factor)), rounds=9
        )
        print(f"TwoSigma, horizon {horizon}: {stated:.3f} ms, {stated / factor:.2f} times a factor's")


def plot():
    states, curves = seen("building", 96, 12), {}
    for horizon in (6, 12, 24, 48, 96, 192, 384):
        scenario = ccgym.load_scenario("building").replace(horizon=horizon)
        peers = {"PIQP, nominal": with_piqp(scenario), "DAQP, nominal": with_daqp(scenario)}
        nominal = ccgym.make_controller("nominal", scenario).plan(states[0]).u0[0]
        assert np.allclose([solve(states[0]) for solve in peers.values()], nominal, atol=2e-3)
        jobs = {"ccgym separation": alone("separation", scenario, states)}
        jobs |= {name: one_by_one(solve, states) for name, solve in peers.items()}
        if horizon <= 24:
            jobs["plain cvxpy, separation"] = one_by_one(PaperProgram(scenario).separation().cost, states[:2])
        times = dict(zip(jobs, milliseconds(*jobs.values(), rounds=3)))
        floor = min(times[name] for name in peers)
        print(horizon, {name: round(time, 3) for name, time in times.items()}, times["ccgym separation"] / floor)
        for name, time in times.items():
            curves.setdefault(name, []).append((horizon, time))
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    for (name, points), colour, marker in zip(curves.items(), ("#0072B2", "#009E73", "#E69F00", "#D55E00"), "os^D"):
        ax.loglog(*zip(*points), color=colour, marker=marker, label=name)
    horizons = [horizon for horizon, _ in curves["ccgym separation"]]
    ax.set_xticks(horizons, map(str, horizons))
    ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    ax.set(xlabel="horizon", ylabel="milliseconds per plan", title="building, on one core")
    ax.legend(frameon=False)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for part in sys.argv[1:] or ("growth", "plugin", "plot"):
            {"growth": growth, "plugin": plugin, "plot": plot}[part]()
