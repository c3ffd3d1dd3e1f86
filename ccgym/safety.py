"""A Gymnasium wrapper that keeps an agent inside the chance constraints."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from ccgym.control.chance import ChanceController
from ccgym.control.filtering import Filter, scenario_to_filter
from ccgym.errors import InputError, Unsupported
from ccgym.model.arguments import checked_array
from ccgym.model.linalg import Array
from ccgym.plugins import make_controller

_MISPLACED = "SafetyFilter: put it inside the wrappers that change actions or observations"


class SafetyFilter(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Pass each action on if a plan can start with it; otherwise send the nearest one that a plan can.

    `controller` names the method whose condition a plan must meet. `info` gains `filtered` (whether the action
    was changed), `filtered_action` (what was sent) and `filter_fallback` (whether no action had a plan).
    Wrap the environment in this before any wrapper that changes actions or observations, or that resets it.
    """

    def __init__(self, env: gym.Env[Array, Array], controller: str = "separation") -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise InputError(
                "SafetyFilter: expected a single environment; for many, use "
                'gym.make_vec(..., vectorization_mode="sync", wrappers=[ccgym.SafetyFilter])'
            )
        gym.utils.RecordConstructorArgs.__init__(self, controller=controller)
        super().__init__(env)
        inner: Any = env.unwrapped
        if not (hasattr(inner, "scenario") and hasattr(type(inner), "exchange")):
            raise InputError(f"SafetyFilter: expected a ccgym environment but found {inner}")
        if env.action_space is not inner.action_space or env.observation_space is not inner.observation_space:
            raise InputError(_MISPLACED)
        try:
            method = make_controller(controller, scenario_to_filter(inner.scenario))
        except Unsupported as error:
            raise Unsupported(f"SafetyFilter cannot use controller={controller!r}: {error}") from None
        if not (isinstance(method, ChanceController) and method.constrained):
            raise InputError(
                f"SafetyFilter: expected a controller that plans with constraints but found {controller!r}"
            )
        self._filter = Filter(method)
        self._time = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._time = 0
        self._check_exchange(None, observation)
        self._filter.reset(int(self.np_random.spawn(1)[0].integers(2**63)), observation)
        return observation, info

    def step(self, action: Array) -> tuple[Array, SupportsFloat, bool, bool, dict[str, Any]]:
        wanted = checked_array("action", action, self.action_space.shape or ())
        sent, fell_back = self._filter.nearest(wanted)
        observation, reward, terminated, truncated, info = self.env.step(sent.copy())
        self._time += 1
        self._check_exchange(sent, observation)
        self._filter.advance(sent, observation)
        report = {"filtered": not np.array_equal(sent, wanted), "filtered_action": sent, "filter_fallback": fell_back}
        return observation, reward, terminated, truncated, info | report

    def _check_exchange(self, sent: Array | None, observation: Array) -> None:
        """A wrapper may change what passes through it and leave the spaces alone, so ask the plant itself."""
        inner: Any = self.env.unwrapped
        time, received, shown = inner.exchange
        if time != self._time:
            raise InputError(
                f"{_MISPLACED}, or that reset or skip steps; the plant is at step {time}, not {self._time}"
            )
        if sent is not None and not np.array_equal(received, sent, equal_nan=True):
            raise InputError(f"{_MISPLACED}; the plant received another action than was sent")
        if not np.array_equal(shown, observation, equal_nan=True):
            raise InputError(f"{_MISPLACED}; the plant showed another observation than arrived")
