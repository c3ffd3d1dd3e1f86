"""Which keys a scenario puts to use."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.parsing.schema import CONSTRAINTS, TABLES, UNBOUNDED, ScenarioKeys

_ZERO_IS_NOTHING = (
    *("delay", "forecast", "offset", "D", "mean", "correlation", "drift", "u_before", "x0_covariance"),
    *("Qy", "R_move", "Qxu", "M", "x_ref", "u_ref", "y_ref", "x_price", "u_price", "terminal_price", "dropout"),
)
# The value at which a key might as well be left out.
_IDLE: dict[str, Any] = {
    **dict.fromkeys(_ZERO_IS_NOTHING, 0),
    **UNBOUNDED,
    "soft": np.inf,
    "charges": [],
    "judged": True,
    "preview": True,
    "continuous": False,
}


def is_given(keys: Mapping[str, Any], dotted: str) -> bool:
    """Whether checked keys hold this one, at a value that does something."""
    head, _, rest = dotted.partition(".")
    tables, name, known = [keys], dotted, set(ScenarioKeys.model_fields)
    if rest and head in TABLES:
        tables, name, known = [keys.get(head, {})], rest, set(TABLES[head].model_fields)
    elif rest and head == "constraints":
        place, _, name = rest.rpartition(".")
        tables = [table for k, table in enumerate(keys.get(head, [])) if place in ("", str(k))]
        known = {key for kind in CONSTRAINTS.values() for key in kind.model_fields}
    elif dotted == "u_before":
        tables += keys.get("constraints", [])
    if name not in known:
        raise InputError(f"{dotted}: unknown key; {suggestion(name, known)}")
    return any(name in table and (name not in _IDLE or np.any(table[name] != _IDLE[name])) for table in tables)
