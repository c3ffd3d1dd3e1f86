"""Seeded logs of plants whose truth is known. They are simulated by SciPy, without ccgym."""

import numpy as np
from scipy import integrate, signal

ROOM_TRUTH = {"outer": 12.0, "inner": 1.5, "wall_capacity": 4.0, "air_capacity": 0.6}
ROOM = """# Hours, kW and degrees.
horizon = 8
x0 = { wall = 15, air = 15 }

[parameters]
outer = { guess = 5, min = 0 }  # K/kW
inner = { guess = 4, min = 0 }
wall_capacity = { guess = 10, min = 0 }
air_capacity = { guess = 0.2, min = 0 }

[system]
continuous = true
dt = 0.5
inputs = ["heat"]
disturbances = ["outdoor"]

[system.equations]
wall = "((outdoor - wall) / outer + (air - wall) / inner) / wall_capacity"
air = "((wall - air) / inner + heat) / air_capacity"

[outputs.equations]
room = "air"

[cost]
Qy = 1
y_ref = 21
R = 0.1
"""
TANK_TRUTH = {"keep": 0.9, "gain": 0.2}
TANK = {
    "horizon": 5,
    "x0": 0,
    "parameters": {"keep": {"guess": 0.5}, "gain": {"guess": 1}},
    "system": {"inputs": ["pump"], "equations": {"level": "keep * level + gain * pump"}},
    "cost": {"Q": 1, "R": 1},
}
OVEN_GAIN = 0.04
DRAIN_TRUTH = {"inflow": 0.3, "outflow": 0.4}
DRAIN = {
    "horizon": 5,
    "x0": 1,
    "parameters": {"inflow": {"guess": 1, "min": 0}, "outflow": {"guess": 0.1, "min": 0}},
    "system": {
        "continuous": True,
        "dt": 1,
        "inputs": ["pump"],
        "equations": {"level": "inflow * pump - outflow * sqrt(max(level, 0))"},
    },
    "cost": {"Q": 1, "R": 1, "x_ref": 2},
}
REACTOR_TRUTH = {"k0": 7.2e10, "heating": 209.205, "cooling": 2.09205}
REACTOR = {
    "horizon": 5,
    "x0": {"concentration": 0.8, "temperature": 330},
    "parameters": {
        "k0": {"guess": 3e10, "min": 0},
        "heating": {"guess": 150, "min": 0},
        "cooling": {"guess": 3, "min": 0},
    },
    "system": {
        "continuous": True,
        "dt": 0.05,
        "inputs": ["coolant"],
        "terms": {"reaction": "k0 * exp(-8750 / temperature) * concentration"},
        "equations": {
            "concentration": "1 - concentration - reaction",
            "temperature": "350 - temperature + heating * reaction + cooling * (coolant - temperature)",
        },
    },
    "cost": {"Q": 1, "R": 1, "x_ref": [0.5, 350], "u_ref": 300},
}


def write_log(path, columns):
    cells = [["" if str(value) == "nan" else str(value) for value in column] for column in columns.values()]
    path.write_text("\n".join(",".join(row) for row in [list(columns), *zip(*cells)]) + "\n", encoding="utf-8")
    return path


def stamps(rows, first="2024-01-01T00:00", minutes=30):
    return np.datetime64(first) + np.arange(rows) * np.timedelta64(minutes, "m")


def switching(rng, rows, hold):
    return np.repeat(rng.integers(2, size=rows // hold + 1), hold)[:rows].astype(float)


def tank(seed, rows=200):
    rng = np.random.default_rng(seed)
    pump = 2 * switching(rng, rows, 5)
    level = signal.lfilter([0, 1], [1, -0.9], 0.2 * pump + 0.05 * rng.standard_normal(rows))
    return {"pump": pump, "level": level + 0.1 * rng.standard_normal(rows)}


def oven(seed, rows=600, delay=4):
    """Two lags and a dead time, in watts and kelvin, far from the origin. The log starts in mid-run."""
    rng = np.random.default_rng(seed)
    power = 1000 * switching(rng, rows + 100, 4) - 500
    lags = np.poly([0.9, 0.6])
    driven = signal.lfilter([0] * (delay + 1) + [0.001, 0.0006], lags, power)
    noise = signal.lfilter([0, 0.05], lags, rng.standard_normal(rows + 100)) + 0.1 * rng.standard_normal(rows + 100)
    return {"power": 2500 + power[100:], "temperature": 450 + (driven + noise)[100:]}


def room(seed, rows=400, missing=0.0):
    """Its noise has the intensities 0.01 and 0.02, and is drawn in ten parts of each step."""
    rng = np.random.default_rng(seed)
    outer, inner, wall, air = ROOM_TRUTH.values()
    A = np.array([[-(1 / outer + 1 / inner) / wall, 1 / inner / wall], [1 / inner / air, -1 / inner / air]])
    B = np.array([[0, 1 / outer / wall, 1, 0], [1 / air, 0, 0, 1]])
    heat = 2 * switching(rng, rows, 8)
    outdoor = 8 - 4 * np.cos(np.arange(rows) * np.pi / 24) + signal.lfilter([0.6], [1, -0.8], rng.standard_normal(rows))
    noise = rng.standard_normal((10 * rows, 2)) * np.sqrt(np.array([0.01, 0.02]) / 0.05)
    held = np.hstack([np.repeat(np.column_stack([heat, outdoor]), 10, axis=0), noise])
    plant = signal.cont2discrete((A, B, np.array([[0, 1]]), np.zeros((1, 4))), 0.05)
    readings = signal.dlsim(plant, held, x0=[18, 19])[1][::10, 0] + 0.05 * rng.standard_normal(rows)
    readings[rng.random(rows) < missing] = np.nan
    return {"time": stamps(rows), "heat": heat, "outdoor": outdoor, "room": readings}


def drain(seed, rows=300):
    """A tank whose outflow goes with the root of its level."""
    rng = np.random.default_rng(seed)
    pump, level = 1 + 2 * switching(rng, rows, 12), [3.0]
    for flow in pump[:-1]:
        after = integrate.odeint(lambda h, _, flow: 0.3 * flow - 0.4 * np.sqrt(h), level[-1], [0, 1], (flow,))
        level.append(after[1, 0] + 0.03 * rng.standard_normal())
    return {"pump": pump, "level": level + 0.05 * rng.standard_normal(rows)}


def reactor(seed, rows=400):
    """A thermostat moves it between its stable and its unstable range. Only the temperature is read."""
    rng = np.random.default_rng(seed)

    def rates(x, _, coolant):
        reaction = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - reaction, 350 - x[1] + 209.205 * reaction + 2.09205 * (coolant - x[1])]

    x, logged = np.array([0.877, 324.5]), []
    for wanted in 325 + 25 * switching(rng, rows, 25):
        reading = x[1] + 0.2 * rng.standard_normal()
        coolant = np.clip(300 + 5 * (wanted - reading), 250, 325) + 3 * rng.standard_normal()
        logged.append((coolant, reading))
        x = integrate.odeint(rates, x, [0, 0.05], (coolant,))[1] + [0.002, 0.3] * rng.standard_normal(2)
    return dict(zip(("coolant", "temperature"), np.transpose(logged)))
