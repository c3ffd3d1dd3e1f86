"""What an episode or a plan costs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array

RICCATI_IGNORES = 'cost.terminal = "riccati" cannot see cost.{}: it is the cost to go of the other weights alone.'


@dataclass(frozen=True, eq=False)
class Charge:
    """At step t it comes to price(t) max(0, sign (row (x(t), u(t)) + offset - threshold(t))).

    An episode pays the sum of that over its steps or, with `over = "episode"`, the largest.
    """

    key: str  # within [cost], such as "charges.0"
    on: str
    row: Array
    offset: float
    side: str  # above or below
    over: str  # step or episode
    # Schedules, of shape (times, 1). The timetable has them as "charges.0.above" and "charges.0.price".
    threshold: Array
    price: Array

    @property
    def sign(self) -> float:
        return 1.0 if self.side == "above" else -1.0

    @property
    def threshold_key(self) -> str:
        return f"{self.key}.{self.side}"

    @property
    def price_key(self) -> str:
        return f"{self.key}.price"


@dataclass(frozen=True, eq=False)
class Cost:
    """Stage costs about the references, a terminal cost, and terms charged per horizon-long window.

    The terminal cost is `timetable.tail` where there is one; else `terminal` about x_ref, and `terminal_Qy`.
    """

    Q: Array  # (horizon, n, n); step t of an episode is charged Q[t % horizon]
    R: Array  # (horizon, m, m)
    terminal: Array
    # Schedules, of shape (times, size). The timetable reads them at a time.
    x_ref: Array
    u_ref: Array
    y_ref: Array
    x_price: Array
    u_price: Array
    terminal_price: Array  # (n,): on the last state of an episode or a plan, beside any other terminal cost
    charges: tuple[Charge, ...] = ()
    Qy: Array | None = None  # on y - y_ref
    R_move: Array | None = None  # on u(t) - u(t-1)
    Qxu: Array | None = None  # a stage adds 2 (x - x_ref)' Qxu (u - u_ref)
    terminal_Qy: Array | None = None
    preview: bool = True  # whether a plan sees the references to come
    # On x(0..N) then u(0..N-1), less their references.
    M: Array | None = None
    # Convex, from cvxpy expressions x of shape (N + 1, n) and u of shape (N, m) to a scalar expression.
    function: Callable[[Any, Any], Any] | None = None
    samples: int = 100  # noise paths over which a plan averages `function`

    def __getstate__(self) -> tuple[int, dict[str, Any]]:
        # A pickle would spell out a weight that all stages share.
        return len(self.Q), {**vars(self), "Q": distinct_stages(self.Q), "R": distinct_stages(self.R)}

    def __setstate__(self, state: tuple[int, dict[str, Any]]) -> None:
        horizon, parts = state
        weights = {key: np.broadcast_to(parts[key], (horizon, *parts[key].shape[1:])) for key in "QR"}
        vars(self).update(parts | weights)


def charge_schedules(cost: Cost) -> list[str]:
    """Their names in the timetable."""
    return [key for charge in cost.charges for key in (charge.threshold_key, charge.price_key)]


def distinct_stages(weight: Array) -> Array:
    """Q or R, with only one stage if all share it."""
    return weight[:1] if weight.strides[0] == 0 else weight


def is_charged_per_window(cost: Cost) -> bool:
    return cost.M is not None or cost.function is not None


def varies_by_stage(cost: Cost) -> bool:
    return any((distinct_stages(weight) != weight[0]).any() for weight in (cost.Q, cost.R))


def function_value(traced: tuple[Any, Any, Any], x: Array, u: Array) -> float:
    """A traced cost function at one window's states and inputs. It is inf outside the function's domain."""
    if not (np.isfinite(x).all() and np.isfinite(u).all()):
        return np.inf
    x_variable, u_variable, expression = traced
    x_variable.value, u_variable.value = x, u
    with np.errstate(all="ignore"):
        # cvxpy gives a value outside the domain too, such as -1 for inv_pos(-1).
        if not all(np.max(condition.violation()) <= 0 for condition in expression.domain):
            return np.inf
        value = float(np.asarray(expression.value).item())
    return value if np.isfinite(value) else np.inf


def trace_function(function: Callable[[Any, Any], Any], horizon: int, n: int, m: int) -> tuple[Any, Any, Any]:
    """cvxpy variables x and u, and a cost function's expression in them, checked to be a convex scalar."""
    import cvxpy as cp

    x, u = cp.Variable((horizon + 1, n)), cp.Variable((horizon, m))
    try:
        expression = function(x, u)
    except Exception as error:
        shapes = f"cvxpy expressions x of shape {x.shape} and u of shape {u.shape}"
        raise InputError(f"cost.function: on {shapes} it raised {type(error).__name__}: {error}") from error
    if not isinstance(expression, cp.Expression):
        found = f"a {type(expression).__name__}"
    elif not expression.is_scalar():
        found = f"one of shape {expression.shape}"
    elif not expression.is_convex():
        found = "one that cvxpy's rules do not show to be convex"
    elif {variable.id for variable in expression.variables()} - {x.id, u.id}:
        found = "one with variables of its own"
    else:
        return x, u, expression
    raise InputError(f"cost.function: expected a convex scalar cvxpy expression of x and u, but found {found}")
