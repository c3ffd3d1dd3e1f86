"""A plant or its outputs as equations, and their matrices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ccgym.model.expressions import Expressions, Values
from ccgym.model.integration import integrate
from ccgym.model.linalg import Array, apply
from ccgym.model.schedules.schedule import Schedule


class Matrices(NamedTuple):
    """The equations are A x + B u + E d + offset. Of outputs, A and B are what is called C and D."""

    A: Array
    B: Array
    E: Array
    offset: Array


@dataclass(frozen=True, eq=False)
class Equations:
    """The right-hand sides. x, u and d have their entries along a last axis; other axes are a batch, and broadcast.

    `parameters` has a number or a batch for any of them, and the others keep their values. `step` counts from 0.
    """

    expressions: Expressions
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    parameters: dict[str, float]
    dt: float | None
    period: int | None

    @property
    def variables(self) -> tuple[str, ...]:
        return self.states + self.inputs + self.disturbances

    @cached_property
    def is_affine(self) -> bool:
        return max(self.expressions.degrees(self.variables)) <= 1

    @cached_property
    def reads_time(self) -> bool:
        return "t" in self.expressions.names - {*self.variables, *self.parameters}

    @cached_property
    def are_constant_matrices(self) -> Array:
        """For each line: whether it is affine in the states and inputs, and reads no disturbance and no time."""
        changing = self.disturbances + ("t",) * self.reads_time
        return (np.array(self.expressions.degrees(self.variables)) <= 1) & np.equal(
            self.expressions.degrees(changing), 0
        )

    @property
    def as_read(self) -> tuple[Any, ...]:
        """Equal for equations that are written alike, with the same values of the parameters that they read."""
        nodes = [self.parameters.get(node, node) if isinstance(node, str) else node for node in self.expressions.nodes]
        return repr(nodes), self.expressions.results, self.variables

    def values(self, x: Array, u: Array, d: Array, step: Any = 0, parameters: Values | None = None) -> Array:
        return self.expressions.values(self.known(x, u, d, step, parameters))

    def linearised(self, x: Array, u: Array, d: Array, step: Any = 0, parameters: Values | None = None) -> Matrices:
        """The tangent at each point, with exact slopes."""
        known = self.known(x, u, d, step, parameters)
        slopes = self.expressions.slopes(known, self.variables)
        A, B, E = np.split(slopes, np.cumsum([len(self.states), len(self.inputs)]), axis=-1)
        with np.errstate(all="ignore"):
            return Matrices(A, B, E, self.expressions.values(known) - apply(A, x) - apply(B, u) - apply(E, d))

    def matrices(self, parameters: Values | None = None, step: Any = 0) -> Matrices:
        """Those of affine equations, before any sampling."""
        x, u, d = (np.zeros(len(names)) for names in (self.states, self.inputs, self.disturbances))
        return self.linearised(x, u, d, step, parameters)

    def known(self, x: Array, u: Array, d: Array, step: Any, parameters: Values | None) -> dict[str, Any]:
        """The value of every name."""
        # Rounded, so that `t >= 2.1` holds after three steps of 0.7.
        dt = self.dt or 1.0
        time = np.round((step % self.period if self.period else step) * dt, 12 - int(np.log10(dt)))
        known = {"t": time, **self.parameters, **(parameters or {})}
        for names, vectors in ((self.states, x), (self.inputs, u), (self.disturbances, d)):
            known |= {name: vectors[..., place] for place, name in enumerate(names)}
        return known


@dataclass(frozen=True, eq=False)
class EquationStep:
    """The `system.step` of nonlinear equations. Inputs and disturbances are held over a step, and time runs."""

    equations: Equations
    forecast: Schedule
    continuous: bool
    sizes: Array  # of the states, for the accuracy of one that passes through 0

    def __call__(self, x: Array, u: Array, t: int, error: Any = 0.0, parameters: Values | None = None) -> Array:
        """The next states of a batch. `error` is that of the forecast."""
        equations = self.equations
        known = equations.known(x, u, self.forecast.at(t) + error, t, parameters)
        if not self.continuous:
            return equations.expressions.values(known)
        per_row = {name: value for name, value in known.items() if np.ndim(value) and name not in equations.states}

        def rates(states: Array, elapsed: Array, rows: Array) -> Array:
            now = {name: value[rows] for name, value in per_row.items()} | dict(zip(equations.states, states.T))
            if equations.reads_time:
                now["t"] = known["t"] + elapsed
            return equations.expressions.values(known | now)

        assert equations.dt is not None
        return integrate(rates, x, equations.dt, self.sizes)
