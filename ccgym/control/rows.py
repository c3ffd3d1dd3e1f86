"""A jointly constrained group of rows, as a controller plugin sees it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.solvers.horizon import Horizon
from ccgym.solvers.problem import Conditions


class Rows:
    """The rows and ellipsoids that share one `risk`. Row i is mean[i] + noise[i] z <= 0, with z white.

    `mean`, `std`, `noise`, `swing` and `ellipsoids` are cvxpy expressions in the user's units and exist only inside
    `constrain`. `len(rows)` counts the rows; `count` and `labels` add the ellipsoids, which come last.
    """

    def __init__(self, horizon: Horizon, entries: Array, risk: float, symbols: Any = None) -> None:
        self._horizon = horizon
        self._entries = entries
        self._symbols = symbols
        self.risk = risk
        self.index = entries[entries < horizon.layout.count]  # among all the rows of the horizon
        self.count = len(entries)
        self.largest_noise = horizon.uncertainty.largest  # of a component that feedback sees

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def labels(self) -> list[str]:
        return [self._horizon.layout.label(entry) for entry in self._entries]

    @cached_property
    def step(self) -> Array:
        """Each row's step in the plan, from 0. A limit on a state reads it after that step."""
        return self._horizon.layout.steps[self.index]

    @cached_property
    def limit(self) -> Array:
        """Each row's place in `scenario.planned_limits`, which starts with `scenario.limits`."""
        return self._horizon.layout.numbers[self.index]

    @cached_property
    def on_input(self) -> Array:
        """Whether a row reads inputs only."""
        return self._horizon.layout.on_input[self.index]

    @cached_property
    def noisy(self) -> Array:
        """Whether any policy lets noise reach a row."""
        return self._horizon.row_scaling.noisy[self.index]

    @cached_property
    def scale(self) -> Array:
        """A row's std under LQG, or under prices the nominal regulator, or a stand-in where that is 0."""
        return self._horizon.row_scaling.scale[self.index]

    @cached_property
    def noise_dimension(self) -> int:
        return self._horizon.uncertainty.dimension

    @cached_property
    def mean(self) -> Any:
        return self._inside_constrain().mean(self.index)

    @cached_property
    def std(self) -> Any:
        return self._inside_constrain().std(self.index)

    @cached_property
    def noise(self) -> Any:
        return self._inside_constrain().noise(self.index)

    @cached_property
    def swing(self) -> Any:
        """The sum of the magnitudes of a row's coefficients on the part of z that feedback can see."""
        return self._inside_constrain().swing(self.index)

    @cached_property
    def ellipsoids(self) -> list[Any]:
        return [self._inside_constrain().ellipsoid(entry) for entry in self._entries[len(self) :]]

    def sample(self, count: int, seed: int) -> Array:
        """Draws of z from the scenario's noise, one per row, for averaging."""
        return self._horizon.uncertainty.balanced_sample(seed, count)

    def option(self, name: str, value: object) -> Array:
        """An option given as one number, one per label here, or one per label of the first plan."""
        layout, first = self._horizon.layout, self._horizon.first_layout
        try:
            values = np.asarray(value, dtype=float).ravel()
        except (TypeError, ValueError):
            raise InputError(f"{name}: expected a number or a list of numbers but found {value!r}") from None
        if np.isnan(values).any():
            raise InputError(f"{name}: expected numbers but found NaN")
        if 1 < len(values) == first.entries and not np.array_equal(layout.numbers, first.numbers):
            return self._least_per_limit(name, values)
        if len(values) == layout.entries:
            return values[self._entries]
        if len(values) not in (1, self.count):
            raise InputError(
                f"{name}: expected one number, or {layout.entries} (one per row, from {layout.label(0)!r} on), "
                f"but found {len(values)}"
            )
        return np.broadcast_to(values, self.count)

    def _least_per_limit(self, name: str, values: Array) -> Array:
        """For a plan with other rows than the first, where places in the list would give one limit another's values."""
        layout, first = self._horizon.layout, self._horizon.first_layout
        numbers = layout.numbers[self._entries]
        for entry in self._entries[~np.isin(numbers, first.numbers)][:1]:
            raise InputError(f"{name}: expected one number, as {layout.name(entry)!r} has no row in the first plan")
        least = np.full(first.numbers.max() + 1, np.inf)
        np.minimum.at(least, first.numbers, values)
        return least[numbers]

    def _inside_constrain(self) -> Any:
        if self._symbols is None:
            raise RuntimeError("rows.mean, .std, .noise, .swing and .ellipsoids exist only inside constrain()")
        return self._symbols


Constrain = Callable[[Rows], list[Any]]


def groups_of(horizon: Horizon, risk: float | None, symbols: Any = None) -> list[Rows]:
    """`risk`, if given, replaces each group's own."""
    return [
        Rows(horizon, group.entries, (risk or group.risk) * group.portion, symbols) for group in horizon.layout.groups
    ]


def conditions_of(constrain: Constrain | None, risk: float | None) -> Conditions | None:
    """What a plugin's `constrain` says of every group."""
    if constrain is None:
        return None

    def state(symbols: Any) -> list[Any]:
        from cvxpy import Constraint

        conditions: list[Any] = []
        for rows in groups_of(symbols.horizon, risk, symbols):
            said = constrain(rows)
            if not isinstance(said, list | tuple) or not all(isinstance(each, Constraint) for each in said):
                raise TypeError(f"constrain() must return a list of cvxpy constraints but returned {said!r:.200}")
            conditions += said
        return conditions

    return Conditions(constrain, state)
