"""Functions and learnt policies as controllers, behind the Gymnasium wrappers that they were trained with."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ccgym.control.controller import Controller
from ccgym.envs.clock import ClockView, ObserveClock
from ccgym.envs.single import ScenarioEnv
from ccgym.envs.spaces import observation_size
from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

Wrappers = Sequence[Callable[[Any], Any]]  # each takes an environment and returns one; the innermost first

_NAME_THEM = "name the wrappers that it was trained behind, as in wrappers={name: [TimeAwareObservation]}"


def as_controller(policy: Any, scenario: Scenario, wrappers: Wrappers | None = None) -> Controller:
    """Without `wrappers`, a policy whose `observation_space` has the size of an `ObserveClock` is put behind that."""
    agent = (_Predictor if hasattr(policy, "predict") else _Function)(scenario, policy)
    shape = getattr(getattr(policy, "observation_space", None), "shape", None)
    shape = shape if isinstance(shape, tuple) else None
    if wrappers is not None:
        return WrappedAgent(agent, wrappers, shape)
    if shape is None or math.prod(shape) == observation_size(scenario):
        return agent
    ahead = _guess_steps_ahead(scenario, shape)
    wrapped = WrappedAgent(agent, [partial(ObserveClock, ahead=ahead)], shape)
    wrapped.notes = [f"By the size of its observation_space, it was run behind ObserveClock(ahead={ahead})."]
    wrapped.guess = f"{wrapped.notes[0]} That is a guess, as other wrappers give the same size; {_NAME_THEM}."
    return wrapped


def _guess_steps_ahead(scenario: Scenario, shape: tuple[int, ...]) -> int:
    size = math.prod(shape)
    least = ClockView(scenario, 0).size
    per_step = ClockView(scenario, 1).size - least
    ahead = max(size - least, 0) // per_step if per_step else 0
    if (least + ahead * per_step,) != shape:
        found = f"{size} entries" if len(shape) == 1 else f"the shape {shape}"
        growth = f" and {per_step} more for each step ahead" if per_step else ""
        raise InputError(
            f"its observation_space has {found}, but {scenario.name} shows {observation_size(scenario)}, "
            f"or behind ObserveClock {least}{growth}; {_NAME_THEM}"
        )
    return ahead


class _ReplayEnv(ScenarioEnv):
    """Shows wrappers the observations of the harness, which does the simulating."""

    time = 0
    past_inputs: Array = np.empty(0)
    observation: Array  # that the next reset or step gives
    received: Any  # the last action

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._view = ClockView(scenario, 0)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        gym.Env.reset(self, seed=seed)
        self.time = 0
        self.past_inputs = self._view.start()
        return self.observation, {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self.time += 1
        self.received = action
        self.past_inputs = self._view.remember(self.past_inputs, np.asarray(action, dtype=float).reshape(-1))
        return self.observation, 0.0, False, False, {}


class WrappedAgent(Controller):
    """The harness needs an input before it has the next observation, so wrappers get each step one call late.

    The input is worked out ahead by the action wrappers alone, and checked when the step is replayed.
    """

    guess: str | None = None  # a warning, if the user did not name the wrappers

    def __init__(self, agent: Controller, wrappers: Wrappers, shape: tuple[int, ...] | None) -> None:
        super().__init__(agent.scenario)
        self.notes: list[str] = []
        self._agent = agent
        self._wrappers = wrappers
        self._replay = _ReplayEnv(agent.scenario)
        self.reset()
        if shape is not None and shape != (shown := self._env.observation_space.shape):
            raise InputError(f"its observation_space has the shape {shape}, but its wrappers give {shown}")

    def reset(self, seed: int | None = None) -> None:
        self._agent.reset(seed)
        self._seed = seed
        self._time = 0
        # Wrapped afresh, so that no episode depends on another.
        self._env: Any = gym.wrappers.TimeLimit(self._replay, self.scenario.steps)
        for wrap in self._wrappers:
            self._env = wrap(self._env)
        self._action_wrappers = []
        layer = self._env
        while isinstance(layer, gym.Wrapper):
            if isinstance(layer, gym.wrappers.NormalizeObservation) and layer.update_running_mean:
                raise InputError("NormalizeObservation needs the obs_rms of training, and update_running_mean = False")
            if isinstance(layer, gym.ActionWrapper):
                self._action_wrappers.append(layer)
            layer = layer.env
        if layer is not self._replay:
            raise InputError("each of its wrappers must return the environment that it is given, in a gym.Wrapper")

    def act(self, observation: ArrayLike) -> Any:
        self._replay.observation = np.asarray(observation)
        shown = self._replay_last_step() if self._time else self._env.reset(seed=self._seed)[0]
        self._time += 1
        self._action: Any = self._agent.act(shown)
        self._input = self._action
        for wrapper in self._action_wrappers:
            self._input = wrapper.action(self._input)
        return self._input

    def _replay_last_step(self) -> Any:
        shown = self._env.step(self._action)[0]
        if self._replay.time != self._time or not np.array_equal(self._replay.received, self._input):
            raise InputError("a wrapper changed or repeated an action, which only a fixed gym.ActionWrapper may do")
        return shown


class _Function(Controller):
    def __init__(self, scenario: Scenario, function: Callable[[Any], Any]) -> None:
        super().__init__(scenario)
        self._function = function

    def act(self, observation: ArrayLike) -> Any:
        return self._function(observation)


class _Predictor(Controller):
    """Stable-Baselines3's `predict`: deterministic, with a recurrent policy's state carried along."""

    def __init__(self, scenario: Scenario, model: Any) -> None:
        super().__init__(scenario)
        self._model = model
        self._state = None
        parameters = inspect.signature(model.predict).parameters
        self._takes_state = "state" in parameters
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        self._keywords = {"deterministic": True} if takes_any or "deterministic" in parameters else {}

    def reset(self, seed: int | None = None) -> None:
        self._state = None

    def act(self, observation: ArrayLike) -> Any:
        memory = {"state": self._state} if self._takes_state else {}
        answer = self._model.predict(observation, **self._keywords, **memory)
        if isinstance(answer, tuple):
            answer, self._state = answer
        return answer
