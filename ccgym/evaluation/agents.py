"""Functions and learnt policies as controllers."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccgym.control.controller import Controller
from ccgym.envs.clock import ClockView
from ccgym.envs.spaces import observation_size
from ccgym.errors import InputError
from ccgym.model.scenario import Scenario


def as_controller(policy: Any, scenario: Scenario) -> Controller:
    """A policy whose `observation_space` is that of `ObserveClock` is shown what that wrapper shows."""
    controller = (_Predictor if hasattr(policy, "predict") else _Function)(scenario, policy)
    shape = getattr(getattr(policy, "observation_space", None), "shape", None)
    if not isinstance(shape, tuple) or len(shape) != 1 or shape[0] == observation_size(scenario):
        return controller
    return _BehindClock(controller, _view_of_size(scenario, shape[0]))


def _view_of_size(scenario: Scenario, size: int) -> ClockView:
    least = ClockView(scenario, 0).size
    per_step = ClockView(scenario, 1).size - least
    ahead = max(size - least, 0) // per_step if per_step else 0
    if least + ahead * per_step != size:
        growth = f" and {per_step} more for each step ahead" if per_step else ""
        raise InputError(
            f"its observation_space has {size} entries, but {scenario.name} shows {observation_size(scenario)}, "
            f"or behind ObserveClock {least}{growth}; for any other wrapper, pass a function that makes its changes"
        )
    return ClockView(scenario, ahead)


class _BehindClock(Controller):
    def __init__(self, agent: Controller, view: ClockView) -> None:
        super().__init__(agent.scenario)
        self._agent = agent
        self._view = view
        self.notes = [f"By the size of its observation_space, it was run behind ObserveClock(ahead={view.ahead})."]
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        self._agent.reset(seed)
        self._time = 0
        self._past = self._view.start()
        self._last_action: Any = None

    def act(self, observation: ArrayLike) -> Any:
        # Remembered only now, when the harness has checked it.
        if self._time:
            self._past = self._view.remember(self._past, np.asarray(self._last_action, dtype=float).reshape(-1))
        self._last_action = self._agent.act(self._view.extend(self._time, self._past, np.asarray(observation)))
        self._time += 1
        return self._last_action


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
