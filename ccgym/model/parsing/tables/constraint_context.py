"""What the reader of one constraint works with, and what it hands back."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccgym.model.constraints import KeepOut
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import exact, refuse, schedule, vector
from ccgym.model.parsing.schema import UNBOUNDED, KeyTable
from ccgym.model.schedules.bounds import BoundKey, CenterKey
from ccgym.model.schedules.schedule import Schedule
from ccgym.model.sizes import check_dense_plan, check_shape
from ccgym.model.system import Outputs, System


class ParsedLimit(NamedTuple):
    """A limit before it has a budget. One column of a key bounds it."""

    label: str
    H: Array
    bound_key: BoundKey
    column: int
    center: Array | None = None
    last_step: int | None = None  # given for a limit on the window
    keep_out: KeepOut | None = None


@dataclass(frozen=True)
class ConstraintContext:
    """The constraint being read: its key, its name in labels, its stages and what it constrains."""

    where: str
    title: str
    stages: tuple[int, ...]
    system: System
    outputs: Outputs | None
    horizon: int
    period: int | None
    x0: Array
    u_before: Array
    bound_keys: list[BoundKey] = field(default_factory=list)  # read so far
    center_keys: list[CenterKey] = field(default_factory=list)

    def read_bound(
        self, name: str, stated: Array | None, names: tuple[str, ...], late: Array | None, offset: Array | float = 0.0
    ) -> BoundKey:
        """`late` says which columns' limits read only x(t+1). It is None for limits on the window."""
        key, count = f"{self.where}.{name}", len(names)
        if stated is None:
            rows = np.full((1, count), UNBOUNDED[name])
        elif late is None:
            rows = vector(key, stated, count)[None]
        else:
            rows = schedule(key, stated, count, self.period)
        found = BoundKey(
            key,
            Schedule(rows[:1] if (rows == rows[0]).all() else rows, self.period),
            names,
            offset + np.zeros(count),
            np.zeros(count, dtype=bool) if late is None else late,
            np.full(count, -1),
            on_window=late is None,
        )
        self.bound_keys.append(found)
        return found

    def fixed_bound(self, value: float) -> BoundKey:
        """One that no key states. It goes by the constraint's own key."""
        values = Schedule(np.full((1, 1), value))
        found = BoundKey(
            self.where, values, (self.title,), np.zeros(1), np.zeros(1, bool), np.full(1, -1), is_stated=False
        )
        self.bound_keys.append(found)
        return found

    def on_states_and_inputs(self, on_x: Array, on_u: Array) -> tuple[Array, Array]:
        """Rows over the step vector, and whether each is on states alone, so that it reads x(t+1)."""
        late = np.count_nonzero(on_u, axis=1, keepdims=True) == 0
        H = self.on_step(len(on_x), x=np.where(late, 0.0, on_x), u=on_u, x_next=np.where(late, on_x, 0.0))
        return H, late[:, 0]

    def on_step(self, count: int, **blocks: Array) -> Array:
        """`count` rows over the step vector, from their blocks."""
        n, m = self.system.n, self.system.m
        check_shape(self.where, (count, 2 * (n + m)))
        widths = {"x": n, "u": m, "x_next": n, "u_before": m}
        return np.hstack([blocks.get(name, np.zeros((count, width))) for name, width in widths.items()])

    def on_window(self, count: int) -> tuple[Array, Array, Array]:
        """`count` zero rows over the window vector, and views of their state and input columns."""
        check_dense_plan(self.where, self.horizon, self.system.n + self.system.m)
        states, inputs = (self.horizon + 1) * self.system.n, self.horizon * self.system.m
        check_shape(self.where, (count, states + inputs + self.system.m))
        H = np.zeros((count, states + inputs + self.system.m))
        return H, H[:, :states], H[:, states : states + inputs]

    def last_step(self, H: Array) -> int:
        """The last step that rows over the window read; -1 if they read x(0) alone."""
        n, m, N = self.system.n, self.system.m, self.horizon
        steps = np.concatenate([np.repeat(np.arange(-1, N), n), np.repeat([*range(N), -1], m)])
        return int(steps[np.atleast_2d(H).any(axis=0)].max(initial=-1))

    def require_any(self, keys: KeyTable, *names: str) -> None:
        if not keys.model_fields_set & set(names):
            refuse(self.where, f"at least one of {', '.join(names)}", "none")

    def leave_out(self, what: str, why: str) -> None:
        warnings.warn(f"{self.where}: {what} is left out: {why}", stacklevel=2)


def bounded_columns(bound_key: BoundKey) -> list[int]:
    """Those that are finite at some time."""
    return np.flatnonzero(np.isfinite(bound_key.values.rows).any(axis=0)).tolist()


def bound_text(bound_key: BoundKey, column: int) -> str:
    """The bound as a label has it: "22", "18 to 22" or "22 at times"."""
    values = bound_key.values.rows[:, column]
    finite = values[np.isfinite(values)]
    low, high = finite.min(), finite.max()
    text = exact(low) if low == high else f"{exact(low)} to {exact(high)}"
    return text if len(finite) == len(values) else f"{text} at times"
