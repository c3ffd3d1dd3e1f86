"""Each state, input and output over an episode, with its bounds and its reference as they move."""

from typing import NamedTuple

import numpy as np

from ccgym.envs.judge.judge import measured_steps
from ccgym.model.constraints import NO_BOUND, variables_read
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario


class Trace(NamedTuple):
    """on_x x + on_u u + offset. One without inputs is judged at the end of a step, any other over it."""

    name: str
    kind: str  # x, u or y
    on_x: Array
    on_u: Array
    offset: float
    low: Array  # (steps,): its own tightest bound in each step, or NaN
    high: Array
    reference: Array | None  # (steps + 1,): at each time
    limits: list[int]  # the places of those within one step that bound it or, for x and u, read it

    def values(self, states: Array, inputs: Array) -> Array:
        """At each time, from states (..., steps + 1, n) and inputs (..., steps, m). With inputs, one fewer."""
        x, u = np.flatnonzero(self.on_x), np.flatnonzero(self.on_u)
        of_states = states[..., x] @ self.on_x[x] + self.offset
        return of_states[..., :-1] + inputs[..., u] @ self.on_u[u] if u.size else of_states


def traces(scenario: Scenario, steps: int) -> list[Trace]:
    """The outputs, the states, then the inputs."""
    system, outputs, timetable = scenario.system, scenario.outputs, scenario.timetable
    n, m = system.n, system.m
    bounds = np.where(measured_steps(scenario, steps), timetable.over("stated_bounds", 0, steps), np.inf)
    on_step = {k: limit for k, limit in enumerate(scenario.limits) if not limit.on_window}
    reads = {k: variables_read(limit, n, m, scenario.horizon) for k, limit in on_step.items()}
    # Rows that point the same way, or opposite ways, bound the same thing.
    parallel: dict[bytes, list[tuple[int, float]]] = {}
    for k, limit in on_step.items():
        if limit.center is None and limit.keep_out is None:
            direction, factor = _direction(limit.H)
            parallel.setdefault(direction, []).append((k, factor))

    def trace(name: str, kind: str, column: int, row: Array, offset: float) -> Trace:
        on_x, on_u = row[:n], row[n:]
        direction, own_factor = _direction(np.pad(row, (0, n + m)) if on_u.any() else np.pad(row, (n + m, 0)))
        low, high = np.full((2, steps), np.nan)
        own = parallel.get(direction, [])
        for k, factor in own:
            edge = bounds[:, k] * own_factor / factor + offset
            edge[np.abs(edge) >= NO_BOUND] = np.nan
            low, high = (low, np.fmin(high, edge)) if factor * own_factor > 0 else (np.fmax(low, edge), high)
        reference = timetable.over(f"{kind}_ref", 0, steps + 1)[:, column] if kind in referenced else None
        limits = [k for k, _ in own] if kind == "y" else [k for k, read in reads.items() if read[row.argmax()]]
        return Trace(name, kind, on_x, on_u, offset, low, high, reference, limits)

    referenced = [kind for kind in "xuy" if scenario.uses(f"cost.{kind}_ref")]
    found = []
    if outputs is not None:
        rows = np.hstack([outputs.C, outputs.D])
        found += [trace(name, "y", k, rows[k], outputs.offset[k]) for k, name in enumerate(outputs.names)]
    alone = np.eye(n + m)
    found += [trace(name, "x", k, alone[k], 0.0) for k, name in enumerate(system.states)]
    return found + [trace(name, "u", k, alone[n + k], 0.0) for k, name in enumerate(system.inputs)]


def _direction(row: Array) -> tuple[bytes, float]:
    """A key for the row, and the factor by which it differs from others of that key."""
    factor = float(row[np.flatnonzero(row)[0]]) if row.any() else 1.0
    return (row / factor + 0.0).tobytes(), factor
