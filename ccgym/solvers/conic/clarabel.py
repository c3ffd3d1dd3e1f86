"""A cvxpy problem through Clarabel: scaled before, tried again where it stalls, and checked after."""

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ccgym.solvers.problem import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED

SETTINGS = {"max_threads": 1, "tol_feas": 1e-9}  # feasibility within the rows' back-off
ABSOLUTE_GAP, RELATIVE_GAP = 1e-10, 1e-9  # tighter than our solvers', so that it can check them
# Tried in turn, each with the cost scaled anew. Clarabel's own scaling sometimes undoes ours, and shorter steps get
# past some stalls.
RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {},
    {"equilibrate_enable": False},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-10},
    {"max_step_fraction": 0.9, "equilibrate_enable": False, "min_switch_step_length": 0.01},
)
ACCEPTED = 2e-7  # the residual and gap up to which the answer of a stalled solve still counts
# Where the caller moves in the rows that are missed, which costs, a larger miss is kept only if no retry does better.
CLOSE_MISS = 2e-8
LEAST_COST = 0.1  # that gap is relative to the cost, or to this if the cost is less
LARGEST_COEFFICIENT = 100.0  # larger ones in the cost, and large multipliers, cost Clarabel its accuracy in x
MOST_SCALING = 1e5  # so the cost is scaled down, but no further than this, or the gap would lose its meaning
STALLED = ("AlmostSolved", "InsufficientProgress", "NumericalError")
READ_BY_CVXPY = ("x", "z", "obj_val", "solve_time", "iterations")


def run(problem: cp.Problem, allowed_miss: float, is_exacting: bool) -> tuple[int, str]:
    """The status, and the reason if it failed. An optimum is left in the problem's variables.

    An exacting run makes every retry, and keeps the answer that misses least.
    """
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    data, divisor = _scaled(data), 1.0
    best, least_miss = None, np.inf
    close_miss = CLOSE_MISS if allowed_miss > ACCEPTED else ACCEPTED
    for retry in RETRIES:
        gaps = {"tol_gap_abs": ABSOLUTE_GAP / divisor, "tol_gap_rel": RELATIVE_GAP / divisor}
        raw = chain.solve_via_data(problem, _cost_divided(data, divisor), False, False, SETTINGS | gaps | retry)
        status = str(raw.status)
        if status == "PrimalInfeasible" and best is None:
            return INFEASIBLE, ""
        if status == "DualInfeasible" and best is None:  # a ray counts only if some point is feasible
            feasibility, reason = run(cp.Problem(cp.Minimize(0), problem.constraints), allowed_miss, is_exacting)
            return UNBOUNDED if feasibility == OPTIMAL else feasibility, reason
        if status == "Solved" and not is_exacting:
            best = raw
            break
        if status == "Solved" or (status in STALLED and _has_small_gap(raw, divisor)):
            miss = _miss(raw, data)
            if miss <= min(allowed_miss, least_miss):
                best, least_miss = raw, miss
            if miss <= close_miss and not is_exacting:
                break
        divisor = float(np.clip(divisor * np.nan_to_num(np.abs(raw.z).max(initial=1.0)), 1.0, MOST_SCALING))
    if best is None:
        return FAILED, f"Clarabel stopped with the status {status}"
    solved = SimpleNamespace(**{key: getattr(best, key) for key in READ_BY_CVXPY}, status="Solved")
    problem.unpack(chain.invert(solved, inverse))
    return OPTIMAL, ""


def _cost_divided(data: dict[str, Any], divisor: float) -> dict[str, Any]:
    return data | {key: data[key] / divisor for key in ("c", "P") if key in data}


def _scaled(data: dict[str, Any]) -> dict[str, Any]:
    """Linear rows and the cost at moderate size, so that neither units nor a huge bound reach Clarabel."""
    linear = data["dims"].zero + data["dims"].nonneg
    A = sparse.csc_array(data["A"])
    sizes = np.abs(data["b"])
    np.maximum.at(sizes, A.indices, np.abs(A.data))
    sizes[(sizes == 0) | (np.arange(len(sizes)) >= linear)] = 1.0
    rows = {"A": sparse.csc_array((A.data / sizes[A.indices], A.indices, A.indptr), A.shape), "b": data["b"] / sizes}
    return _cost_divided(data | rows, max(1.0, np.abs(data["c"]).max() / LARGEST_COEFFICIENT))


def _has_small_gap(raw: Any, divisor: float) -> bool:
    gap = abs(raw.obj_val - raw.obj_val_dual) / max(abs(raw.obj_val), LEAST_COST / divisor)
    return bool(raw.r_dual <= ACCEPTED and gap <= ACCEPTED)


def _miss(raw: Any, data: dict[str, Any]) -> float:
    """How far an answer is outside its cones. Clarabel's slacks drift at a cone's apex, so x is judged."""
    x, dims = np.array(raw.x), data["dims"]
    slack = data["b"] - data["A"] @ x
    at = dims.zero + dims.nonneg
    misses = [np.abs(slack[: dims.zero]), -slack[dims.zero : at]]
    for size in dims.soc:
        misses.append(np.linalg.norm(slack[at + 1 : at + size]) - slack[at : at + 1])
        at += size
    misses.append(np.abs(slack[at:] - raw.s[at:]))
    return float(np.concatenate(misses).max(initial=0.0) / max(1.0, np.abs(x).max()))
