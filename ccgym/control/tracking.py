"""What a batch of episodes knows of its states."""

import numpy as np

from ccgym.control.planner import Planner
from ccgym.model.linalg import Array, apply


class Tracker:
    """The stage form's state s of each episode, at time t."""

    def __init__(self, planner: Planner, count: int) -> None:
        self._planner = planner
        self._translation = planner.translation
        self._estimator = planner.translation.estimator
        self.t = -1
        self.states = np.tile(self._translation.start, (count, 1))
        self._predicted = self.states
        self.surprise = np.zeros((count, planner.places.n))  # the estimate of x less its prediction
        self._phase: tuple[int, int] | None = None

    @property
    def error(self) -> Array:
        return self._estimator.update_at(self.t).error

    def observe(self, observations: Array) -> Array:
        """Move on by one step. Returns the innovations: with the state in view, w less what was expected."""
        estimator, n = self._estimator, self._estimator.n
        self.t += 1
        self.states = self._predicted
        x = self.states[:, :n].copy()
        innovations = observations - (x if estimator.sees_state else apply(estimator.C, x) + estimator.offset)
        if estimator.noise.memory_size or not estimator.sees_state:
            update = estimator.update_at(self.t)
            self.states[:, : len(update.gain)] += apply(update.gain, apply(update.whiten, innovations))
        if estimator.sees_state:
            self.states[:, :n] = observations
        self.surprise = self.states[:, :n] - x
        return innovations

    def command(self, inputs: Array) -> Array:
        """Note the inputs that were sent. Returns what the actuator's clipping did to the next s."""
        if (phase := self._estimator.phase(self.t)) != self._phase:
            self._phase = phase
            self._A, self._B = self._translation.step(self.t)
        limit = self._planner.scenario.system.u_limit
        applied = np.clip(inputs, -limit, limit)
        self._predicted = apply(self._A, self.states) + apply(self._B, applied)
        self._predicted[:, : self._estimator.n] += self._planner.timetable.over("drift", self.t, 1)
        return apply(self._B, applied - inputs)
