"""The [parameters] and [parameter_correlation] tables."""

from collections.abc import Collection

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.linalg import Array, psd_factor
from ccgym.model.parameters import JointDraw, Parameter, Parameters
from ccgym.model.parsing.arrays import correlation_matrix, refuse, shown
from ccgym.model.parsing.schema import ParameterCorrelationKeys, ParameterKeys, ScenarioKeys


def stated_parameters(keys: ScenarioKeys) -> dict[str, Parameter]:
    return {
        name: _parameter(f"parameters.{name}", stated) if isinstance(stated, ParameterKeys) else Parameter(stated)
        for name, stated in keys.parameters.items()
    }


def build_parameters(keys: ScenarioKeys, read: Collection[str]) -> Parameters:
    """`read` has the names that the plant's equations read."""
    stated = stated_parameters(keys)
    correlation = _correlation(keys.parameter_correlation, stated)

    def drawn(per: str) -> JointDraw:
        own = {name: one for name, one in sorted(stated.items()) if one.is_uncertain and one.per == per}
        own = {name: one for name, one in own.items() if name in read}
        places = [list(stated).index(name) for name in own]
        return JointDraw(own, psd_factor(correlation[np.ix_(places, places)]))

    return Parameters({name: one.value for name, one in stated.items()}, drawn("episode"), drawn("step"))


def _parameter(where: str, keys: ParameterKeys) -> Parameter:
    value = keys.guess if keys.value is None else keys.value
    low, high, std = keys.min, keys.max, keys.std
    if low > high:
        refuse(f"{where}.max", f"at least min, {shown(low)}", shown(high))
    if keys.low is not None and keys.high is not None:
        if std is not None:
            refuse(where, "either std, or low and high (min and max cut off a Gaussian)", "both")
        if not low <= keys.low <= keys.high <= high:
            order = "min <= low <= high <= max" if keys.low <= keys.high else "low <= high"
            refuse(where, order, f"low = {shown(keys.low)} and high = {shown(keys.high)}")
        low, high = keys.low, keys.high
        value = low / 2 + high / 2 if value is None else value
    elif keys.low is not None or keys.high is not None:
        refuse(where, "both low and high (min or max bounds one side)", "one of them")
    elif std is None:
        if "per" in keys.model_fields_set:
            refuse(f"{where}.per", "it only with std, or with low and high", "neither")
        std = 0.0
    if value is None:
        refuse(where, "a value, a guess, or low and high", "none")
    if not low <= value <= high:
        refuse(where, f"a value from {shown(low)} to {shown(high)}", shown(value))
    return Parameter(value, std, low, high, keys.per)


def _correlation(keys: ParameterCorrelationKeys | None, stated: dict[str, Parameter]) -> Array:
    """Between all parameters, in their order."""
    whole = np.eye(len(stated))
    if keys is None:
        return whole
    for name in keys.names:
        if name not in stated:
            raise InputError(f"parameter_correlation.names: unknown parameter {name!r}; {suggestion(name, stated)}")
        if keys.names.count(name) > 1:
            refuse("parameter_correlation.names", "each name once", f"{name!r} again")
    places = [list(stated).index(name) for name in keys.names]
    whole[np.ix_(places, places)] = correlation_matrix("parameter_correlation.matrix", keys.matrix, len(places))
    uncertain = [(place, name, one.per) for place, (name, one) in enumerate(stated.items()) if one.is_uncertain]
    for i, first, per in uncertain:
        for j, second, other in uncertain:
            if whole[i, j] and per != other:
                found = f"one between {first}, drawn per {per}, and {second}, drawn per {other}"
                refuse("parameter_correlation.matrix", "correlations only of parameters that are drawn together", found)
    return whole
