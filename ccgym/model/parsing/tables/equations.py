"""[system.equations], [system.terms] and [outputs.equations], as the matrices that they stand for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.equations import Equations, EquationStep, Matrices, sizes_of_terms
from ccgym.model.linalg import Array, apply
from ccgym.model.parsing.arrays import refuse, schedule, vector
from ccgym.model.parsing.by_name import Names
from ccgym.model.parsing.formulas import Formula, expressions, is_name
from ccgym.model.parsing.schema import ScenarioKeys
from ccgym.model.parsing.tables.linearising import reference_path, trimmed
from ccgym.model.parsing.tables.parameters import stated_parameters
from ccgym.model.parsing.tables.timing import is_by_pair
from ccgym.model.schedules.schedule import Schedule, collapsed
from ccgym.model.sizes import MAX_VARIABLES, check_shape, check_size


class StatedEquations(NamedTuple):
    system: Equations | None
    outputs: Equations | None

    @property
    def names(self) -> set[str]:
        """Those that either reads."""
        return {name for equations in self if equations for name in equations.expressions.names}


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
        usual = np.maximum(np.abs(vector("x0", keys.x0, n)), np.abs(x_ref).max(axis=0))
        sizes = sizes_of_terms(matrices, usual, np.abs(u_ref).max(axis=0), system.dt or 1.0)
        found["step"] = EquationStep(equations, forecast, system.continuous, sizes)
    A, B, E, offset = (trimmed(part, period) if part.size else part for part in matrices)
    found |= {"A": collapsed(A), "B": collapsed(B), "offset": offset}
    return found | ({"E": collapsed(E)} if count else {"disturbances": None})


def _output_keys(keys: ScenarioKeys, equations: Equations, names: tuple[str, ...]) -> dict[str, Any]:
    for key in ("C", "D", "offset"):
        if getattr(keys.outputs, key) is not None:
            refuse("outputs", f"either equations or {key}", "both")

    def reading(variables: Sequence[str]) -> list[str]:
        return [name for name, degree in zip(names, equations.expressions.degrees(variables)) if degree]

    uncertain = {name: one.per for name, one in stated_parameters(keys).items() if one.is_uncertain}
    per_step = [name for name, per in uncertain.items() if per == "step"]
    enter = [table for table in (keys.noise, keys.load) if table is not None and str(table.through) == "E"]
    in_doubt = equations.disturbances if enter or keys.forecast_error else ()
    for what, variables in (
        ("a parameter that is drawn per step", per_step),
        ("a disturbance with an error", in_doubt),
    ):
        for name in reading(variables):
            expected = "an output without noise of its own (a state may carry that)"
            refuse(f"outputs.equations.{name}", expected, f"one that reads {what}")

    n, m, count = len(equations.states), len(equations.inputs), len(equations.disturbances)
    if equations.are_constant_matrices.all():
        matrices = equations.matrices(step=np.arange(1))
        _check_finite("outputs", names, matrices, "with these parameters")
    else:
        x_ref = schedule("cost.x_ref", keys.cost.x_ref, n, keys.period)
        u_ref = schedule("cost.u_ref", keys.cost.u_ref, m, keys.period)
        forecast = schedule("system.forecast", keys.system.forecast, count, keys.period)[:1]
        matrices = equations.linearised(x_ref[:1], u_ref[:1], forecast, np.arange(1))
        _check_finite("outputs", names, matrices, "at cost.x_ref and cost.u_ref, where controllers design,")
        matrices = matrices._replace(offset=matrices.offset + apply(matrices.E, forecast))
    C, D = matrices.A[0], matrices.B[0]
    # The slopes decide whether its limits are measured, and at which end of a step.
    has_slope = D.any(axis=1) | (C.any(axis=1) & ~np.isin(names, reading(equations.inputs)))
    is_exact = equations.are_constant_matrices & ~np.isin(names, reading(list(uncertain)))
    for name in np.array(names)[~has_slope & ~is_exact]:
        expected = "a slope in an input if it reads one, or else in a state, at the first cost.x_ref and cost.u_ref"
        refuse(f"outputs.equations.{name}", expected, "none")
    if not is_exact.all() and ((keys.outputs and keys.outputs.delay is not None) or is_by_pair(keys.system.delay, m)):
        refuse("outputs.equations", "constant affine ones, as the outputs have dead time", "others")
    return {"C": C, "D": D, "offset": matrices.offset[0], "names": list(names)}


def _check_finite(table: str, names: tuple[str, ...], matrices: Matrices, where: str) -> None:
    whole: Array = np.concatenate([*matrices[:3], matrices.offset[..., None]], axis=-1)
    for step, row, _ in np.argwhere(~np.isfinite(whole))[:1]:
        when = f" at step {step}" if step else ""
        raise InputError(f"{table}.equations.{names[row]}: {where} its value or a slope is not finite{when}")
