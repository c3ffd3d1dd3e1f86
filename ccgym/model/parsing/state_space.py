"""State-space objects and transfer functions of python-control and scipy.signal."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.model.parsing.arrays import refuse
from ccgym.model.parsing.files.matlab import SAVE_SSDATA
from ccgym.model.parsing.schema import folded


class ModelOutputs(dict[str, Any]):
    """An [outputs] table with a model's C and D. The keys that the model supplied go when it does."""

    def __init__(self, table: Mapping[str, Any], supplied: Iterable[str]) -> None:
        super().__init__(table)
        self.supplied = frozenset(supplied)


def with_model_unpacked(keys: dict[str, Any]) -> dict[str, Any]:
    """A scenario's keys, with a model (as `system`, or under `system.model`) turned into keys."""
    system = keys.get("system")
    if system is None:
        return keys
    table = system if isinstance(system, Mapping) else {"model": system}
    table = {"model" if folded(key) == "model" else key: value for key, value in table.items() if value is not None}
    model = table.pop("model", None)
    if model is None:
        return {**keys, "system": table}
    for key in ("A", "B"):
        if key in table:
            refuse("system", f"either model or {key}", "both")
    A, B, C, D = _matrices(model)
    names = _labels(model, states="state_labels", inputs="input_labels")
    unpacked = {**keys, "system": {**names, **table, "A": A, "B": B, **_timebase(model, table)}}
    outputs = keys.get("outputs", {})
    if C is None or not np.size(C) or not isinstance(outputs, Mapping):
        return unpacked
    stated = {folded(key): value for key, value in outputs.items()}
    if not stated.keys() & {"c", "d"}:
        own = {"C": C, "D": D, **_labels(model, names="output_labels")}
        unpacked["outputs"] = ModelOutputs(own | stated, own.keys() - stated.keys())
    return unpacked


def _matrices(model: Any) -> tuple[Any, Any, Any, Any]:
    if isinstance(model, str) and ".mat" in model.lower():
        raise InputError(f'system.model: {SAVE_SSDATA}; a struct\'s field is "plant.mat:model.A"')
    try:
        if not hasattr(model, "A") and hasattr(model, "to_ss") and not hasattr(model, "input_labels"):
            model = model.to_ss()
        elif not hasattr(model, "A") and all(hasattr(model, name) for name in ("num", "den", "dt")):
            return _realised(model)
    except ValueError as error:
        raise InputError(f"system.model: this transfer function has no state-space form: {error}") from None
    if not all(hasattr(model, name) for name in ("A", "B", "dt")):
        expected = "a table of keys, a state-space object or a transfer function"
        refuse("system", expected, f"a {type(model).__name__}")
    return model.A, model.B, getattr(model, "C", None), getattr(model, "D", None)


def _realised(model: Any) -> tuple[Any, Any, Any, Any]:
    """A transfer function of python-control, whose own conversion needs Slycot for several inputs or outputs.

    The entries of one input that have the same denominator share their states.
    """
    from scipy.linalg import block_diag
    from scipy.signal import tf2ss

    p, m = len(model.num), len(model.num[0])
    D = np.zeros((p, m))
    blocks: dict[tuple[int, bytes], tuple[Any, Any, Any]] = {}
    for i, j in np.ndindex(p, m):
        numerator, denominator = np.asarray(model.num[i][j], float), np.asarray(model.den[i][j], float)
        if not numerator.any():
            continue
        a, b, c, d = tf2ss(numerator, denominator)
        D[i, j] = d.item()
        if len(denominator) > 1:
            block = blocks.setdefault((j, a.tobytes()), (a, b * np.eye(m)[j], np.zeros((p, len(a)))))
            block[2][i] = c[0]
    if not blocks:
        raise ValueError("it is a plain gain, without states")
    A, B, C = zip(*blocks.values())
    return block_diag(*A), np.vstack(B), np.hstack(C), D


def _labels(model: Any, **attributes: str) -> dict[str, Any]:
    """The names that the user gave the model's signals, by our keys."""
    labels = {key: getattr(model, attribute, None) or [] for key, attribute in attributes.items()}
    return {key: names for key, names in labels.items() if not all(re.fullmatch(r"[xuy]\[\d+\]", x) for x in names)}


def _timebase(model: Any, table: dict[str, Any]) -> dict[str, Any]:
    # dt = None is continuous time to SciPy, and either to python-control.
    if model.dt is None and hasattr(model, "input_labels"):
        if "continuous" not in table:
            raise InputError("system.continuous: this key is required, as the model has no timebase")
        return {}
    continuous = not model.dt
    if table.get("continuous", continuous) != continuous:
        refuse("system.continuous", f"{continuous}, as the model has it", table["continuous"])
    if continuous and "dt" not in table:
        raise InputError('system.dt: a continuous model needs a sampling time: {"model": model, "dt": 0.1}')
    if continuous or model.dt is True:
        return {"continuous": continuous}
    dt = table.get("dt", model.dt)
    if not (isinstance(dt, Real) and math.isclose(dt, model.dt)):
        refuse("system.dt", f"{model.dt:g}, the discrete model's own", dt)
    return {"continuous": False, "dt": model.dt}
