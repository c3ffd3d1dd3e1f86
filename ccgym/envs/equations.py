"""Equations that no one set of matrices stands for: nonlinear ones, or with uncertain parameters."""

from typing import NamedTuple

import numpy as np

from ccgym.model.equations import EquationStep
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario


class DrawnPlants(NamedTuple):
    """What is fixed for an episode. There is always an axis over the batch."""

    parameters: dict[str, Array]
    hold: Array | None  # as `System.hold`, of affine equations whose A stays the same
    causes_of_divergence: set[str]  # sentences, to which each step adds


def added_noise(scenario: Scenario, t: int) -> Array:
    """The matrix by which a step's white noise is added to the next state.

    A forecast's error that acts inside the equations is not simply added, so its columns are zero.
    """
    noise = scenario.noise
    direct = noise.step(t).direct
    if noise.forecast_error is None or not EquationPlant.is_needed(scenario):
        return direct
    column = np.arange(noise.width)
    return direct * ((column < noise.source.factor.shape[1]) | (column >= noise.factor.shape[1]))


@np.errstate(all="ignore")
def output_errors(scenario: Scenario, x: Array, u: Array, t: int, drawn: DrawnPlants | None = None) -> Array:
    """The true outputs less those of C, D and the offset. Without `drawn`, parameters keep their values."""
    outputs = scenario.outputs
    assert outputs is not None and outputs.equations is not None
    states, inputs = np.atleast_2d(x, u)
    true = outputs.equations.values(states, inputs, scenario.timetable.at("forecast", t), t, drawn and drawn.parameters)
    return (true - outputs.of(states, inputs)).reshape(*x.shape[:-1], -1)


def output_errors_along(scenario: Scenario, states: Array, inputs: Array) -> Array:
    """At each time of (..., steps + 1, n) and (..., steps, m). At the last, the inputs are taken as 0."""
    held = np.concatenate([inputs, np.zeros((*inputs.shape[:-2], 1, inputs.shape[-1]))], axis=-2)
    times = range(states.shape[-2])
    return np.stack([output_errors(scenario, states[..., t, :], held[..., t, :], t) for t in times], axis=-2)


class EquationPlant:
    """The next state, before the noise is added."""

    def __init__(self, scenario: Scenario) -> None:
        system = scenario.system
        assert system.equations is not None
        self._scenario, self._equations = scenario, system.equations
        self._is_sampled = system.step is None and system.hold is not None

    @staticmethod
    def is_needed(scenario: Scenario) -> bool:
        system = scenario.system
        return isinstance(system.step, EquationStep) or bool(system.equations and scenario.parameters.uncertain)

    def start(self, white: Array) -> DrawnPlants:
        parameters = self._scenario.parameters
        values = parameters.per_episode.values(np.atleast_2d(white))
        stays = self._is_sampled and not self._equations.reads_time and not parameters.per_step.width
        return DrawnPlants(values, self._equations.hold(values, 0) if stays else None, set())

    def step(self, x: Array, u: Array, t: int, error: Array | None, drawn: DrawnPlants | None, white: Array) -> Array:
        """`error` is the forecast's, and `white` is for the parameters that are drawn per step."""
        assert drawn is not None
        scenario, (states, inputs) = self._scenario, np.atleast_2d(x, u)
        values = drawn.parameters | scenario.parameters.per_step.values(np.atleast_2d(white))
        missed = 0.0 if error is None else np.atleast_2d(error)
        if isinstance(step := scenario.system.step, EquationStep):
            after, causes = step.simulated(states, inputs, t, missed, values)
            drawn.causes_of_divergence.update(causes)
        else:
            after = self._equations.values(states, inputs, scenario.timetable.at("forecast", t) + missed, t, values)
            if self._is_sampled:  # exact, since exp(A dt) = I + hold A
                hold = self._equations.hold(values, t) if drawn.hold is None else drawn.hold
                after = states + apply(hold, after)
        after = after.reshape(x.shape)
        # The noise adds the error's effect on the design model, and the true effect is in here already.
        return after if error is None else after - apply(scenario.timetable.at("E", t), error)
