"""[system.equations], [system.terms] and [outputs.equations], as the matrices that they stand for."""

from typing import Any, NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.equations import Equations, EquationStep, Matrices
from ccgym.model.linalg import Array, nonzero
from ccgym.model.parsing.arrays import refuse, schedule, vector
from ccgym.model.parsing.by_name import Names
from ccgym.model.parsing.formulas import Formula, expressions, is_name
from ccgym.model.parsing.schema import ScenarioKeys
from ccgym.model.parsing.tables.linearising import reference_path, trimmed
from ccgym.model.parsing.tables.parameters import stated_parameters
from ccgym.model.schedules.schedule import Schedule, collapsed
from ccgym.model.sizes import MAX_VARIABLES, check_shape, check_size


class StatedEquations(NamedTuple):
    system: Equations | None
    outputs: Equations | None


def read_equations(keys: ScenarioKeys, names: Names) -> StatedEquations:
    system, outputs = keys.system.equations, keys.outputs.equations if keys.outputs else None
    if system is None and outputs is None:
        if keys.system.terms:
            raise InputError("system.equations: this table is required with system.terms, but missing")
        return StatedEquations(None, None)
    check_size("system", "states and inputs", len(names["x"] + names["u"]), MAX_VARIABLES)
    values = {name: one.value for name, one in stated_parameters(keys).items()}
    terms = {name: Formula(f"system.terms.{name}", text) for name, text in (keys.system.terms or {}).items()}
    _check_names(names, list(values), list(terms))
    readable = {*names["x"], *names["u"], *names["d"], *values, "t"}

    def read(table: str, texts: dict[str, str] | None, order: tuple[str, ...]) -> Equations | None:
        if texts is None:
            return None
        if not texts or sorted(order) != sorted(texts):
            expected = f"a line for each of {', '.join(order)}" if order else "at least one line"
            refuse(f"{table}.equations", expected, ", ".join(texts) or "none")
        formulas = [Formula(f"{table}.equations.{name}", texts[name]) for name in order]
        parsed = expressions(formulas, terms, readable)
        return Equations(parsed, names["x"], names["u"], names["d"], values, keys.system.dt, keys.period)

    return StatedEquations(read("system", system, names["x"]), read("outputs", outputs, names["y"]))


def with_matrices(keys: ScenarioKeys, equations: StatedEquations, names: Names, steps: int) -> ScenarioKeys:
    """The keys that a user of matrices would have written."""
    changes: dict[str, Any] = {}
    if equations.system is not None:
        changes["system"] = keys.system.model_copy(update=_system_keys(keys, equations.system, steps))
    if equations.outputs is not None and keys.outputs is not None:
        changes["outputs"] = keys.outputs.model_copy(update=_output_keys(keys, equations.outputs, names["y"]))
    return keys.model_copy(update=changes)


def _check_names(names: Names, parameters: list[str], terms: list[str]) -> None:
    kinds = {"a state": names["x"], "an input": names["u"], "a disturbance": names["d"]}
    seen: dict[str, str] = {}
    for kind, own in {**kinds, "a parameter": parameters, "a term": terms}.items():
        for name in own:
            if name in seen:
                refuse("system.equations", "one meaning for each name", f"{name!r} as {seen[name]} and as {kind}")
            seen[name] = kind
    for where, listed in (("parameters", parameters), ("system.terms", terms)):
        for name in listed:
            if not is_name(name):
                refuse(where, "names of letters, digits and _, which start with no digit", repr(name))


def _system_keys(keys: ScenarioKeys, equations: Equations, steps: int) -> dict[str, Any]:
    system, period = keys.system, keys.period
    for key in ("A", "B", "E", "offset", "step"):
        if getattr(system, key) is not None:
            refuse("system", f"either equations, whose [parameters] may be changed, or {key}", "both")
    n, m, count = len(equations.states), len(equations.inputs), len(equations.disturbances)
    if not m:
        raise InputError("system.inputs: this key is required with system.equations, but missing")
    if system.forecast is not None and not count:
        raise InputError("system.disturbances: this key is required with system.forecast, but missing")
    times = period or steps + keys.horizon if equations.reads_time or not equations.is_affine else 1
    check_shape("system.equations", (times, n, n + m + count))
    found: dict[str, Any] = {"states": list(equations.states)}
    if equations.is_affine:
        matrices = equations.matrices(step=np.arange(times))
        _check_finite("system", equations.states, matrices, "with these parameters")
    else:
        forecast = Schedule(schedule("system.forecast", system.forecast, count, period), period)
        x_ref, u_ref = reference_path(keys, n, m, times)
        matrices = equations.linearised(x_ref, u_ref, forecast.over(0, times), np.arange(times))
        _check_finite("system", equations.states, matrices, "at cost.x_ref and cost.u_ref, where controllers design,")
        sizes = nonzero(np.maximum(np.abs(vector("x0", keys.x0, n)), np.abs(x_ref).max(axis=0)))
        found["step"] = EquationStep(equations, forecast, system.continuous, sizes)
    A, B, E, offset = (trimmed(part, period) if part.size else part for part in matrices)
    found |= {"A": collapsed(A), "B": collapsed(B), "offset": offset}
    return found | ({"E": collapsed(E)} if count else {"disturbances": None})


def _output_keys(keys: ScenarioKeys, equations: Equations, names: tuple[str, ...]) -> dict[str, Any]:
    for key in ("C", "D", "offset"):
        if getattr(keys.outputs, key) is not None:
            refuse("outputs", f"either equations or {key}", "both")
    uncertain = [name for name, one in stated_parameters(keys).items() if one.is_uncertain]
    faults = {
        "one that is nonlinear": (equations.variables, 2),
        "one that reads a disturbance": (equations.disturbances, 1),
        "one that reads the time": (["t"] * equations.reads_time, 1),
        "one that reads an uncertain parameter": (uncertain, 1),
    }
    for fault, (variables, least) in faults.items():
        for name, degree in zip(names, equations.expressions.degrees(variables)):
            if degree >= least:
                expected = "an output that is affine in the states and inputs, with constant coefficients"
                refuse(f"outputs.equations.{name}", expected, fault)
    matrices = equations.matrices(step=np.arange(1))
    _check_finite("outputs", names, matrices, "with these parameters")
    return {"C": matrices.A[0], "D": matrices.B[0], "offset": matrices.offset[0], "names": list(names)}


def _check_finite(table: str, names: tuple[str, ...], matrices: Matrices, where: str) -> None:
    whole: Array = np.concatenate([*matrices[:3], matrices.offset[..., None]], axis=-1)
    for step, row, _ in np.argwhere(~np.isfinite(whole))[:1]:
        when = f" at step {step}" if step else ""
        raise InputError(f"{table}.equations.{names[row]}: {where} its value or a slope is not finite{when}")
