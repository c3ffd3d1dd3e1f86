"""The rule for a broken limit: an excess over a millionth of its size, plus what rounding explains."""

from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from ccgym.envs.judge.limit_sizes import BROKEN_TOLERANCE, LimitSizes
from ccgym.envs.judge.typical_sizes import ROUND_OFF, TypicalSizes
from ccgym.envs.plant import Product
from ccgym.model.constraints import Limit
from ccgym.model.linalg import Array, apply

BatchIndex = Array | EllipsisType  # some rows of a batch, or the one plant
# Twice the largest relative error that `input_rounding` gives.
_MOST_ROUNDING = 2.0**-23


class Thresholds(NamedTuple):
    """One entry per limit."""

    bound: Array
    tolerance: Array  # an excess up to this never counts
    rounding: Array  # the most that rounding can add to the tolerance, per unit of a step's largest number


def input_rounding(inputs: Array) -> Array:
    """The rounding error of inputs. Those that are exactly single-precision numbers are taken to have its error."""
    single = inputs.astype(np.float32)
    return np.where(single == inputs, np.spacing(np.abs(single)).astype(float) / 2, 0.0) + ROUND_OFF * np.abs(inputs)


class ViolationTest:
    """Limits that read the same vector, measured together. A None keeps a place and is never broken."""

    def __init__(
        self, limits: Sequence[Limit | None], variables: Array, typical: TypicalSizes, gains: Array, product: Product
    ) -> None:
        """`gains` says, for each state and input, by how much a step's arithmetic can enlarge rounding."""
        self._product = product
        self._present = [place for place, limit in enumerate(limits) if limit is not None]
        self._limit_sizes = LimitSizes([limit for limit in limits if limit is not None], variables, typical)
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
        self.is_scheduled = bool(self._scheduled.any())
        self.fixed_thresholds = self.thresholds(bounds)
        self._largest, self._clear_threshold = 0.0, self.fixed_thresholds.tolerance

    def thresholds(self, bounds: Array) -> Thresholds:
        """For the bounds of one step, or of several."""
        tolerance = np.zeros(bounds.shape)
        present = bounds[..., self._present]
        sizes = self._limit_sizes.sizes(present)
        tolerance[..., self._present] = BROKEN_TOLERANCE * sizes + ROUND_OFF * np.abs(present)
        rounding = np.broadcast_to(_MOST_ROUNDING * self._gain, bounds.shape).copy()
        for place, _, _ in self._ellipsoids:
            rounding[..., place] *= 2 * np.sqrt(bounds[..., place])
        return Thresholds(bounds, tolerance, rounding)

    def measure(
        self,
        y: Array,
        thresholds: Thresholds,
        size: float,
        errors: Callable[[BatchIndex], Array],
        added: Array | None = None,
    ) -> tuple[Array, Array]:
        """Each limit's excess, and whether the limit is broken. `y` ends in a 1, which multiplies the bounds.

        `errors` gives the rounding error of each entry of y. That is slow, so it is called only for an excess that
        rounding could explain, going by `size`, a bound on every number in the step. `added` is what the rows
        leave out of each excess.
        """
        product = self._product
        excess = product(self._rows, y)
        if added is not None:
            excess += added
        for place, root, ones in self._ellipsoids:
            excess[..., place] += product(ones, np.square(product(root, y)))
        if self.is_scheduled:
            excess -= np.where(self._scheduled, thresholds.bound, 0.0)
        over = excess > thresholds.tolerance
        flags = over.tobytes("A")  # searched and compared in a tenth of an array's time
        if 1 not in flags:
            return excess, over
        # The threshold is kept while the step's numbers stay about as large.
        if self.is_scheduled or not self._largest / 16 < size <= self._largest:
            self._largest = 4 * size
            self._clear_threshold = thresholds.tolerance + thresholds.rounding * self._largest
        clearly = excess > self._clear_threshold
        if clearly.tobytes("A") != flags:
            which: BatchIndex = ... if y.ndim == 1 else np.flatnonzero((over != clearly).any(axis=-1))
            allowance = self._rounding_allowance(errors(which), thresholds.bound)
            over[which] = excess[which] > thresholds.tolerance + allowance
        return excess, over

    def _rounding_allowance(self, errors: Array, bounds: Array) -> Array:
        allowance = apply(self._magnitudes, errors)
        for place, root, ones in self._ellipsoids:
            each = apply(np.abs(root[:, :-1]), errors) + ROUND_OFF * np.abs(root[:, -1])
            allowance[..., place] = 2 * np.sqrt(bounds[place] * apply(ones, each**2))
        return allowance
