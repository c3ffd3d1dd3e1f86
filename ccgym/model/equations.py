"""A plant or its outputs as equations, and their matrices."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ccgym.model.expressions import Expressions, Program, Values
from ccgym.model.linalg import Array, apply, nonzero
from ccgym.model.schedules.schedule import Schedule
from ccgym.model.units import natural_units

# The error of a substep in a simulation, as a share of how far the state moves.
SIMULATION_TOLERANCE = 1e-10
# A number beside which ordinary ones vanish, and which scales without round-off.
_FAR = 2.0**200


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

    def hold(self, parameters: Values, step: Any) -> Array:
        """As `System.hold`, of affine equations in continuous time."""
        return self._hold(self.matrices(parameters, step).A)

    def hold_with_slopes(self, parameters: Values, step: Any) -> tuple[Array, Array]:
        """The slopes have a first axis over these parameters, of which there is at least one."""
        n, axes = len(self.states), max(map(np.ndim, (step, *parameters.values())))
        # The rates' slopes at 0 and far along each state differ by the slopes of A's columns.
        x = _FAR * np.eye(n + 1, n, -1).reshape(n + 1, *[1] * axes, n)
        known = self.known(x, np.zeros(len(self.inputs)), np.zeros(len(self.disturbances)), step, parameters)
        slopes = self.expressions.slopes(known, (*self.states, *parameters))
        slopes_of_A = np.swapaxes(slopes[1:, ..., n:] - slopes[0, ..., n:], 0, -1) / _FAR
        # A complex step is a difference without cancellation.
        holds = self._hold(slopes[0, ..., :n] + 1j * slopes_of_A / _FAR)
        return holds[0].real, holds.imag * _FAR

    @np.errstate(all="ignore")
    def _hold(self, A: Array) -> Array:
        from scipy.linalg import expm

        n, ratio = len(self.states), self._ratio_of_units
        block = np.zeros((*A.shape[:-2], 2 * n, 2 * n), dtype=A.dtype)
        block[..., :n, :n], block[..., :n, n:] = A * self.dt * ratio, np.eye(n)
        is_finite = np.isfinite(block).all(axis=(-2, -1), keepdims=True)
        return np.where(is_finite, expm(np.where(is_finite, block, 0.0))[..., :n, n:] / ratio * self.dt, np.nan)

    @cached_property
    def _ratio_of_units(self) -> Array:
        """Those in which the exponential keeps its digits."""
        scale = natural_units(self.matrices().A * self.dt)
        return scale / scale[:, None]

    def known(self, x: Array, u: Array, d: Array, step: Any, parameters: Values | None) -> dict[str, Any]:
        """The value of every name."""
        known = {"t": self.time(step), **self.parameters, **(parameters or {})}
        for names, vectors in ((self.states, x), (self.inputs, u), (self.disturbances, d)):
            known |= {name: vectors[..., place] for place, name in enumerate(names)}
        return known

    def time(self, step: Any) -> Any:
        # Rounded, so that `t >= 2.1` holds after three steps of 0.7.
        dt = self.dt or 1.0
        return np.round((step % self.period if self.period else step) * dt, 12 - int(np.log10(dt)))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """In the order of a point."""
        return (*self.variables, *self.parameters, "t")

    @cached_property
    def program(self) -> Program:
        return self.expressions.program(self.names)

    def points(self, x: Array, u: Array, d: Array, step: Any, parameters: Values) -> Array:
        """As `known`, along a last axis."""
        batch = np.broadcast(x[..., 0], u[..., 0], step).shape
        if d.size or parameters:
            batch = np.broadcast_shapes(batch, d.shape[:-1], *map(np.shape, parameters.values()))
        n, m, count = len(self.states), len(self.inputs), len(self.variables)
        points = np.empty((*batch, len(self.names)))
        points[..., :n], points[..., n : n + m], points[..., n + m : count] = x, u, d
        for place, (name, value) in enumerate(self.parameters.items(), count):
            points[..., place] = parameters.get(name, value)
        points[..., -1] = self.time(step) if self.reads_time else 0.0
        return points


@dataclass(frozen=True, eq=False)
class EquationStep:
    """The `system.step` of nonlinear equations. Inputs and disturbances are held over a step, and time runs."""

    equations: Equations
    forecast: Schedule
    continuous: bool
    sizes: Array  # of the numbers from which each state is worked out, and so of its round-off

    @property
    def dt(self) -> float:
        """For how long the equations are integrated: 0 if they give the next state themselves."""
        return float(self.equations.dt or 0) if self.continuous else 0.0

    def __call__(self, x: Array, u: Array, t: int, error: Any = 0.0, parameters: Values | None = None) -> Array:
        """The next states of a batch. `error` is that of the forecast."""
        return self.simulated(x, u, t, error, parameters or {})[0]

    def simulated(self, x: Array, u: Array, t: int, error: Any, parameters: Values) -> tuple[Array, list[str]]:
        """The next states, and a sentence for each cause but overflow by which some are lost."""
        from ccgym.model.integration import FINE, MOST_SUBSTEPS, UNFINISHED

        points = self.equations.points(x, u, self.forecast.at(t) + error, t, parameters)
        after, endings = self.solved(points, (), SIMULATION_TOLERANCE)
        causes = []
        for ending in sorted(set(endings.tolist()) - {FINE}):
            if ending == UNFINISHED:
                causes.append(
                    f"A step of system.equations was not integrated in {MOST_SUBSTEPS:,} substeps, so its episode "
                    "counts as diverged. If the plant did not run away, it swings far faster than dt, or it switches "
                    "without end: write tanh for sign."
                )
                warnings.warn(causes[-1], stacklevel=2)
            else:
                causes.append(
                    f"system.equations.{self.equations.states[ending]} left its domain, as by the root or the "
                    "logarithm of a negative number. Such an episode counts as diverged."
                )
        return after[..., 0], causes

    def solved(self, points: Array, variables: Sequence[int], tolerance: float) -> tuple[Array, Array]:
        """Each next state beside its slopes in the names at these places, and how each step ended."""
        from ccgym.model.integration import step_points

        # Copies, since Numba would compile again for arrays that are frozen.
        program, sizes = map(np.array, self.equations.program), np.array(self.sizes)
        flat, places = points.reshape(-1, points.shape[-1]), np.array(variables, dtype=np.int64)
        found, endings = step_points(*program, flat, places, self.dt, tolerance, sizes)
        return found.reshape(*points.shape[:-1], *found.shape[1:]), endings


def sizes_of_terms(rates: Matrices, x: Array, u: Array, dt: float) -> Array:
    """For `EquationStep.sizes`, from the tangents at some times, and the usual magnitudes of the states and inputs."""
    A, B, _, offset = (np.abs(part).max(axis=0) for part in rates)
    lasts = dt / (1 + dt * np.diag(A))  # a state forgets what is older than its time constant
    sizes = np.maximum(x, lasts * (A @ x + B @ u + offset))
    for _ in range(np.count_nonzero(sizes == 0)):
        sizes = np.where(sizes > 0, sizes, lasts * (A @ sizes))
    return nonzero(sizes)
