"""A longer observation for agents, which unlike controllers keep no clock and no memory of their inputs."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv, VectorObservationWrapper

from ccgym.envs.actuator import delivered, remembered, steps_held
from ccgym.envs.single import ScenarioEnv
from ccgym.envs.spaces import BoxWithGaps, batched, observation_size
from ccgym.envs.vector import ScenarioVectorEnv
from ccgym.errors import InputError
from ccgym.model.constraints import NO_BOUND
from ccgym.model.cost import charge_schedules
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import refuse, shown
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import COST_SCHEDULES
from ccgym.model.sizes import check_shape

_REFERENCES = ("x_ref", "u_ref", "y_ref")


class ClockView:
    """From the time, the past inputs and an observation to the longer observation. It keeps no state.

    past = view.start(batch)
    for t in range(steps):
        commanded = agent(view.extend(t, past, observation))
        past = view.remember(past, commanded)
    """

    def __init__(self, scenario: Scenario, ahead: int | None = None) -> None:
        if ahead is not None and (isinstance(ahead, bool) or not isinstance(ahead, int | np.integer) or ahead < 0):
            refuse("ahead", "a whole number of steps, from 0", shown(ahead))
        self.scenario = scenario
        self.ahead = scenario.horizon if ahead is None else int(ahead)
        timetable, system = scenario.timetable, scenario.system
        # What never changes tells an agent nothing.
        names = ("forecast", "offset", *COST_SCHEDULES, *charge_schedules(scenario.cost), *timetable.center_keys)
        self._columns = {name: np.flatnonzero(np.ptp(timetable.schedules[name].rows, axis=0)) for name in names}
        self._limits = [place for place, limit in enumerate(scenario.limits) if limit.scheduled]
        self._loosest, self._lapses = self._survey_bounds()
        self._lags = np.max([system.delay, steps_held(scenario.actuator), _reads_last_input(scenario)], axis=0)
        per_time = sum(map(len, self._columns.values())) + len(self._limits) + int(self._lapses.sum())
        check_shape("ahead", (self.ahead, max(per_time, len(scenario.limits), system.n + system.m)))
        self.added = (2 if scenario.period else 1) + self.ahead * per_time + int(self._lags.sum())
        self.size = observation_size(scenario) + self.added

    def start(self, batch: tuple[int, ...] = ()) -> Array:
        """The past inputs at time 0: u(t-1), u(t-2), ... as applied, along the last axis but one."""
        depth = max(1, int(self._lags.max()))
        return np.zeros((*batch, depth, len(self._lags))) + self.scenario.u_before

    def remember(self, past: Array, commanded: Array) -> Array:
        """The past inputs one step later."""
        return remembered(past, delivered(self.scenario.actuator, commanded, past))

    def extend(self, t: int, past: Array, observation: Array) -> Array:
        """The observation, the phase, the coming schedules and the inputs in transit; for one plant or a batch."""
        shared = np.concatenate([self._phase(t), self._coming(t).ravel()])
        in_transit = past[..., np.arange(past.shape[-2])[:, None] < self._lags]
        return np.concatenate([observation, np.broadcast_to(shared, (*past.shape[:-2], len(shared))), in_transit], -1)

    def _phase(self, t: int) -> Array:
        period = self.scenario.period
        if period is None:
            return np.array([t / self.scenario.steps])
        angle = 2 * np.pi * (t % period) / period
        return np.array([np.sin(angle), np.cos(angle)])

    def _coming(self, t: int) -> Array:
        """A row for each time."""
        timetable, parts = self.scenario.timetable, [np.zeros((self.ahead, 0))]
        for name, columns in self._columns.items():
            if columns.size:
                rows = timetable.over(name, t, self.ahead)[:, columns]
                is_hidden = name in _REFERENCES and not self.scenario.cost.preview
                parts.append(np.broadcast_to(rows[:1], rows.shape) if is_hidden else rows)
        if self._limits:
            bounds = timetable.over("stated_bounds", t, self.ahead)[:, self._limits]
            parts += [np.minimum(bounds, self._loosest), (bounds < NO_BOUND)[:, self._lapses]]
        return np.hstack(parts)

    def _survey_bounds(self) -> tuple[Array, Array]:
        """Each scheduled limit's loosest bound, which stands in where it has none, and whether that happens."""
        timetable = self.scenario.timetable
        bounds = timetable.over("stated_bounds", -1, timetable.rhythm.span + 1 if self._limits else 1)[:, self._limits]
        is_real = bounds < NO_BOUND
        loosest = np.where(is_real, bounds, -np.inf).max(axis=0)
        return np.where(is_real.any(axis=0), loosest, 0.0), np.count_nonzero(~is_real, axis=0) > 0


def _reads_last_input(scenario: Scenario) -> Array:
    """For each input, whether a cost on moves or a rate limit reads its last value."""
    m, R_move = scenario.system.m, scenario.cost.R_move
    read = np.zeros(m, dtype=bool) if R_move is None else np.diag(R_move) > 0
    for limit in scenario.limits:
        read |= limit.rows_read[:, -m:].any(axis=0)
    return read


class ObserveClock(gym.ObservationWrapper[Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Appends the phase, the schedules of the next `ahead` steps (a horizon) and the inputs in transit.

    It takes a ccgym environment, single or vector.
    """

    def __new__(cls, env: Any = None, ahead: int | None = None) -> Any:
        return _VectorObserveClock(env, ahead) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any, ahead: int | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, ahead=ahead)
        super().__init__(env)
        self._plant = _ours(env, ScenarioEnv)
        self.view = ClockView(self._plant.scenario, ahead)
        self.observation_space = _longer(env.observation_space, self.view)

    def observation(self, observation: Array) -> Array:
        return self.view.extend(self._plant.time, self._plant.past_inputs, observation)


class _VectorObserveClock(VectorObservationWrapper):
    def __init__(self, env: Any, ahead: int | None) -> None:
        super().__init__(env)
        self._plant = _ours(env, ScenarioVectorEnv)
        self.view = ClockView(self._plant.scenario, ahead)
        self.single_observation_space = _longer(env.single_observation_space, self.view)
        self.observation_space = batched(self.single_observation_space, self.num_envs)

    def observations(self, observations: Array) -> Array:
        return self.view.extend(self._plant.time, self._plant.past_inputs, observations)


def _ours(env: Any, kind: type) -> Any:
    if not isinstance(env.unwrapped, kind):
        advice = "; for copies that are stepped one by one, pass wrappers=[ccgym.ObserveClock] to gym.make_vec"
        found = f"a {type(env.unwrapped).__name__}{advice * isinstance(env, VectorEnv)}"
        raise InputError(f"ObserveClock: expected a ccgym environment, but found {found}")
    return env.unwrapped


def _longer(space: Any, view: ClockView) -> Box:
    if not isinstance(space, Box) or len(space.shape) != 1:
        refuse("ObserveClock", "observations that are vectors", space)
    kind = BoxWithGaps if isinstance(space, BoxWithGaps) else Box
    return kind(-np.inf, np.inf, (space.shape[0] + view.added,), np.float64)
