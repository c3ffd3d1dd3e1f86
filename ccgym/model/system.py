"""The plant, its outputs and its sensor, in discrete time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.model.equations import Equations
from ccgym.model.linalg import Array, apply

StepFunction = Callable[[Array, Array, int], Any]


@dataclass(frozen=True, eq=False)
class System:
    """x(t+1) = A(t) x(t) + B(t) u(t - delay) + offset(t) + w(t).

    A matrix that differs by time has a first axis over time. `scenario.timetable` reads any of these at a time.
    """

    A: Array
    B: Array
    offset: Array  # (times, n), with E times the forecast
    u_limit: Array  # (m,); infinite where the actuator does not clip
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    dt: float | None
    delay: Array  # (m,) whole steps
    E: Array  # without columns where there are no known disturbances
    forecast: Array  # (times, disturbances)
    disturbances: tuple[str, ...]
    stated_offset: Array  # (times, n): the key `offset`, not sampled
    hold: Array | None  # of a continuous plant: from a rate that is held over a step to its effect
    step: StepFunction | None  # the true plant, where A, B and the offset only approximate it
    # With dead time on outputs, the last states are outputs in transit. These rows give them from the stated states
    # and the inputs, if those have stood still.
    in_transit_at_rest: Array
    equations: Equations | None = None  # as stated; nonlinear ones have a `step`

    @property
    def n(self) -> int:
        return self.B.shape[-2]

    @property
    def stated_n(self) -> int:
        return self.n - len(self.in_transit_at_rest)

    @property
    def m(self) -> int:
        return self.B.shape[-1]

    @property
    def varies(self) -> bool:
        """Whether A or B differs by time."""
        return self.A.ndim == 3 or self.B.ndim == 3


@dataclass(frozen=True, eq=False)
class Outputs:
    """y(t) = C x(t) + D u(t) + offset, for costs, limits, tables and figures."""

    C: Array
    D: Array
    offset: Array
    names: tuple[str, ...]
    equations: Equations | None = None
    lags: Array | None = None  # by which each reads the stated states and the inputs late; C and D allow for that

    def of(self, x: Array, u: Array) -> Array:
        """y, for states and inputs along the last axis."""
        return apply(self.C, x) + apply(self.D, u) + self.offset


@dataclass(frozen=True, eq=False)
class Measurement:
    """y(t) = C x(t) + offset + v(t), with v white and Gaussian."""

    C: Array
    covariance: Array
    factor: Array  # of full column rank, with factor factor' = covariance
    offset: Array
    dropout: Array  # for each sensor, the chance that a reading is missing, independently of all else


def call_step(step: StepFunction, x: Array, u: Array, t: int) -> Array:
    """The user's next states for a batch, checked. It gets copies, which it may write to."""
    given = f"x of shape {x.shape}, u of shape {u.shape} and t = {t}"
    try:
        after = np.asarray(step(np.array(x, order="C"), np.array(u, order="C"), t))
    except Exception as error:
        raise InputError(f"system.step: for {given} it raised {type(error).__name__}: {error}") from error
    if after.dtype.kind not in "fiu" or after.shape != x.shape:
        found = f"{after.dtype} values of shape {after.shape}"
        raise InputError(f"system.step: for {given}, expected real next states in the shape of x, but found {found}")
    return after
