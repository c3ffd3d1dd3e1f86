"""A change of units, of origin, or of the order of states, inputs and rows changes no result of any method."""

import numpy as np
import pytest

import ccgym
from ccgym_controllers import ccgym_add_controllers

METHODS = list(ccgym_add_controllers())


def plant(rng):
    """Its reference lies beyond its bounds, so that rows bind and break."""
    n, m = 3, 2
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.6, 0.95) / np.abs(np.linalg.eigvals(A)).max()
    return {
        "A": A,
        "B": rng.normal(size=(n, m)),
        "std": 0.02 * rng.normal(size=(n, n)),
        "x0": 0.2 * rng.normal(size=n),
        "x_ref": rng.choice([-2.0, 2.0], n),
        "Q": rng.uniform(0.3, 3, n),
        "R": rng.uniform(0.05, 0.5, m),
        "x_max": rng.uniform(0.7, 1.2, n),
        "u_max": rng.uniform(0.6, 1.5, m),
        "Hx": rng.normal(size=(2, n)),
        "Hu": np.vstack([rng.normal(size=m), np.zeros(m)]),
        "risk_per": str(rng.choice(["horizon", "step", "row"])),
    }


def written(p, to_x, x_zero, to_u, u_zero, row_order):
    """The scenario in the variables to_x x + x_zero and to_u u + u_zero, for scaled permutations to_x and to_u."""
    from_x, from_u = np.linalg.inv(to_x), np.linalg.inv(to_u)
    A, B = to_x @ p["A"] @ from_x, to_x @ p["B"] @ from_u
    Hx, Hu = (p["Hx"] @ from_x)[row_order], (p["Hu"] @ from_u)[row_order]
    box = {"type": "box", "x_max": x_zero + to_x @ p["x_max"], "x_min": x_zero - to_x @ p["x_max"]}
    box |= {"u_max": u_zero + to_u @ p["u_max"], "u_min": u_zero - to_u @ p["u_max"]}
    tables = [box, {"type": "polytope", "Hx": Hx, "Hu": Hu, "b": 1.5 + Hx @ x_zero + Hu @ u_zero}]
    weights = {"Q": p["Q"] @ from_x**2, "R": p["R"] @ from_u**2}
    return ccgym.Scenario(
        horizon=4,
        steps=4,
        x0=x_zero + to_x @ p["x0"],
        risk=0.3,
        risk_per=p["risk_per"],
        system={"A": A, "B": B, "offset": x_zero - A @ x_zero - B @ u_zero},
        noise={"std": to_x @ p["std"]},
        cost=weights | {"x_ref": x_zero + to_x @ p["x_ref"], "u_ref": u_zero},
        constraints=[tables[k] for k in row_order],
    )


def changed(rng, kind):
    def variables(size):
        scale = 10.0 ** rng.integers(-6, 7, size) if kind in ("units", "all") else np.ones(size)
        order = np.roll(np.arange(size), 1) if kind in ("order", "all") else np.arange(size)
        zero = rng.choice([273.15, -101325, 5e6], size) if kind in ("origin", "all") else np.zeros(size)
        return np.diag(scale)[order], (scale * zero)[order]

    return (*variables(3), *variables(2), [1, 0] if kind in ("order", "all") else [0, 1])


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(["units", "origin", "order", "all", "all"])))
@pytest.mark.parametrize("name", METHODS)
def test_results_do_not_change(name, seed, kind):
    rng = np.random.default_rng(seed)
    p = plant(rng)
    changes = [changed(rng, "none"), changed(rng, kind)]
    plans, runs = [], []
    for change in changes:
        scenario = written(p, *change)
        plans.append(ccgym.make_controller(name, scenario).plan(scenario.x0))
        runs.append(ccgym.evaluate(scenario, [name], episodes=6, jobs=1)[name])
    # Which of its quasi-random points each row gets follows the rows' order, so `joint` repeats only roughly.
    close = 3e-3 if name == "joint" and kind in ("order", "all") else 1e-5
    to_u, u_zero = changes[1][2:4]
    assert plans[0].status == plans[1].status == "optimal"
    assert plans[1].cost == pytest.approx(plans[0].cost, rel=close)
    assert np.linalg.solve(to_u, plans[1].u0 - u_zero) == pytest.approx(plans[0].u0, abs=np.sqrt(close) / 3)
    assert runs[1].costs == pytest.approx(runs[0].costs, rel=10 * close)
    assert np.array_equal(runs[1].step_rates, runs[0].step_rates)
    assert np.array_equal(runs[1].fell_back, runs[0].fell_back)
