"""From a scenario to the stage form at any time."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable
from ccgym.stages.costs import Costs
from ccgym.stages.estimation import Estimator
from ccgym.stages.form import Places, Signals, Stages
from ccgym.stages.history import History
from ccgym.stages.layout import Layout


class Translation:
    """What is the same at all times, and the ways to get the rest."""

    def __init__(self, scenario: Scenario, whole: bool = False) -> None:
        """With `whole`, the stages are all of an episode's, and what is tied to the horizon repeats in each window."""
        self.scenario = scenario
        self.whole = whole
        N = scenario.steps if whole else scenario.horizon
        self._held = np.zeros(N, dtype=bool) if whole else scenario.held
        self.history = History(scenario)
        self.estimator = Estimator(scenario)
        system, memory = scenario.system, scenario.noise.memory_size
        self.places = Places(N, system.n, system.n + memory + self.history.size, system.m)
        self.memory = slice(system.n, system.n + memory)  # within s
        self.past = slice(self.memory.stop, self.places.states)
        self.last_input = np.pad(self.history.last, ((0, 0), (self.past.start, 0)))
        self.start = self.state(scenario.x0, np.zeros(memory), scenario.u_before[None])
        self._costs = Costs(scenario, self.places, self.history)
        self._across = self._costs.across()

    def state(self, x: Array, memory: Array, past_inputs: Array) -> Array:
        """s, where the rows of `past_inputs` end with u(t-1)."""
        return np.concatenate([x, memory, self.history.filled(past_inputs)])

    def step(self, t: int) -> tuple[Array, Array]:
        """A and B of s at time t."""
        places, history, n = self.places, self.history, self.places.n
        (plant_A,), (plant_B,) = (self.scenario.timetable.over(name, t, 1) for name in "AB")
        noise = self.scenario.noise.step(t)
        A = np.zeros((places.states, places.states))
        A[:n] = np.hstack([plant_A, noise.read, plant_B @ history.arriving])
        A[self.memory, self.memory] = np.diag(noise.keep)
        A[self.past, self.past] = history.shift
        B = self.last_input.T.copy()
        B[:n] = plant_B * (history.delay == 0)
        return A, B

    def stages(self, t: int) -> Stages:
        N, cost = self.places.N, self.scenario.cost
        is_constant = self.estimator.phase(t + 1) == self.estimator.phase(t + 2)
        steps = [self.step(t + k) for k in range(min(N, 2) if is_constant else N)]
        A, B = (_held_on(np.array(matrices), N) for matrices in zip(*steps))
        root, charged_root = self._costs.roots(t)
        return Stages(
            self.places,
            A,
            B,
            self._held,
            self.last_input,
            root,
            charged_root,
            self._across,
            cost.function,
            cost.samples,
        )

    def layout(self, standing: Array | None) -> Layout:
        return Layout(self.scenario, self.places, self.last_input, standing, self.whole)

    def largest_prices(self, timetable: Timetable) -> Array:
        """In magnitude, for each entry of y."""
        largest = np.zeros(self.places.width)
        largest[: self.places.n] = np.abs(timetable.schedules["x_price"].rows).max(axis=0)
        largest[self.places.states :] = np.abs(timetable.schedules["u_price"].rows).max(axis=0)
        return largest

    def signals(self, timetable: Timetable, t: int) -> Signals:
        places, costs = self.places, self._costs
        drift = np.zeros((places.N, places.states))
        drift[:, : places.n] = timetable.over("drift", t, places.N)
        target, across_target = costs.targets(timetable, t)
        u_ref = costs.reference(timetable, "u_ref", t)[:-1]
        bounds = timetable.over("bounds", t, places.N)
        return Signals(drift, target, across_target, costs.price(timetable, t), u_ref, bounds)


def _held_on(matrices: Array, count: int) -> Array:
    """`count` matrices, of which the last given repeats."""
    if (matrices == matrices[0]).all():
        return np.broadcast_to(matrices[0], (count, *matrices.shape[1:]))
    return matrices[np.minimum(np.arange(count), len(matrices) - 1)]
