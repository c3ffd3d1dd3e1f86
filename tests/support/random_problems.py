"""Seeded random scenarios of the kinds that trouble solvers."""

from types import SimpleNamespace
from unittest import mock

import numpy as np

import ccgym
from random_mixes import random_mix

KINDS = ("plain", "unstable", "singular", "badly scaled", "barely feasible", "infeasible")
FURTHER_KINDS = ("shares", "relaxed", "soft", "prices", "real plant")


def random_keys(rng, kind="plain"):
    n, m, horizon = rng.integers(1, 6), rng.integers(1, 4), rng.integers(2, 9)
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A *= rng.uniform(*((1.05, 1.6) if kind == "unstable" else (0.5, 1.02))) / np.abs(np.linalg.eigvals(A)).max()
    root, Q, R = 0.05 * rng.normal(size=(n, n)), np.diag(rng.uniform(0.1, 3, n)), np.diag(rng.uniform(0.1, 3, m))
    if kind == "singular":
        root[:, rng.integers(0, n + 1) :] = 0
        Q, R = Q * (rng.random(n) < 0.6), R * (rng.random(m) < 0.5)
        if m > 1 and rng.random() < 0.3:
            B[:, 1] = B[:, 0]
    x0 = rng.normal(size=n)
    x_max, u_max = np.abs(A @ x0).max() * rng.uniform(0.6, 2, n) + 0.3, rng.uniform(0.1, 1, m)
    constraints = [
        {"type": "box", "x_max": x_max, "x_min": -x_max * rng.uniform(1, 2), "u_max": u_max, "u_min": -u_max}
    ]
    if rng.random() < 0.3:
        rows = {"Hx": rng.normal(size=(2, n)), "Hu": rng.normal(size=(2, m)) * (rng.random() < 0.5)}
        constraints.append({"type": "polytope", **rows, "b": np.abs(rows["Hx"] @ x0) + rng.uniform(0.3, 2, 2)})
    if rng.random() < 0.2:
        constraints.append({"type": "rate", "du_max": u_max * 0.7, "du_min": -u_max * 0.7})
    keys = {
        "horizon": int(horizon),
        "x0": x0,
        "risk": 10 ** rng.uniform(-3, -0.7),
        "risk_per": str(rng.choice(["horizon", "step", "row"])),
        "system": {"A": A, "B": B},
        "noise": {"covariance": root @ root.T, "correlation": rng.choice([0, 0, 0.7])},
        "cost": {"Q": Q, "R": R},
        "constraints": constraints,
    }
    if rng.random() < 0.2:
        keys["measurement"] = {"C": rng.normal(size=(rng.integers(1, n + 1), n)), "std": 0.03}
    return keys


def in_other_units(keys, x_unit, u_unit):
    """The same problem for the states x_unit * x and the inputs u_unit * u."""
    X, U = x_unit[:, None], u_unit[:, None]
    per = {"x_max": x_unit, "x_min": x_unit, "Hx": 1 / x_unit, "Hu": 1 / u_unit}
    per |= dict.fromkeys(["u_max", "u_min", "du_max", "du_min"], u_unit)
    changed = keys | {
        "x0": x_unit * keys["x0"],
        "system": {"A": X * keys["system"]["A"] / x_unit, "B": X * keys["system"]["B"] / u_unit},
        "noise": keys["noise"] | {"covariance": X * keys["noise"]["covariance"] * x_unit},
        "cost": {"Q": keys["cost"]["Q"] / X / x_unit, "R": keys["cost"]["R"] / U / u_unit},
        "constraints": [{k: v * per[k] if k in per else v for k, v in c.items()} for c in keys["constraints"]],
    }
    if "measurement" in keys:
        changed["measurement"] = keys["measurement"] | {"C": keys["measurement"]["C"] / x_unit}
    return changed


def random_problem(seed):
    """(kind, scenario, controller, state). The methods take turns, so that each meets each kind."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    keys = random_keys(rng, kind)
    if kind == "badly scaled":
        keys = in_other_units(keys, *(10.0 ** rng.integers(-6, 7, size) for size in keys["system"]["B"].shape))
    scenario = ccgym.Scenario(**keys)
    spec = ("separation", "ellipsoidal", "exponential", "icc", "separation:feedback=none")[seed // len(KINDS) % 5]
    x = scenario.x0
    if kind in ("barely feasible", "infeasible"):
        controller, inside, outside = ccgym.make_controller(spec, scenario), 0.0, 64.0
        for _ in range(16):
            middle = (inside + outside) / 2
            feasible = controller.plan(middle * x).status == "optimal"
            inside, outside = (middle, outside) if feasible else (inside, middle)
        x = x * (inside * (1 - 1e-3) if kind == "barely feasible" else outside * (1 + 10 ** rng.uniform(-3, 0)))
    return kind, scenario, spec, x


def further_problem(seed):
    """As `random_problem`, with shares, relaxed rows, soft rows, prices or the other keys of real plants."""
    rng, kind = np.random.default_rng(seed), FURTHER_KINDS[seed % len(FURTHER_KINDS)]
    spec = ("separation", "exponential", "icc", "separation:feedback=none")[seed // len(FURTHER_KINDS) % 4]
    keys = random_mix(rng) if kind == "real plant" else random_keys(rng)
    if kind == "real plant" and isinstance(keys["cost"].get("terminal"), str):  # which may not exist
        del keys["cost"]["terminal"]
    if kind == "shares":
        keys["risk_per"], spec = (
            ("horizon", "step")[seed // 5 % 2],
            ("exponential", "allocation:feedback=none")[seed // 10 % 2],
        )
    if kind == "soft":
        keys["x0"] = 2 * keys["x0"]
        keys["constraints"][0] |= {"soft": 10 ** rng.uniform(-1, 2)}
    if kind == "prices":
        keys["cost"] = {"u_price": rng.normal(size=(keys["horizon"], keys["system"]["B"].shape[1]))}
    scenario = ccgym.Scenario(**keys)
    return kind, scenario, "separation" if kind == "relaxed" else spec, scenario.x0 * (4 if kind == "relaxed" else 1)


class Relaxed(ccgym.ChanceController):
    def solve(self, problem):
        return problem.relaxed().tighten(2.0)


def solved(kind, spec, scenario, solver, x):
    """The controller, its plan, and what it minimised: the cost, and the price of any relief."""
    if kind == "relaxed":
        controller = Relaxed(scenario, solver=solver)
    else:
        controller = ccgym.make_controller(spec, scenario, solver=solver)
    plan = controller.plan(x)
    if plan.status != "optimal":
        return controller, plan, None
    batch, slack = plan._policies.batch, plan._policies.slack[0]
    return controller, plan, plan.cost + batch.penalty(0)[batch.soft] @ slack[batch.soft]


def both_solvers(seed, solver="auto", problem=random_problem):
    kind, scenario, spec, x = problem(seed)
    # `exponential` takes its t from a pilot plan, so the second solver is given the first one's parameters.
    with mock.patch.object(ccgym.Problem, "smooth", autospec=True, side_effect=ccgym.Problem.smooth) as smooth:
        controller, fast, ours = solved(kind, spec, scenario, solver, x)
        if fast.status == "optimal" and smooth.called:
            parameters, solve = smooth.call_args.args[2], smooth.side_effect
            smooth.side_effect = lambda problem, margin, _, *more, **keys: solve(
                problem, margin, parameters, *more, **keys
            )
        _, conic, theirs = solved(kind, spec, scenario, "conic", x)
    difference = 0.0
    if fast.status == conic.status == "optimal":
        # Some singular problems cost nothing, and their data are of order one.
        # With prices, terms of order one may cancel.
        least = 1.0 if kind in ("prices", "real plant") else 1e-6 if kind == "singular" else 1e-300
        difference = abs(ours - theirs) / max(abs(theirs), least)
    handed_over = controller.solves["handed_over"] > 0
    return SimpleNamespace(
        kind=kind, spec=spec, fast=fast, conic=conic, cost_difference=difference, handed_over=handed_over
    )
