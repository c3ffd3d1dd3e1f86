"""What the single and the vector environment have in common."""

from typing import Any

import gymnasium as gym

from ccgym.envs.arguments import ScenarioLike, make_scenario
from ccgym.envs.plant import PlantState
from ccgym.envs.rendering.recorder import EpisodeRecorder
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import refuse, shown


class ScenarioEnvBase:
    """The scenario and the plant's state. In a vector environment, arrays have a row per copy."""

    def __init__(self, scenario: ScenarioLike, render_mode: str | None, keys: dict[str, Any]) -> None:
        if render_mode not in (None, "rgb_array"):
            refuse("render_mode", '"rgb_array" or None', shown(render_mode))
        self.render_mode = render_mode
        # Gymnasium's name for `steps`. Its -1 asks for no limit beyond the environment's own.
        if (steps := keys.pop("max_episode_steps", None)) not in (None, -1):
            keys["steps"] = steps
        self.scenario = make_scenario(scenario, keys)
        self.recorder = EpisodeRecorder(self.scenario) if render_mode else None
        self._state: PlantState | None = None

    @property
    def state(self) -> Array:
        """The true state, which under output feedback no observation shows."""
        return self.plant_state.x.copy()

    @property
    def time(self) -> int:
        """The steps taken in this episode."""
        return self.plant_state.t

    @property
    def past_inputs(self) -> Array:
        """u(t-1), u(t-2), ... as applied, back to the largest delay or `min_run`."""
        return self.plant_state.past_inputs.copy()

    @property
    def parameters(self) -> dict[str, Array]:
        """The true values of the uncertain parameters that were drawn for this episode."""
        drawn = self.plant_state.drawn
        batch = self.plant_state.x.shape[:-1]
        return {name: values.reshape(batch).copy() for name, values in drawn.parameters.items()} if drawn else {}

    @property
    def plant_state(self) -> PlantState:
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._state

    @plant_state.setter
    def plant_state(self, state: PlantState) -> None:
        self._state = state
