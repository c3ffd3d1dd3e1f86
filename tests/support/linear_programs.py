"""Seeded scenarios whose cost is prices alone, and their optimum by HiGHS on the plain linear program."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import ccgym

PLANTS = ("integrator", "unstable", "inverse response", "stable", "twin inputs", "dead time")
# At its default of 1e-7, a reduced cost that HiGHS takes for zero is worth 0.1 along a loose bound.
TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def _plant(rng, kind):
    """A, B and the dead time."""
    if kind == "unstable":
        A = np.triu(0.3 * rng.normal(size=(2, 2)), 1) + np.diag([rng.uniform(1.02, 1.3), rng.uniform(0.3, 1)])
        return A, np.eye(2) + 0.3 * rng.normal(size=(2, 2)), 0
    if kind == "inverse response":  # from the input to the first state, the zero is outside the unit circle
        poles, zero = rng.uniform(0.3, 0.9, 2), rng.uniform(1.2, 3)
        return np.array([[poles.sum(), 1], [-poles.prod(), 0]]), 0.1 * np.array([[-1], [zero]]), 0
    if kind == "stable":
        A = rng.normal(size=(3, 3))
        return A * rng.uniform(0.5, 0.98) / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(3, 2)), 0
    if kind == "twin inputs":
        return np.array([[rng.choice([0.9, 1])]]), np.ones((1, 2)), 0
    if kind == "dead time":
        return np.array([[rng.choice([0.8, 1])]]), np.ones((1, 1)), int(rng.integers(1, 5))
    if rng.random() < 0.3:
        return np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]]), 0
    return np.ones((1, 1)), np.array([[0.9, -1.1]])[:, : rng.integers(1, 3)], 0


def _box(rng, size, reach, may_be_open):
    """About zero, which is on its edge at times. Each side may be loose."""
    low, high = (reach * rng.uniform(0.3, 1, size) * rng.choice([1, 1, 1, 1e2, 1e5], size) for _ in range(2))
    high[may_be_open & (rng.random(size) < 0.15)] = np.inf
    return -low * (rng.random(size) < 0.7), high


def _charge(rng, n, m, N):
    """On one of (x, u), with a threshold and a price that may follow the clock."""
    over, hour = str(rng.choice(["step", "episode"])), np.arange(N) % 24
    threshold = rng.uniform(-1, 1, 24) if rng.random() < 0.3 else np.full(24, rng.choice([0, rng.uniform(-1, 2)]))
    price = rng.uniform(0, 1, 24) * (rng.random(24) < 0.7) if rng.random() < 0.4 else np.ones(24)
    price = price * 10 ** rng.uniform(-2, 1) * (10 if over == "episode" else 1)
    return {
        "row": np.eye(n + m)[rng.integers(n + m)],
        "sign": rng.choice([1, -1]),
        "over": over,
        "threshold": threshold[hour],
        "price": price[hour],
    }


def _as_stated(charge, unit, zero):
    on, n = charge["row"].argmax(), len(unit)
    name, size, origin = (f"x{on + 1}", unit[on], zero[on]) if on < n else (f"u{on - n + 1}", 1, 0)
    threshold = {"above" if charge["sign"] > 0 else "below": size * (charge["threshold"][:, None] + origin)}
    return {"on": name, "over": charge["over"], "price": charge["price"][:, None] / size, **threshold}


def random_linear_program(seed, horizons=(3, 24, 168, 1000), charged=False):
    """The keys about the origin, and the scenario with its states in other units and far from it."""
    rng, kind = np.random.default_rng(seed), PLANTS[seed % len(PLANTS)]
    A, B, delay = _plant(rng, kind)
    (n, m), N = B.shape, int(rng.choice(horizons))
    x_min, x_max = _box(rng, n, 10.0, kind != "unstable")
    u_min, u_max = _box(rng, m, 2.0, True)
    tariff = rng.choice([-1, 1, 1], m) * rng.uniform(0.1, 0.3, (24, m))
    keys = {"A": A, "B": B, "delay": delay, "N": N, "bounds": (x_min, x_max, u_min, u_max)}
    keys["x0"] = rng.uniform(0, 1, n) * (rng.random() < 0.7)
    keys["offset"] = -B @ rng.uniform(0, 0.5, m) * (rng.random() < 0.6)
    keys["u_price"] = tariff[np.arange(N) % 24]
    keys["x_price"] = rng.normal(0, 0.03, n) * (rng.random() < 0.5)

    unit, zero = 10.0 ** rng.integers(-3, 4, n), rng.choice([0, 273.15], n)
    scaled_A = unit[:, None] * A / unit
    std = unit * rng.choice([0, 0.01]) * (not charged)  # or a plan would expect to pay more than its mean path does
    keys["charges"] = [_charge(rng, n, m, N) for _ in range(rng.integers(1, 5) * charged)]
    if charged and rng.random() < 0.25:
        keys["u_price"], keys["x_price"] = 0 * keys["u_price"], 0 * keys["x_price"]
    charges = [_as_stated(charge, unit, zero) for charge in keys["charges"]]
    scenario = ccgym.Scenario(
        horizon=N,
        x0=unit * (keys["x0"] + zero),
        risk=0.05,
        risk_per="row",
        system={
            "A": scaled_A,
            "B": unit[:, None] * B,
            "delay": delay,
            "offset": unit * (keys["offset"] + zero - A @ zero),
        },
        noise={"std": std},
        cost={"u_price": keys["u_price"], "x_price": [keys["x_price"] / unit], "charges": charges},
        constraints=[
            {
                "type": "box",
                "x_min": unit * (x_min + zero),
                "x_max": unit * (x_max + zero),
                "u_min": u_min,
                "u_max": u_max,
            }
        ],
    )
    return keys, scenario, N * keys["x_price"] @ zero


def _charge_rows(keys):
    """As A (x, u, paid) <= b. A charge has a variable for what each step pays, or one for its peak."""
    (n, m), N = keys["B"].shape, keys["N"]
    on_path, on_paid, right = [sparse.csr_array((0, N * (n + m)))], [sparse.csr_array((0, 0))], [np.zeros(0)]
    for charge in keys.get("charges", []):
        row, slope = charge["row"][None], charge["sign"] * charge["price"]
        read = [sparse.kron(sparse.eye_array(N, k=-1), row[:, :n]), sparse.kron(sparse.eye_array(N), row[:, n:])]
        on_path.append(sparse.diags_array(slope) @ sparse.hstack(read))
        on_paid.append(sparse.eye_array(N) if charge["over"] == "step" else sparse.csr_array(np.ones((N, 1))))
        at_start = np.eye(1, N)[0] * (row[0, :n] @ keys["x0"])
        right.append(slope * (charge["threshold"] - at_start) + charge.get("reached", 0))
    return sparse.hstack([sparse.vstack(on_path), -sparse.block_diag(on_paid)]), np.concatenate(right)


def optimum(keys, first_input=None):
    """HiGHS's answer, and the prices of its variables: x(1..N), u(0..N-1) and what the charges come to."""
    A, B, N, x0 = keys["A"], keys["B"], keys["N"], keys["x0"]
    x_min, x_max, u_min, u_max = keys["bounds"]
    A_ub, b_ub = _charge_rows(keys)
    paid = A_ub.shape[1] - N * sum(B.shape)
    on_states = sparse.eye_array(N * len(A)) - sparse.kron(sparse.eye_array(N, k=-1), A)
    on_inputs = -sparse.kron(sparse.csr_array(np.eye(N, k=-keys["delay"])), B)
    A_eq = sparse.hstack([on_states, on_inputs, sparse.csr_array((N * len(A), paid))])
    right = np.broadcast_to(keys["offset"], (N, len(A))).flatten()
    right[: len(A)] += A @ x0
    last = keys.get("terminal_price", 0 * x0)
    prices = np.concatenate([np.tile(keys["x_price"], N - 1), last, keys["u_price"].ravel(), np.ones(paid)])
    sides = ((x_min, u_min, 0.0), (x_max, u_max, np.inf))
    bounds = np.column_stack([np.concatenate([np.tile(x, N), np.tile(u, N), np.full(paid, p)]) for x, u, p in sides])
    if first_input is not None:
        bounds[N * len(A) :][: len(first_input)] = first_input[:, None]
    return linprog(prices, A_ub, b_ub, A_eq, right, bounds, options=TIGHT), prices


def by_highs(keys):
    """The status, the cost, and the sum of its terms' magnitudes."""
    found, prices = optimum(keys)
    if not found.success:
        return {2: "infeasible", 3: "unbounded"}.get(found.status, "failed"), np.nan, np.nan
    return "optimal", found.fun + keys["x_price"] @ keys["x0"], np.abs(prices) @ np.abs(found.x)


def by_nominal(scenario, **options):
    """The status and the cost."""
    try:
        controller = ccgym.make_controller("nominal", scenario, **options)
    except ccgym.Unsupported as refusal:
        assert "no finite optimum" in str(refusal)
        return "unbounded", np.nan, 0
    plan = controller.plan(scenario.x0)
    return plan.status, plan.cost, controller.solves["handed_over"]


def cost_error(cost, least, gross):
    """Relative to the optimum; where its terms cancel, to a hundredth of them; and where it has none, to one price."""
    return abs(cost - least) / max(abs(least), gross / 100, 0.1)
