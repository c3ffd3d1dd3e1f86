"""The record of an episode that `render()` draws from. Matplotlib is imported for the first frame."""

from typing import Any

import gymnasium as gym
import numpy as np

from ccgym.envs.rendering.plans import PlanMoments
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 4}


class EpisodeRecorder:
    """The states, commanded inputs and broken limits so far, of one plant or a batch."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._states: list[Array] = []
        self._inputs: list[Array] = []
        self._broken: list[Array] = []
        self.plan: PlanMoments | None = None

    def start(self, x: Array) -> None:
        self._states, self._inputs, self._broken = [x], [], []
        self.plan = None

    def add(self, commanded: Array, x: Array, broken: Array) -> None:
        self._states.append(x)
        self._inputs.append(commanded)
        self._broken.append(broken.copy())

    def frame(self, *copy: int) -> Array:
        from ccgym.envs.rendering.drawing import draw_frame

        if not self._states:
            raise gym.error.ResetNeeded("call reset() before render()")
        scenario, steps = self._scenario, len(self._inputs)
        states, inputs, broken = (
            np.array([row[copy] for row in rows]) for rows in (self._states, self._inputs, self._broken)
        )
        shaped = inputs.reshape(steps, scenario.system.m), broken.astype(bool).reshape(steps, len(scenario.limits))
        return draw_frame(scenario, states, *shaped, self.plan)
