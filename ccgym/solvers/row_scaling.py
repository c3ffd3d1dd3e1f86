"""The sizes of a horizon's rows, from which every tolerance and penalty follows.

They are made of differences and spreads, so they follow the user's units and do not depend on where zero is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ccgym.model.linalg import Array, nonzero
from ccgym.solvers.stage_rows import Sensitivity
from ccgym.stages.form import VariableScales
from ccgym.stages.layout import Layout

# Plans stay this far inside, relative to a row's size, so that a solver's tolerance is never a violation. Later steps
# stay further inside: then a plan on the edge of feasibility leaves room for the next one.
BACK_OFF = 3e-9
FIRST_BACK_OFFS = 3  # how many of those step 0 has; each step adds one
STEADY_STEPS = 50  # beyond this many, steps add ever less, so that a long horizon's cost does not feel the back-off
# And this much further, relative to the nominal path's distance from the bound, as a solver's round-off is.
SOLVER_ROUND_OFF = 1e-9
# And this much, relative to the terms that a row adds up: what a path's last bits can be wrong by.
ROUND_OFF = 32 * np.finfo(float).eps
# The share of all that which is kept under prices. There an optimum lies on its bounds, so the cost feels a back-off
# in full, and the nominal path says little of how large that cost is. A row's size is never less than its std.
UNDER_PRICES = 1e-3
# A row's size is within this factor of its std, or failing that of its distance. A start that is far away would
# otherwise make the back-off as large as the noise.
SIZE_RANGE = 1e4
ON_THE_BOUND = 1e-11  # a distance below this share of an ordinary move is round-off, and says nothing of a row's size
STILL = 1e-4  # a std under LQG below this share of the stand-in counts as none
LIKELY_STDS = 3  # a guess at a method's factor, for sizes alone
STDS_IN_A_BOX = 8  # a stand-in std must leave room between a box's sides
# A path is too far out once round-off is this share of a box's width. An input's must be kept, a state's only aimed at.
INPUT_ROUNDING, STATE_ROUNDING = 0.01, 1.0


class RowBounds(NamedTuple):
    """Where a plan made at one time must keep each row."""

    b: Array
    width: Array  # to the opposite bound
    tolerance: Array  # that a solver may miss by; also the back-off where there is room for it
    most_back_off: Array


class RowScaling:
    """Arrays have an entry per row."""

    def __init__(self, layout: Layout, sensitivity: Sensitivity, first_path: Array, scales: VariableScales) -> None:
        self._layout = layout
        self.effect = sensitivity.effect[layout.direction]  # of an ordinary move
        self.std = sensitivity.std[layout.direction]
        self.noisy = sensitivity.steerable[layout.direction] | (self.std > 0)
        usual_std = sensitivity.usual_std[layout.direction]
        self._gross = abs(layout.T) @ np.abs(first_path)
        offset = layout.values(first_path) - layout.b
        move = abs(layout.T) @ np.tile(scales.move, layout.dims.N + 1)
        offset[np.abs(offset) <= ON_THE_BOUND * move] = 0.0

        moved = self.effect > 0
        spreads, distances = usual_std[moved] / self.effect[moved], offset[moved] / self.effect[moved]
        usual_spread = float(np.median(spreads[spreads > 0])) if spreads.any() else 0.0
        # How large v and V are likely to be, in ordinary moves; zero where the rows do not tell.
        self.policy_size = max(np.max(distances + LIKELY_STDS * spreads, initial=0.0), usual_spread)
        if not self.policy_size and distances.any():
            self.policy_size = np.abs(distances[distances != 0]).min()

        size = self._per_limit(np.median, np.abs(offset) + usual_std)
        size = np.where(size > ROUND_OFF * self._gross, size, nonzero(self.effect * self.policy_size))
        noise = SIZE_RANGE * self._per_limit(np.max, usual_std)
        self._size = np.where(noise > 0, np.clip(noise, size / SIZE_RANGE, size), size)
        self._round_off = SOLVER_ROUND_OFF
        if scales.price.any():  # plans then move, even where the nominal path rests on a bound
            self._round_off *= UNDER_PRICES
            self._size = np.maximum(UNDER_PRICES * np.maximum(self._size, move / SIZE_RANGE), noise / SIZE_RANGE)

        # Where LQG leaves a row still: the spread it would have if it were used to work off the noise.
        stand_in = self.effect * (usual_spread or self.policy_size)
        stand_in = np.where(layout.width > 0, np.minimum(stand_in, layout.width / STDS_IN_A_BOX), stand_in)
        self.scale = np.where(usual_std > STILL * stand_in, usual_std, np.where(stand_in > 0, stand_in, size))
        # One scale for all steps of a limit: were later steps cheaper, a relaxed plan would put off braking for ever.
        self.slack_scale = np.append(self._per_limit(np.max, self.scale), np.ones(layout.entries - layout.count))

        rounding = np.where(layout.on_input[: layout.count], INPUT_ROUNDING, STATE_ROUNDING)
        self._farthest = np.where(layout.width > 0, rounding / SOLVER_ROUND_OFF * layout.width, np.inf)

    def bounds(self, b: Array) -> RowBounds:
        layout = self._layout
        back_offs = FIRST_BACK_OFFS + STEADY_STEPS * np.log1p(layout.steps[: layout.count] / STEADY_STEPS)
        tolerance = BACK_OFF * self._size * back_offs + ROUND_OFF * (self._gross + np.abs(b))
        width = layout.widths(b)
        # Equal bounds are moved apart instead, which gives an interior-point method an inside.
        return RowBounds(b, width, tolerance, np.where(width > 0, width, -tolerance) / 4)

    def offsets(self, paths: Array, values: Array, bounds: RowBounds) -> tuple[Array, Array, Array]:
        """From nominal paths and their rows' values: backed-off offsets, tolerances, and which are too far out."""
        offsets = values - bounds.b
        tolerance = bounds.tolerance + self._round_off * np.abs(offsets)
        too_far: Any = ~((offsets < self._farthest).all(axis=1) & np.isfinite(paths).all(axis=1))
        offsets += np.minimum(tolerance, bounds.most_back_off)
        return offsets, tolerance, too_far

    def _per_limit(self, reduce: Callable[[Array], float], values: Array) -> Array:
        numbers = self._layout.numbers[: self._layout.count]
        reduced = np.zeros(len(values))
        for number in np.unique(numbers):
            reduced[numbers == number] = reduce(values[numbers == number])
        return reduced
