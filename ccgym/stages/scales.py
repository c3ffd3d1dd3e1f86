"""How large an ordinary move of each state and input is, and about what value."""

from dataclasses import replace

import numpy as np

from ccgym.model.constraints import NO_BOUND, interval_bounds
from ccgym.model.linalg import Array, nonzero
from ccgym.model.scenario import Scenario
from ccgym.stages.augmented import AugmentedPlant
from ccgym.stages.charges import charge_limits
from ccgym.stages.form import Stages, VariableScales

# An input's box counts for at most this many of the moves that would cross a state's: people write 1e6 for "no limit".
WIDEST_BOX = 100.0


def find_scales(scenario: Scenario, stages: Stages, plant: AugmentedPlant, price: Array) -> VariableScales:
    """From the limits where there are any, carried through the dynamics, and otherwise from the cost."""
    dims, cost, start = stages.dims, scenario.cost, plant.start
    own = np.concatenate([np.arange(dims.n), np.arange(dims.states, dims.width)])  # x and u, within y
    low, high = np.full(dims.width, -np.inf), np.full(dims.width, np.inf)
    at_first = [replace(limit, scheduled=False) for limit in scenario.planned_limits]
    low[own], high[own] = interval_bounds(at_first, dims.n, dims.m)
    usual_input = np.where(np.diag(cost.R[0]) > 0, cost.u_ref[0], scenario.u_before)
    center = np.concatenate([start, usual_input])

    size, limited = np.zeros(dims.width), np.zeros(dims.width, dtype=bool)
    size[own], limited[own] = _from_limits(scenario, usual_input)
    width = high - low
    boxed = (width > 0) & np.isfinite(width)
    size[boxed] = width[boxed]

    links = np.abs(np.hstack(plant.step(0)))
    crossing = _propagated(np.where(np.arange(dims.width) < dims.states, size, 0.0), links)
    too_wide = (crossing > 0) & (size > WIDEST_BOX * crossing)
    size = _propagated(np.where(too_wide, WIDEST_BOX * crossing, size), links)
    weight = np.sqrt(np.sum(stages.root**2, axis=1)).max(axis=0)
    while not size.all():
        seed = np.lexsort((weight == 0, size > 0))[0]  # one that is unknown, and weighted if there is such
        size[seed] = 1 / nonzero(weight)[seed]
        size = _propagated(size, links)

    by_inputs = _propagated(np.where(np.arange(dims.width) < dims.states, 0.0, size), links)
    move = np.where(by_inputs > 0, np.minimum(size, WIDEST_BOX * by_inputs), size)
    return VariableScales(size, move, np.clip(center, low, high), start, limited, price)


def _from_limits(scenario: Scenario, usual_input: Array) -> tuple[Array, Array]:
    """For each of x and u: the median move that takes a limit from the start to its bound; whether any reads it."""
    n, m, N = scenario.system.n, scenario.system.m, scenario.horizon
    x, u = np.arange(n), n + np.arange(m)
    start = np.concatenate([scenario.x0, usual_input])
    spread = np.concatenate([np.sqrt(np.diag(scenario.noise.covariance)), np.zeros(m)])
    moves: list[list[float]] = [[] for _ in range(n + m)]
    limited = np.zeros(n + m, dtype=bool)
    for limit in (*scenario.planned_limits, *charge_limits(scenario)):
        if (shape := limit.keep_out) is not None:  # whose half-space may read an entry by next to nothing
            for place, variable in enumerate(shape.on):
                if variable < n:
                    limited[variable] = True
                    moves[variable] += [] if shape.radius is None else [2 * shape.radius[place]]
            continue
        read = np.concatenate([np.tile(x, N + 1), np.tile(u, N + 1)] if limit.on_window else [x, u, x, u])
        strength = np.linalg.norm(np.atleast_2d(limit.H), axis=0)
        if limit.center is None:
            distance = abs(limit.bound - limit.H @ start[read]) + strength @ spread[read]
        else:
            distance = np.sqrt(limit.bound)
        used = strength > 0
        limited[read[used]] = True
        if 0 < distance < NO_BOUND:
            for variable, move in zip(read[used], distance / strength[used]):
                moves[variable].append(move)
    return np.array([np.median(own) if own else 0.0 for own in moves]), limited


def _propagated(size: Array, links: Array) -> Array:
    """Fill in zeros: by the move that shifts a known state by its size, or else by how far known ones shift it."""
    size = size.copy()
    for _ in size:
        next_states = size[: len(links), None]
        causes = np.max(next_states / np.where(links > 0, links, np.inf), axis=0)
        effects = np.pad(np.max(links * size, axis=1), (0, len(size) - len(links)))
        found = causes if causes[size == 0].any() else effects
        if not found[size == 0].any():
            break
        size = np.where(size > 0, size, found)
    return size
