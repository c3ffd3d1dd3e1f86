"""State-space objects and transfer functions of python-control and scipy.signal."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.model.parsing.arrays import as_numbers, refuse
from ccgym.model.parsing.files.array_files import ReadingContext
from ccgym.model.parsing.files.matlab import SAVE_SSDATA
from ccgym.model.parsing.schema import folded
from ccgym.model.realisation import TransferMatrix, realise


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
    A, B, C, D = _matrices(model, _has_delay_by_pair(table))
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


def _has_delay_by_pair(table: Mapping[str, Any]) -> bool:
    """Whether some input reaches two outputs with different dead times."""
    stated = next((value for key, value in table.items() if folded(key) == "delay"), 0)
    delay = np.zeros(()) if isinstance(stated, Mapping) else as_numbers("system.delay", stated, ReadingContext())
    return delay.ndim == 2 and delay.shape[1] > 1 and bool(np.ptp(delay, axis=0).any())


def _matrices(model: Any, apart: bool) -> tuple[Any, Any, Any, Any]:
    if isinstance(model, str) and ".mat" in model.lower():
        raise InputError(f'system.model: {SAVE_SSDATA}; a struct\'s field is "plant.mat:model.A"')
    if not hasattr(model, "A") and hasattr(model, "dt") and (hasattr(model, "den") or hasattr(model, "gain")):
        try:
            return realise(_polynomials(model), is_discrete=bool(model.dt), apart=apart)
        except ValueError as error:
            raise InputError(f"system.model: this transfer function has no state-space form: {error}") from None
    if not all(hasattr(model, name) for name in ("A", "B", "dt")):
        expected = "a table of keys, a state-space object or a transfer function"
        refuse("system", expected, f"a {type(model).__name__}")
    return model.A, model.B, getattr(model, "C", None), getattr(model, "D", None)


def _polynomials(model: Any) -> TransferMatrix:
    if hasattr(model, "input_labels"):  # python-control's
        return [list(zip(numerators, denominators)) for numerators, denominators in zip(model.num, model.den)]
    # SciPy's have one input, and zeros or a numerator for each output.
    if hasattr(model, "den"):
        return [[(numerator, model.den)] for numerator in np.atleast_2d(model.num)]
    zeros = np.atleast_2d(model.zeros)
    gains, denominator = np.broadcast_to(model.gain, len(zeros)), np.atleast_1d(np.poly(model.poles))
    return [[(gain * np.atleast_1d(np.poly(own)), denominator)] for gain, own in zip(gains, zeros)]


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
