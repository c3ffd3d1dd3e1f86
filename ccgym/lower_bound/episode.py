"""A whole episode as a linear system in the controller's state estimate.

y(t) is a 1, the estimate of the state, and the applied input. The state is that of the stage form, followed by slots
that keep a window's earlier states and inputs for the terms that read them later.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.constraints import NO_BOUND
from ccgym.model.linalg import Array, psd_factor
from ccgym.model.scenario import Scenario
from ccgym.stages.augmented import AugmentedPlant
from ccgym.stages.estimation import Estimator

# A Riccati pass costs the cube of the state's length. Terms that would need more slots than this are left out.
MOST_SLOTS = 120


class StepQuantities(NamedTuple):
    """Quantities of one step: on_y y(t), plus two independent noises that the input u(t) cannot know."""

    on_y: Array
    disturbance: Array  # a factor of what the step's own disturbance adds
    estimation_error: Array  # and of what the estimate's error adds

    @property
    def variance(self) -> Array:
        return np.sum(self.disturbance**2, axis=1) + np.sum(self.estimation_error**2, axis=1)


class EpisodeModel:
    """The next 1 and estimate are F[t] y(t), plus noise of covariance innovations[t + 1].

    The first have the mean `start` and the covariance innovations[0].

    `one`, `x`, `u`, `last_input` and `next_state` are rows to combine and hand to `read`.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.steps = scenario.steps
        self.is_gaussian = scenario.noise.distribution == "gaussian"
        low, high = scenario.actuator.min, scenario.actuator.max
        self.has_range = (low > -NO_BOUND) & (low < high) & (high < NO_BOUND)  # of each input, with two ends
        self.plant = plant = AugmentedPlant(scenario)
        n, m, N = scenario.system.n, scenario.system.m, scenario.horizon
        # The stage of each entry of the window vector. u(-1) has none, and no type of constraint reads it.
        self._stage_of = np.concatenate([np.repeat(np.arange(N + 1), n), np.repeat(np.arange(N), m), np.full(m, -1)])
        self._is_state = np.arange(len(self._stage_of)) < (N + 1) * n
        self._variable = np.concatenate([np.tile(np.arange(n), N + 1), np.tile(n + np.arange(m), N + 1)])
        M = scenario.cost.M
        root = np.zeros((0, len(self._stage_of) - m)) if M is None else psd_factor(M).T
        self.window_root = np.pad(root, ((0, 0), (0, m)))
        self._slots = self._kept_entries()
        self._first_slot = 1 + plant.size
        self.states = self._first_slot + len(self._slots)
        self.width = self.states + m

        each = np.eye(self.width + self.states)
        self.one = each[0]
        self.x = each[1 : 1 + n]
        self.u = each[self.states : self.width]
        self.last_input = plant.last_input @ each[1 : self._first_slot]
        self.next_state = each[self.width + 1 :]
        self._slot_rows = each[self._first_slot : self.states]
        self.start = np.concatenate([[1.0], plant.start, np.zeros(len(self._slots))])
        self.F = self._transitions()
        noise_steps = map(scenario.noise.step, range(self.steps))
        self._disturbances = [self._on_state(np.vstack([step.direct, step.write])) for step in noise_steps]
        self.innovations, self._errors = self._filtered()

    def read(self, t: int, rows: Array) -> StepQuantities:
        late = rows[:, self.width :]
        on_y = rows[:, : self.width] + late @ self.F[t]
        return StepQuantities(on_y, late @ self._disturbances[t], on_y[:, : self.states] @ self._errors[t])

    def from_step(self, H: Array) -> Array:
        """Rows on the step vector, as rows for `read`."""
        return H @ np.vstack([self.x, self.u, self.next_state[: len(self.x)], self.last_input])

    def from_window(self, H: Array, stage: int) -> Array | None:
        """Rows on the window vector, as rows for `read` at this stage; None if they read what is not kept."""
        known = np.zeros((len(self._stage_of), len(self.one)))
        known[self._slots] = self._slot_rows
        known[self._stage_of == stage] = np.vstack([self.x, self.u])
        known[(self._stage_of == stage + 1) & self._is_state] = self.next_state[: len(self.x)]
        return None if H[:, ~known.any(axis=1)].any() else H @ known

    def last_stage(self, row: Array) -> int:
        """The step after which all that a row on the window reads is known."""
        return int((self._stage_of - self._is_state)[row != 0].max(initial=0))

    def _kept_entries(self) -> Array:
        scenario = self.scenario
        limits = [limit for limit in scenario.limits if limit.on_window and scenario.budgets[limit.budget].judged]
        readers = [(np.atleast_2d(limit.H).any(axis=0), limit.stages[0]) for limit in limits]
        readers += [(row != 0, self.last_stage(row)) for row in self.window_root]
        kept = np.zeros(len(self._stage_of), dtype=bool)
        for entries, stage in readers:
            more = kept | (entries & (self._stage_of >= 0) & (self._stage_of < stage))
            if more.sum() <= MOST_SLOTS:
                kept = more
        return np.flatnonzero(kept)

    def _transitions(self) -> Array:
        scenario, own = self.scenario, slice(1, self._first_slot)
        F = np.zeros((self.steps, self.states, self.width))
        F[:, 0, 0] = 1.0
        F[:, 1 : 1 + len(self.x), 0] = scenario.timetable.over("drift", 0, self.steps)
        present = np.vstack([self.x, self.u])[self._variable[self._slots], : self.width]
        held = self._slot_rows[:, : self.width]
        filled_at = self._stage_of[self._slots, None]
        for t in range(self.steps):
            F[t, own, own], F[t, own, self.states :] = self.plant.step(t)
            stage = t % scenario.horizon
            F[t, self._first_slot :] = (filled_at == stage) * present + (filled_at < stage) * held
        return F

    def _on_state(self, factor: Array) -> Array:
        """Pads a factor on x and the noise's memory to the whole state."""
        whole = np.zeros((self.states, factor.shape[1]))
        whole[1 : 1 + len(factor)] = factor
        return whole

    def _filtered(self) -> tuple[Array, list[Array]]:
        """The Kalman filter is optimal only for Gaussian noise. For any other, the controller is given the state."""
        scenario, estimator = self.scenario, Estimator(self.scenario)
        first = self._on_state(estimator.joined(psd_factor(scenario.x0_covariance), scenario.noise.initial))
        sources = [first, *self._disturbances[:-1]]
        if not self.is_gaussian or (estimator.sees_state and not scenario.noise.memory_size):
            return np.array([source @ source.T for source in sources]), [first[:, :0]] * self.steps
        gains, errors = [], []
        carried = first[:, :0]
        for F, source in zip(self.F, sources):
            update = estimator.observe(np.hstack([carried, source])[1:])
            gains.append(self._on_state(update.gain))
            errors.append(self._on_state(update.error))
            carried = F[:, : self.states] @ errors[-1]
        return np.array([gain @ gain.T for gain in gains]), errors
