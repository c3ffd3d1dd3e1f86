"""What can be drawn over time: states, inputs and outputs with their bounds and references, forecasts and prices."""

from typing import NamedTuple

import numpy as np

from ccgym.envs.equations import output_errors_along
from ccgym.envs.judge.judge import measured_steps
from ccgym.model.constraints import NO_BOUND, variables_read
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario

# A limit is on a signal alone if their rows are parallel to within round-off.
_PARALLEL = 1e-12


class Signal(NamedTuple):
    name: str
    kind: str  # state, input or output
    place: int  # among those of its kind
    on_x: Array
    on_u: Array
    offset: float = 0.0
    tangent_of: Scenario | None = None  # the plant, if those only approximate its output

    @property
    def is_held(self) -> bool:
        """Whether it has a value for each step, as an input does, and not for each time."""
        return bool(self.on_u.any())

    def of(self, states: Array, inputs: Array) -> Array:
        """Along episodes. A state or an input is copied, as another that overflows would spoil a product."""
        if self.kind != "output":
            return (inputs if self.is_held else states)[..., self.place]
        values = apply(self.on_x[None], states)[..., 0] + self.offset
        if self.tangent_of is not None:
            values = values + output_errors_along(self.tangent_of, states, inputs)[..., self.place]
        return values[:, :-1] + apply(self.on_u[None], inputs)[..., 0] if self.is_held else values


class Bounds(NamedTuple):
    low: float  # the tightest that hold at all times
    high: float
    staged: list[tuple[Array, Array]]  # the times and the values of each that holds at some stages only
    moving: list[tuple[Array, Array]]  # and of each that follows the clock; NaN where it has no row
    limits: list[int]  # the places of all of these


def signals_of(plant: Scenario) -> list[Signal]:
    """States, inputs, then outputs."""
    system = plant.system
    no_x = np.zeros(system.n)
    no_u = np.zeros(system.m)
    found = [Signal(name, "state", k, row, no_u) for k, (name, row) in enumerate(zip(system.states, np.eye(system.n)))]
    found += [Signal(name, "input", k, no_x, row) for k, (name, row) in enumerate(zip(system.inputs, np.eye(system.m)))]
    if (outputs := plant.outputs) is not None:
        tangent_of = plant if plant.has_linearised_outputs else None
        for k, name in enumerate(outputs.names):
            found.append(Signal(name, "output", k, outputs.C[k], outputs.D[k], float(outputs.offset[k]), tangent_of))
    return found


def bounds_on(plant: Scenario, signal: Signal) -> Bounds:
    """Those of the judged limits that read this signal and nothing else."""
    no_x = np.zeros(plant.system.n)
    no_u = np.zeros(plant.system.m)
    row = np.concatenate([signal.on_x, signal.on_u, no_x, no_u] if signal.is_held else [no_x, no_u, signal.on_x, no_u])
    if not row.any():
        return Bounds(-np.inf, np.inf, [], [], [])
    largest = np.abs(row).argmax()
    measured = measured_steps(plant, plant.steps)
    # A held signal is drawn across its step, and any other is bounded at the step's end.
    times = np.arange(plant.steps) + (0.5 if signal.is_held else 1.0)
    found = Bounds(-np.inf, np.inf, [], [], [])
    for place, limit in enumerate(plant.limits):
        if limit.on_window or limit.center is not None or limit.keep_out or not measured[:, place].any():
            continue
        scale = limit.H[largest] / row[largest]
        if not scale or not np.allclose(limit.H, scale * row, rtol=_PARALLEL, atol=0):
            continue
        bounds = plant.timetable.over("stated_bounds", 0, plant.steps)[:, place] if limit.scheduled else limit.bound
        edges = bounds / scale + signal.offset + np.zeros(plant.steps)
        is_real = measured[:, place] & (np.abs(edges) < NO_BOUND)
        found.limits.append(place)
        if limit.tied:
            found.staged.append((times[is_real], edges[is_real]))
        elif limit.scheduled:
            found.moving.append((times, np.where(is_real, edges, np.nan)))
        elif is_real.any() and scale > 0:
            found = found._replace(high=min(found.high, edges[0]))
        elif is_real.any():
            found = found._replace(low=max(found.low, edges[0]))
    return found


def worst_rates(plant: Scenario, signals: list[Signal], rates: Array) -> Array:
    """For each signal, the largest rate of a limit that reads it, or -1. An output stands in for what it reads."""
    system = plant.system
    worst = np.full(len(signals), -1.0)
    is_claimed = np.zeros(len(rates), dtype=bool)
    for place, signal in enumerate(signals):
        if signal.kind == "output" and (limits := bounds_on(plant, signal).limits):
            worst[place] = rates[limits].max()
            is_claimed[limits] = True
    for limit, rate, claimed in zip(plant.limits, rates, is_claimed):
        if not claimed and plant.budgets[limit.budget].judged:
            read = np.flatnonzero(variables_read(limit, system.n, system.m, plant.horizon))
            worst[read] = np.maximum(worst[read], rate)
    return worst


def reference_of(plant: Scenario, signal: Signal) -> Array | None:
    """At each time, if the scenario gives one and a cost pulls the signal to it."""
    cost = plant.cost
    name, weight = {"state": ("x_ref", cost.Q[0]), "input": ("u_ref", cost.R[0]), "output": ("y_ref", cost.Qy)}[
        signal.kind
    ]
    if weight is None or not weight[signal.place].any() or not plant.uses(f"cost.{name}"):
        return None
    return plant.timetable.over(name, 0, plant.steps + 1)[:, signal.place]


def forecasts_and_prices(plant: Scenario) -> dict[str, Array]:
    """The forecasts and the prices that are not zero, at each step, by name."""
    system = plant.system
    names = {
        "forecast": [f"forecast: {name}" for name in system.disturbances],
        "u_price": [f"price of {name}" for name in system.inputs],
        "x_price": [f"price of {name}" for name in system.states],
    }
    return {
        name: values
        for key in names
        for name, values in zip(names[key], plant.timetable.over(key, 0, plant.steps).T)
        if values.any()
    }
