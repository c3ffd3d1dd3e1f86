"""Write log.csv: 135 days of a made-up cold store under a thermostat, with a line per hour."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from scipy.signal import cont2discrete, lfilter

HOURS = 135 * 24
FIRST = datetime(2025, 1, 1)
AIR, GOODS = 2.0, 40.0  # heat capacities in kWh/K
CONTACT, WALLS = 4.0, 0.5  # conductances in kW/K
COOLING = 3.0  # kW of heat that each kW of the chiller removes

rng = np.random.default_rng(1)
day, hour = np.divmod(np.arange(HOURS), 24)
weather = lfilter([0.6], [1, -0.95], rng.standard_normal(HOURS))
outdoor = 18 - 5 * np.cos(2 * np.pi * (day - 15) / 365) - 5 * np.cos(2 * np.pi * (hour - 3) / 24) + weather
# From April on there are more deliveries, which the first months do not show.
deliveries = rng.poisson(np.where((hour >= 7) & (hour < 18), np.where(day < 90, 4, 8), 1))
doors = 0.6 * deliveries

rates = np.array([[-(CONTACT + WALLS) / AIR, CONTACT / AIR], [CONTACT / GOODS, -CONTACT / GOODS]])
A, B, *_ = cont2discrete((rates, np.array([[1 / AIR], [0]]), np.eye(2), np.zeros((2, 1))), 1)
state = np.array([4.0, 4.0])
lines = ["time,chiller,outdoor,doors,temperature"]
for t in range(HOURS):
    reading = state[0] + 0.03 * rng.standard_normal()
    setpoint = (2.5, 4.0, 3.0)[t // 31 % 3]
    chiller = round(np.clip(3 + 1.2 * (reading - setpoint), 0, 10), 2)
    lines.append(f"{FIRST + timedelta(hours=t):%Y-%m-%d %H:%M},{chiller},{outdoor[t]:.1f},{doors[t]:.1f},{reading:.2f}")
    heat = WALLS * outdoor[t] + doors[t] - COOLING * chiller + 0.3 * rng.standard_normal()
    state = A @ state + B[:, 0] * heat
Path("log.csv").write_text("\n".join(lines) + "\n")
