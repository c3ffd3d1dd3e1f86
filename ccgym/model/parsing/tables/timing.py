"""The keys that say when an input is chosen, and when it acts."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import refuse, shown, vector
from ccgym.model.parsing.schema import RateKeys, ScenarioKeys
from ccgym.model.sizes import MAX_VARIABLES

# A time divided by dt, such as 0.3 / 0.1, is whole but for this round-off.
_WHOLE = 1e-12


def is_by_pair(delay: Array | None, m: int) -> bool:
    """Whether a `system.delay` has a row for each output. A column with one for each input is a list."""
    return delay is not None and delay.ndim == 2 and len(delay) > 1 and delay.shape != (m, 1)


def delays(stated: Array | None, n: int, m: int) -> Array:
    """Each input's dead time, in steps. That of a matrix is found with the outputs."""
    if stated is None or is_by_pair(stated, m):
        return np.zeros(m, dtype=int)
    return whole_steps("system.delay", vector("system.delay", stated, m), (MAX_VARIABLES - n) // m)


def whole_steps(key: str, delay: Array, most: int) -> Array:
    for wrong in delay[(delay < 0) | ~np.isclose(delay, np.round(delay), rtol=_WHOLE, atol=0)]:
        refuse(key, "whole steps, 0 or more (the dead time divided by dt)", shown(wrong))
    if delay.max() > most + 0.5:
        expected = f"at most {most:,} steps, for {MAX_VARIABLES:,} states and inputs in transit"
        refuse(f"{key}: too large", expected, shown(delay.max()))
    return np.round(delay).astype(int)


def input_before(keys: ScenarioKeys, m: int) -> Array:
    """u(t) for t < 0, on which all that state it must agree."""
    tables = {f"constraints.{k}.": table for k, table in enumerate(keys.constraints) if isinstance(table, RateKeys)}
    places: dict[str, ScenarioKeys | RateKeys] = {"": keys, **tables}
    stated = [
        (f"{prefix}u_before", vector(f"{prefix}u_before", table.u_before, m))
        for prefix, table in places.items()
        if table.u_before is not None
    ]
    for key, value in stated[1:]:
        if not np.array_equal(value, stated[0][1]):
            refuse(key, f"{stated[0][1].tolist()}, as in {stated[0][0]}", value.tolist())
    return stated[0][1] if stated else np.zeros(m)


def held_stages(control_horizon: int | list[int] | None, horizon: int) -> Array:
    """Whether each stage's mean input is that of the stage before."""
    if isinstance(control_horizon, list):
        if min(control_horizon, default=0) < 1 or sum(control_horizon) != horizon:
            expected = f"block lengths of 1 or more that sum to the horizon, {horizon}"
            refuse("control_horizon", expected, f"{shown(control_horizon)}, whose sum is {sum(control_horizon)}")
        held = np.ones(horizon, dtype=bool)
        held[np.cumsum([0, *control_horizon[:-1]])] = False
        return held
    moves = horizon if control_horizon is None else control_horizon
    if not 1 <= moves <= horizon:
        refuse("control_horizon", f"a whole number from 1 to the horizon, {horizon}", moves)
    return np.arange(horizon) >= moves
