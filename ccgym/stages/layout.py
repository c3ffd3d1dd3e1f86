"""A scenario's limits, unrolled over one horizon onto the path."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ccgym.model.constraints import Limit
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario
from ccgym.stages.charges import charge_limits
from ccgym.stages.form import Dimensions

DENSE_ENTRIES = 20_000  # up to here, a dense product is quicker than the call of a sparse one


class Group(NamedTuple):
    """Entries that share a risk."""

    entries: Array
    risk: float
    portion: float  # of that risk which one plan may use


class PathEllipsoid(NamedTuple):
    """|H path - center| <= 1, where H reads the path at `columns` alone."""

    columns: Array
    H: Array
    center: Array
    bound: float  # the user's units in one of its square


def bound_pattern(limits: Sequence[Limit], by_step: Array) -> Array | None:
    """What a layout must know of the bounds at each step; None if that is what the limits say themselves.

    That is where a bound is infinite, and an ellipsoid's bound. A row's finite bound may move freely.
    """
    stated = np.array([limit.bound for limit in limits])
    is_row = np.array([limit.center is None for limit in limits], dtype=bool)
    finite_bounds = np.where(is_row & np.isfinite(by_step), stated, by_step)
    return None if np.all(finite_bounds == stated) else finite_bounds


class PathRows:
    """Limits as the rows T path <= b, and ellipsoids.

    An entry is one limit at one step. The rows come first and then the ellipsoids, each in order of step. Rows that
    differ by sign alone, as a box's sides do, share a direction and so a std.
    """

    def __init__(
        self, limits: Sequence[Limit], window: int, dims: Dimensions, last_input: Array, finite_bounds: Array | None
    ) -> None:
        """`window` is the scenario's horizon, and `finite_bounds` is what `bound_pattern` gives."""
        self.dims = dims
        self._limits = limits
        self._last_input = last_input
        self._window = window
        applies = np.zeros((window, len(limits)), dtype=bool)
        for number, limit in enumerate(limits):
            applies[list(limit.stages), number] = True
        applies = applies[np.arange(dims.horizon) % window]
        applies[dims.horizon - dims.horizon % window :, [k for k, limit in enumerate(limits) if limit.tied]] = False
        if finite_bounds is None:
            finite_bounds = np.broadcast_to([limit.bound for limit in limits], applies.shape)
        steps, numbers = np.nonzero(applies & np.isfinite(finite_bounds))
        is_round = np.array([limit.center is not None for limit in limits], dtype=bool)[numbers]
        order = np.argsort(is_round, kind="stable")
        self.steps, self.numbers = steps[order], numbers[order]
        self.entries = len(order)
        self._bounds = finite_bounds[self.steps, self.numbers]
        self.count = int(np.count_nonzero(~is_round))  # of rows

        on_path = [self._on_path(limit) for limit in limits]
        self._columns = [columns for columns, _ in on_path]
        self._coefficients = [coefficients for _, coefficients in on_path]
        on_input = [not np.any(columns % dims.width < dims.n) for columns in self._columns]
        self.on_input = self._per_entry(on_input, bool)
        self.stages = self.steps + dims.delay * self.on_input
        self.on_window = self._per_entry([limit.on_window for limit in limits], bool)
        self.penalty = self._per_entry([limit.soft for limit in limits], float)  # per unit of slack; infinite if hard
        # An ellipsoid's slack is in units of its bound.
        self.penalty[self.count :] *= self._bounds[self.count :]
        self.soft = np.isfinite(self.penalty)
        self.has_soft = bool(self.soft.any())

        self.T = self._rows()
        self._dense = self.T.toarray() if self.count * dims.size <= DENSE_ENTRIES else None
        self._pair_rows()
        self.b = self._bounds[: self.count]  # at some time; for sizes
        self.width = self.widths(self.b)
        self.tangents = np.flatnonzero(self._per_entry([limit.is_tangent for limit in limits], bool))

    def values(self, paths: Array) -> Array:
        """T path, for each path."""
        return (self.T @ paths.T).T if self._dense is None else apply(self._dense, paths)

    def with_tangents(self, slopes: Array, offsets: Array) -> Self:
        """With the rows of `tangents` given on (x(k), u(k), x(k+1)), and a constant added to each."""
        other, (_, n, states, m, _) = copy.copy(self), self.dims
        columns = self._first_column(self.tangents)[:, None] + np.r_[:n, states : states + m + n]
        other.T, other.directions, other.b = self.T.tolil(), self.directions.tolil(), self.b.copy()
        other.T[self.tangents[:, None], columns] = other.directions[self.direction[self.tangents, None], columns] = (
            slopes
        )
        other.T, other.directions = other.T.tocsr(), other.directions.tocsr()
        other.b[self.tangents] = self._bounds[self.tangents] - offsets
        other._dense = None
        vars(other).pop("stage_rows", None)
        return other

    def bounds(self, by_step: Array) -> Array:
        """b, from the limits' bounds at each step."""
        return by_step[self.steps[: self.count], self.numbers[: self.count]]

    def widths(self, b: Array) -> Array:
        """From each row's bound to the opposite one."""
        nearest = np.full((len(self.stage), 2), np.inf)
        np.minimum.at(nearest, (self.direction, (self.sign < 0).astype(int)), b)
        return nearest.sum(axis=1)[self.direction]

    def name(self, entry: int) -> str:
        return self._limits[self.numbers[entry]].label

    def label(self, entry: int) -> str:
        return f"{self.name(entry)} at step {self.steps[entry]}"

    @cached_property
    def ellipsoids(self) -> list[PathEllipsoid]:
        found = []
        for entry in range(self.count, self.entries):
            number = self.numbers[entry]
            center, bound = self._limits[number].center, self._bounds[entry]
            assert center is not None
            radius = np.sqrt(bound)
            columns = self._columns[number] + self._first_column(entry)
            found.append(PathEllipsoid(columns, self._coefficients[number] / radius, center / radius, bound))
        return found

    @cached_property
    def stage_rows(self) -> tuple[Array, Array]:
        """Each direction on y at its stage, and on x at the next. Without what a row on the window reads earlier."""
        width, n = self.dims.width, self.dims.n
        read = self.directions.tocoo()
        columns = read.col - width * self.stage[read.row]
        near = columns >= 0
        rows = np.zeros((len(self.stage), width + n))
        rows[read.row[near], columns[near]] = read.data[near]
        return rows[:, :width], rows[:, width:]

    @cached_property
    def stage_columns(self) -> Array:
        """The places in a path that those two read, side by side."""
        return self.stage[:, None] * self.dims.width + np.arange(self.dims.width + self.dims.n)

    def _per_entry(self, per_limit: list[Any], kind: type) -> Array:
        return np.array(per_limit, dtype=kind)[self.numbers]

    def _first_column(self, entries: Any) -> Any:
        stages = self.stages[entries]
        return (stages - self.on_window[entries] * (stages % self._window)) * self.dims.width

    def _on_path(self, limit: Limit) -> tuple[Array, Array]:
        """The columns that a limit reads, counted from the start of its stage or window, and its coefficients."""
        dims = self.dims
        if limit.on_window:
            window = dims._replace(N=self._window)
            read = [window.x(), window.u()]
        else:
            x = np.arange(dims.n)
            read = [x, np.arange(dims.states, dims.width), dims.width + x]
        columns = np.concatenate([*read, self._last_input.argmax(axis=1)])
        used = np.atleast_2d(limit.H).any(axis=0)
        return columns[used], limit.H[..., used]

    def _rows(self) -> Any:
        parts = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        for number in np.unique(self.numbers[: self.count]):
            rows = np.flatnonzero(self.numbers == number)
            columns = self._first_column(rows)[:, None] + self._columns[number]
            values = np.tile(self._coefficients[number], len(rows))
            parts.append((values, np.repeat(rows, columns.shape[1]), columns.ravel()))
        values, rows, columns = map(np.concatenate, zip(*parts))
        return sparse.csr_array((values, (rows, columns)), shape=(self.count, self.dims.size))

    def _pair_rows(self) -> None:
        signs = [-1.0 if H.size and H.flat[0] < 0 else 1.0 for H in self._coefficients]
        seen: dict[tuple[Any, ...], int] = {}
        kinds = [
            seen.setdefault(
                (limit.on_window, columns.tobytes(), (sign * H).tobytes(), limit.is_tangent and limit), len(seen)
            )
            for limit, columns, sign, H in zip(self._limits, self._columns, signs, self._coefficients)
        ]
        self.sign = self._per_entry(signs, float)[: self.count]
        keys = (self.stages * len(seen) + self._per_entry(kinds, int))[: self.count]
        _, first, self.direction = np.unique(keys, return_index=True, return_inverse=True)
        self.direction = self.direction.astype(np.int64)
        self.directions = sparse.csr_array(self.T[first].multiply(self.sign[first, None]))
        self.stage = self.stages[first]  # per direction, ascending
        self.stage_starts = np.searchsorted(self.stage, np.arange(self.dims.N + 1))
        # Per direction: the earliest stage that it reads, which only for a row on the window is not its own.
        read = self.directions.tocoo()
        self.first_stage = self.stage.copy()
        np.minimum.at(self.first_stage, read.row, read.col // self.dims.width)


class ChargeLayout(PathRows):
    """A row for each charge at each step."""

    def __init__(self, scenario: Scenario, dims: Dimensions, last_input: Array) -> None:
        super().__init__(charge_limits(scenario), scenario.horizon, dims, last_input, None)
        self.is_peak = np.array([charge.over == "episode" for charge in scenario.cost.charges])


class Layout(PathRows):
    """The limits that plans keep, and which of their entries are constrained jointly. Charges are none of those."""

    def __init__(
        self, scenario: Scenario, dims: Dimensions, last_input: Array, finite_bounds: Array | None, whole: bool
    ) -> None:
        """With `whole`, the stages are all of an episode's."""
        super().__init__(scenario.planned_limits, scenario.horizon, dims, last_input, finite_bounds)
        self.groups = self._grouped(scenario, 1.0 if whole else min(1.0, scenario.horizon / scenario.steps))
        self.charges = ChargeLayout(scenario, dims, last_input) if scenario.cost.charges else None

    def _grouped(self, scenario: Scenario, of_episode: float) -> list[Group]:
        members: dict[tuple[int, int], list[int]] = {}
        for entry, (number, step) in enumerate(zip(self.numbers.tolist(), self.steps.tolist())):
            budget = self._limits[number].budget
            parts = {"episode": 0, "horizon": step // self._window, "step": step, "row": entry, "average": entry}
            part = parts[scenario.planned_budgets[budget].per]
            members.setdefault((budget, part), []).append(entry)
        budgets = [scenario.planned_budgets[budget] for budget, _ in members]
        return [
            Group(np.array(entries), budget.risk, of_episode if budget.per == "episode" else 1.0)
            for entries, budget in zip(members.values(), budgets)
        ]
