"""The [cost] table."""

import warnings

import numpy as np

from ccgym.errors import InputError
from ccgym.model.cost import RICCATI_IGNORES, Cost, trace_function
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import cross_weight, refuse, schedule, semidefinite, shown, vector
from ccgym.model.parsing.schema import CostKeys, ScenarioKeys
from ccgym.model.parsing.tables.charges import build_charge
from ccgym.model.riccati import solve_riccati
from ccgym.model.schedules.tail import Tail
from ccgym.model.sizes import check_dense_plan
from ccgym.model.system import Outputs, System

_TAIL_TERMS = frozenset({"Qy", "y_ref", "R_move", "Qxu", "x_price", "u_price"})
# With any of these, Q and R may be left out.
_OTHER_TERMS = _TAIL_TERMS | {"M", "function", "charges", "terminal_price"}


def build_cost(scenario: ScenarioKeys, system: System, outputs: Outputs | None) -> tuple[Cost, Tail | None]:
    """The cost and, where "riccati" is more than a weight about x_ref, what stands for its terminal term."""
    keys, horizon, period = scenario.cost, scenario.horizon, scenario.period
    n, m, p = system.n, system.m, len(outputs.C) if outputs else 0
    _check_which_keys(keys, outputs, horizon, n + m)
    Q = _per_stage("cost.Q", keys.Q, n, (horizon, horizon + 1))
    R = _per_stage("cost.R", keys.R, m, (horizon,))
    Qy, R_move = _optional("cost.Qy", keys.Qy, p), _optional("cost.R_move", keys.R_move, m)
    Qxu = cross_weight("cost.Qxu", keys.Qxu, n, m)

    def joint(stage: int) -> Array:
        """A stage's weight on (x - x_ref, u - u_ref)."""
        return np.block([[Q[min(stage, len(Q) - 1)], Qxu], [Qxu.T, R[min(stage, len(R) - 1)]]])

    if Qxu.any():
        for stage in range(min(max(len(Q), len(R)), horizon)):
            _check_cross_term(joint(stage), Qy is not None)

    tail, terminal = None, Q[-1].copy()
    if keys.terminal is not None and len(Q) > horizon:
        refuse("cost.terminal", f"either a terminal or {horizon + 1} stages of Q", "both")
    if isinstance(keys.terminal, np.ndarray):
        terminal = semidefinite("cost.terminal", keys.terminal, n)
    elif keys.terminal == "riccati":
        for key in ["M"] * (keys.M is not None) + ["charges"] * bool(keys.charges):
            warnings.warn(RICCATI_IGNORES.format(key), stacklevel=2)
        if _needs_tail(keys, system):
            last = _with_outputs(joint(horizon - 1), outputs, Qy)
            tail = Tail(last, np.zeros((m, m)) if R_move is None else R_move, system.delay)
        else:
            terminal = _plain_riccati(system, Q[-1], R[-1])

    terminal_price = np.zeros(()) if keys.terminal_price is None else keys.terminal_price
    cost = Cost(
        Q=Q[:horizon] if len(Q) > 1 else np.broadcast_to(Q, (horizon, n, n)),
        R=R if len(R) > 1 else np.broadcast_to(R, (horizon, m, m)),
        terminal=terminal,
        x_ref=schedule("cost.x_ref", keys.x_ref, n, period),
        u_ref=schedule("cost.u_ref", keys.u_ref, m, period),
        y_ref=schedule("cost.y_ref", keys.y_ref, p, period),
        x_price=schedule("cost.x_price", keys.x_price, n, period),
        u_price=schedule("cost.u_price", keys.u_price, m, period),
        terminal_price=vector("cost.terminal_price", terminal_price, n),
        charges=tuple(build_charge(table, place, system, outputs, period) for place, table in enumerate(keys.charges)),
        Qy=Qy,
        R_move=R_move,
        Qxu=Qxu if Qxu.any() else None,
        terminal_Qy=Qy if keys.terminal is None and outputs and not outputs.D.any() else None,
        preview=keys.preview,
        M=None if keys.M is None else semidefinite("cost.M", keys.M, (horizon + 1) * n + horizon * m),
        function=keys.function,
        samples=keys.samples,
    )
    if keys.function is not None:
        trace_function(keys.function, horizon, n, m)
    return cost, tail


def _check_which_keys(keys: CostKeys, outputs: Outputs | None, horizon: int, variables: int) -> None:
    given = keys.model_fields_set
    for key in ("Q", "R"):
        if key not in given and not given & _OTHER_TERMS:
            raise InputError(f"cost.{key}: this key is required, but missing")
    for key in sorted(given & {"Qy", "y_ref"}):
        if outputs is None:
            raise InputError(f"outputs: this table is required with cost.{key}, but missing")
    for key in sorted(given & {"M", "function"}):
        check_dense_plan(f"cost.{key}", horizon, variables)
    if "samples" in given and keys.function is None:
        refuse("cost.samples", "it only with cost.function", "no function")


def _check_cross_term(joint: Array, has_Qy: bool) -> None:
    """The weight must have a square root. Qy is about another reference, so it cannot make up for Qxu."""
    try:
        semidefinite("cost.Qxu, in [[Q, Qxu], [Qxu', R]]", joint, len(joint))
    except InputError as error:
        advice = "; cost.Qy does not count, so for a cross term with outputs write C' Qy C into Q" if has_Qy else ""
        raise InputError(f"{error}{advice}") from None


def _with_outputs(joint: Array, outputs: Outputs | None, Qy: Array | None) -> Array:
    if outputs is None or Qy is None:
        return joint
    reads = np.hstack([outputs.C, outputs.D])
    return joint + reads.T @ Qy @ reads


def _needs_tail(keys: CostKeys, system: System) -> bool:
    """Whether the cost is more than Q and R, or the plant more than a constant A and B with an offset."""
    has_terms = bool(keys.model_fields_set & _TAIL_TERMS)
    return has_terms or system.varies or bool(system.delay.any() or system.E.size or system.step)


def _plain_riccati(system: System, Q: Array, R: Array) -> Array:
    try:
        return solve_riccati(system.A, system.B, Q, R)[0]
    except InputError as error:
        raise InputError(f'cost.terminal = "riccati": {error}') from None


def _optional(key: str, weight: Array | None, size: int) -> Array | None:
    matrix = None if weight is None else semidefinite(key, weight, size)
    return matrix if matrix is not None and matrix.any() else None


def _per_stage(key: str, weight: Array | None, size: int, counts: tuple[int, ...]) -> Array:
    """One matrix for all stages, or one for each."""
    if weight is None:
        return np.zeros((1, size, size))
    if weight.ndim < 3:
        return semidefinite(key, weight, size)[None]
    if len(weight) not in counts or weight.shape[1:] != (size, size):
        shapes = " or ".join(f"{count} x {size} x {size}" for count in counts)
        refuse(key, f"a square, or one per stage ({shapes})", shown(weight))
    return np.array([semidefinite(f"{key}, stage {t}", stage, size) for t, stage in enumerate(weight)])
