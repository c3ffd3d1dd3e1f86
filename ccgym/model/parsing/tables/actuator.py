"""The [actuator] table."""

from math import prod

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.actuator import Actuator
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import exact, is_flat, refuse, shown, vector
from ccgym.model.parsing.schema import ActuatorKeys
from ccgym.model.sizes import MAX_LEVEL_COMBINATIONS, MAX_MIN_RUN, check_size
from ccgym.model.system import System


def build_actuator(keys: ActuatorKeys | None, system: System) -> Actuator:
    keys, m = keys or ActuatorKeys(), system.m
    low = np.full(m, -np.inf) if keys.min is None else vector("actuator.min", keys.min, m)
    high = np.full(m, np.inf) if keys.max is None else vector("actuator.max", keys.max, m)
    levels = _levels(keys.levels, system.inputs)
    has_levels = np.array([own is not None for own in levels])
    is_given = np.isfinite(low) | np.isfinite(high) | has_levels
    for k in np.flatnonzero(low > high).tolist():
        refuse("actuator.min", f"at most max, {exact(high[k])}, for {system.inputs[k]}", exact(low[k]))
    for k in np.flatnonzero((low > system.u_limit) | (high < -system.u_limit)).tolist():
        expected = f"a range for {system.inputs[k]} that meets system.u_limit, {exact(system.u_limit[k])}"
        refuse("actuator", expected, f"{exact(low[k])} to {exact(high[k])}")
    low, high = np.maximum(low, -system.u_limit), np.minimum(high, system.u_limit)
    for k, own in enumerate(levels):
        if own is not None:
            for wrong in own[(own < low[k]) | (own > high[k])]:
                expected = f"levels of {system.inputs[k]} in its range, {exact(low[k])} to {exact(high[k])}"
                refuse("actuator.levels", expected, exact(wrong))
            low[k], high[k] = own[0], own[-1]
    return Actuator(low, high, is_given, levels, _min_run(keys.min_run, has_levels, system.inputs))


def _levels(stated: Array | list[Array] | dict[str, Array] | None, inputs: tuple[str, ...]) -> tuple[Array | None, ...]:
    if stated is None:
        return (None,) * len(inputs)
    if isinstance(stated, dict):
        for name in stated:
            if name not in inputs:
                raise InputError(f"actuator.levels.{name}: unknown input; {suggestion(name, inputs)}")
        lists = [stated.get(name, np.zeros(0)) for name in inputs]
    elif isinstance(stated, np.ndarray) and (stated.ndim < 2 or (is_flat(stated) and len(inputs) == 1)):
        lists = [stated] * len(inputs)
    else:
        lists = list(stated)
    if len(lists) != len(inputs):
        refuse("actuator.levels", f"one list for all inputs, or a list for each of the {len(inputs)}", len(lists))
    levels = tuple(_ascending(own, name) if own.size else None for own, name in zip(lists, inputs))
    combinations = prod(len(own) for own in levels if own is not None)
    check_size("actuator.levels", "combinations of levels, as each takes a plan", combinations, MAX_LEVEL_COMBINATIONS)
    return levels


def _ascending(levels: Array, name: str) -> Array:
    distinct = np.unique(levels)
    if not is_flat(levels) or len(distinct) < 2:
        found = f"only {exact(distinct[0])}" if len(distinct) < 2 else shown(levels)
        refuse("actuator.levels", f"a list of two or more levels for {name}, such as [0, 14]", found)
    return distinct


def _min_run(stated: Array | None, has_levels: Array, inputs: tuple[str, ...]) -> Array:
    steps = np.ones(len(inputs)) if stated is None else vector("actuator.min_run", stated, len(inputs))
    for wrong in steps[(steps < 0) | (steps > MAX_MIN_RUN) | (steps != np.round(steps))]:
        refuse("actuator.min_run", f"whole steps, up to {MAX_MIN_RUN:,}", shown(wrong))
    # One number is for those inputs that have levels.
    if stated is not None and (stated.size > 1 or not has_levels.any()):
        for k in np.flatnonzero((steps > 1) & ~has_levels):
            refuse("actuator.min_run", "it only for an input with levels", f"{steps[k]:g} for {inputs[k]}")
    return np.where(has_levels, np.maximum(steps, 1), 1).astype(int)
