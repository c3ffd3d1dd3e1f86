"""One plant as a Gymnasium environment."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ccgym.envs import spaces
from ccgym.envs.arguments import (
    ScenarioLike,
    checked_action,
    chosen_start,
    max_episode_steps_of_make,
    refuse_lost_action,
)
from ccgym.envs.base import ScenarioEnvBase
from ccgym.envs.judge.judge import Judge
from ccgym.envs.plant import Draws, Plant, single_product
from ccgym.envs.rendering.plans import moments_of
from ccgym.envs.rendering.recorder import METADATA
from ccgym.model.linalg import Array


class ScenarioEnv(ScenarioEnvBase, gym.Env[Array, Array]):
    """A scenario's plant. Further keywords change the scenario's keys.

    The reward is minus the stage cost, with its charges and any rise of a peak.
    An episode never terminates; it is truncated at `scenario.steps`.
    `info` holds:

        cost        1.0 if the step broke a judged limit, else 0.0
        excess      by how much each of `scenario.limits` is over its bound; -inf where not measured
        broken      whether each is broken
        extra_cost  the terminal and per-window costs that fall due; an episode costs sum(extra_cost - reward)
        diverged    whether the state is no longer finite
    """

    metadata = METADATA
    _spec: EnvSpec | None = None

    def __init__(self, scenario: ScenarioLike = None, render_mode: str | None = None, **keys: Any) -> None:
        super().__init__(scenario, render_mode, {"max_episode_steps": max_episode_steps_of_make(self), **keys})
        self.observation_space = spaces.observation_space(self.scenario)
        self.action_space = spaces.action_space(self.scenario)
        self._plant = Plant(self.scenario, single_product)
        self._judge = Judge(self.scenario, (), single_product, only_judged=True)
        self._action_shape = (self.scenario.system.m,)
        self._commanded: Array | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """With the episode's length, which wrappers such as `TimeAwareObservation` look for here."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            steps = self.scenario.steps
            kwargs = {key: steps if key == "steps" else value for key, value in spec.kwargs.items()}
            spec = replace(spec, max_episode_steps=steps, kwargs=kwargs)
        self._spec = spec

    @property
    def exchange(self) -> tuple[int, Array | None, Array]:
        """The time, the last action (None after a reset) and the last observation, whatever wrappers made of them."""
        state = self.plant_state
        t = state.t
        if t == 0 or self._commanded is None:
            return t, None, self._plant.observe(state, self._draws.sensor[0])
        # Observed again, so that a step pays for no copy and a wrapper that writes in place changes nothing.
        sensor = self._draws.sensor[(t - 1) % self.scenario.steps + 1]
        return t, self._commanded.copy(), self._plant.observe(state, sensor)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start an episode; `options={"x0": x}` starts it exactly at x."""
        x0 = chosen_start(options, self.scenario, ())
        super().reset(seed=seed)
        self._draws = self._draw()
        state = self._plant.start(self._draws.initial)
        self.plant_state = state if x0 is None else state._replace(x=x0)
        if self.recorder:
            self.recorder.start(self.plant_state.x)
        count = len(self.scenario.limits)
        info = {
            "cost": 0.0,
            "excess": np.full(count, -np.inf),
            "broken": np.zeros(count, dtype=bool),
            "extra_cost": 0.0,
            "diverged": False,
        }
        return self._plant.observe(self.plant_state, self._draws.sensor[0]), info

    @np.errstate(all="ignore")
    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        before, plant, steps = self.plant_state, self._plant, self.scenario.steps
        commanded = checked_action(action, self._action_shape)
        row = before.t % steps
        if before.t and not row:  # stepped on past the end
            self._draws = self._draw()
        after = plant.advance(before, commanded, self._draws.process[row])
        excess, broken, stage_cost, extra_cost, diverged = self._judge.step(before, commanded, after)
        if diverged is not False:  # only then can the action be at fault
            refuse_lost_action(commanded, before.x)
        self.plant_state = after
        self._commanded = commanded
        if self.recorder:
            self.recorder.add(commanded, after.x, broken)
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
        if self.recorder is None:
            gym.logger.warn('render() gives nothing unless the environment is made with render_mode="rgb_array"')
            return None
        return self.recorder.frame()

    def show_plan(self, plan: Any) -> None:
        """Draw a controller's plan among the keep-outs, in the frames up to the next call or reset."""
        if self.recorder is not None:
            self.recorder.plan = moments_of(plan, self.scenario)

    def _draw(self) -> Draws:
        for_dropout = self._plant.dropout_generator(self.np_random)
        return self._plant.draw_episode(self.np_random, self.scenario.steps, for_dropout)
