"""A site with a battery and a heat pump, in kWh, kW and kelvin at quarter hours, under each kind of charge."""

import numpy as np

import ccgym

A, B = np.diag([1, 0.97]), np.diag([0.25, 0.06])
BOUNDS = np.array([0, 285]), np.array([40, 303]), np.array([-10, -12]), np.array([10, 12])
ROWS = {"room": np.array([0, 1, 0, 0]), "heat": np.array([0, 0, 0, 1]), "grid": np.array([0, 0, 1, 1])}  # on (x, u)
DAY = np.arange(96)
LOAD = 6 + 5 * np.sin(DAY / 7.6) + 9 * (np.abs(DAY - 72) < 6)
SELLING = 0.25 * (0.08 + 0.03 * np.cos(DAY / 11))
OFFSET = np.column_stack([0 * DAY, 0.03 * (283 + 7 * np.sin(DAY * np.pi / 48))])
# On, sign, threshold, price and over. The grid carries the load as well, so that is in its thresholds.
CHARGES = {
    "buying": [("grid", 1, -LOAD, 0.25 * np.where(DAY > 60, 0.3, 0.12), "step")],
    "fuel": [("heat", 1, 0, 0.05, "step"), ("heat", -1, 0, 0.05, "step")],
    "degree-hours": [("room", -1, np.where(DAY > 28, 294, 289), 0.25 * 0.8, "step")],
    "demand": [("grid", 1, 4 - LOAD, 9.0 * (DAY > 20), "episode")],
    "coldest": [("room", -1, 296, 3.0, "episode")],
}


def _daily(values):
    return np.broadcast_to(values, 96).astype(float)


def site(kinds, horizon=96, delay=0, **changes):
    charges = [
        {
            "on": on,
            "above" if sign > 0 else "below": _daily(threshold)[:, None],
            "price": _daily(price)[:, None],
            "over": over,
        }
        for kind in kinds
        for on, sign, threshold, price, over in CHARGES[kind]
    ]
    return ccgym.Scenario(
        horizon=horizon,
        period=96,
        x0=[12, 293],
        risk=0.05,
        risk_per="row",
        system={
            "A": A,
            "B": B,
            "offset": OFFSET,
            "delay": delay,
            "states": ["stored", "room"],
            "inputs": ["charging", "heat"],
        },
        outputs={"C": [[0, 0]], "D": [[1, 1]], "names": ["grid"]},
        noise={"std": 0},
        cost={"u_price": np.outer(SELLING, [1, 1]), "terminal_price": [-0.1, 0], "charges": charges},
        constraints=[{"type": "box", **dict(zip(["x_min", "x_max", "u_min", "u_max"], BOUNDS))}],
    ).replace(**changes)


def linear_program(kinds, horizon=96, delay=0, t=0, x=(12, 293)):
    """The keys of the same plan for `by_highs`, with no input in transit."""
    times = (t + np.arange(horizon)) % 96
    charges = [
        {
            "row": ROWS[on],
            "sign": sign,
            "threshold": _daily(threshold)[times],
            "price": _daily(price)[times],
            "over": over,
        }
        for kind in kinds
        for on, sign, threshold, price, over in CHARGES[kind]
    ]
    keys = {"A": A, "B": B, "N": horizon, "delay": delay, "x0": np.array(x, float), "offset": OFFSET[times]}
    prices = {"u_price": np.outer(SELLING[times], [1, 1]), "x_price": np.zeros(2), "terminal_price": [-0.1, 0]}
    return keys | prices | {"bounds": BOUNDS, "charges": charges}
