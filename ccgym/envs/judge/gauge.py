"""The rule for a broken limit: an excess over a millionth of its size, plus what rounding explains."""

from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from ccgym.envs.judge.scales import ROUND_OFF, Scales
from ccgym.envs.judge.sizing import BROKEN_TOLERANCE, Sizing
from ccgym.envs.plant import Product
from ccgym.model.constraints import Limit
from ccgym.model.linalg import Array, apply

Which = Array | EllipsisType  # some rows of a batch, or the one plant
# The most that `rounding` gives, relative to a number, is 2^-24.
_MOST_ROUNDING = 2.0**-23


class Edges(NamedTuple):
    """Each along the limits."""

    bound: Array
    floor: Array  # an excess up to this never counts
    band: Array  # times the size of a step's numbers: beyond the floor by this, an excess always counts


def rounding(inputs: Array) -> Array:
    """How far inputs may be from what was meant: half a step of single precision, if that is what they are."""
    single = inputs.astype(np.float32)
    return np.where(single == inputs, np.spacing(np.abs(single)).astype(float) / 2, 0.0) + ROUND_OFF * np.abs(inputs)


class Gauge:
    """Limits that read the same vector, measured together. A None keeps a place and is never broken."""

    def __init__(
        self, limits: Sequence[Limit | None], variables: Array, scales: Scales, gains: Array, product: Product
    ) -> None:
        """`gains` says, for each state and input, by how much a step's arithmetic can enlarge rounding."""
        self._product = product
        self._present = [place for place, limit in enumerate(limits) if limit is not None]
        self._sizing = Sizing([limit for limit in limits if limit is not None], variables, scales)
        self._rows = np.zeros((len(limits), len(variables) + 1))
        self._ellipsoids = []
        self._gain = np.zeros(len(limits))
        bounds = np.zeros(len(limits))
        for place, limit in enumerate(limits):
            if limit is None:
                continue
            bounds[place] = limit.bound
            self._rows[place, -1] = 0.0 if limit.scheduled else -limit.bound
            self._gain[place] = np.sum(np.abs(limit.H) @ gains[variables])
            if limit.center is None:
                self._rows[place, :-1] = limit.H
            else:
                self._ellipsoids.append((place, np.column_stack([limit.H, -limit.center]), np.ones(len(limit.H))))
                self._gain[place] += np.abs(limit.center).sum()
        self._magnitudes = np.abs(self._rows[:, :-1])
        self._scheduled = np.array([limit is not None and limit.scheduled for limit in limits], dtype=bool)
        self.moves = bool(self._scheduled.any())
        self.fixed_edges = self.edges(bounds)
        self._largest, self._certain = 0.0, self.fixed_edges.floor

    def edges(self, bounds: Array) -> Edges:
        """From the bounds, of one step or of several."""
        floor = np.zeros(bounds.shape)
        present = bounds[..., self._present]
        floor[..., self._present] = BROKEN_TOLERANCE * self._sizing.sizes(present) + ROUND_OFF * np.abs(present)
        band = np.broadcast_to(_MOST_ROUNDING * self._gain, bounds.shape).copy()
        for place, _, _ in self._ellipsoids:
            band[..., place] *= 2 * np.sqrt(bounds[..., place])
        return Edges(bounds, floor, band)

    def measure(self, y: Array, edges: Edges, size: float, slack: Callable[[Which], Array]) -> tuple[Array, Array]:
        """Each limit's excess, and whether it counts. `y` ends in a 1, for the bounds.

        `slack` gives the rounding in each entry of y. It is asked only about an excess that is too small to judge
        by `size`, which is at least that of any number in the step.
        """
        product = self._product
        excess = product(self._rows, y)
        for place, root, ones in self._ellipsoids:
            excess[..., place] += product(ones, np.square(product(root, y)))
        if self.moves:
            excess -= np.where(self._scheduled, edges.bound, 0.0)
        over = excess > edges.floor
        flags = over.tobytes("A")  # searched and compared in a tenth of an array's time
        if 1 not in flags:
            return excess, over
        # The threshold serves while the numbers stay about as large.
        if self.moves or not self._largest / 16 < size <= self._largest:
            self._largest = 4 * size
            self._certain = edges.floor + edges.band * self._largest
        clearly = excess > self._certain
        if clearly.tobytes("A") != flags:
            which: Which = ... if y.ndim == 1 else np.flatnonzero((over != clearly).any(axis=-1))
            over[which] = excess[which] > edges.floor + self._explained(slack(which), edges.bound)
        return excess, over

    def _explained(self, slack: Array, bounds: Array) -> Array:
        explained = apply(self._magnitudes, slack)
        for place, root, ones in self._ellipsoids:
            each = apply(np.abs(root[:, :-1]), slack) + ROUND_OFF * np.abs(root[:, -1])
            explained[..., place] = 2 * np.sqrt(bounds[place] * apply(ones, each**2))
        return explained
