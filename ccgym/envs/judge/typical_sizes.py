"""Typical sizes of a scenario's states and inputs, from differences and standard deviations alone.

So they scale with the units, and do not depend on the origin. A size of 0 means unknown.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.constraints import interval_bounds
from ccgym.model.cost import distinct_stages, is_charged_per_window
from ccgym.model.linalg import Array, nonzero, psd_factor
from ccgym.model.scenario import Scenario

# The error of a few operations in double precision, relative to their operands.
ROUND_OFF = 8 * float(np.finfo(float).eps)
_REFERENCE_SAMPLES = 32


class TypicalSizes(NamedTuple):
    """Each has the states, then the inputs, along its last axis."""

    start: Array
    references: Array  # at a few times; equal to the start for variables without a weight
    noise: Array  # a factor of one step's covariance, with zero rows for the inputs
    spread: Array  # a state's std in one step, and the input that would cancel it
    travel: Array  # how far the variable has to move; above 0


def typical_sizes(scenario: Scenario) -> TypicalSizes:
    n, m = scenario.system.n, scenario.system.m
    links, weights = magnitudes(scenario), _weights(scenario)
    start = np.concatenate([scenario.x0, nominal_input(scenario)])
    timetable = scenario.timetable
    times = np.unique(np.linspace(0, timetable.rhythm.span - 1, _REFERENCE_SAMPLES).astype(int))
    references = np.array([np.hstack([timetable.at(f"{v}_ref", t) for v in "xu"]) for t in times])
    references = np.where((weights > 0) | is_charged_per_window(scenario.cost), references, start)

    step = scenario.noise.step(0)
    noise = np.hstack([step.direct, step.read @ scenario.noise.initial])
    if scenario.noise.load is not None:
        noise = np.hstack([noise, step.read @ step.write])
    noise = np.vstack([noise, np.zeros((m, noise.shape[1]))])
    spread = np.linalg.norm(noise, axis=1)
    spread[:n] = first_known(spread[:n], np.linalg.norm(psd_factor(scenario.x0_covariance), axis=1))
    travel = _travel(scenario, start, references, links, weights)
    spread = _propagated(spread, links)
    return TypicalSizes(start, references, noise, spread, first_known(travel, spread, _equal_cost(1.0, weights), 1.0))


def magnitudes(scenario: Scenario) -> Array:
    """The largest that each entry of [A B] gets."""
    system = scenario.system
    return np.hstack([np.abs(part).max(axis=0) if part.ndim == 3 else np.abs(part) for part in (system.A, system.B)])


def nominal_input(scenario: Scenario) -> Array:
    """Where the inputs start: at u_before or u_ref, or, if nothing says, where they come nearest to holding x0."""
    if scenario.uses("u_before"):
        return scenario.u_before
    u_ref, free = scenario.cost.u_ref[0], _weights(scenario)[scenario.system.n :] == 0
    if scenario.uses("cost.u_ref") or not free.any():
        return u_ref
    A, B, drift = (scenario.timetable.at(name, 0) for name in ("A", "B", "drift"))
    sizes = nonzero(np.linalg.norm(B[:, free], axis=0))
    holding = np.zeros(len(u_ref))
    with np.errstate(all="ignore"):
        needed = np.nan_to_num(scenario.x0 - A @ scenario.x0 - drift)
        holding[free] = np.linalg.lstsq(B[:, free] / sizes, needed)[0] / sizes
    return holding


def distance(one: Array, other: Array) -> Array:
    """0 where the difference is round-off or not finite."""
    gap = np.abs(one - other)
    return np.where(gap > ROUND_OFF * (np.abs(one) + np.abs(other)), gap, 0.0)


def smallest_known(*sizes: Array) -> Array:
    stacked = np.array(np.broadcast_arrays(*sizes))
    least = np.where(stacked > 0, stacked, np.inf).min(axis=0)
    return np.where(np.isfinite(least), least, 0.0)


def first_known(size: Array, *others: Array | float) -> Array:
    for other in others:
        size = np.where(size > 0, size, other)
    return size


def _weights(scenario: Scenario) -> Array:
    """The largest weight on each variable's distance from its own reference."""
    cost = scenario.cost
    on_x, on_u = (np.diagonal(distinct_stages(weight), axis1=1, axis2=2).max(axis=0) for weight in (cost.Q, cost.R))
    return np.concatenate([first_known(on_x, np.diag(cost.terminal) * (scenario.timetable.riccati is None)), on_u])


def _travel(scenario: Scenario, start: Array, references: Array, links: Array, weights: Array) -> Array:
    n, m, outputs = scenario.system.n, scenario.system.m, scenario.outputs
    low, high = interval_bounds(scenario.limits, n, m)
    to_reference = distance(start, references).max(axis=0)
    if outputs is not None and scenario.cost.Qy is not None:
        miss = distance(outputs.of(start[:n], start[n:]), scenario.cost.y_ref).max(axis=0)
        reads = np.abs(np.hstack([outputs.C, outputs.D])) * np.diag(scenario.cost.Qy).astype(bool)[:, None]
        to_reference = first_known(to_reference, _undoing(miss, reads))
    A, B, drift = (scenario.timetable.at(name, 0) for name in ("A", "B", "drift"))
    motion = np.abs(A @ start[:n] + B @ start[n:] + drift - start[:n])
    motion = np.where(motion > ROUND_OFF * (links @ np.abs(start) + np.abs(start[:n])), motion, 0.0)
    to_bound = smallest_known(distance(start, low), distance(start, high))
    own = first_known(smallest_known(to_reference, distance(low, high)), to_bound, np.pad(motion, (0, m)))
    # An input has a whole horizon to move a state, and goes no further than is worth its cost.
    links = links * np.concatenate([np.ones(n), np.full(m, scenario.horizon)])
    stand_in = smallest_known(_propagated(own, links), _equal_cost(float(weights @ to_reference**2), weights))
    return first_known(own, stand_in)


def _equal_cost(cost: float, weights: Array) -> Array:
    return np.where(weights > 0, np.sqrt(cost / nonzero(weights)), 0.0)


def _undoing(sizes: Array, links: Array) -> Array:
    """For each column of `links`, the smallest value of its variable that moves some row by that row's size."""
    return smallest_known(np.zeros(links.shape[1]), *np.where(links > 0, sizes[:, None] / nonzero(links), 0.0))


def _propagated(sizes: Array, links: Array) -> Array:
    """Fills in unknown sizes through [A B]: from the variables that drive a state, else from those it drives."""
    n = len(links)
    sizes = sizes.copy()
    fresh = sizes > 0
    while fresh.any() and not sizes.all():
        reached = np.pad((links[:, fresh] * sizes[fresh]).max(axis=1), (0, len(sizes) - n))
        found = first_known(reached, _undoing(sizes[:n][fresh[:n]], links[fresh[:n]]))
        fresh = (sizes == 0) & (found > 0) & np.isfinite(found)
        sizes[fresh] = found[fresh]
    return sizes
