"""One plant as a Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from ccgym.envs import spaces
from ccgym.envs.arguments import (
    ScenarioLike,
    check_render_mode,
    checked_action,
    chosen_start,
    episode_steps_asked_of_make,
    make_scenario,
    refuse_lost_action,
)
from ccgym.envs.judge.judge import Judge
from ccgym.envs.plant import Plant, PlantState, single_product
from ccgym.envs.rendering.recorder import METADATA, EpisodeRecorder
from ccgym.model.linalg import Array


class ScenarioEnv(gym.Env[Array, Array]):
    """A scenario's plant. Further keywords change the scenario's keys.

    The reward is minus the stage cost. An episode never terminates; it is truncated at `scenario.steps`.
    `info` holds:

        cost        1.0 if the step broke a judged limit, else 0.0
        excess      by how much each of `scenario.limits` is over its bound; -inf where not measured
        broken      whether each is broken
        extra_cost  the terminal and per-window costs that fall due; an episode costs sum(extra_cost - reward)
        diverged    whether the state is no longer finite
    """

    metadata = METADATA

    def __init__(self, scenario: ScenarioLike = None, render_mode: str | None = None, **keys: Any) -> None:
        self.render_mode = check_render_mode(render_mode)
        if steps := keys.pop("max_episode_steps", None) or episode_steps_asked_of_make():
            keys["steps"] = steps
        self.scenario = make_scenario(scenario, keys)
        self.observation_space = spaces.observation_space(self.scenario)
        self.action_space = spaces.action_space(self.scenario)
        self._plant = Plant(self.scenario, single_product)
        self._judge = Judge(self.scenario, (), single_product)
        self._recorder = EpisodeRecorder(self.scenario) if render_mode else None
        self._action_shape = (self.scenario.system.m,)
        self._state: PlantState | None = None
        self._commanded: Array | None = None

    @property
    def state(self) -> Array:
        """The true state, which under output feedback no observation shows."""
        return self._current().x.copy()

    @property
    def time(self) -> int:
        """The steps taken in this episode."""
        return self._current().t

    @property
    def past_inputs(self) -> Array:
        """u(t-1), u(t-2), ... as applied, back to the largest delay."""
        return self._current().past_inputs.copy()

    @property
    def exchange(self) -> tuple[int, Array | None, Array]:
        """The time, the last action (None after a reset) and the last observation, whatever wrappers made of them."""
        state = self._current()
        t = state.t
        if t == 0 or self._commanded is None:
            return t, None, self._plant.observe(state, self._draws.sensor[0])
        # Observed again, so that a step pays for no copy and a wrapper that writes in place changes nothing.
        sensor = self._draws.sensor[(t - 1) % self.scenario.steps + 1]
        return t, self._commanded.copy(), self._plant.observe(state, sensor)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start an episode; `options={"x0": x}` starts it exactly at x."""
        x0 = chosen_start(options, (self.scenario.system.n,))
        super().reset(seed=seed)
        self._draws = self._plant.draw(self.np_random, self.scenario.steps)
        state = self._plant.start(self._draws.initial)
        self._state = state if x0 is None else state._replace(x=x0)
        if self._recorder:
            self._recorder.start(self._state.x)
        count = len(self.scenario.limits)
        info = {
            "cost": 0.0,
            "excess": np.full(count, -np.inf),
            "broken": np.zeros(count, dtype=bool),
            "extra_cost": 0.0,
            "diverged": False,
        }
        return self._plant.observe(self._state, self._draws.sensor[0]), info

    @np.errstate(all="ignore")
    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        before, plant, steps = self._state, self._plant, self.scenario.steps
        if before is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        commanded = checked_action(action, self._action_shape)
        row = before.t % steps
        if before.t and not row:  # stepped on past the end
            self._draws = plant.draw(self.np_random, steps)
        after = plant.advance(before, commanded, self._draws.process[row])
        excess, broken, stage_cost, extra_cost, diverged = self._judge.step(before, commanded, after)
        if diverged is not False:  # only then can the action be at fault
            refuse_lost_action(commanded, before.x)
        self._state = after
        self._commanded = commanded
        if self._recorder:
            self._recorder.add(commanded, after.x, broken)
        info = {
            "cost": 1.0 if 1 in broken.tobytes() else 0.0,  # any(), in a tenth of the time
            "excess": excess,
            "broken": broken,
            "extra_cost": float(extra_cost),
            "diverged": bool(diverged),
        }
        observation = plant.observe(after, self._draws.sensor[row + 1])
        return observation, -float(stage_cost), False, after.t >= steps, info

    def render(self) -> Any:
        """The episode so far, as an array of height x width x 3 bytes."""
        if self._recorder is None:
            gym.logger.warn('render() gives nothing unless the environment is made with render_mode="rgb_array"')
            return None
        return self._recorder.frame()

    def _current(self) -> PlantState:
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._state
