"""The rows of keep-outs and of limits on nonlinear outputs, along each episode's path.

Each is a weighted sum of the signals, which are the states and then the outputs, plus a constant.
"""

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable
from ccgym.stages.half_spaces import grouped


def output_limits(scenario: Scenario) -> dict[int, tuple[int, float, bool]]:
    """By a limit's number: its output, its sign, and whether a step reads it at its end."""
    return {
        int(number): (output, key.sign, bool(key.late[output]))
        for key in scenario.timetable.bound_keys.values()
        if key.key.endswith((".y_min", ".y_max"))
        for output, number in enumerate(key.places)
        if number >= 0
    }


class CurvedLimits:
    def __init__(self, scenario: Scenario, numbers: Array, own: Array, sizes: Array) -> None:
        """For the limits of these numbers. `own` has the places of x and u within y, and `sizes` their usual moves."""
        n, outputs, on_outputs = scenario.system.n, scenario.outputs, output_limits(scenario)
        self._n, self._own = n, own
        signal_sizes = np.append(
            sizes[:n], [] if outputs is None else np.abs(np.hstack([outputs.C, outputs.D])) @ sizes
        )
        shapes = [scenario.limits[number].keep_out for number in numbers]
        self.is_keep_out = np.array([shape is not None for shape in shapes], dtype=bool)
        self._keep_outs = grouped(shapes, signal_sizes)
        # The timetable's bounds are those of the limits' own rows, which the constants make up for.
        self._weights, self._constants = np.zeros((len(numbers), len(signal_sizes))), np.zeros(len(numbers))
        self._is_late = np.zeros((len(numbers), 1), dtype=bool)
        for column, (number, shape) in enumerate(zip(numbers.tolist(), shapes)):
            if shape is not None:
                self._constants[column], self._is_late[column] = scenario.limits[number].bound, shape.is_late
            elif outputs is not None:
                output, sign, self._is_late[column] = on_outputs[number]
                self._weights[column, n + output], self._constants[column] = sign, -sign * outputs.offset[output]

    def along(self, timetable: Timetable, t: int, y: Array, outputs: Array, offsets: Array) -> tuple[Array, Array]:
        """As in a `Linearisation`, from the outputs' tangents. The rows read parameters at their estimates."""
        n, (episodes, stages, _) = self._n, y.shape
        weights = np.zeros((episodes, stages - 1, *self._weights.shape)) + self._weights
        constants = np.zeros(weights.shape[:-1]) + self._constants
        signals = y[..., :n]
        if has_outputs := bool(offsets.size):
            signals = np.concatenate([signals, apply(outputs, y) + offsets], axis=2)
        for group in self._keep_outs:
            of_shapes, added = group.rows(timetable, t, signals)
            weights[:, :, group.columns] = of_shapes.swapaxes(1, 2)
            constants[:, :, group.columns] += added.swapaxes(1, 2)
        slopes = np.zeros((*constants.shape, len(self._own)))
        slopes[..., :n] = weights[..., :n]
        if has_outputs:
            on_own = outputs[..., self._own]
            affine = np.concatenate([on_own, (signals[..., n:] - apply(on_own, y[..., self._own]))[..., None]], axis=-1)
            weighted = np.where(self._is_late, weights[..., n:] @ affine[:, 1:], weights[..., n:] @ affine[:, :-1])
            slopes += weighted[..., :-1]
            constants += weighted[..., -1]
        return np.concatenate([slopes * ~self._is_late, slopes[..., :n] * self._is_late], axis=-1), constants
