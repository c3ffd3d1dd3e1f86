"""Many copies of one plant, stepped together, behind `gym.make_vec`."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ccgym.envs import spaces
from ccgym.envs.arguments import ScenarioLike, checked_action, chosen_start, refuse_lost_action
from ccgym.envs.base import ScenarioEnvBase
from ccgym.envs.judge.judge import Judge, StepJudgement
from ccgym.envs.plant import Plant, batch_product
from ccgym.envs.rendering.recorder import METADATA
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import refuse, shown
from ccgym.model.sizes import check_shape


class ScenarioVectorEnv(ScenarioEnvBase, VectorEnv[Array, Array, Array]):
    """`ScenarioEnv` with a leading axis on everything.

    The copies share one clock and one random generator: all are truncated together, and the next step
    resets them.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self, num_envs: int = 1, scenario: ScenarioLike = None, render_mode: str | None = None, **keys: Any
    ) -> None:
        if not isinstance(num_envs, int | np.integer) or num_envs < 1:
            refuse("num_envs", "a whole number from 1", shown(num_envs))
        self.num_envs = int(num_envs)
        super().__init__(scenario, render_mode, keys)
        self._plant = Plant(self.scenario, batch_product)
        system = self.scenario.system
        in_transit = system.m * self._plant.depth
        check_shape("num_envs", (num_envs, max(system.n, in_transit, len(self.scenario.limits))))
        self.single_observation_space = spaces.observation_space(self.scenario)
        self.single_action_space = spaces.action_space(self.scenario)
        self.observation_space = spaces.batched(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._judge = Judge(self.scenario, (self.num_envs,), batch_product, only_judged=True)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start all copies; `options={"x0": x}` takes one state, or one row per copy."""
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)) or isinstance(seed, list | tuple):
            advice = 'one seed and no partial reset (vectorization_mode="sync" allows both)'
            refuse("reset", advice, "a seed or a mask per copy")
        x0 = chosen_start(options, self.scenario, (self.num_envs,))
        super().reset(seed=seed)
        self._for_dropout = self._plant.dropout_generator(self.np_random)
        state = self._plant.start(self.np_random.standard_normal((self.num_envs, self._plant.initial_width)))
        self.plant_state = state._replace(x=np.asfortranarray(state.x if x0 is None else x0))
        if self.recorder:
            self.recorder.start(self.plant_state.x)
        shape = (self.num_envs, len(self.scenario.limits))
        nothing = StepJudgement(np.full(shape, -np.inf), np.zeros(shape, dtype=bool), np.zeros(0), 0.0, False)
        return self._observe(), self._info(nothing)

    @np.errstate(all="ignore")
    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        before, count = self.plant_state, self.num_envs
        if before.t == self.scenario.steps:
            observations, info = self.reset()
            return observations, np.zeros(count), np.zeros(count, bool), np.zeros(count, bool), info
        # In the layout that `batch_product` returns.
        commanded = np.asfortranarray(checked_action(actions, (count, self.scenario.system.m)))
        if not np.isfinite(commanded).all():
            refuse_lost_action(commanded, before.x)
        process = self._plant.draw_step(self.np_random, count)
        after = self.plant_state = self._plant.advance(before, commanded, process)
        judged = self._judge.step(before, commanded, after)
        if self.recorder:
            self.recorder.add(commanded, after.x, judged.broken)
        truncated = np.full(count, after.t == self.scenario.steps)
        return self._observe(), -judged.stage_cost, np.zeros(count, bool), truncated, self._info(judged)

    def render(self) -> Any:
        """One frame per copy."""
        return self.recorder and tuple(self.recorder.frame(copy) for copy in range(self.num_envs))

    def _observe(self) -> Array:
        sensor = self._plant.draw_readings(self.np_random, self.num_envs, self._for_dropout)
        return self._plant.observe(self.plant_state, sensor)

    def _info(self, judged: StepJudgement) -> dict[str, Any]:
        info = {
            "cost": judged.broken.any(axis=-1).astype(float),
            "excess": judged.excess,
            "broken": judged.broken,
            "extra_cost": np.full(self.num_envs, judged.extra_cost),
            "diverged": np.full(self.num_envs, judged.diverged),
        }
        # Gymnasium's masks of which copies have each key.
        return info | {f"_{key}": np.ones(self.num_envs, dtype=bool) for key in info}
