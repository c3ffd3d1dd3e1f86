"""How deep a step is in each keep-out, by its true shape."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ccgym.envs.equations import DrawnPlants, output_errors
from ccgym.envs.judge.limit_sizes import BROKEN_TOLERANCE, LimitSizes
from ccgym.envs.judge.typical_sizes import ROUND_OFF, TypicalSizes
from ccgym.model.constraints import KeepOut, Limit
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario


def states_and_outputs(
    scenario: Scenario, places: Array, x: Array, u: Array, t: int, drawn: DrawnPlants | None = None
) -> Array:
    """The true values at some places among the states and then the outputs, for one plant or a batch."""
    if scenario.outputs is None or places.max() < scenario.system.n:
        return x[..., places]
    y = scenario.outputs.of(x, u)
    if scenario.has_linearised_outputs:
        y = y + output_errors(scenario, x, u, t, drawn)
    return np.concatenate([x, y], axis=-1)[..., places]


def center_at(scenario: Scenario, keep_out: KeepOut, x: Array, t: int) -> Array:
    return np.where(keep_out.follows >= 0, x[..., keep_out.follows], scenario.timetable.at(keep_out.center_key, t))


def from_center(
    scenario: Scenario, keep_out: KeepOut, x: Array, u: Array, t: int, drawn: DrawnPlants | None = None
) -> Array:
    """The keep-out's p."""
    return states_and_outputs(scenario, keep_out.on, x, u, t, drawn) - center_at(scenario, keep_out, x, t)


class KeepOutTest:
    """A point breaks a keep-out if it is behind every side by more than that side's tolerance.

    An ellipsoid has one side, and its depth is measured along its shortest axis.
    """

    def __init__(self, scenario: Scenario, limit: Limit, typical: TypicalSizes) -> None:
        assert limit.keep_out is not None
        self.shape = shape = limit.keep_out
        # Each side is sized as a limit would be that kept to it, with the centre where it starts.
        offset = shape.offset - scenario.timetable.at(shape.center_key, 0)
        if shape.radius is not None:
            self._sides = (shape.radius.min() / shape.radius)[None]
            sides = [replace(limit, H=shape.H / shape.radius[:, None], center=-offset / shape.radius, bound=1.0)]
            per_size = shape.radius.min() / 2  # an ellipsoid's size is in squared radii
        else:
            assert shape.Hx is not None and shape.b is not None
            lengths = np.linalg.norm(shape.Hx, axis=1)
            self._sides, self._distances = shape.Hx / lengths[:, None], shape.b / lengths
            bounds = self._sides @ offset - self._distances
            sides = [replace(limit, H=-side @ shape.H, bound=bound) for side, bound in zip(self._sides, bounds)]
            per_size = 1.0
        variables = np.tile(np.arange(len(typical.start)), 2)
        sizes = LimitSizes(sides, variables, typical).sizes(np.array([side.bound for side in sides]))
        self.tolerances = BROKEN_TOLERANCE * per_size * sizes

    def depths(self, p: Array) -> Array:
        """Behind each side, along a last axis. Outside, one at least is negative."""
        if self.shape.radius is None:
            return self._distances - apply(self._sides, p)
        return self.shape.radius.min() - np.sqrt(apply(np.square(self._sides), np.square(p)))

    def contains(self, p: Array) -> Array:
        return np.asarray((self.depths(p) > self.tolerances).all(axis=-1))

    def measure(self, p: Array, errors: Callable[[], Array]) -> tuple[Array, Array]:
        """The excess, and whether it is broken. `errors` gives the rounding errors of the step vector, slowly."""
        depths = self.depths(p)
        is_behind = depths > self.tolerances
        if is_behind.all(axis=-1).any():
            in_p = apply(np.abs(self.shape.H), errors()) + ROUND_OFF * (np.abs(p) + np.abs(self.shape.offset))
            is_behind = depths > self.tolerances + apply(np.abs(self._sides), in_p)
        return depths.min(axis=-1), is_behind.all(axis=-1)
