"""The records of the stage form.

    s(k+1) = A[k] s(k) + B[k] u(k) + drift[k] + noise
    stage k costs |root[k] y(k) - target[k]|^2 + price[k] y(k),    where y(k) = (s(k), u(k))

s is the estimate of x, then of the noise's memory, then the past inputs. A path is y(0), ..., y(N) end to end.
Stage N carries the terminal cost, and its u is zero.

Under a dead time of d steps, an input stands at the stage where it acts, d stages after it is chosen, and s is what is
predicted d steps ahead. There are then d more stages than steps: the first d have no input, and the last d no state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ccgym.model.linalg import Array


class Dimensions(NamedTuple):
    """Where things are in a path."""

    N: int  # stages
    n: int  # the plant's states, which lead s
    states: int  # the length of s
    m: int
    delay: int = 0  # the stage of u(0)

    @property
    def horizon(self) -> int:
        return self.N - self.delay

    @property
    def first_input(self) -> slice:
        return slice(self.delay * self.width + self.states, (self.delay + 1) * self.width)

    @property
    def width(self) -> int:
        return self.states + self.m

    @property
    def size(self) -> int:
        return (self.N + 1) * self.width

    def by_stage(self, paths: Array) -> Array:
        """A view with a stage per row."""
        return paths.reshape(*paths.shape[:-1], self.N + 1, self.width)

    def x(self) -> Array:
        """The places of x(0), ..., x(horizon)."""
        return self.by_stage(np.arange(self.size))[: self.horizon + 1, : self.n].ravel()

    def u(self) -> Array:
        """The places of u(0), ..., u(horizon - 1)."""
        return self.by_stage(np.arange(self.size))[self.delay : -1, self.states :].ravel()


class Stages(NamedTuple):
    """The matrices of one horizon."""

    dims: Dimensions
    A: Array  # (N, states, states)
    B: Array  # (N, states, m)
    from_state: Array  # (delay + 1, states, length of a controller's state): s up to the stage of u(0)
    held: Array  # (N,): whether the mean input must repeat the one before
    last_input: Array  # (m, states): picks that one out of s
    root: Array  # (N + 1, terms, width)
    charged_root: Array  # as an episode is charged, which is by what the judge can see; most often `root` itself
    # Terms across stages, which only the conic solver takes.
    across: Array | None  # adds |across path - across_target|^2
    function: Callable[[Any, Any], Any] | None  # adds its mean over `samples` draws of (x, u)
    samples: int


class Signals(NamedTuple):
    """The vectors of one horizon: all that may change with the clock without anything being built again."""

    drift: Array  # (N, states)
    target: Array  # (N + 1, terms)
    across_target: Array
    price: Array | None  # (N + 1, width)
    u_ref: Array  # (N, m): what an input is left at where the cost does not mind
    bounds: Array  # (horizon, limits)
    charges: Array  # (2, horizon, charges): the bound of each one's row, and its price


class VariableScales(NamedTuple):
    """Each entry of y in its own units, from differences alone, so that no choice depends on units or origin."""

    size: Array  # of an ordinary range
    move: Array  # the same, but no more than the inputs can bring about
    center: Array  # a value near which plans are expected
    start: Array  # s(0) of an episode, as expected
    limited: Array  # whether some limit reads it
    price: Array  # the largest that it has, in magnitude
