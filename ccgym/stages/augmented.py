"""The plant, with the noise's memory and the past inputs as further states."""

import numpy as np

from ccgym.cache import Cache
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.stages.history import History


class AugmentedPlant:
    """s(t+1) = A s(t) + B u(t), but for the drift and the noise. s holds x, the noise's memory, then past inputs."""

    def __init__(self, scenario: Scenario, predicted: int = 0) -> None:
        """`predicted` steps of every input's dead time are left out."""
        self._scenario = scenario
        self.history = History(scenario, predicted)
        n, memory = scenario.system.n, scenario.noise.memory_size
        self.size = n + memory + self.history.size
        self.memory = slice(n, n + memory)
        self.past = slice(n + memory, self.size)
        self.last_input = np.pad(self.history.last, ((0, 0), (self.past.start, 0)))
        self.start = self.state(scenario.x0, np.zeros(memory), scenario.u_before[None])
        self._latest_step: Cache[tuple[int, int], tuple[Array, Array]] = Cache(1)

    def state(self, x: Array, memory: Array, past_inputs: Array) -> Array:
        """s, where the rows of `past_inputs` end with u(t-1)."""
        return np.concatenate([x, memory, self.history.filled(past_inputs)])

    def step(self, t: int) -> tuple[Array, Array]:
        """A and B at time t. Do not write to them."""
        phase = self._scenario.timetable.plant_phase(t), self._scenario.noise.phase(t)
        return self._latest_step.get_or_make(phase, lambda: self._matrices(t))

    def _matrices(self, t: int) -> tuple[Array, Array]:
        history, n = self.history, self._scenario.system.n
        (plant_A,), (plant_B,) = (self._scenario.timetable.over(name, t, 1) for name in "AB")
        noise = self._scenario.noise.step(t)
        A = np.zeros((self.size, self.size))
        A[:n] = np.hstack([plant_A, noise.read, plant_B @ history.arriving])
        A[self.memory, self.memory] = np.diag(noise.keep)
        A[self.past, self.past] = history.shift
        B = self.last_input.T.copy()
        B[:n] = plant_B * (history.delay == 0)
        return A, B
