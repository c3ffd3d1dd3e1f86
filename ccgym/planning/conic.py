"""Any convex condition: compiled once by cvxpy, solved by Clarabel, and checked."""

from collections.abc import Callable, Hashable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ccgym.model.linalg import Array
from ccgym.planning.solution import Answer
from ccgym.planning.symbols import Symbols
from ccgym.solvers.forms import FAILED, INFEASIBLE, OPTIMAL

if TYPE_CHECKING:
    from ccgym.planning.problem import Problem

Constrain = Callable[[Any], list[Any]]

SETTINGS = {"max_threads": 1, "tol_feas": 1e-9}
# Tried in turn, each with the cost scaled anew. Clarabel's own scaling sometimes undoes ours, and shorter steps get
# past some stalls.
RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {},
    {"equilibrate_enable": False},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-10},
)
ACCEPTED = 2e-7  # the residual and gap up to which the answer of a stalled solve still counts
STALLED = ("AlmostSolved", "InsufficientProgress", "NumericalError")
READ_BY_CVXPY = ("x", "z", "obj_val", "solve_time", "iterations")
FARTHEST_BOUND = 1e4  # in a row's sizes; others are moved in, unless the plan then comes near them


class Program:
    """One compiled problem, of which only parameters change between solves."""

    allowed_miss = ACCEPTED

    def __init__(self, symbols: Symbols, conditions: list[Any]) -> None:
        self.symbols, self.conditions = symbols, conditions
        cost, definitions = symbols.cost()
        if symbols.relief is not None:
            cost += symbols.weight @ symbols.relief
        self.problem = cp.Problem(cp.Minimize(cost), conditions + definitions + [a == b for a, b in symbols.named])
        if not self.problem.is_dcp():
            if all(condition.is_dcp() for condition in conditions):
                raise ValueError("cvxpy cannot show that the cost function is convex")
            raise ValueError(
                "cvxpy cannot show that the conditions of constrain() are convex. rows.std is convex, so it needs a "
                "multiple of at least 0 on the smaller side; for one multiple per row, use cvxpy.multiply"
            )
        own = {
            id(variable) for variable in (symbols.moves, symbols.free, symbols.relief, *(a for a, _ in symbols.named))
        }
        self._closed = symbols.horizon.scenario.cost.function is None and all(
            id(variable) in own for variable in self.problem.variables()
        )

    def solve(self, problem: "Problem", b: int, offset: Array) -> Answer:
        """Problem b of the batch, with its rows' means at v = 0 given."""
        s = self.symbols
        s.path.value, s.reference.value = problem._paths[b], s.horizon.reference(problem.t)
        if isinstance(s.free, cp.Parameter):
            s.free.value = problem._feedback[b][s.causal] / (s.size * s.free_units)
        if s.weight is not None:
            s.weight.value = (problem._weights[b] * s.relief_unit)[s.soft] / s.size**2
        far = FARTHEST_BOUND * s.relief_unit[: len(offset)]
        for given in (np.maximum(offset, -far), offset):
            s.offset.value = given if len(given) else np.zeros(1)
            answer = self._holds_for_lqg() or self._solve()
            if not (moved := offset < given).any():
                break
            if answer.status == OPTIMAL and np.all((given + s.geometry.row_F @ answer.v < -far / 2)[moved]):
                break
        return answer

    def _holds_for_lqg(self) -> Answer | None:
        if not self._closed:
            return None
        for variable in (self.symbols.moves, self.symbols.free, self.symbols.relief):
            if isinstance(variable, cp.Variable):
                variable.value = np.zeros(variable.shape)
        for variable, expression in self.symbols.named:
            variable.value = expression.value
        with np.errstate(all="ignore"):
            if all(np.all(condition.violation() <= 0) for condition in self.conditions):
                return self._answer("unconstrained")
        return None

    def _solve(self) -> Answer:
        data, chain, inverse = self.problem.get_problem_data(cp.CLARABEL, solver_opts={})
        data, price = _scaled(data), 1.0
        for retry in RETRIES:
            priced = data | {key: data[key] / price for key in ("c", "P") if key in data}
            gaps = {"tol_gap_abs": 1e-10 / price, "tol_gap_rel": 1e-9 / price}
            raw = chain.solve_via_data(self.problem, priced, False, False, SETTINGS | gaps | retry)
            status = str(raw.status)
            if status == "PrimalInfeasible":
                return Answer(INFEASIBLE)
            if status == "Solved" or (status in STALLED and _checks_out(raw, data, price, self.allowed_miss)):
                raw = SimpleNamespace(**{key: getattr(raw, key) for key in READ_BY_CVXPY}, status="Solved")
                self.problem.unpack(chain.invert(raw, inverse))
                return self._answer("clarabel")
            # Large prices cost Clarabel its accuracy in x, so the next try has the cost scaled down by them.
            price = float(np.clip(price * np.nan_to_num(np.abs(raw.z).max(initial=1.0)), 1.0, 1e5))
        return Answer(FAILED, reason=f"Clarabel stopped with the status {status}")

    def _answer(self, solver: str) -> Answer:
        s = self.symbols
        V, relief = np.zeros(s.causal.shape), np.zeros(len(s.relief_unit))
        if s.free is not None:
            V[s.causal] = s.size * s.free_units * s.free.value
        if s.relief is not None:
            relief[s.soft] = s.relief.value * s.relief_unit[s.soft]
        return Answer(OPTIMAL, s.size * s.v.value, V, relief, solver=solver)


def _scaled(data: dict[str, Any]) -> dict[str, Any]:
    """Linear rows and prices at moderate size, so that neither units nor a huge bound reach Clarabel."""
    linear, A = data["dims"].zero + data["dims"].nonneg, sparse.csc_array(data["A"])
    sizes = np.abs(data["b"])
    np.maximum.at(sizes, A.indices, np.abs(A.data))
    sizes[(sizes == 0) | (np.arange(len(sizes)) >= linear)] = 1.0
    rows = {"A": sparse.csc_array((A.data / sizes[A.indices], A.indices, A.indptr), A.shape), "b": data["b"] / sizes}
    price = max(1.0, np.abs(data["c"]).max() / 100)
    return data | rows | {key: data[key] / price for key in ("c", "P") if key in data}


def _checks_out(raw: Any, data: dict[str, Any], price: float, allowed_miss: float) -> bool:
    """Whether a stalled solve's answer is good. Clarabel's slacks drift at a cone's apex, so x is judged."""
    x, dims = np.array(raw.x), data["dims"]
    slack, at = data["b"] - data["A"] @ x, dims.zero + dims.nonneg
    misses = [np.abs(slack[: dims.zero]), -slack[dims.zero : at]]
    for size in dims.soc:
        misses.append(np.linalg.norm(slack[at + 1 : at + size]) - slack[at : at + 1])
        at += size
    misses.append(np.abs(slack[at:] - raw.s[at:]))
    gap = abs(raw.obj_val - raw.obj_val_dual) / max(abs(raw.obj_val), 0.1 / price)
    miss = np.concatenate(misses).max(initial=0.0) / max(1.0, np.abs(x).max())
    return bool(miss <= allowed_miss and raw.r_dual <= ACCEPTED and gap <= ACCEPTED)


def compiled(problem: "Problem", key: Hashable, make: Callable[[Symbols], Any]) -> Any:
    """The program that `make` builds for this kind of problem, kept with the horizon."""
    soft, fixed, horizon = problem._soft, problem._fixed, problem._horizon
    return horizon.programs.get_or_make((key, soft.tobytes(), fixed), lambda: make(Symbols(horizon, soft, fixed)))


def conditions_of(constrain: Constrain | None, symbols: Symbols) -> list[Any]:
    """What a plugin's `constrain` says of every group."""
    if constrain is None:
        return []
    conditions: list[Any] = []
    for rows in symbols.groups():
        said = constrain(rows)
        if not isinstance(said, list | tuple) or not all(isinstance(c, cp.Constraint) for c in said):
            raise TypeError(f"constrain() must return a list of cvxpy constraints but returned {said!r:.200}")
        conditions += said
    return conditions


def solve(problem: "Problem", b: int, constrain: Constrain | None) -> Answer:
    program = compiled(problem, constrain, lambda symbols: Program(symbols, conditions_of(constrain, symbols)))
    return program.solve(problem, b, problem._offsets[b])
