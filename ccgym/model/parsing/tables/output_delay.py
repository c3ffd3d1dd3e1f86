"""`outputs.delay`, and a `system.delay` for each pair of output and input."""

from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.output_delay import resting_map, whole_state, zeros_after
from ccgym.model.parsing.arrays import cross_weight, refuse, rows, schedule, semidefinite, shown, square, vector
from ccgym.model.parsing.by_name import AnyKeyTable
from ccgym.model.parsing.schema import UNBOUNDED, KeepOutKeys, ScenarioKeys
from ccgym.model.parsing.tables.parameters import stated_parameters
from ccgym.model.parsing.tables.timing import input_before, is_by_pair, whole_steps
from ccgym.model.sizes import MAX_VARIABLES, check_size
from ccgym.model.system import Outputs, System

# These number the states of a whole horizon by position.
_OVER_THE_HORIZON = ("M", "function", "Tx", "Xi")


def delays_and_lags(keys: ScenarioKeys, system: System, outputs: Outputs | None) -> tuple[Array, Array | None]:
    """Each input's dead time and, unless all are zero, each output's further lag on each of (x, u)."""
    by_pair = is_by_pair(keys.system.delay, system.m)
    own = keys.outputs.delay if keys.outputs else None
    if outputs is None and by_pair:
        raise InputError("outputs: this table is required with a matrix as system.delay, but missing")
    if outputs is None or (own is None and not by_pair):
        return system.delay, None
    delay, lags = system.delay, np.zeros((len(outputs.C), system.n + system.m), dtype=int)
    if by_pair:
        delay, lags = _split(keys.system.delay, system, outputs)
    if own is not None:
        own = whole_steps("outputs.delay", vector("outputs.delay", own, len(lags)), MAX_VARIABLES)
        for k, j in np.argwhere((outputs.D != 0) & (own[:, None] > 0) & (delay > 0) & (lags[:, system.n :] == 0)):
            raise InputError(
                f"outputs.delay: {outputs.names[k]} reads {system.inputs[j]} through D, which system.delay does not "
                "delay; give the whole dead time in system.delay, as a matrix with a row for each output"
            )
        lags += own[:, None]
    lags *= np.hstack([outputs.C, outputs.D]) != 0
    count = int(lags.max(axis=1).sum())
    in_all = system.n + count + system.m * max(int(delay.max()), 1)
    check_size(_key(keys, system), "states, with inputs and outputs in transit", in_all, MAX_VARIABLES)
    return delay, lags if count else None


def _key(keys: ScenarioKeys, system: System) -> str:
    return "a matrix as system.delay" if is_by_pair(keys.system.delay, system.m) else "outputs.delay"


def _split(stated: Any, system: System, outputs: Outputs) -> tuple[Array, Array]:
    """What all of an input's paths share delays the input, and the rest delays the outputs."""
    if stated.shape != outputs.D.shape:
        expected = f"a list of {system.m}, or a row of {system.m} for each of the {len(outputs.D)} outputs"
        refuse("system.delay", expected, shown(stated))
    pairs, driven = whole_steps("system.delay", stated, MAX_VARIABLES), _driven(system)
    reads, is_direct = outputs.C != 0, outputs.D != 0
    # A delayed D must pass through a state, which takes one of its steps.
    most_shared = pairs - (is_direct & (pairs > 0))
    delay = most_shared.min(axis=0, where=(reads @ driven) | is_direct, initial=pairs.max())
    rest = pairs - delay
    on_states = np.zeros(reads.shape, dtype=int)
    for k, state in np.argwhere(reads & driven.any(axis=1)):
        lags = rest[k, driven[state]]
        if np.ptp(lags):
            raise InputError(
                f"system.delay: {outputs.names[k]} reads {system.states[state]}, which is driven by inputs that it "
                "should see with different dead times; give each of those inputs states of its own"
            )
        on_states[k, state] = lags[0]
    return delay, np.hstack([on_states, rest])


def _driven(system: System) -> Array:
    """Whether each input ever reaches each state."""
    links, driven = ((part != 0).reshape(-1, *part.shape[-2:]).any(axis=0) for part in (system.A, system.B))
    while ((further := driven | (links @ driven)) != driven).any():
        driven = further
    return driven


def keys_on_all_states(keys: ScenarioKeys, system: System) -> ScenarioKeys:
    """The keys that were written for the stated states, with nothing on those in transit."""
    if system.step is not None or any(one.is_uncertain for one in stated_parameters(keys).values()):
        raise InputError(f"{_key(keys, system)} needs a linear plant without uncertain parameters")
    n, count = system.stated_n, len(system.in_transit_at_rest)

    def longer(where: str, key: str, value: Any) -> Any:
        if key in _OVER_THE_HORIZON:
            raise InputError(f"{where}: it cannot be combined with {_key(keys, system)}")
        if key in ("x_ref", "x_price", "x_min", "x_max"):
            return np.pad(schedule(where, value, n), ((0, 0), (0, count)), constant_values=UNBOUNDED.get(key, 0))
        if key in ("x_center", "terminal_price"):
            return zeros_after(vector(where, value, n), count, -1)
        if key in ("Q", "terminal", "Wx") and not isinstance(value, str):
            is_per_stage = key == "Q" and value.shape[1:] == (n, n)
            return zeros_after(value if is_per_stage else square(where, value, n), count, -1, -2)
        if key in ("Qxu", "Wxu"):
            return zeros_after(cross_weight(where, value, n, system.m), count, -2)
        return zeros_after(rows(where, value, n), count, -1) if key in ("Hx", "C") else value

    def of_table(name: str, table: AnyKeyTable) -> AnyKeyTable:
        if isinstance(table, KeepOutKeys):  # it reads by name
            return table
        given = {key: value for key, value in table if key in table.model_fields_set}
        return table.model_copy(update={key: longer(f"{name}.{key}", key, value) for key, value in given.items()})

    changes = {
        "x0": whole_state(system, vector("x0", keys.x0, n), input_before(keys, system.m)),
        "cost": of_table("cost", keys.cost),
        "constraints": [of_table(f"constraints.{place}", table) for place, table in enumerate(keys.constraints)],
        "measurement": keys.measurement and of_table("measurement", keys.measurement),
    }
    if keys.x0_covariance is not None:
        at_rest = resting_map(system)
        changes["x0_covariance"] = at_rest @ semidefinite("x0_covariance", keys.x0_covariance, n) @ at_rest.T
    return keys.model_copy(update=changes)
